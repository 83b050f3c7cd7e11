import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

from datamodules.errors import UserError
from datamodules.systems import recording
from datamodules.systems.kolmogorov import kolmogorov_fourier, kolmogorov_vorticity
from datamodules.systems.navier_stokes import KolmogorovFlow


def grid(size):
    """x and y, each [y, 1, x]."""
    points = 2 * np.pi * np.arange(size) / size
    return (values[:, None] for values in np.meshgrid(points, points))


@pytest.mark.parametrize("size", [16, 33, 128])
def test_laminar_flow_is_steady(size):
    flow, (_, y) = KolmogorovFlow(size, reynolds=40), grid(size)
    laminar = -40 / 4 * np.cos(4 * y)
    state = flow.advance(flow.from_grid(laminar), 0.5)
    np.testing.assert_allclose(flow.to_grid(state), laminar, atol=2e-4)
    assert flow.dissipation(state) == pytest.approx(40 / 32, rel=1e-5)


def test_a_mode_decays_while_the_forced_one_grows():
    # Modes with the same |k| do not advect each other.
    flow, (x, y) = KolmogorovFlow(24, reynolds=40), grid(24)
    decay = np.exp(-16 / 40 * 2)
    state = flow.advance(flow.from_grid(np.sin(4 * x)), 2)
    exact = decay * np.sin(4 * x) - 10 * (1 - decay) * np.cos(4 * y)
    np.testing.assert_allclose(flow.to_grid(state), exact, atol=1e-4)


def test_turbulence_follows_scipy_on_a_grid_too_fine_to_alias():
    flow, (_, y) = KolmogorovFlow(24, reynolds=40), grid(48)
    kx, ky = np.meshgrid(*2 * [np.fft.fftfreq(48, 1 / 48)])
    squared, kept = kx**2 + ky**2, np.maximum(abs(kx), abs(ky)) < 8

    def rhs(t, flat):
        w = np.fft.fft2(flat.reshape(48, 48))
        stream = w / np.maximum(squared, 1)
        u, v, wx, wy = np.fft.ifft2(1j * np.array([ky * stream, -kx * stream, kx * w, ky * w])).real
        rate = np.fft.fft2(-u * wx - v * wy - 4 * np.cos(4 * y[:, 0])) - squared * w / 40
        return np.fft.ifft2(rate * kept).real.ravel()

    start = flow.advance(flow.random(2, seed=0), 10)
    before, after = (flow.vorticity(state, y[:, 0, 0])[1].T for state in (start, flow.advance(start, 2)))
    exact = solve_ivp(rhs, (0, 2), before.ravel(), "DOP853", rtol=1e-8, atol=1e-8).y[:, -1].reshape(48, 48)
    assert abs(exact - before).max() > 1
    np.testing.assert_allclose(after, exact, atol=2e-3)


@pytest.mark.parametrize("reynolds", [20, 40, 200])
def test_energy_changes_by_the_work_of_the_force_less_the_dissipation(reynolds):
    flow = KolmogorovFlow(32, reynolds)
    states = [flow.advance(flow.random(3, seed=reynolds), 5)]
    for _ in range(100):
        states.append(flow.advance(states[-1], 0.05))
    states = np.array(states)
    stream = flow.to_grid(states / np.maximum(flow.kx**2 + flow.ky**2, 1).astype(np.float32))
    energy = (stream * flow.to_grid(states)).mean(axis=(1, 3)) / 2
    _, y = grid(32)
    work = (-4 * np.cos(4 * y) * stream).mean(axis=(1, 3))
    dissipation = np.array([flow.dissipation(state) for state in states])
    np.testing.assert_allclose(energy[-1] - energy[0], simpson(work - dissipation, dx=0.05, axis=0), atol=5e-4)


def test_sensors_read_a_known_field():
    # u = (0, −2 cos x) has a(1, 0) = 1 in the paper's expansion.
    flow, (x, y) = KolmogorovFlow(16, reynolds=40), grid(16)
    state = flow.from_grid(2 * np.sin(x) + np.cos(2 * x - 3 * y + 1))
    points = np.array([1, 3, 5]) * np.pi / 3
    exact = 2 * np.sin(points[:, None]) + np.cos(2 * points[:, None] - 3 * points + 1)
    np.testing.assert_allclose(flow.vorticity(state, points)[0], exact, atol=1e-5)
    assert flow.mode(state, 1, 0)[0] == pytest.approx(1, abs=1e-6)


def test_both_data_sets_come_from_one_simulation_on_the_attractor(monkeypatch):
    settings = {"length": 1000, "paths": 8, "resolution": 32}
    fourier = kolmogorov_fourier(**settings).table
    monkeypatch.delattr(recording, "gather")
    probes = kolmogorov_vorticity(**settings)
    real, imag, modulus, dissipation = fourier.values.T
    assert len(probes.inputs) == 9
    assert fourier.lengths.tolist() == 8 * [1000]
    assert np.array_equal(probes.table.values[:, -1], dissipation)
    np.testing.assert_allclose(modulus, np.hypot(real, imag), rtol=1e-6)
    # The authors' file gives 0.119, 0.604 and −0.94; a run this short holds only some fifteen bursts.
    assert dissipation.mean() == pytest.approx(0.119, rel=0.15)
    assert modulus.mean() == pytest.approx(0.604, rel=0.15)
    assert np.corrcoef(modulus[:-5], dissipation[5:])[0, 1] < -0.85


@pytest.mark.parametrize(("key", "value"), [("resolution", 8), ("paths", 0), ("reynolds", 0)])
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(UserError, match=f"data.{key}={value}"):
        kolmogorov_fourier(**{key: value})
