"""Many series of different size, and related ones."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, SMALL, ar1, features_of, metrics_of, zoo_command

import zoo
from datamodules import SeriesData, UserError
from datamodules.splits import TEST, VAL
from zoo.core.local_filter import LocalFilter
from zoo.forecasting.backtest import validation_forecasts

TWO = Path(__file__).parent / "cases" / "two_scales.csv"
MODELS = (("esn", {"units": 200, "washout": 0}), ("linear", {}))


def long(series, start="2015-01-04", freq="W-SUN"):
    """A frame of named series that start together."""
    parts = [
        pd.DataFrame({"id": name, "date": pd.date_range(start, periods=len(y), freq=freq), "y": y})
        for name, y in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def ar(rows, phi, seed):
    return ar1(rows + 50, phi, seed).x.to_numpy()[50:] if phi >= 0 else ar(rows, -phi, seed) * (-1) ** np.arange(rows)


def waves(rows, seed, noise=0.05):
    """Sharp winter waves of random height and timing."""
    rng, weeks = np.random.default_rng(seed), np.arange(rows)
    peaks = 52 * np.arange(-1, rows // 52 + 2) + rng.normal(0, 4, rows // 52 + 3)
    shape = np.exp(-(((weeks[:, None] - peaks) / 5) ** 2)) @ rng.uniform(0.6, 1.4, len(peaks))
    return (0.03 + shape) * rng.lognormal(0, noise, rows)


def by_series(table):
    errors = (table.forecast - table.actual) ** 2
    columns = {
        "rmse": errors,
        "width": table.upper - table.lower,
        "covered": table.actual.between(table.lower, table.upper),
    }
    return pd.DataFrame(columns).groupby(table.id).mean().assign(rmse=lambda frame: frame.rmse**0.5)


@pytest.fixture(scope="module")
def rivers():
    data = SeriesData(TWO, test_size=60)
    return zoo.fit("linear", data), data


def test_a_brook_beside_a_river_is_forecast_as_it_is_alone(rivers):
    model, data = rivers
    table, frame = model.backtest(data).to_frame(), pd.read_csv(TWO)
    brook = by_series(table).loc["brook"]
    assert brook.rmse < 0.115 and 0.3 < brook.width < 0.45  # alone 0.109 and 0.38
    own = frame.groupby("id").flow.apply(lambda flow: np.quantile(flow[:-60], 0.95))
    np.testing.assert_allclose(table.groupby("id").threshold.first(), own)
    assert model.predict(frame.groupby("id").tail(40)).threshold.tolist() == pytest.approx(own.tolist())


def test_a_new_series_gets_its_own_scale_and_threshold(rivers):
    brook = pd.read_csv(TWO).query("id == 'brook'").assign(id="new")
    small, large = (rivers[0].predict(brook.assign(flow=brook.flow * factor), 5) for factor in (1e-3, 1e6))
    columns = ["forecast", "lower", "upper", "threshold"]
    np.testing.assert_allclose(large[columns], 1e9 * small[columns])
    np.testing.assert_allclose(large.p_within, small.p_within, atol=1e-3)
    assert small.threshold[0] == pytest.approx(1e-3 * brook.flow.quantile(0.95))
    # A name of the fit does not vouch for a series that is now far larger.
    assert rivers[0].predict(brook.assign(id="brook", flow=brook.flow * 1e6), 5).forecast.equals(large.forecast)


def test_a_direct_call_is_in_the_users_units(rivers):
    model, frame = rivers[0], pd.read_csv(TWO)
    inputs = torch.stack([features_of(model, part) for _, part in frame.groupby("id")])
    inputs[..., 0] = torch.tensor(frame.flow.to_numpy()).view(2, -1)
    expected = model.predict(frame, 3).forecast.to_numpy().reshape(2, 3)
    np.testing.assert_allclose(model.rollout(inputs, 3)[..., 0], expected, rtol=0.02)
    first, state = model(inputs[:, :100])
    torch.testing.assert_close(torch.cat([first, model(inputs[:, 100:], state)[0]], 1), model(inputs)[0])


def test_each_series_has_its_own_size_of_error():
    sizes = {"calm": 0.1, "usual": 1.0, "wild": 6.0}
    frame = long({name: 100 + size * ar(900, 0.6, i) for i, (name, size) in enumerate(sizes.items())}, freq="D")
    data = SeriesData(frame, test_size=300)
    scores = by_series(zoo.fit("linear", data).backtest(data).to_frame())
    np.testing.assert_allclose(scores.width, 3.29 * np.array([*sizes.values()]), rtol=0.3)
    assert scores.covered.between(0.84, 0.97).all()


def test_signed_series_are_centred_and_counts_stay_whole():
    rng = np.random.default_rng(0)
    frame = long({"cold": -30 + 0.1 * ar(200, 0.7, 0), "hot": 500 + 20 * ar(200, 0.7, 1)})
    table = zoo.fit("linear", frame).predict(frame, 30).groupby("id").forecast.last()
    assert table["cold"] == pytest.approx(-30, abs=0.3) and table["hot"] == pytest.approx(500, abs=60)
    counts = long({"village": rng.poisson(2, 200), "town": rng.poisson(900, 200), "nowhere": np.zeros(200)})
    model = zoo.fit("linear", counts)
    paths = model.sample(counts, 4, paths=300).reshape(100, 3, 4)
    assert (paths == paths.round()).all() and paths.min() == 0
    np.testing.assert_allclose(paths.mean((0, 2)), [2, 900, 0], rtol=0.15, atol=0.3)


def test_numbered_runs_of_one_system_share_their_scale():
    runs = np.stack([ar(200, 0.9, seed) for seed in range(5)])[..., None]
    assert not SeriesData(runs).distinct and SeriesData(runs, scale="own").distinct
    assert SeriesData(runs * np.logspace(0, 3, 5)[:, None, None]).distinct
    assert "threshold" not in zoo.fit("linear", TWO, scale="shared").predict(TWO)


def test_validation_chooses_between_pooled_and_separate_fits():
    unlike = SeriesData(long({f"s{i}": ar(300, 0.9 * (-1) ** i, i) for i in range(8)}), test_size=60)
    errors = {one: zoo.fit("linear", unlike, pooling=one).backtest(unlike).rmse for one in ("auto", "pooled")}
    assert errors["auto"] < 1.12 < 1.25 < errors["pooled"]  # the noise is 1
    alike = long({f"s{i}": ar(60, 0.5, i) for i in range(60)})
    assert not zoo.fit("linear", alike).plan["local"]


def test_separate_fits_keep_the_contract(tmp_path):
    frame = long({f"s{i}": 10 * (i + 1) + ar(120, 0.8, i) for i in range(3)})
    model = zoo.fit("esn", frame, units=20, leads=[1, 3], pooling="separate")
    inputs = features_of(model, frame).view(3, 120, -1)
    first, state = model.forward(inputs[:, :50])
    torch.testing.assert_close(torch.cat([first, model.forward(inputs[:, 50:], state)[0]], 1), model.forward(inputs)[0])
    torch.testing.assert_close(model.rollout(inputs, 3)[:, 2], model.forward(inputs)[0][:, -1, 1], rtol=0.01, atol=0)
    model.save(tmp_path / "model.ckpt")
    pd.testing.assert_frame_equal(zoo.load(tmp_path).predict(frame, 5), model.predict(frame, 5))
    with pytest.raises(UserError, match="pooling=pooled"):
        model(inputs.requires_grad_())


def test_the_filter_tends_to_least_squares():
    z, nothing = np.cumsum(ar(4000, 0.6, 0) + 0.2), np.zeros((1, 4000, 0))
    fit = LocalFilter(2, False, np.zeros(4), np.eye(4))
    made = fit.follow(z[None], nothing, [1], fit.start(1))[0, -100:, 0]
    steps = np.diff(z)
    x = np.column_stack([np.ones(len(steps) - 1), steps[1:], steps[:-1]])
    np.testing.assert_allclose(made - z[-100:], x[-100:] @ np.linalg.lstsq(x[:-1], steps[2:])[0], atol=0.05)


def test_the_other_series_are_read_where_they_help():
    rng, common = np.random.default_rng(0), ar(600, 0.9, 0)
    together = SeriesData(long({f"s{i}": common + 2 * rng.normal(size=600) for i in range(20)}), test_size=200)
    model = zoo.fit("linear", together)
    alone = zoo.fit("linear", together.dataset, scale="shared", test_size=200)
    assert model.backtest(together).rmse < 0.96 * alone.backtest(together).rmse
    assert not zoo.fit("linear", long({f"s{i}": ar(300, 0.9, i) for i in range(20)})).schema.derived


def test_no_series_gives_anothers_test_range_away(caplog):
    noise = np.random.default_rng(0).normal(size=260)
    forecasts = []
    for later in (noise[160:], 5 * noise[160:]):
        with caplog.at_level(logging.WARNING):
            data = SeriesData(long({"ended": noise[:200], "going": np.r_[noise[:160], later]}), test_size=40)
        forecasts.append(zoo.fit("esn", data, units=200).backtest(data).to_frame().query("id == 'ended'"))
    pd.testing.assert_frame_equal(*forecasts)
    assert len(forecasts[0]) == 40 and "withholds 60 rows" in caplog.text


def test_one_series_that_ended_long_ago_costs_the_others_nothing():
    data = SeriesData(long({"old": ar(60, 0.5, 9)} | {f"s{i}": ar(300, 0.5, i) for i in range(8)}))
    assert not data.withheld.any() and not (data.part[:60] == TEST).any() and np.sum(data.part == TEST) == 8 * 60


def test_a_quiet_last_fifth_gives_way_to_a_whole_season():
    quiet = long({"a": waves(140, 0)})
    assert np.sum(SeriesData(quiet, test_size=0).part == VAL) == 52
    assert sum(np.sum(fold.part == TEST) for fold in SeriesData(quiet, test_size=0).folds(3)) >= 52
    assert np.sum(SeriesData(quiet, test_size=0, val_size=0.2).part == VAL) == 28
    assert np.sum(SeriesData(long({"a": ar(140, 0.5, 0)}), test_size=0).part == VAL) == 28


@pytest.fixture(scope="module")
def older():
    """In other units, on a floor, and dated by another weekday."""
    frame = long({f"r{i}": 0.01 + 0.03 * waves(700, 10 + i) for i in range(8)}, "2005-01-03", "W-MON")
    return frame.rename(columns={"y": "share"})


def test_related_series_teach_a_short_record(older):
    frame = long({name: size * waves(110, size) for name, size in {"small": 20, "large": 900}.items()}, "2020-01-05")
    scores = {}
    for related in (None, older):
        data = SeriesData(frame, test_size=60, leads=[4], related=related)
        model = zoo.fit("esn", data, units=100)
        scores[related is None] = by_series(model.backtest(data).to_frame()).rmse
    assert list(scores[False].index) == ["large", "small"] == sorted({*validation_forecasts(model, data).ids})
    assert (scores[False] < 0.8 * scores[True]).all()


def test_related_rows_after_the_origin_are_not_used(older):
    frame, changed = long({"a": waves(150, 0)}, "2012-01-01"), older.copy()
    start = frame.date.iloc[-40]
    changed.loc[changed.date > start - pd.Timedelta(days=7), "share"] *= 9
    tables = [zoo.fit("linear", frame, related=one, test_size=40).predict(frame, 3) for one in (older, changed)]
    pd.testing.assert_frame_equal(*tables)
    changed.loc[changed.date > start - pd.Timedelta(days=14), "share"] *= 9
    assert not zoo.fit("linear", frame, related=changed, test_size=40).predict(frame, 3).equals(tables[0])


def test_related_data_that_does_not_fit_is_refused(older):
    frame = long({"a": waves(150, 0)}).assign(rain=ar(150, 0, 0))
    with pytest.raises(UserError, match="step of 1 day"):
        SeriesData(frame, target="y", related=long({"b": waves(99, 0)}, freq="D"))
    with pytest.raises(UserError, match="needs a column for each of y, rain"):
        SeriesData(frame, target="y", inputs=["y", "rain"], related=older)
    with pytest.raises(UserError, match=r"data\.related\.target"):
        SeriesData(frame, target="y", related=older.assign(other=older.share * 2))
    with pytest.raises(UserError, match=r"data\.related\.id=region"):
        SeriesData(frame, target="y", related=(regions := older.rename(columns={"id": "region"})))
    assert len(SeriesData(frame, target="y", related={"path": regions, "id": "region"}).related.ids) == 8


@pytest.mark.parametrize("name", ["lstm", "rcnf", "ensemble", "seasonal", "analogue"])
def test_every_kind_of_model_takes_series_of_any_size(name, older):
    frame = long({"small": 0.01 * waves(170, 0), "large": 1e4 * waves(170, 1)}, "2019-01-06")
    data = SeriesData(frame, test_size=52, related=older.query("id == 'r0'"))
    scores = by_series(zoo.fit(name, data, trainer=QUICK, **SMALL[name]).backtest(data).to_frame())
    assert (scores[["rmse", "width"]].div([1e4, 0.01], axis=0) < [0.5, 3]).all(axis=None)


def test_the_command_takes_related_files(older, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    older.assign(other=1.5).to_csv("old.csv", index=False)
    long({"small": 9 * waves(170, 0), "large": 1e4 * waves(170, 1)}, "2019-01-06").to_csv("new.csv", index=False)
    done = zoo_command(
        "train", "model=linear", "data=new.csv", "data.related=old.csv", "data.related.target=share", "out=a"
    )
    assert done.status == 0 and "each series' own q0.95" in done.err
    assert {*pd.read_csv("a/test_forecast.csv").id} == {"small", "large"}
    assert zoo_command("train", "config=a/config.yaml", "out=b").status == 0 and metrics_of("a") == metrics_of("b")


def test_a_model_of_one_series_warns_of_another_scale(caplog):
    model, frame = zoo.load("lstm-dengue"), long({"a": 40 * waves(150, 0) + 10}).rename(columns={"y": "Cases"})
    for factor, warned in {1: False, 300: True, 1e-5: True}.items():
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            model.read(frame.assign(Cases=frame.Cases * factor))
        assert ("far from the scale" in caplog.text) == warned


def test_vermont_has_its_own_threshold(public_file):
    frame = pd.read_csv(public_file("target-hospital-admissions_2025-07-19.csv"))
    data = SeriesData("flu")
    table = zoo.fit("linear", data).backtest(data).to_frame()
    past = frame.query("location_name == 'Vermont' and date < '2024-10-01'").value
    assert table.query("id == 'Vermont'").threshold.unique() == pytest.approx([past.quantile(0.95)])
    assert table.id.nunique() == 53 and table.time.min() == pd.Timestamp("2024-10-05")


def test_series_that_never_move_or_have_one_row_leave_the_others_alone():
    frame = long({"a": 5 * waves(200, 0), "b": 900 * waves(200, 1)})
    more = pd.concat([frame, long({"flat": np.full(200, 7.0), "zero": np.zeros(200), "one": [3.0]})])
    alone, beside = (zoo.fit("linear", one, pooling="pooled").predict(frame, 3).forecast for one in (frame, more))
    np.testing.assert_allclose(beside, alone, rtol=0.15)


def test_a_target_that_is_not_read_keeps_the_size_of_its_series(caplog):
    rain = 5 + ar(200, 0, 0)
    frame = long({"brook": 0.1 * np.roll(rain, 1), "river": 300 * np.roll(rain, 1)}).assign(rain=np.tile(rain, 2))
    model, inputs = zoo.fit("linear", frame, target="y", inputs="rain"), frame.drop(columns="y")
    np.testing.assert_allclose(model.predict(inputs).forecast, np.array([0.1, 300]) * rain[-1], rtol=0.03)
    assert "cannot tell" not in caplog.text
    model.predict(inputs.assign(id=inputs.id + "s"))
    assert "cannot tell the size of 2 series" in caplog.text


def test_a_series_that_outgrows_the_panel_falls_back_on_the_linear_path():
    frame = long({f"s{i}": 10**i * waves(260, i) for i in range(4)})
    grown = frame.assign(y=frame.y * np.where((frame.id == "s0") & (frame.date >= frame.date[208]), 300, 1))
    data = SeriesData(grown, test_size=52, leads=[4])
    esn, linear = (zoo.fit(name, data, pooling="pooled", **more).backtest(data).to_frame() for name, more in MODELS)
    far = (esn.id == "s0") & (esn.time >= frame.date[213])
    np.testing.assert_allclose(esn.forecast[far], linear.forecast[far], rtol=0.02)
    assert not np.allclose(esn.forecast[~far], linear.forecast[~far], rtol=0.02)


def test_a_long_run_of_zeros_does_not_blow_up_the_intervals():
    """The places are reached one after another, and one of them comes to report in batches."""
    series = {f"s{i}": (500 * waves(100, i, 0.2) * (np.arange(100) > 20 + 2 * i)).round() for i in range(20)}
    series["s0"][60:] = 900.0 * np.random.default_rng(0).poisson(0.7, 40)
    data = SeriesData(long(series), test_size=40, leads=[1, 4])
    table = zoo.fit("persistence", data).backtest(data).to_frame()
    assert table.upper[table.forecast == 0].max() < 10 * data.actual.max()
