"""The reservoir's dynamics: kernels against the torch reference, and both against dense NumPy."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits
from torch.testing import assert_close

from datamodules.errors import UserError
from zoo.reservoir import Diverged, Reservoir, Sums, compiled
from zoo.reservoir.threads import blas_threads

# The largest difference between a state of the kernels and of the reference.
TOLERANCE = {32: 5e-6, 64: 1e-13}
both_paths = pytest.mark.parametrize("fast", [True, False], ids=["compiled", "reference"])


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def twins(*args, **settings):
    return Reservoir(*args, **settings), Reservoir(*args, **settings, compiled=False)


def dense(starts, values, rows, columns):
    matrix = np.zeros((rows, columns))
    for row in range(rows):
        group, lane = divmod(row, 16)
        for start, value in zip(starts[group].tolist(), values[group, :, lane].tolist(), strict=True):
            matrix[row, (start + lane) % columns] += value
    return matrix


def loop_arguments(reservoir, batch=3, lags=2, width=3, fed=(2, 0), steps=12, shared=False):
    extra = reservoir.features - width
    return {
        "state": normal(batch, reservoir.size).tanh(),
        "history": normal(batch, lags, width, seed=1),
        "known": normal(1 if shared else batch, steps, extra, seed=2),
        "weight": normal(1 + lags * width + extra + reservoir.size, len(fed), seed=3) / (10 + reservoir.size),
        "fed": list(fed),
        "steps": steps,
        "noise": normal(batch, steps, len(fed), seed=4),
        "floor": torch.tensor([0.0] + [-torch.inf] * (len(fed) - 1)),
    }


@pytest.fixture
def three_threads(monkeypatch):
    """Share out even the smallest job."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(compiled, "THREAD_WORK", 1)
    monkeypatch.setattr(compiled, "BLOCK_ROWS", 16)


@both_paths
def test_states_follow_the_equation(fast):
    n = 21
    net = Reservoir(11, n, layers=2, spectral_radius=1.1, leak=(0.1, 1), precision=64, compiled=fast)
    inputs = normal(1, 30, 11)
    expected = signals = inputs[0].numpy()
    for layer in range(2):
        a = dense(net.starts[layer], net.values[layer], n, n)
        w = dense(net.sources[layer], net.gains[layer], n, signals.shape[1])
        bias, leak = (part[layer].flatten()[:n].numpy() for part in (net.bias, net.leak))
        assert np.abs(np.linalg.eigvals(a)).max() == pytest.approx(1.1)
        assert ((a != 0).sum(1) == 3).all()
        states = [np.zeros(n)]
        for u in signals:
            states.append((1 - leak) * states[-1] + leak * np.tanh(a @ states[-1] + w @ u + bias))
        signals = np.array(states[1:])
        expected = np.hstack([expected, signals])
    np.testing.assert_allclose(net.run(inputs)[0][0], expected[:, 11:], atol=1e-13, rtol=0)


@given(st.integers(1, 40), st.integers(1, 70), st.integers(1, 3), st.integers(1, 6), st.sampled_from([32, 64]))
def test_kernels_equal_the_reference(features, units, layers, degree, precision):
    fast, plain = twins(features, units, layers, degree, 0.7, (0.1, 2), (0.2, 1), precision=precision)
    inputs, state, weight = normal(2, 20, features), normal(2, fast.size), normal(fast.size, 2) / fast.size
    limits = {"atol": TOLERANCE[precision], "rtol": 0}
    assert_close(fast.run(inputs, state), plain.run(inputs, state), **limits)
    assert_close(fast.read(inputs, state, weight), plain.read(inputs, state, weight), **limits)


@pytest.mark.parametrize("precision", [32, 64])
def test_tanh_is_accurate_to_rounding(precision):
    net = Reservoir(1, 1, spectral_radius=0, bias_scale=0, precision=precision)
    net.gains.fill_(1)
    sizes = torch.cat([torch.logspace(-20, 30, 2000), torch.linspace(0, 25, 20000), torch.tensor([torch.inf])])
    x = torch.cat([sizes, -sizes, torch.tensor([torch.nan])]).to(net.gains.dtype)
    states = net.run(x[:, None, None])[1][:, 0]
    assert_close(states.double(), x.double().tanh(), rtol=4 * torch.finfo(x.dtype).eps, atol=0, equal_nan=True)


@both_paths
def test_pieces_equal_the_whole_and_series_are_independent(fast):
    net, inputs = Reservoir(2, 40, layers=2, leak=0.5, compiled=fast), normal(3, 25, 2)
    whole, last = net.run(inputs)
    state, pieces = None, []
    for piece in inputs.split([1, 0, 10, 14], 1):
        given_state = state if state is None else state.clone()
        states, after = net.run(piece, state)
        assert_close(state, given_state, atol=0, rtol=0)
        state, pieces = after, [*pieces, states]
    limits = {"atol": 0 if fast else 1e-6, "rtol": 0}
    assert_close((torch.cat(pieces, 1), state), (whole, last), **limits)
    assert_close(net.run(inputs[1:2])[0], whole[1:2], **limits)
    assert_close(net.read(inputs, None, torch.empty(net.size, 0))[1], last, **limits)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize(("batch", "steps"), [(1, 200), (2, 101), (7, 33), (90, 3), (1, 4), (2, 0)])
@pytest.mark.parametrize("unused", [0.0, 0.3, 1.0])
@both_paths
def test_accumulate_gives_the_weighted_sums(batch, steps, unused, fast):
    net = Reservoir(2, 9, layers=2, precision=64, compiled=fast)
    inputs, state = normal(batch, steps, 2), normal(batch, 18)
    direct, targets = normal(batch, steps, 3, seed=1), normal(batch, steps, 2, seed=2)
    weights = (torch.special.ndtr(normal(batch, steps, seed=3)) - unused).clamp(min=0)
    states, last = net.run(inputs, state)
    rows = torch.cat([direct, states, targets], 2).flatten(0, 1)
    targets[weights == 0] = torch.nan
    sums = Sums(21, 2)
    assert_close(net.accumulate(sums, inputs, direct, targets, weights, state), last)
    np.testing.assert_allclose(sums.moments(), rows.T * weights.flatten() @ rows, atol=1e-11)
    assert sums.count == pytest.approx(float(weights.sum()))
    assert sums.dual == ((weights > 0).sum() < 21)


@both_paths
def test_closed_loop_is_the_driven_run_on_its_own_outputs(fast):
    net = Reservoir(4, 20, layers=2, leak=0.6, precision=64, compiled=fast)
    given_ = loop_arguments(net)
    outputs, last = net.closed_loop(**given_)
    assert_close(given_, loop_arguments(net), atol=0, rtol=0)
    z = given_["history"][:, -1:].repeat(1, 12, 1)
    z[..., [2, 0]] = outputs
    states, state = net.run(torch.cat([z[:, :-1], given_["known"][:, 1:]], 2), given_["state"])
    z, states = torch.cat([given_["history"], z], 1), torch.cat([given_["state"][:, None], states], 1)
    rows = torch.cat([torch.ones(3, 12, 1), z[:, :12], z[:, 1:13], given_["known"], states], 2)
    assert_close(outputs, torch.maximum(rows @ given_["weight"] + given_["noise"], given_["floor"]))
    assert_close(last, state)
    assert (outputs[..., 0] == 0).any()


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("precision", [32, 64])
@pytest.mark.parametrize(
    ("features", "units", "shape"),
    [
        (1, 50, {"batch": 1, "lags": 1, "width": 1, "fed": [0]}),
        (5, 33, {"batch": 7, "lags": 3, "shared": True}),
        (5, 4, {"batch": 5, "steps": 1}),
        (100, 600, {"width": 100, "fed": range(100), "steps": 4}),  # through BLAS
    ],
)
def test_closed_loop_equals_the_reference(features, units, shape, precision):
    fast, plain = twins(features, units, precision=precision)
    given_ = loop_arguments(fast, **shape)
    assert_close(fast.closed_loop(**given_), plain.closed_loop(**given_), atol=TOLERANCE[precision], rtol=0)


@both_paths
@pytest.mark.parametrize(("starts", "step", "paths"), [([0, 2, -3, 0.02], 6, 2), ([1, np.nan, 1, 1], 1, 1)])
def test_divergence_is_reported_even_below_a_floor(starts, step, paths, fast):
    net, weight = Reservoir(1, 5, compiled=fast), torch.zeros(7, 1)
    weight[1] = 10
    arguments = torch.zeros(4, 5), torch.tensor(starts)[:, None, None], torch.empty(1, 20, 0), weight, [0], 20
    with pytest.raises(Diverged, match=f"step {step}, in {paths} of 4 paths") as caught:
        Diverged.check(net.closed_loop(*arguments)[0])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(Diverged, match="step 1, in 4 of 4"):
        Diverged.check(net.closed_loop(*arguments, noise=torch.full((4, 20, 1), -torch.inf), floor=torch.zeros(1))[0])


@pytest.mark.parametrize(
    "change",
    [
        {"state": torch.zeros(3, 9)},
        {"history": torch.zeros(2, 2, 3)},
        {"known": torch.zeros(3, 11, 1)},
        {"known": torch.zeros(2, 12, 1)},
        {"weight": torch.zeros(5, 2)},
        {"fed": [0, 3]},
        {"fed": [1, 1]},
        {"fed": [-1, 1]},
        {"noise": torch.zeros(3, 12, 1)},
        {"floor": torch.zeros(1)},
    ],
)
def test_wrong_shapes_never_reach_the_kernels(change):
    net = Reservoir(4, 10)
    with pytest.raises(UserError):
        net.closed_loop(**loop_arguments(net) | change)


def test_the_reference_serves_other_devices():
    states, _ = Reservoir(2, 20, layers=2).to("meta").run(torch.empty(3, 4, 2, device="meta"))
    assert states.is_meta and states.shape == (3, 4, 40)


@pytest.mark.usefixtures("three_threads")
def test_callers_threads_share_one_reservoir():
    net, inputs = Reservoir(1, 100), normal(8, 4, 300, 1)
    with ThreadPoolExecutor(4) as pool:
        states = torch.cat([states for states, _ in pool.map(net.run, inputs)])
    assert torch.equal(states, net.run(inputs.flatten(0, 1))[0])


def test_blas_follows_torch_and_is_restored(monkeypatch):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    if not counts():
        pytest.skip("this BLAS has no thread control")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    first, second = blas_threads(5000), blas_threads(5000)
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


def test_import_compiles_nothing_and_kernels_come_from_disk():
    Reservoir(1, 5).run(torch.ones(1, 1, 1))
    code = (
        "import torch; from zoo.reservoir import Reservoir, kernels as k\n"
        "assert not (k.drive.signatures or k.roll.signatures or k.assemble.signatures)\n"
        "Reservoir(1, 5).run(torch.ones(1, 1, 1))\n"
        "assert k.drive.stats.cache_hits and not k.drive.stats.cache_misses"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
