"""Thresholds, noise, intervals, probabilities and their scores."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ar1
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import zoo
from datamodules import SeriesData, UserError
from datamodules.splits import TEST
from zoo.evaluation.report import evaluate
from zoo.metrics.events import EventScores
from zoo.metrics.forecast import MAE, NRMSE, RMSE, Brier, Coverage, IntervalScore


@pytest.mark.parametrize(
    ("settings", "expected", "tail"),
    [
        ({"threshold": 1.5}, lambda x: 1.5, "upper"),
        ({"threshold": -1, "tail": "lower"}, lambda x: -1, "lower"),
        ({"threshold": "mean+2sd"}, lambda x: x.mean() + 2 * x.std(), "upper"),
        ({"threshold": "mean - 1.5 sd"}, lambda x: x.mean() - 1.5 * x.std(), "lower"),
        ({"threshold": "q0.9"}, lambda x: np.quantile(x, 0.9), "upper"),
        ({"tail": "lower"}, lambda x: np.quantile(x, 0.05), "lower"),
    ],
)
def test_thresholds_come_from_before_the_test_range(settings, expected, tail):
    data = SeriesData(ar1(500), test_size=100, **settings)
    assert (data.threshold[0], data.tail) == (pytest.approx(expected(ar1(500).x.to_numpy()[:400])), tail)


@pytest.mark.parametrize("rule", ["high", "q95", "mean*2", float("nan")])
def test_a_bad_threshold_is_refused(rule):
    with pytest.raises(UserError, match=r"data\.threshold"):
        SeriesData(ar1(500), threshold=rule)


def test_noise_has_its_size_in_each_range_and_spares_the_truth():
    frame = ar1(20_000)
    data = SeriesData(frame, train_noise=0.1, test_noise=0.3)
    added = (data.measured.values[:, 0] - frame.x) / frame.x.std()
    assert added[data.part < TEST].std() == pytest.approx(0.1, rel=0.05)
    assert added[data.part == TEST].std() == pytest.approx(0.3, rel=0.05)
    np.testing.assert_array_equal(data.actual[:, 0], frame.x)


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_probabilities_and_intervals_match_a_gaussian_autoregression(tail):
    frame = ar1(30_000)
    data = SeriesData(frame, threshold=1.0, tail=tail)
    table = zoo.fit("linear", data).backtest(data, level=0.8).to_frame()
    below = norm.cdf(1.0 - 0.8 * frame.x.shift(1)[table.time].to_numpy())
    assert np.abs(table.p_extreme - (below if tail == "lower" else 1 - below)).mean() < 0.015
    assert (table.upper - table.lower).mean() == pytest.approx(2 * norm.ppf(0.9), rel=0.05)
    assert table.actual.between(table.lower, table.upper).mean() == pytest.approx(0.8, abs=0.01)


def test_intervals_widen_with_the_level_of_counts():
    rate = 5 + 300 * np.sin(np.arange(2000) * np.pi / 100) ** 4
    data = SeriesData(pd.DataFrame({"cases": np.random.default_rng(0).poisson(rate)}))
    table = zoo.fit("linear", data).backtest(data).to_frame()
    for rows in (table[table.forecast < 15], table[table.forecast > 200]):
        poisson = 2 * 1.645 * np.sqrt(rows.forecast)
        assert 0.8 < ((rows.upper - rows.lower) / poisson).mean() < 1.6


def test_intervals_adapt_when_errors_grow_but_only_afterwards():
    frame = ar1(3000)
    calm = SeriesData(frame, test_size=1000)
    model = zoo.fit("linear", calm)
    frame.loc[2100:, "x"] *= 4
    before, after = (model.backtest(data).to_frame() for data in (calm, SeriesData(frame, test_size=1000)))
    bands = ["forecast", "lower", "upper", "p_extreme"]
    pd.testing.assert_frame_equal(before[bands][:101], after[bands][:101])
    assert after.actual.between(after.lower, after.upper)[200:].mean() == pytest.approx(0.9, abs=0.03)


def test_scores_equal_those_computed_from_the_table():
    data = SeriesData(ar1(2000), threshold="q0.9", leads=[1, 2])
    result = evaluate(zoo.fit("linear", data), data)
    table, metrics = result.test.to_frame(), result.metrics
    error, extreme = table.forecast - table.actual, table.actual > data.threshold[0]
    naive = ar1(2000).x.to_numpy()[table.time - table.lead] - table.actual
    ranked = extreme[table.p_extreme.sort_values(ascending=False).index].to_numpy()
    expected = {
        "rmse": np.sqrt(np.mean(error**2)),
        "rmse/lead_2": np.sqrt(np.mean(error[table.lead == 2] ** 2)),
        "nrmse": np.sqrt(np.mean(error**2)) / table.actual.std(ddof=0),
        "skill": 1 - np.sqrt(np.mean(error**2) / np.mean(naive**2)),
        "extreme_rmse": np.sqrt(np.mean(error[extreme] ** 2)),
        "brier": np.mean((table.p_extreme - extreme) ** 2),
        "base_brier": np.mean((0.1 - extreme) ** 2),
        "auc_pr": (ranked.cumsum() / np.arange(1, len(ranked) + 1))[ranked].mean(),
        "coverage": table.actual.between(table.lower, table.upper).mean(),
    }
    assert {key: metrics[f"test/{key}"] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_without_an_extreme_its_scores_are_not_zero_but_undefined():
    data = SeriesData(ar1(500), threshold=100)
    metrics = evaluate(zoo.fit("linear", data), data).metrics
    assert metrics["test/extremes"] == 0
    assert [metrics[f"test/{key}"] for key in ("auc_pr", "extreme_rmse", "brier_skill", "warning_time")] == [None] * 4


def test_the_interval_score_of_a_normal_has_its_closed_form():
    actual, z = torch.from_numpy(norm.ppf((np.arange(100_000) + 0.5) / 100_000)), norm.ppf(0.95)
    bounds = torch.full_like(actual, -z), torch.full_like(actual, z)
    assert IntervalScore(0.9)(*bounds, actual) == pytest.approx(4 * norm.pdf(z) / 0.1, rel=1e-3)
    assert Coverage()(*bounds, actual) == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize("metric", [RMSE, NRMSE, MAE, Brier])
def test_metrics_add_up_over_batches(metric):
    a, b = torch.rand(2, 50, generator=torch.Generator().manual_seed(0))
    parts = metric()
    for piece in (slice(7), slice(7, None)):
        parts.update(a[piece], b[piece])
    assert parts.compute() == pytest.approx(float(metric()(a, b)))


@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=40), st.integers(1, 4))
def test_event_scores_equal_a_count_by_hand(steps, lead):
    alarm, extreme = np.array(steps).T

    def runs(flags):
        edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
        return list(zip(edges[::2], edges[1::2], strict=True))

    hits = sum(alarm[start : min(stop, start + lead)].any() for start, stop in runs(extreme))
    false = sum(not extreme[start:stop].any() for start, stop in runs(alarm))
    scores = EventScores()(torch.from_numpy(alarm), torch.from_numpy(extreme), lead)
    assert (scores["hits"], scores["misses"], scores["false_alarms"]) == (hits, len(runs(extreme)) - hits, false)


@pytest.mark.parametrize("name", ["dengue", "enso", "lienard_published"])
def test_on_public_data_the_reservoir_beats_the_last_value_and_covers(name):
    data = SeriesData(name)
    metrics = evaluate(zoo.fit("esn", data, units=200), data).metrics
    assert metrics["test/skill"] > 0.03
    assert 0.85 <= metrics["test/coverage"] <= 0.95
