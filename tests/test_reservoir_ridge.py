"""Sums and the ridge solution, against SciPy's least squares on the rows themselves."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import lstsq

from datamodules.errors import UserError
from zoo.reservoir import Reservoir, Ridge, Sums


def sample(count, width, seed=0):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(count), rng.normal(1, 1, (count, width - 1))]
    return x, rng.normal(3, 1, (count, 2)) + x[:, -1:], rng.uniform(0.1, 2, count)


def summed(x, y, weights=None):
    sums = Sums(x.shape[1], y.shape[1])
    sums.add(*(part if part is None else torch.as_tensor(part) for part in (x, y, weights)))
    return sums


def least_squares(x, y, weights, penalty):
    scale, prior = np.sqrt(weights / weights.sum())[:, None], np.sqrt(penalty) * np.eye(x.shape[1])[1:]
    return lstsq(np.r_[scale * x, prior], np.r_[scale * y, np.zeros((len(prior), y.shape[1]))])[0]


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 25))
def test_solutions_and_errors_in_either_form(count, held_count, width):
    fitted, (x, y, weights) = sample(count, width), sample(held_count, width, seed=1)
    sums, penalties = summed(*fitted), [1e-5, 0.1, 30.0]
    assert sums.dual == (count < width)
    ridge = Ridge(sums)
    for penalty, error in zip(penalties, ridge.errors(summed(x, y, weights), penalties), strict=True):
        expected = least_squares(*fitted, penalty)
        for solver in (ridge, Ridge(sums)):  # with and without the eigenvectors
            np.testing.assert_allclose(solver.solve(penalty), expected, atol=1e-7)
        np.testing.assert_allclose(error, np.average((y - x @ expected) ** 2, 0, weights), rtol=1e-6)


@pytest.mark.parametrize("count", [6, 500])
def test_a_singular_system_gets_the_solution_of_least_norm(count):
    x, y, _ = sample(count, 4)
    x = np.c_[x, x[:, 1:], np.full(count, 0.3), np.zeros(count)]
    slopes = np.linalg.pinv(x[:, 1:] - x[:, 1:].mean(0), rcond=1e-10) @ (y - y.mean(0))
    np.testing.assert_allclose(Ridge(summed(x, y)).solve(0)[1:], slopes, atol=1e-9)


def test_tiny_penalties_stay_accurate_on_reservoir_states():
    time = torch.arange(3005, dtype=torch.float64) * 0.05
    signal = (time.sin() + (2**0.5 * time).sin())[:, None]
    states = Reservoir(1, 150, input_scale=0.5, precision=64).run(signal[None, :-5])[0][0]
    x, y = np.c_[np.ones(3000), states][200:], signal[205:].numpy() ** 3
    sums, held_out = summed(x[:2000], y[:2000]), summed(x[2000:], y[2000:])
    for penalty in (1e-8, 1e-11, 1e-13):
        weights = (
            Ridge(sums).solve(penalty).numpy(),
            least_squares(x[:2000], y[:2000], np.ones(2000), penalty),
        )
        ours, exact = (np.mean((y[2000:] - x[2000:] @ weight) ** 2) for weight in weights)
        assert ours < 1.5 * exact
        assert 0.9 * ours < Ridge(sums).errors(held_out, [penalty]).item() < 1.1 * ours + 1e-9


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 20))
def test_a_sliding_window_equals_a_fresh_sum(old, kept, new):
    rows = sample(old + kept + new, 25)

    def part(start, stop):
        return summed(*(array[start:stop] for array in rows))

    window = part(0, old + kept)
    before = window.moments()
    slid, fresh = window - part(0, old) + pickle.loads(pickle.dumps(part(old + kept, None))), part(old, None)
    np.testing.assert_allclose(Ridge(slid).solve(0.01), Ridge(fresh).solve(0.01), atol=1e-9)
    np.testing.assert_array_equal(window.moments(), before)
    assert slid.count == pytest.approx(fresh.count)
    assert slid.dual == (window.dual and fresh.dual)


def test_rounding_left_by_a_subtraction_does_not_break_the_solution():
    x, y, _ = sample(200, 3)
    x = np.c_[x, x[:, 1:] @ np.random.default_rng(0).normal(size=(2, 20))]
    large = summed(1e3 * x, y)
    weight = Ridge(summed(x, y) + large - large).solve(1e-11).numpy()
    np.testing.assert_allclose(x @ weight, x @ least_squares(x, y, np.ones(200), 1e-11), atol=1e-5)


def test_part_of_a_weight_can_be_taken_out_of_the_dual_form():
    x, y, weights = sample(5, 10)
    rest = summed(x, y, weights) - summed(x, y, weights / 4)
    np.testing.assert_allclose(rest.moments(), summed(x, y, 0.75 * weights).moments(), atol=1e-12)


def test_the_dual_form_allocates_no_square_matrix():
    rows = sample(20, 5000)
    tracemalloc.start()
    sums = summed(*rows)
    Ridge(sums + sums - sums).errors(sums, [1e-3, 1.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 20 * 5000 * 8 < peak < 5000**2 * 8 / 10


def test_bad_rows_are_refused():
    x, y, weights = sample(10, 3)
    for cause, mistake in {
        "no rows": lambda: Ridge(summed(x, y, 0 * weights)),
        "not finite": lambda: Ridge(summed(x, y * np.nan)),
        "negative": lambda: summed(x, y, -weights),
        "intercept": lambda: Ridge(summed(0 * x, y)),
        "These sums take": lambda: summed(x, y[1:]),
        "cannot be combined": lambda: summed(x, y) + Sums(4, 2),
        "held-out": lambda: Ridge(summed(x, y)).errors(Sums(4, 2), [1.0]),
        "penalty": lambda: Ridge(summed(x, y)).solve(-1.0),
    }.items():
        with pytest.raises(UserError, match=cause):
            mistake()
