"""One question and one fit: what holds of every forecast, whatever the units and whatever comes later."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ar1, features_of, weekly
from scipy import stats
from scipy.signal import lfilter

import zoo
from datamodules import SeriesData, UserError
from zoo.models.scalefree import ScaleFree
from zoo.training.weights import Weighing, _worth_their_time
from zoo.uncertainty.regression import dependence_of


def long(series, freq="W-SUN"):
    parts = [
        pd.DataFrame({"id": name, "date": pd.date_range("2015-01-04", periods=len(y), freq=freq), "y": y})
        for name, y in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def noise(rows, seed):
    return np.random.default_rng(seed).standard_normal(rows)


def sized(factor=1.0):
    return long({f"s{i}": factor * 10**i * (5 + ar1(200, seed=i).x / 2) for i in range(3)})


def test_a_forecast_is_the_distribution_of_an_autoregression():
    frame = ar1(12_000)
    model = zoo.fit("linear", frame)
    origins = np.array([5000, 9000])
    forecast = model.forecast(model.read(frame), origins, 4)
    decay = 0.8 ** np.arange(1, 5)
    law = stats.norm(np.outer(frame.x[origins], decay), np.sqrt((1 - decay**2) / 0.36))
    np.testing.assert_allclose(forecast.point()[..., 0], law.mean(), atol=0.1)
    np.testing.assert_allclose(forecast.quantile([0.9])[..., 0, 0], law.ppf(0.9), atol=0.15)
    np.testing.assert_allclose(forecast.cdf(1.0)[..., 0], law.cdf(1.0), atol=0.04)
    paths = forecast.ensemble(4000)[0, :, :2, 0]
    assert np.corrcoef(paths.T)[0, 1] == pytest.approx(0.8 / np.sqrt(1.64), abs=0.05)


@pytest.mark.parametrize("origins", [[], [5, 5], [7, 3], [100], [-1], [1.5]])
def test_origins_that_are_no_rising_rows_are_refused(origins):
    model = zoo.fit("persistence", ar1(100))
    with pytest.raises(UserError, match=r"context\.last"):
        model.forecast(model.read(ar1(100)), origins, 2)


def test_a_window_model_is_evaluated_at_the_origins_alone(monkeypatch):
    windows = []
    quantiles = ScaleFree.quantiles
    monkeypatch.setattr(
        ScaleFree, "quantiles", lambda model, past: windows.append(len(past.age)) or quantiles(model, past)
    )
    panel = long({f"s{i}": weekly(156, i).cases for i in range(52)})
    assert len(zoo.load("outbreak-weekly").predict(panel, 4)) == 52 * 4
    assert sum(windows) == 52


@pytest.mark.parametrize("weighting", ["learned", "online"])
def test_a_lone_member_from_another_panel_forecasts_as_it_does_alone(weighting, tmp_path):
    member = zoo.fit("linear", sized())
    member.save(tmp_path / "member.ckpt")
    ensemble = zoo.fit("ensemble", sized(100), members=[tmp_path / "member.ckpt"], weighting=weighting)
    alone, inside = (model.predict(sized(100), 3).forecast for model in (member, ensemble))
    np.testing.assert_allclose(inside, alone, rtol=1e-9 if weighting == "learned" else 0.01)


def test_the_units_of_one_series_do_not_sway_the_weights():
    cycle = 10 * np.sin(2 * np.pi * np.arange(120) / 12)
    seasonal = {f"s{i}": 50 + cycle + noise(120, i) for i in range(9)}
    tables = []
    for factor in (1, 1000):
        frame = long(seasonal | {"walk": factor * (100 + noise(120, 9).cumsum())}, "MS")
        model = zoo.fit("ensemble", frame, members=["seasonal", "persistence"])
        assert model.weights[0, 0, 0] > 0.6
        tables.append(model.predict(frame, 3).query("id != 'walk'"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.mark.parametrize(("name", "settings"), [("linear", {}), ("esn", {"units": 30})])
def test_a_model_chosen_in_closed_loop_follows_a_series_that_outgrows_its_panel(name, settings):
    wave = np.sin(np.arange(604) / 4)
    panel = long({f"s{i}": 10**i * (10 + wave[:600]) for i in range(3)})
    model = zoo.fit(name, panel, select="closed_loop", transform="none", **settings)
    table = model.predict(long({"s0": 10 + 3 * wave[:600]}), 4)
    np.testing.assert_allclose(table.forecast, 10 + 3 * wave[600:], atol=0.05)


def test_later_negative_values_change_no_earlier_forecast_of_a_backtest():
    frame = pd.DataFrame({"x": np.abs(1 + ar1(300).x)})
    model = zoo.fit("linear", frame, test_size=60)
    frost = frame.copy()
    frost.loc[296:, "x"] = -3.0
    before, after = (model.backtest(SeriesData(one, test_size=60)).to_frame() for one in (frame, frost))
    pd.testing.assert_frame_equal(before[:56], after[:56])
    assert before.lower.min() == 0 and after.lower.iloc[-1] < 0


def test_a_known_input_in_the_test_range_cannot_make_a_fit_diverge(caplog):
    rain = np.random.default_rng(0).uniform(0, 4, 300)
    frame = pd.DataFrame({"flow": pd.Series(rain).ewm(alpha=0.3).mean() + 0.02 * noise(300, 1), "rain": rain})
    storm = frame.assign(rain=frame.rain * np.where(frame.index >= 240, 7, 1))
    with caplog.at_level(logging.WARNING):
        models = [zoo.fit("linear", one, target="flow", known="rain", test_size=60) for one in (frame, storm)]
    assert "diverged" not in caplog.text
    future = frame.assign(flow=frame.flow.where(frame.index < 230))
    pd.testing.assert_frame_equal(*(model.predict(future, 10) for model in models), check_exact=True)


def test_forward_and_a_call_are_both_in_the_users_units():
    model = zoo.fit("linear", sized())
    largest = sized().query("id == 's2'")
    inputs = features_of(model, largest)[None]
    inputs[..., 0] = torch.tensor(largest.y.to_numpy())
    assert torch.equal(model.forward(inputs)[0], model(inputs)[0])
    assert float(model.forward(inputs)[0][0, -1]) == pytest.approx(model.predict(largest).forecast[0], rel=0.01)


@pytest.mark.parametrize("role", [{"static": "area"}, {"inputs": ["y", "area"]}])
def test_a_column_that_is_constant_in_each_series_tells_them_apart(role):
    areas = {"a": 10, "b": 100, "c": 1000, "d": 5000}
    frame = long({name: 5 + noise(100, area) for name, area in areas.items()})
    frame["area"] = frame.id.map(areas)
    model = zoo.fit("linear", frame, target="y", **role)
    assert features_of(model, frame)[::100, 1].tolist() == list(areas.values())


def test_a_static_column_teaches_the_dynamics_of_a_new_series():
    """Half the basins keep 0.8 of a surplus, and the others overshoot by as much."""

    def basins(numbers, rows):
        series = {f"b{i}": 20 + ar1(rows, seed=i).x * (-1) ** (i * np.arange(rows)) for i in numbers}
        frame = long(series, "D")
        return frame.assign(kind=frame.id.str[1:].astype(int) % 2 * 3.0 + 2)

    new = SeriesData(basins(range(40, 50), 200), target="y", static="kind", test_size=100)
    errors = {}
    for static in ("kind", None):
        model = zoo.fit(
            "esn",
            basins(range(16), 200),
            target="y",
            static=static,
            lags=1,
            units=100,
            leak=1,
            spectral_radius=0,
            pooling="pooled",
        )
        errors[static] = model.backtest(new).rmse
    assert errors["kind"] < 1.1 < 1.5 < errors[None]  # the noise is 1, and the deviation 1.67


def test_a_static_column_needs_one_value_and_no_future(caplog):
    frame = sized().assign(area=lambda f: f.id.str[1:].astype(int) + 0.5)
    model = zoo.fit("linear", frame, target="y", static="area")
    sparse = frame.assign(area=frame.area.where(frame.date == frame.date[0]))
    pd.testing.assert_frame_equal(model.predict(sparse, 5), model.predict(frame, 5))
    assert "held" not in caplog.text


def test_the_errors_that_calibrate_are_out_of_fold():
    """The readout could pass through every row, and its errors on those would be next to none."""
    frame = ar1(150)
    table = zoo.fit("esn", frame, units=400, penalty=1e-9, pooling="pooled").predict(frame)
    assert (table.upper - table.lower)[0] > 0.8 * 2 * 1.645


@pytest.mark.parametrize(("kind", "power"), [("additive", 1), ("growing", 0.5)])
def test_cross_validation_finds_the_transform_that_evens_out_the_errors(kind, power):
    z = ar1(2000, phi=0.95).x
    values = 50 + z if kind == "additive" else np.exp(z / 3)
    assert zoo.fit("linear", values.to_numpy(), outliers="keep").target_scaler.power.item() == power


def test_a_context_until_a_time_keeps_only_the_future_covariates_after_it():
    frame = weekly(100)
    context = zoo.fit("linear", frame, target="cases", known="rain").read(frame).until(frame.date[59])
    assert context.last.tolist() == [59]
    np.testing.assert_array_equal(context.values(["cases"], filled=False)[:, 0], frame.cases.where(frame.index < 60))
    np.testing.assert_array_equal(context.values(["rain"], filled=False)[:, 0], frame.rain)


def test_a_short_training_range_does_not_overfit_the_reservoir():
    errors = {}
    for name, rows, settings in (("esn", 400, {"units": 100}), ("esn", 3000, {"units": 100}), ("linear", 3000, {})):
        data = SeriesData("rossler", length=6000, train_size=rows)
        errors[name, rows] = zoo.fit(name, data, **settings).backtest(data).rmse
    assert errors["esn", 3000] < errors["esn", 400] < 0.2 * errors["linear", 3000]


def test_related_series_teach_what_a_short_record_cannot():
    """A value depends on the one 12 weeks before, which 30 rows cannot show. The best RMSE is the shocks' size of 1."""

    def echo(rows, seed):
        return lfilter([1], np.r_[1, np.zeros(11), -0.9], noise(rows + 300, seed))[300:]

    frame = long({"own": echo(330, 0)}).assign(date=lambda one: one.date + pd.Timedelta(weeks=600))
    older = long({f"r{seed}": echo(500, seed) for seed in range(1, 4)})
    errors = []
    for related in (older, None):
        data = SeriesData(frame, test_size=300, related=related)
        errors.append(zoo.fit("esn", data, units=100).backtest(data).rmse)
    assert errors[0] < 1.15 < 1.5 < errors[1]


@pytest.mark.parametrize(("name", "settings"), [("rcnf", {"flow_layers": 0, "hidden_size": 8}), ("esn", {})])
def test_a_reservoir_has_all_but_forgotten_its_cold_start_after_fifty_rows(name, settings):
    data = SeriesData("van_der_pol", paths=64, length=1600, noise=0.01)
    model = zoo.fit(name, data, units=100, select="one_step", trainer={"max_epochs": 1}, **settings)
    series = model.schema.features(data.table).view(64, 1600, 2)
    cold = model(series[:, 650:700])[0][:, -1]
    warm = model(series[:, :700])[0][:, -1]
    assert (cold - warm).square().mean().sqrt() < 0.02 * series.std()


def test_series_that_move_together_count_as_one():
    """Twenty copies of white noise have a design effect of 20, and twenty independent series one of 1."""
    times = np.tile(np.arange(200), 20)
    assert dependence_of(np.tile(noise(200, 0), 20), times) == pytest.approx(20, rel=0.3)
    assert dependence_of(noise(4000, 0), times) == pytest.approx(1, abs=0.3)


def test_of_two_local_fits_that_are_as_good_the_simpler_is_kept():
    errors = noise(1000, 0)[:, None, None, None] * np.array([1, 0.5, 0.499])
    assert _worth_their_time(errors, Weighing(shrinkage=2, local=2), rows=1000) == [0, 1]
