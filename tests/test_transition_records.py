"""Transitions in records like measured ones: drifting parameters, noise, and what cannot be told."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import zoo_command
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import zoo
from datamodules.errors import UserError
from datamodules.loading import load
from zoo.transitions import evaluation
from zoo.transitions.committee import Committee
from zoo.transitions.estimation import by_predictability
from zoo.transitions.expression import parse
from zoo.transitions.indicators import early_warnings
from zoo.transitions.langevin import Langevin
from zoo.transitions.record import Record
from zoo.transitions.signals import Forcing

MAY = {"origin": 440, "horizon": 100}


def red(memory, rows, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=rows + 200))[200:]


def record(x):
    return Record(x, np.arange(float(len(x))))


def test_may_follows_its_equation():
    def rate(t, x):
        return x * (1 - x) - np.interp(t, [0, 500], [0.15, 0.27]) * x**2 / (0.01 + x**2)

    x, h = load("may", noise=0).table.values.T
    np.testing.assert_allclose(solve_ivp(rate, [0, 600], x[:1], t_eval=np.arange(601), rtol=1e-9).y[0], x, atol=1e-3)
    assert rate(0, x[0]) == pytest.approx(0, abs=1e-12)
    assert h[[0, 250, 600]] == pytest.approx([0.15, 0.21, 0.27])


@pytest.mark.parametrize("seed", range(3))
def test_a_fold_is_foreseen_without_a_committee(seed):
    result = zoo.transition(load("may", seed=seed), **MAY)
    assert result.probability > 0.6 and result.summary["drift_changes"] > 0.99
    assert result.summary["extrapolated"] and not result.summary["cannot_tell"]
    assert result.summary["members"] == 0
    assert abs(result.crossing_median - result.summary["crossing_actual"]) < 40
    assert result.paths.min() > 0
    assert zoo.transition(load("may", seed=seed, end=0.22), **MAY).probability < 0.3


def test_a_quiet_record_cannot_tell_and_falls_back_to_a_base_rate(caplog):
    result = zoo.transition(load("may", end=0.15), **MAY)
    assert result.summary["cannot_tell"] and "cannot tell" in caplog.text
    assert result.summary["paths_from"] == "langevin" and result.summary["share_of_paths"] < 0.01
    assert result.probability == pytest.approx(1 - (441 / 541) ** 0.5, abs=0.01)
    assert result.forecast["p_crossed"].is_monotonic_increasing
    known = zoo.transition(load("may", end=0.15), drift="x*(1 - x) - 0.15*x**2/(0.01 + x**2)", **MAY)
    assert known.probability == 0 and not known.summary["cannot_tell"]


@pytest.mark.parametrize(("memory", "noise"), [(0.6, 0), (0.95, 0), (0.95, 2)])
def test_red_noise_has_the_spread_of_its_closed_form(memory, noise):
    x = red(memory, 4000) + noise * np.random.default_rng(1).normal(size=4000)
    model = Langevin(record(x))
    paths = model.paths(2000, 100, None, np.random.default_rng(0))
    assert model.changes < 0.5
    assert paths[:, -1].std() == pytest.approx((1 / (1 - memory**2) + noise**2) ** 0.5, rel=0.12)
    # The Kalman filter's steady variance, which is 1 without measurement noise.
    ahead = np.roots([1, noise**2 * (1 - memory**2) - 1, -(noise**2)]).max()
    assert paths[:, 0].std() == pytest.approx((ahead + noise**2) ** 0.5, rel=0.06)


def test_the_drifts_uncertainty_widens_the_paths():
    x = np.cumsum(np.random.default_rng(0).normal(size=101))
    paths = Langevin(record(x), parse("0")).paths(4000, 400, None, np.random.default_rng(0))
    # The mean step is known to a variance of 1/100, so 400 steps have a variance of 400 + 400²/100.
    width = np.diff(np.quantile(paths[:, -1], [0.16, 0.84]))[0] / 2
    assert width == pytest.approx(np.diff(x).std() * 2000**0.5, rel=0.25)


@pytest.mark.parametrize(("begin", "end"), [(0, 800), (400, 800), (0, 400)])
def test_the_formula_holds_a_change_that_began_or_ended(begin, end):
    t = np.arange(801.0)
    push = 0.02 * (t.clip(begin, end) - begin)
    x = lfilter([0, 1], [1, -0.5], push + 0.2 * np.random.default_rng(0).normal(size=801))
    found = parse(Langevin(Record(x, 1900 + t / 4)).formula())(x, 1900 + t / 4)
    np.testing.assert_allclose(found / 4, push - 0.5 * x, atol=0.12)


def test_a_driver_explains_what_time_cannot_and_is_not_read_ahead():
    rain = red(0.9, 500, seed=1)
    x = lfilter([0, 2], [1, -0.5], rain) + 0.1 * red(0.5, 500)
    frame, asked = pd.DataFrame({"x": x, "rain": rain}), {"target": "x", "level": 0, "origin": 449, "horizon": 30}
    driven = zoo.transition(frame, driver="rain", **asked)
    assert "driver" in driven.summary["drift"] and driven.summary["driver"] == "rain"
    assert driven.paths[:, 0].std() < 0.15 and driven.forecast["mean"][0] == pytest.approx(x[450], abs=0.3)
    assert driven.paths[:, -1].std() == pytest.approx(x.std(), rel=0.3)
    frame.loc[450:, "rain"] = 99
    np.testing.assert_array_equal(zoo.transition(frame, driver="rain", **asked).paths, driven.paths)
    for wrong, message in [
        ({"driver": "snow"}, "snow"),
        ({"driver": "x"}, "another"),
        ({"method": "direct"}, "no use"),
    ]:
        with pytest.raises(UserError, match=message):
            zoo.transition(frame, **asked | {"driver": "rain"} | wrong)


def test_a_trend_is_found_under_a_deterministic_forcing():
    def rates(t, state):
        x, a, b, c = state
        return [x - x**3 + 0.03 * t + 0.16 * b, 40 * (b - a), 4 * (28 * a - b - a * c), 4 * (a * b - 8 / 3 * c)]

    t, grid = np.arange(100, 1600) / 100, np.linspace(-1, 1, 5)
    x = solve_ivp(rates, [0, 16], [-1, 1, 2, 20], "DOP853", t, rtol=1e-9, atol=1e-9).y[0]
    found = parse(by_predictability(Record(x, t)))
    assert found(grid, grid * 0 + 15) - found(grid, grid * 0 + 5) == pytest.approx([0.3] * 5, abs=0.02)
    assert np.ptp(found(grid, grid * 0) - grid + grid**3) < 0.05


def test_measurement_noise_is_estimated_and_its_filter_is_undone():
    x = load("bistable", length=2000).table.values[:, 0] + 0.01 * np.random.default_rng(0).normal(size=2000)
    whole, signal = Record(x, np.arange(2000) / 100), Forcing(parse("x - x**3"), "euler", smoothing=0.7)
    assert signal.measurement_noise(whole) == pytest.approx(0.01, rel=0.1)
    path = signal.paths(whole.before(np.array([1899]), 300), signal.read(whole)[None, None, 1899:])
    np.testing.assert_allclose(path[0, 0], x[1900:], atol=1e-9)


def test_beyond_their_reach_members_give_way_to_past_forcing():
    forcing = [0.3]
    for _ in range(1500):
        forcing.append(3.99 * forcing[-1] * (1 - forcing[-1]))
    x = lfilter([0, 1], [1, -0.5], forcing)
    asked = {"drift": "-0.5*x", "level": np.quantile(x, 0.995), "horizon": 200, "rule": "euler", "noise": 1e-4}
    result = zoo.transition(x, members=2, units=50, **asked)
    assert result.summary["paths_from"] == "committee" and result.summary["resampled_after"] < 100
    assert len(result.paths) >= 250 and result.summary["beyond_reach"]
    assert result.probability == pytest.approx(result.summary["base_rate"], abs=0.2)
    assert result.paths[:, -1].std() == pytest.approx(x.std(), rel=0.15)
    unseen = zoo.transition(x, members=2, units=50, **asked | {"level": 3})
    replayed = 200 - unseen.summary["resampled_after"]
    assert unseen.summary["cannot_tell"] and unseen.probability == pytest.approx(1 - (1 + replayed / 1501) ** -0.5)


def test_an_evaluation_fits_each_origins_own_trend():
    protocol = evaluation.Protocol(events=3, leads=[20], slack=30, history=300, fits=1)
    cases, _ = evaluation.find_cases(evaluation.runs_of("may"), None, protocol)
    cases = [case._replace(quiet=330) for case in cases]
    forecasts = evaluation.evaluate(cases, Committee("linear", {}, 1, 100, noise=0), None, 0.3, protocol)
    assert evaluation.summarise(forecasts)["forcing/brier@20"] < evaluation.HALF
    asked = {"origin": cases[2].crossing - 20, "horizon": 50, "history": 300, "level": 0.3, "paths": 1000}
    assert forecasts["probability"][4] == pytest.approx(
        zoo.transition(cases[2].record.x, **asked).probability, abs=0.12
    )


def test_the_indicators_match_pandas_and_ewstools():
    x = load("may", seed=100).table.values[:441, 0]
    curves, facts = early_warnings(x, 0)
    windows = pd.Series(x - gaussian_filter1d(x, 0.25 / 0.675 * 0.2 * 441)).rolling(110)
    np.testing.assert_allclose(curves["variance"], windows.var())
    np.testing.assert_allclose(curves["autocorrelation"], windows.apply(pd.Series.autocorr))
    # As ewstools 2.1.3 gives them.
    assert [facts["variance_trend"], facts["autocorrelation_trend"]] == pytest.approx([0.82612, 0.695119], abs=1e-6)


def test_surrogates_find_a_rise_and_seldom_make_one_up():
    quiet = [early_warnings(red(0.8, 300, seed), seed)[1] for seed in range(60)]
    for key in ("variance_p_value", "autocorrelation_p_value"):
        chances = np.array([facts[key] for facts in quiet])
        assert np.mean(chances <= 0.1) < 0.2 and 0.38 < chances.mean() < 0.62
    assert early_warnings(red(0.5, 600) * np.linspace(1, 4, 600), 0)[1]["variance_p_value"] <= 0.02


@pytest.mark.parametrize("x", [np.arange(200.0), np.arange(200.0) % 2, np.r_[np.zeros(199), 1], 1e9 + red(0.5, 200)])
def test_a_degenerate_record_gives_finite_answers(x):
    result = zoo.transition(x, level=x.max() + 5, horizon=20, method="langevin")
    assert np.isfinite(result.paths).all() and np.abs(result.paths - x.mean()).max() < 1e3
    json.dumps(result.summary, allow_nan=False)


def test_the_command_says_when_it_cannot_tell(tmp_path):
    words = ("data=may", "data.end=0.15", "driver=h", "origin=440", "horizon=100", f"out={tmp_path}")
    outcome = zoo_command("transition", *words)
    assert outcome.status == 0, outcome.err
    assert outcome.out.startswith("Cannot tell") and "Trend of the variance" in outcome.out
    assert json.loads((tmp_path / "transition.json").read_text())["cannot_tell"] is True


def test_the_plot_says_where_paths_are_stopped_and_only_if_they_are():
    for origin, stopped in ((440, True), (120, False)):
        result = zoo.transition("may", origin=origin, horizon=60 if stopped else 5, method="langevin")
        marks = [line for axis in zoo.plot(result).axes for line in axis.lines if "stopped" in line.get_label()]
        assert [line.get_ydata()[0] for line in marks] == [result.paths.min()] * stopped
