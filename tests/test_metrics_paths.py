import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

from datamodules.loading import load
from zoo.metrics.distributions import crps, kl_divergence, wasserstein
from zoo.metrics.dynamics import close_returns, correlations, lyapunov_exponent, mean_period, transition_rate


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_w2_in_one_dimension_is_the_optimal_assignment(n, m, seed):
    a, b = np.split(np.random.default_rng(seed).normal(size=(n + m, 1)), [n])
    costs = np.square(a.repeat(m)[:, None] - b.repeat(n))
    assert wasserstein(a, b) == pytest.approx(np.sqrt(costs[linear_sum_assignment(costs)].mean()))


def test_sliced_w2_of_a_shift_and_of_a_stretch():
    x = np.random.default_rng(0).normal(size=(4000, 2, 3))
    shifted, stretched = wasserstein(x, np.stack([x[:, 0] + [1, 2, 2], 3 * x[:, 1]], axis=1))
    assert shifted == pytest.approx(3 / np.sqrt(3))
    assert stretched == pytest.approx(2, rel=0.03)


def test_sliced_w2_sees_a_dependence_that_the_marginals_hide():
    x = np.random.default_rng(0).normal(size=4000)
    exact = np.sqrt(2 - 4 / np.pi)  # the mean of (|cos θ + sin θ| − |cos θ − sin θ|)²
    assert wasserstein(np.c_[x, x], np.c_[x, -x]) == pytest.approx(exact, rel=0.15)


def test_kl_of_two_normals_in_both_directions():
    narrow, wide = np.random.default_rng(0).normal([0, 0.3], [1, 1.3], (200_000, 2)).T
    assert kl_divergence(narrow, wide) == pytest.approx(np.log(1.3) + 1.09 / (2 * 1.69) - 0.5, rel=0.05)
    assert kl_divergence(wide, narrow) == pytest.approx(-np.log(1.3) + 1.78 / 2 - 0.5, rel=0.05)
    assert kl_divergence(np.ones(9), np.ones(9)) == 0


@pytest.mark.parametrize("members", [2, 50])
def test_crps_of_a_normal_forecast_whatever_the_number_of_samples(members):
    samples, y = np.random.default_rng(0).normal(size=(members, 40_000)), 0.7
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / np.sqrt(np.pi)
    assert crps(samples, np.full(40_000, y)).mean() == pytest.approx(exact, rel=0.02)


def test_transition_rate_of_exponential_waiting_times():
    waits = np.random.default_rng(0).exponential(1 / 2e-4, 200_000)
    assert transition_rate(np.mean(waits[:, None] <= np.arange(100), axis=0), 20) == pytest.approx(2e-4, rel=0.05)


def test_lyapunov_exponent_of_the_logistic_map_is_log_two():
    x = [0.1234]
    for _ in range(3000):
        x.append(4 * x[-1] * (1 - x[-1]))
    assert lyapunov_exponent(np.array(x)[:, None], span=4, separation=5) == pytest.approx(np.log(2), rel=0.05)
    assert np.isnan(lyapunov_exponent(np.ones((100, 1)), span=4, separation=5))


def test_lyapunov_exponent_of_the_lorenz_system_is_near_the_published_one():
    path = load("stochastic_lorenz", paths=1, length=42_000, noise=0).table.values[2000::2]
    assert lyapunov_exponent(path, span=150, separation=50) / 0.02 == pytest.approx(0.906, rel=0.2)


def test_a_circle_returns_at_its_period():
    angle = 2 * np.pi * np.arange(400) / 40
    circle = np.c_[np.cos(angle), np.sin(angle)][None]
    assert mean_period(circle) == pytest.approx(40)
    np.testing.assert_array_equal(close_returns(circle, 100, 0.1), np.arange(1, 101) % 40 == 0)


def test_correlations_of_an_autoregression_and_its_delayed_copy():
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(200, 600)))[:, 100:]
    found, lag = correlations(np.stack([x[:, 3:], x[:, :-3], 0 * x[:, 3:]], axis=2), 10), np.arange(11)
    np.testing.assert_allclose(found[:, 0].T, [0.8**lag, 0.8 ** np.abs(lag - 3), 0 * lag], atol=0.02)
    np.testing.assert_allclose(found[:, 1, 0], 0.8 ** (lag + 3), atol=0.02)
