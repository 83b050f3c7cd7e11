"""The distribution of a forecast, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ar1
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import butter, lfilter
from scipy.special import expit

import zoo
from datamodules import SeriesData, UserError
from zoo.evaluation.report import evaluate
from zoo.evaluation.warnings import Warnings, issue_warnings
from zoo.metrics.quantiles import FINE_LEVELS, HUB_LEVELS, ranked_probability_score, weighted_interval_score
from zoo.uncertainty.distribution import LOGITS, Distribution
from zoo.uncertainty.scale import Errors, Recent, ScaleModel, UsualError
from zoo.uncertainty.tails import Tail, knots_with_tails


def tabulated(law, floor=-np.inf, whole=False):
    return Distribution(law.ppf(expit(LOGITS))[None], np.array([floor]), np.array([whole]))


@given(st.floats(-4, 4))
def test_a_table_of_quantiles_is_its_distribution(x):
    normal = tabulated(stats.norm())
    assert normal.cdf(x) == pytest.approx(stats.norm.cdf(x), rel=0.03, abs=1e-3)
    assert normal.quantile(normal.cdf(x)) == pytest.approx(x, abs=1e-6)


def test_far_outcomes_are_ranked_and_never_called_absurdly_rare():
    normal = tabulated(stats.norm())
    for tail, sign in (("upper", 1), ("lower", -1)):
        chances = [normal.beyond(np.array([sign * x]), tail).item() for x in (4.5, 5.0, 10.0, 100.0, 1000.0)]
        assert chances[0] == pytest.approx(stats.norm.sf(4.5), rel=0.1)
        assert np.all(np.diff(chances) < 0) and chances[-1] > 1e-10


def test_whole_outcomes_above_a_floor():
    counts = tabulated(stats.norm(), floor=0, whole=True)
    assert counts.beyond(np.zeros(1), "upper") == pytest.approx(stats.norm.sf(0.5), abs=1e-3)
    assert counts.beyond(np.ones(1), "lower") == pytest.approx(stats.norm.cdf(0.5), abs=1e-3)
    assert counts.beyond(np.zeros(1), "lower") == 0
    assert counts.quantile([0.1, 0.8, 0.99]).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("shape", [0.0, 0.3])
def test_a_tail_reaches_past_its_sample(shape):
    law, level = stats.genpareto(shape), list(LOGITS).index(10)
    samples = [np.sort(law.rvs(5000, random_state=seed)) for seed in range(20)]
    assert np.mean([Tail.fit(one).shape for one in samples]) == pytest.approx(0.75 * shape, abs=0.04)  # the prior
    beyond = np.median([law.sf(knots_with_tails(one)[level]) for one in samples])
    assert 0.5 < beyond / expit(-10) < 2


@pytest.mark.parametrize("seed", range(3))
def test_a_few_wild_errors_do_not_move_the_interval_off_the_others(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal(5000) * np.where(np.arange(5000) % 200, 1, 3000)
    seen = Errors(np.zeros((5000, 1)), errors[:, None], np.zeros((5000, 1, 4)), np.zeros((5000, 0)))
    model = ScaleModel.fit(UsualError.fit(seen.forecast, seen.error), {1: seen})
    recent = Recent(np.zeros((1, 1, 4)), np.ones((1, 1)))
    knots = model.offsets(np.array([1]), np.zeros((1, 1, 1)), recent, np.zeros((1, 1, 0)))[0, 0]
    fitted = Distribution(knots, np.array([-np.inf]), np.array([False])).quantile([0.05, 0.5, 0.95])[0]
    assert fitted == pytest.approx(stats.norm.ppf([0.05, 0.5, 0.95]), abs=0.15)


@pytest.mark.parametrize(("name", "settings"), [("linear", {}), ("esn", {"units": 50, "train_noise": 0.01})])
def test_far_bands_of_a_very_smooth_process_are_those_of_its_own_spread(name, settings):
    x = lfilter(*butter(4, 0.05), np.random.default_rng(0).standard_normal(3000))
    table = zoo.fit(name, x, select="one_step", **settings).predict(x, 150)
    widths = (table.upper - table.lower) / (2 * stats.norm.ppf(0.95) * x.std())
    assert widths[40:64].between(0.8, 1.25).all() and widths[64:].between(0.6, 1.7).all()


@pytest.mark.parametrize("truth", [0.0, 1.3, -4.0])
def test_scores_of_a_normal_equal_their_definitions(truth):
    y, norm = np.array(truth), stats.norm
    crps = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - np.pi**-0.5
    assert ranked_probability_score(norm.ppf(FINE_LEVELS), y) == pytest.approx(crps, rel=0.02)
    x = np.linspace(1, 9, 8001)
    cut = ranked_probability_score(norm.ppf(FINE_LEVELS).clip(1), y.clip(1))
    assert cut == pytest.approx(np.trapezoid((norm.cdf(x) - (y <= x)) ** 2, x), rel=0.05)
    alphas = 2 * HUB_LEVELS[:11]
    edge = norm.isf(alphas / 2)
    intervals = 2 * edge + 2 / alphas * (abs(y) - edge).clip(0)
    assert weighted_interval_score(norm.ppf(HUB_LEVELS), y) == pytest.approx((abs(y) + alphas @ intervals) / 23)


def true_paths(start, steps, count=50_000):
    shocks, paths = np.random.default_rng(1).standard_normal((steps, count)), [np.full(count, start)]
    for shock in shocks:
        paths.append(0.8 * paths[-1] + shock)
    return np.array(paths[1:]).T


@pytest.mark.parametrize("leads", [[1], list(range(1, 21)), [1, 5, 20]], ids=["rolled", "direct", "mixed"])
def test_the_chance_within_a_horizon_and_the_peak_of_an_autoregression(leads):
    frame = pd.concat([ar1(15_000), pd.DataFrame({"x": [1.0]})], ignore_index=True)
    model, truth = zoo.fit("linear", frame, leads=leads), true_paths(1.0, 20)
    table = model.predict(frame, 20, threshold=2.5)
    np.testing.assert_allclose(table.p_within, np.maximum.accumulate(truth > 2.5, 1).mean(0), atol=0.05)
    peak = model.peak(frame, 20).iloc[0]
    heights = np.quantile(truth.max(1), [0.05, 0.5, 0.95])
    np.testing.assert_allclose([peak.peak_lower, peak.peak, peak.peak_upper], heights, atol=0.3)
    assert abs(peak.lead - np.median(1 + truth.argmax(1))) <= 1 and peak.time == 15_000 + peak.lead


def test_past_the_measured_steps_the_paths_take_over_without_a_jump():
    frame = ar1(8000)
    table = zoo.fit("linear", frame).predict(frame, 100, threshold=4)
    np.testing.assert_allclose((table.upper - table.lower)[40:], 2 * 1.645 / 0.6, rtol=0.1)
    true = np.maximum.accumulate(true_paths(frame.x.iloc[-1], 100, 10_000) > 4, 1).mean(0)
    np.testing.assert_allclose(table.p_within, true, atol=0.08)


def test_long_paths_have_the_variance_of_the_process():
    frames = [ar1(520, seed=seed)[20:] for seed in range(20)]  # one series' estimate has a spread of 0.17
    ratios = [zoo.fit("linear", one).sample(one, 100, 100)[:, 50:].var() * 0.36 for one in frames]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["esn", "persistence"])
def test_rare_counts_are_rare(name):
    data = SeriesData(ROOT / "tests/cases/rare_counts.csv", test_size=100)
    result = evaluate(zoo.fit(name, data), data)
    assert result.test.to_frame().p_extreme.mean() < 0.05
    assert name != "esn" or result.metrics["test/brier_skill"] > -0.05


@pytest.mark.parametrize("name", ["linear", "esn"])
def test_a_validation_range_without_a_case_does_not_teach_that_cases_last(name):
    cases = (np.random.default_rng(0).random(300) < 0.04) * (np.arange(300) < 220)
    model = zoo.fit(name, SeriesData(cases.astype(int), test_size=10))
    after_a_case = model.predict(np.r_[cases, 1], 1, threshold=0.5).iloc[0]
    assert after_a_case.forecast < 0.1 and after_a_case.p_extreme < 0.1  # days are independent: both are 0.04


def test_a_network_learns_its_own_quantiles():
    rng = np.random.default_rng(0)
    size = rng.choice([0.3, 2.0], 4001)
    frame = pd.DataFrame({"size": size[1:], "x": size[:-1] * rng.standard_normal(4000)})
    options = {"hidden_size": 16, "layers": 1, "delays": 1, "lags": 1, "trainer": {"max_epochs": 15}}
    model = zoo.fit("ffnn", frame, target="x", inputs="size", loss="pinball", **options)
    for spread in (0.3, 2.0):
        row = model.predict(pd.DataFrame({"size": [spread] * 5}), quantiles=[0.1, 0.9]).iloc[0]
        assert row["q0.9"] - row["q0.1"] == pytest.approx(2 * 1.2816 * spread, rel=0.2)


def test_an_ensemble_pools_towards_the_better_distribution():
    data = SeriesData(ar1(3000))
    model = zoo.fit("ensemble", data, members=[{"name": "seasonal", "season": 9}, "linear"], folds=0)
    assert model.weights[0, 0, 0] < 0.15 and float(model.weights[0, 0].sum()) == pytest.approx(1)
    assert np.nanmean(model.backtest(data).losses["crps"]) == pytest.approx(np.pi**-0.5, rel=0.06)


@pytest.mark.parametrize(
    ("options", "key"), [({"quantiles": [1.5]}, "quantiles"), ({"threshold": "q0.9"}, "threshold")]
)
def test_impossible_views_are_refused(options, key):
    with pytest.raises(UserError, match=key):
        zoo.fit("persistence", ar1(100)).predict(ar1(100), **options)


def test_warnings_are_those_that_predict_would_have_given():
    frame = ar1(1200)
    data = SeriesData(frame, test_size=300, threshold=2)
    model = zoo.fit("linear", data)
    warnings = issue_warnings(model, data)
    for place in np.flatnonzero(np.isfinite(warnings.chance[:, 0, 0]))[::100]:
        table = model.predict(frame[: warnings.rows[place] + 1], 12)
        np.testing.assert_allclose(warnings.chance[place, :, 0], table.p_within[[3, 7, 11]], atol=0.005)
    x = frame.x.to_numpy()
    followed = [(x[row + 1 : row + 5] > 2).any() for row in range(896) if x[row] <= 2]
    np.testing.assert_allclose(warnings.base_rate[:, 0], np.mean(followed), atol=0.002)
    assert warnings.scores()["test/within_4/brier_skill"] > 0.05


def test_events_and_false_alarms_equal_a_count_by_hand():
    chance = np.array([0.9, 0, 0, 0, 0.9, 0.9, np.nan, 0, 0, 0, np.nan, 0.9, 0.9, 0])[:, None, None]
    wait = np.array([6, 5, 4, 3, 2, 1, 4, 3, 2, 1, *[np.inf] * 4])[:, None]
    rows = np.arange(14)
    scores = Warnings(
        [3], rows, pd.Index(rows), wait, chance, 0 * chance + 0.5, wait, np.full((14, 1), 9), wait
    ).scores()
    counts = [scores[f"test/within_3/{key}"] for key in ("events", "warned", "warning_time", "false_alarms")]
    assert counts == [2, 1, 2, 2]
