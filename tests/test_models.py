"""Each model against something that is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, SMALL, ar1, weekly
from pytorch_lightning import Callback
from scipy.linalg import lstsq

import zoo
from datamodules import SeriesData, UserError
from datamodules.splits import TRAIN, VAL
from zoo.forecasting.contract import held_out
from zoo.models.esn import ESN
from zoo.models.linear import Linear
from zoo.storage.registry import create
from zoo.training.trainer import train


def logistic(rows=2000):
    x = [0.3]
    for _ in range(rows - 1):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    return pd.DataFrame({"x": x})


def test_baselines_are_shifts_of_the_series():
    frame = weekly()
    data = SeriesData(frame, target="cases", inputs="rain", leads=[1, 60], test_size=30)
    for name, shifts in {"persistence": (1, 60), "seasonal": (52, 104)}.items():
        expected = np.stack([frame.cases.shift(shift)[-30:] for shift in shifts], 1)
        np.testing.assert_array_equal(zoo.fit(name, data).backtest(data).forecast[..., 0], expected)


def test_without_dates_the_season_is_found():
    values = np.tile([3.0, 1, 4, 1.5, 5, 9, 2], 40) + np.random.default_rng(0).normal(0, 0.1, 280)
    assert zoo.fit("seasonal", pd.DataFrame({"x": values})).plan["season"] == 7


def test_linear_follows_the_closed_form_of_an_autoregression():
    frame = pd.concat([ar1(20_000), pd.DataFrame({"x": [4.0]})], ignore_index=True)
    table = zoo.fit("linear", frame, lags=1).predict(frame, horizon=6)
    steps = np.arange(1, 7)
    np.testing.assert_allclose(table.forecast, 4 * 0.8**steps, atol=0.12)
    deviation = np.sqrt((1 - 0.64**steps) / (1 - 0.64))
    np.testing.assert_allclose(table.upper - table.lower, 2 * 1.645 * deviation, rtol=0.3)


def test_the_readout_equals_scipy():
    data = SeriesData(ar1(600), test_size=100)
    model = zoo.fit("esn", data, units=25, penalty=1e-3, precision=64, lags=2, washout=10)
    z = model.input_scaler.encode(torch.from_numpy(data.table.values))
    states = model.reservoir.run(z[None])[0][0].numpy()
    z = z[:, 0].numpy()
    design = np.column_stack([np.ones(600), np.roll(z, 1), z, states])
    for version, stop in enumerate((499, 399)):  # with and without the validation range
        x = design[10:stop]
        residual = z[11 : stop + 1] - x[:, :3] @ model.linear[version, :, 0].numpy()
        penalty = np.sqrt(1e-3 * len(x)) * np.eye(28)[1:]
        expected = lstsq(np.vstack([x, penalty]), np.r_[residual, np.zeros(27)])[0]
        np.testing.assert_allclose(model.readout[version, :, 0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "settings"), [("ffnn", {"hidden_size": 32}), ("lstm", {"hidden_size": 16}), ("esn", {}), ("desn", {})]
)
def test_nonlinear_models_learn_the_logistic_map(name, settings):
    data = SeriesData(logistic())
    error = zoo.fit(name, data, trainer={"max_epochs": 20}, **settings).backtest(data).rmse
    assert error < 0.15 * zoo.fit("linear", data).backtest(data).rmse


def test_inputs_that_differ_from_the_target():
    frame = ar1(500).assign(y=lambda f: 3 * f.x.shift(4).fillna(0) + 1)
    model = zoo.fit("linear", frame, inputs="x", target="y", leads=4)
    table = model.predict(frame[["x"]])
    np.testing.assert_allclose(table.forecast, 3 * frame.x[-4:] + 1, atol=1e-4)
    assert list(table.time) == [500, 501, 502, 503] and set(table.target) == {"y"}
    with pytest.raises(UserError, match="reaches only 4 steps"):
        model.predict(frame, horizon=5)


def test_an_input_without_a_future_is_reported(caplog):
    model = zoo.fit("linear", weekly(), target="cases", inputs=["cases", "rain"])
    model.predict(weekly(), horizon=1)
    assert "held" not in caplog.text
    model.predict(weekly(), horizon=3)
    assert "rain is held at its last value" in caplog.text


def test_a_history_shorter_than_the_warm_up_is_reported(caplog):
    model = zoo.fit("linear", ar1(300))
    model.predict(ar1(16))
    assert "history" not in caplog.text
    model.predict(ar1(15))
    assert "history of 15 rows" in caplog.text


def test_many_series_are_each_continued_from_their_own_end():
    parts = {city: weekly(rows, rows).assign(city=city) for city, rows in {"a": 200, "b": 260, "c": 70}.items()}
    panel = pd.concat(parts.values())
    model = zoo.fit("esn", panel, target="cases", id="city", units=20)
    table = model.predict(panel, horizon=2)
    for city, part in parts.items():
        alone = model.predict(part.drop(columns="city"), horizon=2)
        pd.testing.assert_frame_equal(table[table.id == city].drop(columns="id").reset_index(drop=True), alone)


def test_the_logarithm_continues_exponential_growth():
    frame = pd.DataFrame({"x": 1.5 * 1.05 ** np.arange(103)})
    table = zoo.fit("linear", frame[:100], transform="log").predict(frame[:100], horizon=3)
    np.testing.assert_allclose(table.forecast, frame.x[100:], rtol=1e-6)


def test_harmonics_carry_the_annual_cycle_far_ahead():
    dates = pd.date_range("2000-01-01", periods=264, freq="MS")
    cycle = 10 * np.cos(np.arange(264) * np.pi / 6)
    series = pd.Series(cycle + np.random.default_rng(0).normal(0, 1, 264), dates, name="x")
    table = zoo.fit("linear", series[:240], lags=1).predict(series[:240], horizon=24)
    np.testing.assert_allclose(table.forecast, cycle[240:], atol=0.8)


@pytest.mark.parametrize("name", ["linear", "esn", "ffnn"])
def test_weighting_the_tail_lowers_the_error_on_extremes(name):
    data, errors = SeriesData(ar1(phi=0.5), threshold="q0.9"), []
    for weight in (0, 10):
        test = zoo.fit(name, data, trainer=QUICK, tail_weight=weight, **SMALL[name]).backtest(data)
        errors.append(np.abs(test.forecast[:, 0] - test.actual)[test.actual > data.threshold].mean())
    assert errors[1] < 0.75 * errors[0]


def test_training_stops_early_with_the_best_weights():
    losses, weights = [], []

    class Watch(Callback):
        def on_train_epoch_end(self, trainer, model):
            with torch.no_grad():
                losses.append(model.validation_loss())
            weights.append(model.network["head"].weight.detach().clone())

    model = create("ffnn", patience=3)
    train(model, SeriesData(ar1(300)), {"max_epochs": 100}, callbacks=[Watch()])
    assert len(losses) == np.argmin(losses) + 4 < 100
    assert torch.equal(model.network["head"].weight, weights[np.argmin(losses)])


def test_a_loss_that_is_not_finite_stops_the_run_with_its_cause():
    with pytest.raises(UserError, match=r"loss became (nan|inf).*learning_rate"):
        zoo.fit("ffnn", ar1(300), learning_rate=1e30)


def test_a_diverging_rollout_is_reported():
    frame = pd.DataFrame({"x": 1.3 ** np.arange(40)})
    for name in ("linear", "esn"):
        with pytest.raises(UserError, match="diverged at step"):
            zoo.fit(name, frame, transform="none", lags=1, **SMALL[name]).predict(frame, horizon=500)


def test_fine_tuning_starts_from_the_fitted_weights_and_leaves_them_alone():
    start = zoo.fit("ffnn", logistic(), hidden_size=32, trainer={"max_epochs": 20})
    before = start.predict(logistic())
    data = SeriesData(100 + 10 * logistic(2100)[2000:].rename(columns={"x": "y"}).reset_index(drop=True))
    tuned, fresh = zoo.fit(start, data, trainer=QUICK), zoo.fit("ffnn", data, hidden_size=32, trainer=QUICK)
    assert tuned.backtest(data).rmse < 0.5 * fresh.backtest(data).rmse
    pd.testing.assert_frame_equal(start.predict(logistic()), before)
    with pytest.raises(UserError, match="model to start from"):
        zoo.fit(start, weekly(), target=["cases", "rain"])


def test_validation_forecasts_owe_nothing_to_the_refit():
    frame = ar1(400)
    data = SeriesData(frame)
    changed = frame.copy()
    changed.loc[data.part == VAL, "x"] *= -2
    models = [zoo.fit("linear", one, test_size=0.2, penalty=0.01) for one in (frame, changed)]
    inputs = torch.from_numpy(data.table.values[None, data.part == TRAIN])
    assert not torch.allclose(models[0](inputs)[0], models[1](inputs)[0])
    assert torch.equal(held_out(models[0])(inputs)[0], held_out(models[1])(inputs)[0])


def test_data_at_another_step_is_refused():
    frame = ar1(300).assign(t=np.arange(300) * 0.05)
    model = zoo.fit("linear", frame, target="x", time="t")
    with pytest.raises(UserError, match=r"step of 0\.05.*step of 0\.1"):
        model.predict(frame[::2])
    with pytest.raises(UserError, match="step of 1,"):
        model.predict(frame.assign(t=range(300)))
    assert model.predict(frame.assign(t=range(300)), time="none").forecast[0] == model.predict(frame).forecast[0]


def test_columns_under_other_names(caplog):
    model = zoo.fit("linear", weekly(), target="cases")
    expected, renamed = model.predict(weekly(), 2), weekly().rename(columns={"cases": "casos"})
    with pytest.raises(UserError, match=r"Unknown column 'cases'.*data.inputs"):
        model.predict(renamed)
    for table in (model.predict(renamed, 2, target="casos"), model.predict(renamed[["date", "casos"]], 2)):
        pd.testing.assert_frame_equal(table, expected.assign(target="casos"))
    assert "only candidate, 'casos'" in caplog.text
    with pytest.raises(UserError, match="no dates"):
        model.predict(weekly()[["cases"]])


@pytest.mark.parametrize("base", [Linear, ESN])
def test_a_rollout_goes_through_a_subclass_forward(base):
    class Capped(base):
        def forward(self, inputs, state=None):
            outputs, state = super().forward(inputs, state)
            return outputs.clamp(max=0.5), state

    wave = np.sin(np.arange(300) / 3)
    assert zoo.fit(Capped(select="one_step"), wave).predict(wave, 40).forecast.max() == 0.5


def test_a_day_of_short_steps_is_forecast_from_the_day_before():
    steps = np.arange(96 * 21)
    load = 20 + 60 * ((steps % 96 >= 36) & (steps % 96 < 68)) + np.random.default_rng(0).standard_normal(len(steps))
    series = pd.Series(load, pd.date_range("2024-01-01", periods=len(steps), freq="15min"), name="load")
    forecast = zoo.fit("linear", series[:-96]).predict(series[:-96], 96).forecast
    assert np.abs(forecast.to_numpy() - load[-96:]).mean() < 1.2  # the noise alone gives 0.8
