"""Inputs whose future is given."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, SMALL, features_of, metrics_of, zoo_command

import zoo
from datamodules import SeriesData, UserError
from zoo.forecasting.rollout import feed_back

PAST, NOISE = 600, 0.1


def basin(rows=PAST + 14, seed=0, size=1.0):
    """flow = 0.7 of yesterday's, plus today's rain, plus noise; and a column that says nothing."""
    rng = np.random.default_rng(seed)
    rain = rng.uniform(0, 4, rows)
    flow = pd.Series(rain + rng.normal(0, NOISE, rows)).ewm(alpha=0.3, adjust=False).mean() / 0.3
    dates = pd.date_range("2020-01-01", periods=rows)
    return pd.DataFrame({"date": dates, "flow": size * flow, "rain": rain, "wind": rng.normal(size=rows)})


def hidden(frame):
    return frame.assign(flow=frame.flow.where(frame.date < frame.date.iloc[PAST]))


def fit(name, frame=None, **settings):
    frame = hidden(basin()) if frame is None else frame
    return zoo.fit(name, frame, target="flow", known="rain", transform="none", trainer=QUICK, **SMALL[name] | settings)


@pytest.fixture(scope="module")
def model():
    return fit("esn", leads=[1, 3, 7])


@pytest.mark.parametrize("name", ["linear", "esn", "desn", "ngrc", "ffnn", "lstm", "rcnf", "ensemble"])
def test_every_learned_model_follows_the_given_future(name):
    model, frame = fit(name), basin()
    table, paths = model.predict(hidden(frame), 14), model.sample(hidden(frame), paths=200)
    assert list(table.time) == list(frame.date[PAST:])
    # Without the rain the error would be 1.6, and with it the noise adds up to 0.14.
    for made in (table.forecast, paths.mean(0)[:, 0]):
        assert np.sqrt(np.mean((np.asarray(made) - frame.flow[PAST:]) ** 2)) < 0.3
    assert 0.3 < (table.upper - table.lower).iloc[-1] < 0.8


@pytest.mark.parametrize("inputs", [["flow"], ["flow", "wind"]], ids=["rolled", "direct"])
def test_a_backtest_reaches_the_noise_at_every_lead(inputs):
    data = SeriesData(basin(1500), "flow", inputs, leads=[1, 3, 7], known="rain", test_size=500)
    table = zoo.fit("linear", data, transform="none").backtest(data).to_frame()
    floor = NOISE * np.sqrt((1 - 0.49 ** np.array([1, 3, 7])) / 0.51)
    np.testing.assert_allclose(
        ((table.forecast - table.actual) ** 2).groupby(table.lead).mean() ** 0.5, floor, rtol=0.12
    )
    assert table.actual.between(table.lower, table.upper).groupby(table.lead).mean().between(0.84, 0.95).all()


def test_a_step_depends_on_the_known_values_up_to_it_alone(model):
    frame = hidden(basin())
    wet = frame.assign(rain=frame.rain + 2 * (frame.index == PAST + 4))
    change = model.predict(wet, 7).forecast - model.predict(frame, 7).forecast
    assert not change[:4].any()
    np.testing.assert_allclose(change[4:], [2, 1.4, 0.98], rtol=0.1)
    pd.testing.assert_frame_equal(model.predict(frame[: PAST + 3], 3), model.predict(frame, 3))


def test_too_short_a_future_is_an_error(model):
    frame = hidden(basin())
    with pytest.raises(
        UserError, match=r"needs rain for the 7 steps after 2021-08-22, and the data gives 3.*horizon=3"
    ):
        model.predict(frame[: PAST + 3])
    for call in (model.predict, model.peak, model.sample):
        with pytest.raises(UserError, match="gives 0"):
            call(frame[:PAST], 1)
    with pytest.raises(UserError, match="gives 5"):
        model.predict(frame.assign(rain=frame.rain.where(frame.index < PAST + 5)), 7)
    with pytest.raises(UserError, match="is a target"):
        SeriesData(frame, "flow", "wind", known="flow")


def test_rows_after_the_last_target_shift_no_date(caplog):
    frame = hidden(basin())
    model = zoo.fit("linear", frame[:PAST], target="flow", inputs=["flow", "rain"])
    pd.testing.assert_frame_equal(model.predict(frame[: PAST + 4], 2), model.predict(frame[:PAST], 2))
    assert "forecasts start after 2021-08-22" in caplog.text


def test_the_compiled_loop_equals_feeding_back_by_hand(model):
    inputs = features_of(model, hidden(basin()))[None]
    past, known = inputs[:, :PAST], inputs[:, PAST : PAST + 9, model.schema.ahead]
    expected = feed_back(model, past, 10, None, None, known)
    torch.testing.assert_close(model.rollout(past, 10, known=known), expected, rtol=1e-4, atol=1e-4)
    with pytest.raises(UserError, match=r"known= of shape \[1, 9, 1\]"):
        model.rollout(past, 10)


def test_each_series_of_a_panel_has_its_own_future():
    sizes = {"brook": 0.01, "river": 50}
    whole = [basin(seed=i, size=size).assign(id=name) for i, (name, size) in enumerate(sizes.items())]
    frame = pd.concat([hidden(whole[0]), hidden(whole[1])[: PAST + 5]])
    model = fit("linear", frame, id="id")
    table = model.predict(frame, 5)
    for one, size in zip(whole, sizes.values(), strict=True):
        np.testing.assert_allclose(table[table.id == one.id[0]].forecast, one.flow[PAST : PAST + 5], atol=0.6 * size)
    with pytest.raises(UserError, match="gives 5 in river"):
        model.predict(frame, 6)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hidden(basin()).to_csv("basin.csv", index=False)
    words = ("data=basin.csv", "data.target=flow", "data.known=[rain]", "data.leads=[1,3]")
    assert zoo_command("train", "model=linear", *words, "out=run").status == 0
    scores = metrics_of("run")
    assert scores["test/rmse/lead_3"] < 0.25 * scores["baseline/persistence/rmse"]
    printed = zoo_command("predict", "checkpoint=run", "data=basin.csv", "horizon=12")
    assert printed.out.splitlines()[1].startswith("2021-08-23") and "Warning" not in printed.err
    assert "data.known" in zoo_command("detect", "checkpoint=run", "data=basin.csv", "out=found").err
