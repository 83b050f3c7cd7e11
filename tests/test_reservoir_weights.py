"""Building and loading a reservoir, its spectral radius and its memory capacity."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from datamodules.errors import UserError
from zoo.reservoir import Reservoir, memory_capacity
from zoo.reservoir.weights import as_sparse, largest_modulus


@given(st.integers(1, 260), st.integers(1, 10), st.integers(0, 1000))
def test_spectral_radius_is_the_one_asked_for(units, degree, seed):
    net = Reservoir(1, units, degree=degree, spectral_radius=1.3, seed=seed, precision=64)
    matrix = as_sparse(net.starts[0].numpy(), net.values[0].numpy(), units).toarray()
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(1.3, rel=1e-6)


def test_spectral_radius_of_a_large_matrix():
    """The eigenvalues of a Kronecker product are the products of its factors'."""
    a, b = (sparse.random_array((140, 140), density=0.02, rng=seed).tocsr() for seed in (0, 1))
    a.data -= 0.5
    expected = np.prod([np.abs(np.linalg.eigvals(factor.toarray())).max() for factor in (a, b)])
    matrix = sparse.kron(a, b, format="csr")
    assert largest_modulus(matrix) == largest_modulus(matrix) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("matrix", "radius"),
    [
        ([[0.0]], 0),
        ([[-2.0]], 2),
        ([[0, -4.0], [1, 0]], 2),
        (np.triu(np.ones((300, 300)), 1), 0),
        (np.eye(300, k=1) + 0.5 * np.eye(300), 0.5),
        (0.7 * np.roll(np.eye(300), 1, 0), 0.7),
    ],
)
def test_spectral_radius_of_tiny_nilpotent_and_cyclic_matrices(matrix, radius):
    assert largest_modulus(sparse.csr_array(matrix)) == pytest.approx(radius)


def test_weights_follow_the_seed_alone_and_load():
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1:3]
    first, again, other = (Reservoir(3, 150, layers=2, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_state)
    inputs = torch.ones(1, 5, 3)
    states = first.run(inputs)[0]
    assert torch.equal(again.run(inputs)[0], states) and not torch.equal(other.run(inputs)[0], states)
    other.load_state_dict(first.state_dict())
    assert torch.equal(other.run(inputs)[0], states)


@pytest.mark.parametrize(
    ("name", "layer", "index"), [("starts", 0, -1), ("starts", 1, 20), ("sources", 0, 3), ("sources", 1, 20)]
)
def test_indices_are_checked_on_load(name, layer, index):
    saved = Reservoir(3, 20, layers=2).state_dict()
    saved[name][layer, 0, 0] = index
    with pytest.raises(UserError, match=f"{name} is out of range"):
        Reservoir(3, 20, layers=2).load_state_dict(saved)


def test_the_drive_does_not_depend_on_the_number_of_features():
    for features in (1, 5, 900):
        net = Reservoir(features, 2000, degree=1, spectral_radius=0, bias_scale=0, input_scale=0.01)
        states = net.run(torch.eye(features)[:, None])[1]
        assert states.square().sum(0).mean().sqrt() == pytest.approx(0.01 / 3**0.5, rel=0.05)
        assert states.any(1).all()


def test_runs_of_sixteen_forecast_as_well_as_independent_sources():
    rng, units, seeds = np.random.default_rng(0), 50, 12
    signal = rng.uniform(-1, 1, 1200)
    target = np.roll(signal, 2) * np.roll(signal, 1) + np.roll(signal, 5)
    matrices = rng.uniform(-1, 1, (seeds, units, units)) * (rng.random((seeds, units, units)).argsort() < 3)
    matrices *= 0.9 / np.abs(np.linalg.eigvals(matrices)).max(1)[:, None, None]
    gains, bias = rng.uniform(-1, 1, (seeds, units)), rng.uniform(-0.5, 0.5, (seeds, units))
    free = [np.zeros((seeds, units))]
    for u in signal:
        free.append(np.tanh(np.einsum("sij,sj->si", matrices, free[-1]) + gains * u + bias))
    inputs = torch.tensor(signal)[None, :, None]
    runs = [Reservoir(1, units, seed=seed).run(inputs)[0][0] for seed in range(seeds)]

    def error(states):
        x = np.c_[np.ones(len(states)), states]
        return np.std(target[800:] - x[800:] @ np.linalg.lstsq(x[50:800], target[50:800])[0])

    ours, theirs = (np.mean([error(one) for one in states]) for states in (runs, np.stack(free[1:], 1)))
    assert ours < 1.2 * theirs < 0.5 * target.std()


def test_a_pair_is_spread_log_uniformly():
    quantiles = np.quantile(np.log10(Reservoir(1, 2000, leak=[0.01, 1]).leak.numpy()), [0, 0.25, 0.5, 1])
    np.testing.assert_allclose(quantiles, [-2, -1.5, -1, 0], atol=0.06)


@pytest.mark.parametrize(
    "setting",
    [
        {"units": 0},
        {"degree": 2.5},
        {"spectral_radius": -1},
        {"leak": 0},
        {"leak": (0.5, 2)},
        {"leak": "fast"},
        {"input_scale": (2, 1)},
        {"input_scale": (1, 2, 3)},
        {"precision": 16},
    ],
)
def test_impossible_settings_are_named(setting):
    with pytest.raises(UserError, match=next(iter(setting))):
        Reservoir(**{"features": 1, "units": 10} | setting)


def test_a_delay_line_remembers_one_step_a_unit():
    net = Reservoir(1, 12, degree=1, bias_scale=0, precision=64)
    net.starts.fill_(11), net.values.fill_(1), net.gains.zero_()
    net.values[..., 0], net.gains[..., 0] = 0, 1e-3
    assert memory_capacity(net) == pytest.approx(12, abs=0.01)


def test_memory_capacity_is_bounded_and_falls_with_nonlinearity():
    nearly_linear, saturated = (
        memory_capacity(Reservoir(1, 20, input_scale=scale, bias_scale=0, precision=64)) for scale in (1e-3, 5)
    )
    assert 1 < saturated < 10 < 15 < nearly_linear <= 20
