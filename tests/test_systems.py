import logging
import math
import os
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from datamodules.errors import UserError
from datamodules.sources import sources
from datamodules.systems import kuramoto_sivashinsky, lienard, recording
from datamodules.systems.fitzhugh_nagumo import fitzhugh_nagumo
from datamodules.systems.ode import simulate, trajectory
from datamodules.systems.rossler import rossler

SMALL = {
    "lienard": {"length": 300},
    "lienard_crisis": {"length": 300},
    "rossler": {"length": 300},
    "lorenz": {"length": 300},
    "lorenz96": {"length": 30},
    "fitzhugh_nagumo": {"length": 300},
    "kolmogorov_fourier": {"length": 30, "paths": 1, "resolution": 16},
    "kolmogorov_vorticity": {"length": 30, "paths": 1, "resolution": 16},
}


def scipy_solution(rhs, start, times):
    return solve_ivp(rhs, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-12).y.T


def uncompiled(rhs):
    """The same right-hand side, which numba refuses at once."""

    class Plain:
        def __call__(self, t, x, *args):
            return rhs(t, x, *args)

    return Plain()


def events(values, threshold):
    return np.sum((values[1:] > threshold) & (values[:-1] <= threshold))


@pytest.mark.parametrize("name", SMALL)
def test_a_system_is_seeded_cached_and_extends_its_shorter_runs(name, monkeypatch):
    make, settings = sources()[name], SMALL[name]
    data = make(**settings)
    values = data.table.values
    assert len(values) == settings["length"]
    assert set(data.target + (data.inputs or ())) <= set(data.table.columns)
    assert np.array_equal(make(**settings | {"length": 7}).table.values, values[:7])
    assert not np.allclose(make(**settings, seed=1).table.values, values)
    monkeypatch.delattr(recording, "gather")
    assert np.array_equal(make(**settings).table.values, values)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("key", "value"), [("length", 0), ("length", 2.5), ("seed", -1), ("seed", "one")])
def test_a_bad_setting_is_named(name, key, value):
    with pytest.raises(UserError, match=f"data.{key}={value}"):
        sources()[name](**{key: value})


@pytest.mark.parametrize(("step", "c"), [(0.05, 5.7), (2, 4)])
def test_rossler_follows_scipy_at_any_step(step, c):
    table = rossler(length=int(50 / step), step=step, c=c).table
    times = step * np.arange(len(table))
    exact = scipy_solution(lambda t, x: [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - c)], [0, 1, 0.1], times)
    np.testing.assert_allclose(table.values, exact, atol=1e-5)
    np.testing.assert_allclose(table.time, times)


def test_the_lorenz_systems_follow_scipy():
    def convection(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    def ring(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    for name, rhs in (("lorenz", convection), ("lorenz96", ring)):
        table = sources()[name](length=30).table
        np.testing.assert_allclose(table.values, scipy_solution(rhs, table.values[0], table.time), atol=1e-5)


def test_kuramoto_sivashinsky_follows_scipy():
    k, x = 2 * np.pi * np.fft.rfftfreq(32, 22 / 32), 2 * np.pi * np.arange(32) / 32

    def rhs(t, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    start = np.cos(x) * (1 + np.sin(x))
    rows = np.concatenate(list(islice(kuramoto_sivashinsky.run(start, 22, 0.25, transient=0), 12)))
    np.testing.assert_allclose(rows, scipy_solution(rhs, start, 0.25 * np.arange(12)), atol=1e-4)


def test_fitzhugh_nagumo_follows_scipy():
    def rhs(t, x):
        v, w = x.reshape(2, 101)
        coupling = 0.00128 * (v[None, :] - v[:, None]).sum(axis=1)
        return np.r_[v * (-0.02651 - v) * (v - 1) - w + coupling, np.linspace(0.006, 0.014, 101) * v - 0.02 * w]

    x = scipy_solution(rhs, np.full(202, 0.1), np.arange(100, 300))
    exact = np.column_stack([x[:, 0], x[:, 101], x[:, :101].mean(axis=1)])
    np.testing.assert_allclose(fitzhugh_nagumo(length=200).table.values, exact, atol=1e-4)


def test_lienard_maxima_are_scipys_turning_points_however_the_signal_is_cut():
    def rhs(t, s):
        x, y = s
        return [y, -0.45 * x * y + 0.5 * x - 0.5 * x**3 + 0.2 * math.sin(0.6423 * t)]

    def turning(t, s):
        return rhs(t, s)[1]

    turning.direction = -1
    solution = solve_ivp(rhs, (0, 100), [0.1, 0.1], "DOP853", events=turning, rtol=1e-12, atol=1e-12)
    states = trajectory(lienard.field, [0.1, 0.1], [0.6423], step=0.125)
    y = recording.gather("lienard", states, 810)[:, 1]
    for pieces in (1, 400):
        found = np.concatenate(list(lienard.maxima(np.array_split(y, pieces))))
        np.testing.assert_allclose(found, solution.y_events[0][:, 1], atol=2e-5)


def test_lienard_has_the_published_statistics(public_file):
    published = np.loadtxt(public_file("lienard_intermittency.dat"))[:, 1]
    ours = lienard.lienard().table.values[:, 0]
    levels = [0.01, 0.1, 0.5, 0.9, 0.99, 1]
    np.testing.assert_allclose(np.quantile(ours, levels), np.quantile(published, levels), atol=0.1)
    assert ours.std() == pytest.approx(published.std(), rel=0.1)
    assert events(ours, 2.8) == pytest.approx(events(published, 2.8), rel=0.3)


def test_a_new_process_compiles_nothing(tmp_path):
    rossler(length=11)
    script = """
import sys
from datamodules.systems import ode, rossler
assert "numba" not in sys.modules
rossler.rossler(length=11)
for function in (ode._advance, rossler.field):
    stats = ode._compiled(function).stats
    assert stats.cache_hits and not stats.cache_misses, stats
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"ZOO_CACHE_DIR": str(tmp_path)})


@pytest.mark.parametrize("form", ["list", "tuple", "array"])
def test_own_equations_are_compiled_and_exact(form, caplog):
    rhs = {
        "list": lambda t, x, w: [x[1], -(w**2) * x[0], math.cos(t)],
        "tuple": lambda t, x, w: (x[1], -(w**2) * x[0], math.cos(t)),
        "array": lambda t, x, w: np.array([x[1], -(w**2) * x[0], np.cos(t)]),
    }[form]
    data = simulate(rhs, [0, 2, 0], step=0.01, length=9000, columns=["x", "v", "s"], args=[2], transient=50.003)
    t = 50.003 + 0.01 * np.arange(9000)
    np.testing.assert_allclose(data.table.values.T, [np.sin(2 * t), 2 * np.cos(2 * t), np.sin(t)], atol=1e-7)
    np.testing.assert_allclose(data.table.time, t)
    assert (data.target, data.table.clock.step) == (("x", "v", "s"), 0.01)
    assert not caplog.records


def test_what_numba_refuses_still_runs_and_says_so(caplog):
    settings = {"rate": 2.0}
    with caplog.at_level(logging.WARNING):
        data = simulate(lambda t, x: -settings["rate"] * x, 1, step=0.1, length=20)
    np.testing.assert_allclose(data.table.values[:, 0], np.exp(-0.2 * np.arange(20)), atol=1e-8)
    assert "plain Python" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_system_follows_its_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    size, step = random.integers(1, 5), random.uniform(0.01, 0.5)
    matrix, start = random.normal(size=(size, size)) - 2 * np.eye(size), random.normal(size=size)
    data = simulate(uncompiled(lambda t, x: matrix @ x), start, step=step, length=8)
    np.testing.assert_allclose(data.table.values, [expm(matrix * step * n) @ start for n in range(8)], atol=1e-7)


def test_a_right_hand_side_may_overwrite_its_argument():
    data = simulate(uncompiled(lambda t, x: np.negative(x, out=x)), [1], step=1, length=3)
    np.testing.assert_allclose(data.table.values[:, 0], np.exp([0, -1, -2]), atol=1e-8)


def test_a_stiff_system_is_stable_at_a_long_step():
    values = simulate(lambda t, x: -1000 * (x - np.cos(t)), [0], step=1, length=5).table.values[1:, 0]
    t = np.arange(1, 5)
    np.testing.assert_allclose(values, (1e6 * np.cos(t) + 1e3 * np.sin(t)) / (1e6 + 1), atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda rhs: rhs, uncompiled], ids=["compiled", "plain"])
def test_a_blow_up_gives_its_time(wrap):
    with pytest.raises(UserError, match=r"past t = 0\.9,.*blows up"):
        simulate(wrap(lambda t, x: x**2), [1], step=0.3, length=5)


def test_a_blow_up_after_the_last_row_is_no_error():
    values = simulate(uncompiled(lambda t, x: x**2), [1], step=0.3, length=4).table.values[:, 0]
    np.testing.assert_allclose(values, 1 / (1 - 0.3 * np.arange(4)), rtol=1e-6)


def test_equations_that_become_undefined_are_refused():
    with pytest.raises(UserError, match=r"past t = 0\.9,.*undefined"):
        simulate(uncompiled(lambda t, x: np.sqrt(1 - t)), [0], step=0.3, length=9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": 0}, "step=0"),
        ({"start": [1, np.nan]}, "start is"),
        ({"start": [[1, 2], [3]]}, "start is"),
        ({"rhs": lambda t, x: [1.0]}, "1 derivatives, but start has 2"),
        ({"rhs": lambda t, x: None}, r"rhs\(0, start\) is None"),
        ({"rhs": lambda t, x: 1j * x}, "real numbers"),
        ({"columns": ["a"]}, "2 different names"),
        ({"columns": ["a", "a"]}, "2 different names"),
        ({"columns": ["time", "a"]}, "neither 'time'"),
    ],
)
def test_own_equations_are_checked(change, message):
    with pytest.raises(UserError, match=message):
        simulate(**{"rhs": lambda t, x: -x, "start": [1, 2], "step": 0.1, "length": 5} | change)
