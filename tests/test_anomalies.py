import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import datamodules
import zoo
from datamodules.errors import UserError
from zoo.anomalies.events import against_labels
from zoo.anomalies.normality import Normality
from zoo.anomalies.origins import forecasts_from
from zoo.anomalies.sliding import SlidingRidge
from zoo.storage.registry import create

SMALL = {"units": 40}


def noise(rows, seed=0):
    return np.random.default_rng(seed).standard_normal(rows)


def hourly(rows=700, seed=0):
    values = 50 + 8 * np.sin(2 * np.pi * np.arange(rows) / 24) + noise(rows, seed)
    return pd.Series(values, pd.date_range("2024-01-01", periods=rows, freq="h"), name="load")


def test_the_score_is_the_thesis_formula_where_no_floor_applies():
    errors = np.tile([0.0, 2.0, 0.0, 0.0, 3.0], 30)[:, None]  # the mean of every five is 1
    errors[-5:] += 2
    scorer = Normality(1, short=5, long=100, alarm=0.01)
    score = scorer(errors, np.zeros_like(errors))[-1, 0]
    before = errors[-105:-5]
    assert score == pytest.approx(1 - erf((errors[-5:].mean() - before.mean()) / (np.sqrt(2) * before.std() * 1.05)))


@given(st.lists(st.sampled_from([0.0, 0.0, 1e-9, 1.0, 3.0, 1e9, np.nan]), min_size=1, max_size=80), st.integers(0, 80))
def test_scores_lie_in_the_unit_interval_however_the_errors_are_cut(values, cut):
    errors = np.array(values)[:, None]
    whole = Normality(1, 3, 20, 0.01)(errors, np.zeros_like(errors))
    scorer = Normality(1, 3, 20, 0.01)
    parts = [scorer(part, np.zeros_like(part)) for part in (errors[:cut], errors[cut:])]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    later = whole[np.isfinite(errors)][7:]
    assert ((later >= 0) & (later <= 1)).all()


@pytest.mark.parametrize("name", ["esn", "lstm", "seasonal", "persistence"])
def test_batched_rollouts_equal_one_rollout_for_each_origin(name):
    model = create(name, **(SMALL if name == "esn" else {}))
    model.calibrates = False
    zoo.fit(model, hourly(200), trainer={"max_epochs": 1})
    features = model.schema.features(datamodules.load(hourly(23, 1)).table)
    paths, _ = forecasts_from(model, features, None, 4)
    single = torch.cat([model.rollout(features[None, : row + 1], 4) for row in range(23)])
    torch.testing.assert_close(paths, single, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["esn", "linear"])
def test_sliding_sums_give_the_ridge_fit_of_the_window(name):
    model = zoo.fit(name, hourly(200), penalty=0.01, lags=4, **(SMALL if name == "esn" else {}))
    features = model.schema.features(datamodules.load(hourly(401, 1)).table)
    sliding, state, row = SlidingRidge(model, window=100, every=20, least=0), None, 0
    while row < len(features):
        piece = features[row : row + sliding.room]
        sliding.add(piece, state, piece[:, :1].numpy())
        state, row = model(piece[None], state)[1], row + len(piece)
    x, y = model.design(features[None])[0, 300:400].numpy(), model.target_scaler.encode(features[301:, :1]).numpy()
    weights = np.linalg.solve(x.T @ x / 100 + 0.01 * np.diag(np.arange(x.shape[1]) > 0), x.T @ y / 100)
    made = model.target_scaler.encode(model(features[None])[0][0, 300:400, 0])
    np.testing.assert_allclose(made, x @ weights, atol=1e-7)


@pytest.mark.parametrize("settings", [{"score": "thesis"}, {"window": 120}], ids=["thesis", "window"])
def test_points_one_at_a_time_give_the_batch_result(settings):
    """So no score can depend on later data."""
    series = hourly(350)
    series.iloc[250] += 15
    series.iloc[[230, 231, *range(265, 280)]] = np.nan
    whole = zoo.detect(series, normal=200, lags=6, **settings, **SMALL)
    live = zoo.detect(series[:200], normal=200, lags=6, **settings, **SMALL)
    verdicts = [live.update(value) for value in series[200:]]
    assert verdicts[50].alarm and verdicts[50].time == series.index[250]
    assert np.isnan(verdicts[30].normality) and not verdicts[30].alarm
    assert series[whole.scores["time"]].notna().all() and whole.scores["time"].iloc[-1] == series.index[-1]
    pd.testing.assert_frame_equal(live.scores, whole.scores, atol=1e-6, check_dtype=False)
    pd.testing.assert_frame_equal(live.anomalies, whole.anomalies, atol=1e-6, check_dtype=False)
    with pytest.raises(UserError, match="one number for each of load"):
        live.update({"lead": 1})


@pytest.mark.parametrize(
    "values",
    [noise(900), noise(900).cumsum(), hourly(), noise(150), np.full(300, 7.0), np.arange(300.0)],
    ids=["noise", "walk", "seasonal", "short", "constant", "ramp"],
)
def test_ordinary_series_raise_no_alarm(values):
    found = zoo.detect(values, **SMALL)
    assert found.anomalies.empty and len(found.scores) == len(values) - found.settings.normal


@pytest.mark.parametrize(
    ("rows", "change"),
    [(slice(500, 501), 10), (slice(500, 501), 1e12), (slice(500, None), 6), (slice(500, 530), None)],
    ids=["spike", "wild", "shift", "stuck"],
)
def test_under_the_thesis_score_a_fault_is_one_event_that_starts_with_it(rows, change):
    series = hourly()
    series.iloc[rows] = series.iloc[499] if change is None else series.iloc[rows] + change
    events = zoo.detect(series, score="thesis", **SMALL).anomalies
    assert series.index[500] <= events["start"][0] <= series.index[508] and len(events) <= 1 + (change == 1e12)


@pytest.mark.parametrize("flat", [slice(0, 400), slice(350, 650)])
def test_a_flat_stretch_gives_neither_nan_nor_a_flood(flat):
    values = noise(900)
    values[flat] = 0
    found = zoo.detect(values, score="thesis", **SMALL)
    assert len(found.scores) == 600 and len(found.anomalies) <= 1 and (found.scores["normality"] < 0.01).sum() < 40


def test_a_filled_gap_in_a_smooth_series_is_no_anomaly():
    values = np.sin(np.arange(600) / 8) + 0.001 * noise(600)
    values[400:408] = np.nan
    found = zoo.detect(values, **SMALL)
    assert found.anomalies.empty and not found.scores["time"].between(400, 407).any()


def test_many_series_and_columns_with_the_users_labels():
    frames = {
        name: hourly(400, seed).to_frame().assign(other=noise(400, seed + 5), fault=0) for seed, name in enumerate("ab")
    }
    frames["b"].loc[frames["b"].index[300], ["other", "fault"]] = [12, 1]
    found = zoo.detect(pd.concat(frames, names=["id", "time"]).reset_index(), labels="fault", **SMALL)
    assert found.columns == ["load", "other"]
    assert found.anomalies[["id", "start"]].to_numpy().tolist() == [["b", frames["b"].index[300]]]
    assert [found.metrics[f"detect/{key}"] for key in ("precision", "recall", "delay")] == [1, 1, 0]
    assert found.update({"load": 0.0, "other": 0.0}, id="a").alarm


def test_a_model_that_cannot_roll_is_scored_at_its_own_lead():
    cause = noise(600)
    frame = pd.DataFrame({"cause": cause, "effect": np.roll(cause, 3) + 0.05 * noise(600, 1)})
    model = zoo.fit("linear", frame[:200], target="effect", inputs="cause", leads=3)
    frame.loc[450, "effect"] += 1
    assert zoo.detect(frame, model).anomalies["start"].tolist() == [450]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"normal": 10}, "from 30"),
        ({"normal": 5000}, "from 30"),
        ({"horizon": 400}, "needs a normal stretch"),
        ({"short": 0}, "short=0"),
        ({"alarm": 2}, "alarm=2"),
        ({"budget": 10}, "budget=10"),
        ({"budget": 1000, "alarm": 0.1}, "the same threshold"),
        ({"budget": 1000, "short": 3}, "budget= is no setting of score=thesis"),
        ({"score": "calibrated", "long": 50}, "long= is no setting"),
        ({"relearn": True, "window": 100}, "neither window="),
        ({"refit": 5}, "window="),
        ({"tile": 5}, "for the tiles of a field"),
        ({"model": "persistence", "window": 100}, "no sums to update"),
    ],
)
def test_mistakes_are_explained(settings, message):
    with pytest.raises(UserError, match=message):
        zoo.detect(noise(300), **{"model": "linear"} | settings)


def test_events_against_labels_by_hand():
    events = [np.array([12, 13]), np.array([18]), np.array([40]), np.array([68])]
    labels, scored = np.array([[0, 2], [10, 20], [50, 52], [70, 70]]), np.arange(100) >= 5
    assert against_labels(events, labels, scored, tolerance=2) == {
        "labelled": 3,
        "found": 2,
        "false_alarms": 1,
        "precision": 0.75,
        "recall": 2 / 3,
        "delay": (2 - 2) / 2,
    }


def test_mackey_glass_follows_its_equation_and_its_labels():
    data = datamodules.load("mackey_glass", length=3800, anomaly=0.05)
    x, t = data.table.values[:, 0], np.arange(20, 3797)
    slope = (x[t - 2] - 8 * x[t - 1] + 8 * x[t + 1] - x[t + 2]) / 12
    decay = (0.2 * x[t - 17] / (1 + x[t - 17] ** 10) - slope) / x[t]
    assert data.anomalies.tolist() == [[3350, 3399], [3750, 3799]]
    np.testing.assert_allclose(decay[t < 3347], 0.1, atol=2e-3)
    assert np.median(decay[(t > 3352) & (t < 3397)]) == pytest.approx(0.05, abs=1e-3)


def test_mackey_glass_anomalies_are_found_where_a_moving_mean_fails():
    metrics = zoo.detect("mackey_glass", length=5000, anomaly=0.05, units=300).metrics
    assert (metrics["detect/found"], metrics["detect/false_alarms"]) == (5, 0)
    assert metrics["moving_mean/found"] < 5


def test_the_ice_core_runs_forwards_and_warms_at_its_onsets():
    data = datamodules.load("ngrip")
    time, onsets = data.table.time, data.anomalies[:, 0]
    assert len(onsets) == 23 and abs(time[onsets[-1]] + 11_703) <= 5 and abs(time[onsets[0]] + 59_440) <= 5
    rises = [np.subtract(*(data.table.values[at : at + 8, 0].mean() for at in (row + 2, row - 10))) for row in onsets]
    assert np.median(rises) > 2


def test_a_fitted_reservoir_reports_a_memory_capacity_within_its_bound():
    linear, saturated = (
        zoo.fit("esn", noise(100), units=16, spectral_radius=0.9, leak=1.0, bias_scale=0.0, input_scale=scale)
        for scale in (0.01, 10.0)
    )
    assert 0 < saturated.memory_capacity() < linear.memory_capacity() <= 16
