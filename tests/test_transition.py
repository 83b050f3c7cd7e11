"""`zoo transition` and `zoo.transition`: forecasts, their evaluation, and mistakes."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import zoo_command
from scipy.stats import norm

import zoo
from datamodules.errors import UserError
from datamodules.loading import load
from zoo.forecasting.running import Starts
from zoo.transitions import committee, evaluation, member
from zoo.transitions.committee import Committee, member_settings
from zoo.transitions.record import first_crossing
from zoo.workflows.config import compose

TINY = {"members": 2, "units": 30, "paths": 4, "rule": "trapezoid", "noise": 1e-3, "horizon": 20}
WORDS = ("members=2", "model.units=30", "paths=4", "rule=trapezoid", "noise=1e-3")
WELL = "x - x**3"


@pytest.fixture(scope="module")
def frame():
    return load("bistable", length=700).table.to_frame()


@pytest.fixture(scope="module")
def event():
    """A run, and the first crossing that follows 2,500 rows and ends a stay of 300."""
    data = load("bistable", seed=1001)
    rows = np.flatnonzero(np.diff(data.table.values[:, 0] > 0)) + 1
    return data, int(rows[1:][(np.diff(rows) > 300) & (rows[1:] > 2500)][0])


def test_a_transition_is_foreseen_where_past_forcing_gives_no_warning(event):
    data, row = event
    asked = {"origin": row - 100, "horizon": 130, "members": 3, "units": 400, "rule": "quintic", "noise": 1e-4}
    result = zoo.transition(data, **asked)
    assert result.probability == 1
    assert abs(result.crossing_median - row) <= 2
    assert result.summary["crossing_actual"] == row
    assert not result.summary["errors_added"]
    np.testing.assert_allclose(result.forecast["mean"][:100], result.forecast["actual"][:100], atol=0.02)
    assert zoo.transition(data, **asked, method="resampled").probability < 0.4
    assert zoo.transition(data, **asked | {"horizon": 60}).crossing_median is None


@pytest.mark.parametrize("method", ["forcing", "resampled"])
def test_a_random_walk_crosses_as_the_reflection_principle_says(method):
    steps = np.random.default_rng(0).standard_normal(5000)
    x = np.cumsum(steps - steps.mean())
    asked = TINY | {"paths": 2000, "horizon": 100}
    result = zoo.transition(x, drift="0", level=x[-1] - 8, method=method, **asked)
    # 0.5826 is the mean overshoot of a Gaussian walk, which makes the level seem farther.
    assert result.probability == pytest.approx(2 * norm.sf((8 + 0.5826) / 10), abs=0.07)
    assert result.summary["direction"] == "down"
    last = result.forecast.iloc[-1]
    assert last["upper"] - last["lower"] == pytest.approx(2 * 1.645 * 10, rel=0.15)
    assert last["p_crossed"] == result.probability


def test_the_rule_that_made_the_data_is_selected():
    forcing, x = 3 * np.sin(0.31 * np.arange(600)) * np.sin(0.47 * np.arange(600)), [-1.0]
    for f in forcing:
        x.append(x[-1] + 0.1 * (x[-1] - x[-1] ** 3 + f))
    data = pd.DataFrame({"t": np.arange(601) / 10, "x": x})
    result = zoo.transition(data, drift=WELL, level=0, origin=550, model="linear", members=1, horizon=50, noise=0)
    assert result.summary["rule"] == "euler"
    np.testing.assert_allclose(result.forecast["mean"], x[551:], atol=1e-4)


@pytest.mark.parametrize(
    "settings", [{"drift": WELL, "rule": "quintic"}, {}, {"method": "direct"}, {"method": "resampled"}]
)
def test_nothing_after_the_origin_is_read(frame, settings):
    changed = frame.copy()
    changed.loc[501:, "x"] = 1e3 * np.random.default_rng(0).standard_normal(199)
    asked = TINY | settings | {"level": 0}
    cut = zoo.transition(frame[:501], **asked)
    np.testing.assert_array_equal(zoo.transition(changed, origin=500, **asked).paths, cut.paths)
    assert cut.summary["origin"] == 500
    assert "actual" not in cut.forecast


def test_a_member_that_fails_on_held_out_windows_gets_no_vote(frame, monkeypatch):
    biases = iter([0, 0, 0, 0, 3, 0])  # three trials, then the committee

    def biased(task):
        bias = next(biases)
        return [forecasts + bias for forecasts in member.fit_and_forecast(task)]

    monkeypatch.setattr(committee, "fit_and_forecast", biased)
    result = zoo.transition(frame, drift=WELL, level=0, origin=600, **TINY | {"members": 3, "horizon": 3})
    assert result.summary["members_kept"] == 2
    assert np.abs(result.paths - frame["x"][601:604].to_numpy()).max() < 0.03


def test_a_diverging_path_ends_there_and_spares_the_others(frame):
    model, contexts = zoo.fit("linear", frame), frame["x"].to_numpy()[:200].reshape(4, 50)
    bounds = np.arange(0, 201, 50)
    starts = Starts(model, torch.tensor(contexts).reshape(-1, 1), bounds, bounds[1:] - 1, None)
    expected = starts.roll(6, np.arange(4).repeat(3)).reshape(4, 3, 6)
    np.testing.assert_allclose(expected[3, 2], model.predict(frame[150:200], horizon=6).forecast)

    def kick(step, now, forecast):
        """Throws the paths of origin 1 out at their fourth step, and those of origin 2 at their first."""
        marked = {0: contexts[2, -1], 3: expected[1, 0, 2]}.get(step, np.inf)
        return 1e9 * ((now - marked).abs() < 1e-9).double()

    made = starts.roll(6, np.arange(4).repeat(3), lambda paths, steps: kick).reshape(4, 3, 6)
    expected[1, :, 3:] = expected[2] = np.nan
    np.testing.assert_allclose(made, expected)


def test_workers_give_the_serial_result(frame):
    asked = TINY | {"drift": lambda x: x - x**3, "level": 0, "horizon": 400}
    serial = zoo.transition(frame, **asked).paths
    np.testing.assert_array_equal(zoo.transition(frame, **asked, jobs=2).paths, serial)
    assert not np.array_equal(zoo.transition(frame, **asked, seed=1).paths, serial)


def test_the_drift_sees_the_datas_own_time():
    t = 7.3 + 0.05 * np.arange(300)
    data = pd.DataFrame({"time": t, "x": np.sin(t) + 0.01 * np.sin(9 * t)})
    result = zoo.transition(data, drift="cos(t)", level=0.5, origin=250, **TINY | {"horizon": 49})
    np.testing.assert_allclose(result.forecast["time"], t[251:])
    np.testing.assert_allclose(result.forecast["mean"], data["x"][251:], atol=0.01)


def test_paths_that_run_away_count_as_crossing(caplog):
    x = -1 + 0.01 * np.sin(np.arange(300))
    result = zoo.transition(x, drift="0.01*x**2 + 0.3*(1 + sign(t - 300))", level=2, **TINY | {"horizon": 80})
    assert result.probability == 1
    assert np.isfinite(result.paths).all()
    assert "run away" in caplog.text


@pytest.mark.parametrize("model", ["esn", "desn"])
def test_python_and_the_command_line_build_the_same_members(model):
    assert compose("transition", {"model": model})["model"].items() >= member_settings(model).items() != set()
    assert compose("transition", {"model": model, "model.units": 1000})["model"]["units"] == 1000


def test_the_command_forecasts_a_dated_file_with_an_estimated_drift(frame, tmp_path):
    days = pd.date_range("2020-01-01", periods=len(frame))
    frame.assign(time=days).to_csv(tmp_path / "mine.csv", index=False)
    level = frame["x"][600] + 1e-4 * np.sign(frame["x"][601] - frame["x"][600])
    words = ("transition", f"data={tmp_path}/mine.csv", f"level={level}", "origin=600", "horizon=150", "model=desn")
    outcome = zoo_command(*words, *WORDS, f"out={tmp_path}/run")
    assert outcome.status == 0, outcome.err
    summary, table = (
        json.loads((tmp_path / "run/transition.json").read_text()),
        pd.read_csv(tmp_path / "run/transition.csv"),
    )
    assert summary["drift_estimated"]
    assert f"estimated from the data: {summary['drift']}" in outcome.err
    assert summary["crossing_median"] == summary["crossing_actual"] == 601
    assert pd.Timestamp(summary["crossing_median_time"]) == days[601]
    assert table["row"].tolist() == list(range(601, 751))
    assert table["actual"].count() == 99
    assert (table["lower"] <= table["upper"]).all()
    assert (tmp_path / "run/transition.png").read_bytes().startswith(b"\x89PNG")
    assert "already holds a run" in zoo_command(*words, f"out={tmp_path}/run").err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": None}, "such as level=0"),
        ({"level": "high"}, "level=high"),
        ({"origin": 700}, "at most 699"),
        ({"origin": 50}, "at least 100"),
        ({"horizon": 0}, "horizon=0"),
        ({"horizon": 10**9}, "at most"),
        ({"members": 0}, "members=0"),
        ({"method": "diret"}, "Did you mean direct"),
        ({"rule": "simpson"}, "Unknown rule"),
        ({"noise": "loud"}, "noise=loud"),
        ({"unit": 3}, "Did you mean units"),
        ({"seed": -1}, "seed=-1"),
        ({"data": np.ones(200)}, "constant"),
        ({"data": np.arange(200.0), "level": 199}, "exactly at"),
        ({"data": np.random.default_rng(0).random((2, 200, 1))}, "2 series"),
        ({"data": "rossler", "length": 200}, "one column alone"),
        ({"data": np.r_[np.arange(150.0), np.nan, 1, 2], "origin": 150}, "is missing"),
    ],
)
def test_a_mistake_is_named(frame, settings, message):
    with pytest.raises(UserError, match=message):
        zoo.transition(**{"data": frame, "drift": WELL, "level": 0} | TINY | settings)


def test_scores_match_a_count_by_hand():
    probabilities = {"forcing": [1, 0, 0.8, 0, 0.9, 0], "direct": [0, 0, 0, 0, 0, 1], "resampled": [0.2, 0] * 3}
    shared = {
        "lead": 50,
        "case": [0, 0, 1, 1, 2, 2],
        "crosses": [True, False] * 3,
        "late": [1, None, -7, None, 3, None],
    }
    forecasts = pd.concat(
        [pd.DataFrame({"method": method, "probability": p} | shared) for method, p in probabilities.items()],
        ignore_index=True,
    )
    expected = {
        "events": 3,
        "longest_lead": 50,
        "forcing/hit_rate@50": 1,
        "forcing/timing_error@50": 3,
        "forcing/brier@50": 0.05 / 6,
        "direct/false_alarm_rate@50": 1 / 3,
        "direct/timing_error@50": None,
        "direct/brier@50": 4 / 6,
        "direct/brier_error@50": 1 / 6,
        "resampled/brier@50": 0.32,
        "baseline/brier@50": 0.25,
    }
    summary = evaluation.summarise(forecasts)
    assert {key: summary[key] for key in expected} == pytest.approx(expected)
    swapped = forecasts.replace({"method": {"forcing": "direct", "direct": "forcing"}})
    assert evaluation.summarise(swapped)["longest_lead"] is None
    timid = forecasts.assign(probability=[0.25, 0] * 3 + [0] * 12)
    assert evaluation.summarise(timid)["forcing/brier@50"] == pytest.approx(0.75**2 / 2)
    assert evaluation.summarise(timid)["longest_lead"] is None


def test_cases_cross_after_their_lead_and_quiet_windows_do_not():
    protocol = evaluation.Protocol(events=12, leads=[10, 80], slack=20, history=500, fits=1)
    cases, _ = evaluation.find_cases(evaluation.runs_of("bistable", seed=1), None, protocol)
    assert len({(case.record.x[1], case.crossing) for case in cases}) == 12
    for record, crossing, quiet in cases:
        assert quiet - 80 >= 499
        assert first_crossing(record.x[crossing - 79 :], record.x[crossing - 80], 0) == 80
        assert np.isnan(first_crossing(record.x[quiet - 79 : quiet + 21], record.x[quiet - 80], 0))


def test_an_evaluation_reads_nothing_after_an_origin(event):
    protocol = evaluation.Protocol(events=2, leads=[30], slack=10, history=500, fits=1)
    case = evaluation.find_cases([event[0]], None, protocol)[0][0]
    small = Committee("esn", {"units": 20}, members=1, paths=20, rule="quintic", noise=1e-3)
    before = evaluation.evaluate([case], small, None, 0, protocol)
    changed = case._replace(record=case.record[np.arange(len(case.record))])
    changed.record.x[case.crossing - 29 :] = 5
    pd.testing.assert_frame_equal(evaluation.evaluate([changed], small, None, 0, protocol), before)


def test_a_short_record_gives_fewer_cases_or_says_why_none(event, caplog):
    with caplog.at_level(logging.WARNING):
        cases, _ = evaluation.find_cases([event[0]], None, evaluation.Protocol(500, [10], 0, 500, 1))
    assert f"Found {len(cases)} of the 500" in caplog.text
    with pytest.raises(UserError, match="Found 0 of"):
        evaluation.find_cases([event[0]], 7, evaluation.Protocol(5, [10], 0, 500, 1))


def test_one_command_makes_the_table_and_the_plot(tmp_path):
    words = ("data=bistable", "data.seed=1", "evaluate=true", "events=8", "leads=[10,50]", "history=2000", "fits=1")
    outcome = zoo_command("transition", *words, *WORDS, "model.units=200", "paths=20", f"out={tmp_path}")
    assert outcome.status == 0, outcome.err
    summary, scores = json.loads((tmp_path / "transition.json").read_text()), pd.read_csv(tmp_path / "scores.csv")
    assert summary["longest_lead"] == 50
    assert summary["forcing/brier@50"] < 0.05 < min(summary["direct/brier@50"], summary["resampled/brier@50"])
    assert len(scores) == 3 * 2
    assert len(pd.read_csv(tmp_path / "cases.csv")) == 3 * 2 * 16
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")
