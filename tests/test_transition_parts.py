"""The slow–fast systems, the drift, and the forcing that is recovered with it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from datamodules.errors import UserError
from datamodules.loading import load
from zoo.transitions.drift import resolve
from zoo.transitions.estimation import by_independence, by_predictability
from zoo.transitions.expression import parse
from zoo.transitions.record import Record, first_crossing
from zoo.transitions.signals import Forcing

LINE = Record(np.linspace(-2, 2, 101), np.linspace(0, 1, 101))


def solve(rhs, start, times):
    return solve_ivp(rhs, times[[0, -1]], start, "DOP853", times, rtol=1e-12, atol=1e-12).y


def lorenz(y):
    return np.array([10 * (y[1] - y[0]), 28 * y[0] - y[1] - y[0] * y[2], y[0] * y[1] - 8 / 3 * y[2]]) / 0.5**2


def lorenz96(xi):
    advection = (np.roll(xi, -1) - np.roll(xi, 2)) * np.roll(xi, 1)
    return np.r_[advection[0] / 0.5 - xi[0] + 8, (advection - xi + 8)[1:] / 0.5**2]


FAST = {  # The start of x and of the fast system, then the forcing and the fast system's rates, as in the paper.
    "bistable": (-1.5, np.random.default_rng(0).uniform(-10, 10, 3), lambda y: [0.08 / 0.5 * y[1], *lorenz(y)]),
    "tristable": (
        0.1,
        np.random.default_rng(0).uniform(-10, 10, 4),
        lambda s: [0.2 * s[0], -1000 * s[0] + 1000 * s[2], *lorenz(s[1:])],
    ),
    "tristable96": (0, 8 + 0.01 * (np.arange(1, 37) == 20), lambda xi: [0.4 * xi[0], *lorenz96(xi)]),
}


@pytest.mark.parametrize("name", FAST)
def test_a_system_follows_its_stated_drift_and_the_papers_forcing(name):
    data, (x, fast, rates) = load(name, length=31), FAST[name]
    drift = parse(data.drift)

    def rhs(t, state):
        forcing, *others = rates(state[1:])
        return [drift(state[0], t) + forcing, *others]

    np.testing.assert_allclose(data.table.values[:, 0], solve(rhs, [x, *fast], np.arange(31) / 100)[0], atol=1e-5)
    assert not np.allclose(load(name, length=31, seed=1).table.values, data.table.values, atol=1e-4)


@pytest.mark.parametrize(("name", "row"), [("bistable", 3852), ("tristable", 9616), ("tristable96", 8239)])
def test_a_published_run_crosses_where_the_paper_says(name, row):
    data = load(f"{name}_published")
    x = data.table.values[:, 0]
    assert first_crossing(x[1:], x[0], data.level) == row
    assert data.table.time[row] == pytest.approx(row / 100)


def test_the_lorenz96_run_starts_as_the_published_one():
    published = load("tristable96_published").table.values[:31]
    np.testing.assert_allclose(load("tristable96", length=31).table.values, published, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x - x**3 + 0.5*cos(2*pi*t)", lambda x, t: x - x**3 + 0.5 * np.cos(2 * np.pi * t)),
        (" -x**2/2 +\n +t", lambda x, t: -(x**2) / 2 + t),
        ("2**-1 * tanh(abs(x)) − e", lambda x, t: np.tanh(np.abs(x)) / 2 - np.e),
        ("0", lambda x, t: 0 * x),
    ],
)
def test_a_formula_means_what_it_says(text, expected):
    np.testing.assert_allclose(parse(text)(LINE.x, LINE.t), expected(LINE.x, LINE.t), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('pathlib').Path('made').touch()", "cannot hold"),
        ("open('made', 'w')", "Unknown function"),
        ("x.__class__", "cannot hold"),
        ("np.sin(x)", "cannot hold"),
        ("(lambda: 1)()", "cannot hold"),
        ("[x for x in t]", "cannot hold"),
        ("x[0]", "cannot hold"),
        ("x < 1", "cannot hold"),
        ("1 << 10**9", "cannot hold"),
        ("'x' * 9", "cannot hold"),
        ("1j * x", "cannot hold"),
        ("True", "cannot hold"),
        ("sin(*x)", "cannot hold"),
        ("x # - x**3", "cannot hold '#'"),
        ("sin(x, t)", "one argument"),
        ("sin(x, out=x)", "one argument"),
        ("sine(x)", "Did you mean sin"),
        ("y - y**3", "Unknown name"),
        ("x - x^3", "two stars"),
        ("2x", "not a formula"),
        ("", "not a formula"),
        ("x\0", "not a formula"),
        ("x; x", "not a formula"),
        ("9**9**9**9", "too large"),
        ("9" * 900, "too large"),
        ("0x" + "f" * 900, "too large"),
        ("1e999", "too large"),
        ("x + 1/0", "undefined"),
        ("(-8)**0.5", "undefined"),
        ("x**99999", "too large"),
        ("log(x)", "undefined"),
        ("(" * 400 + "x" + ")" * 400, "not a formula"),
        ("-" * 900 + "x", "nested"),
        ("x" + ".a" * 490, "cannot hold"),
        ("x+" * 10**6 + "x", "characters"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_bad_formula_is_refused_briefly(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=message) as caught:
        resolve(text, LINE)
    assert len(str(caught.value)) < 300
    assert not list(tmp_path.iterdir())


@given(
    st.recursive(
        st.sampled_from(["x", "t", "2", "0.5", "pi"]),
        lambda inner: (
            st.builds("({}) {} ({})".format, inner, st.sampled_from("+-*"), inner) | inner.map("sin({})".format)
        ),
        max_leaves=8,
    )
)
def test_formulas_agree_with_python(text):
    expected = eval(text, {"x": 0.3, "t": 1.7, "pi": math.pi, "sin": math.sin})
    assert parse(text)(np.array([0.3]), np.array([1.7]))[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, t: x * t, LINE.x * LINE.t),
        (lambda x, t=0: x * t, LINE.x * LINE.t),
        (lambda x, rate=3: rate * x, 3 * LINE.x),
        (lambda x, t: math.cos(t) - x, np.cos(LINE.t) - LINE.x),
        (lambda x: x if x > 0 else 0, LINE.x.clip(0)),
        (lambda x: np.max([x, 0 * x]), LINE.x.clip(0)),
        (lambda x: 1, np.ones(101)),
        (np.sin, np.sin(LINE.x)),
        (np.polynomial.Polynomial([1, 2]), 1 + 2 * LINE.x),
    ],
)
def test_any_callable_is_a_drift(function, expected):
    drift, _ = resolve(function, LINE)
    np.testing.assert_allclose(drift(LINE.x, LINE.t), expected, strict=True)


@pytest.mark.parametrize("function", [lambda: 0, lambda x, t, a: x, lambda t, x: x, lambda x: None, math.log])
def test_an_unfit_callable_is_refused(function):
    with pytest.raises(UserError, match="drift"):
        resolve(function, LINE)


def stepped(drift, forcing, dt, start=0.0):
    x = [start]
    for f in forcing.tolist():
        x.append(x[-1] + dt * (drift(x[-1]) + f))
    return Record(np.array(x), dt * np.arange(len(x)))


@pytest.mark.parametrize("centre", [0, 1000])
def test_the_drift_of_a_noisy_double_well_is_estimated(centre):
    noise = np.random.default_rng(0).normal(0, 0.7 / 0.02**0.5, 30_000)
    text, grid = by_independence(stepped(lambda x: x - centre - (x - centre) ** 3, noise, 0.02, centre)), LINE.x * 0.6
    np.testing.assert_allclose(parse(text)(grid + centre, grid), grid - grid**3, atol=0.15)


def test_the_drift_is_estimated_under_a_smooth_forcing_where_least_squares_fails():
    forcing = np.convolve(np.random.default_rng(0).normal(size=30_000), np.hanning(20), "valid")
    record = stepped(lambda x: -2 * x, forcing, 0.01)
    assert np.diff(parse(by_independence(record))(np.array([-0.2, 0.2]), 0))[0] / 0.4 == pytest.approx(-2, abs=0.3)
    assert np.polyfit(record.x[:-1], np.diff(record.x) / 0.01, 1)[0] > -0.5


def test_no_force_is_made_up_for_a_series_that_nothing_confines():
    assert "x" not in by_independence(stepped(lambda x: 0.01 * x, np.random.default_rng(0).normal(size=300), 1))


def test_under_a_deterministic_forcing_the_drift_is_found_even_where_x_has_not_been():
    x = load("bistable", seed=1004, length=900 + 2000).table.values[900:, 0]
    found = parse(by_predictability(Record(x, np.arange(2000) / 100)))(LINE.x, LINE.t)
    assert np.abs(x).max() < 1.5
    assert np.ptp(found - (LINE.x - LINE.x**3)) < 0.02


@pytest.mark.parametrize(("rule", "order"), [("euler", 1), ("trapezoid", 2), ("quintic", 6)])
def test_a_rule_recovers_the_mean_forcing_to_its_order(rule, order):
    def error(rows):
        t, signal = np.linspace(0, 2, rows + 1), Forcing(parse("x - x**3 + cos(t)"), rule)
        x = solve(lambda t, x: x - x**3 + np.cos(t) + np.sin(5 * t), [0.5], t)[0]
        exact = -np.diff(np.cos(5 * t)) / 5 / t[1]
        return np.abs(signal.read(Record(x, t)) - exact[signal.lag : rows - signal.lag]).max()

    assert np.log2(error(50) / error(100)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(("rule", "tolerance"), [("euler", 1e-12), ("trapezoid", 1e-3), ("quintic", 1e-3)])
def test_integrating_the_true_forcing_gives_the_true_path(rule, tolerance):
    data = load("tristable", length=400)
    record, signal = Record(data.table.values[:, 0], np.arange(400) / 100), Forcing(parse(data.drift), rule)
    past = record.before(np.array([349]), 50)
    future = signal.read(record)[len(signal.read(record[:350])) :]
    path = signal.paths(past, future[None, None])[0, 0]
    np.testing.assert_allclose(path, record.x[350 : 400 - signal.lag], atol=tolerance)


def test_a_stiff_drift_is_integrated_stably():
    past = Record(np.linspace(2, 1, 10)[None], np.arange(10.0)[None])
    path = Forcing(parse("-6*x"), "trapezoid").paths(past, np.full((1, 1, 3), 3.0))[0, 0]
    np.testing.assert_allclose(path, 0.5 + 0.5 * np.exp(-6 * np.arange(1, 4)), atol=1e-4)
