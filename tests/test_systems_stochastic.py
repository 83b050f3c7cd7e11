import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

from datamodules.errors import UserError
from datamodules.loading import load
from datamodules.splits import range_lengths


def trajectories(name, **options):
    dataset = load(name, **options)
    return dataset.table.values.reshape(len(dataset.table.lengths), -1, len(dataset.target)), dataset


def test_ou_has_the_closed_form_mean_and_variance():
    x, t = trajectories("ou", paths=3000, length=601)[0][:, ::200, 0], np.array([0, 2, 4, 6])
    np.testing.assert_allclose(x.mean(0), 1 - np.exp(-0.15 * t), atol=0.09)
    np.testing.assert_allclose(x.var(0), (1 - np.exp(-0.3 * t)) / 0.3, rtol=0.08)


def test_linear_delay_follows_the_method_of_steps():
    """On [0, 1], x = 1 − 0.6t² + W(t). On [1, 2], with s = t − 1, the mean is 0.4 − 1.2s + 0.24s³."""
    s, still = np.linspace(0, 1, 101), trajectories("linear_delay", paths=1, length=201, noise=0)[0][0, :, 0]
    np.testing.assert_allclose(still, np.r_[1 - 0.6 * s**2, (0.4 - 1.2 * s + 0.24 * s**3)[1:]], atol=0.01)
    x = trajectories("linear_delay", paths=3000, length=201)[0][:, [100, 200], 0]
    np.testing.assert_allclose(x.var(0), [1, 1 + (1 - 1.2 + 1.2**2 / 3)], rtol=0.08)


@pytest.mark.parametrize(
    ("name", "drift", "tolerance"),
    [
        ("double_well", lambda x: [x - x**3], 0.005),
        ("van_der_pol", lambda x, y: [8 * (x - x**3 / 3 - y), x / 8], 0.06),
        ("mixed_mode", lambda x, y: [10 * (x - x**3 / 3 - y), x + 0.988], 0.06),
        ("stochastic_lorenz", lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 0.03),
    ],
)
def test_without_noise_a_system_follows_scipy(name, drift, tolerance):
    x = trajectories(name, paths=1, length=51, noise=0)[0][0]
    exact = solve_ivp(lambda t, v: drift(*v), (0, 0.5), x[0], t_eval=np.linspace(0, 0.5, 51), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(x, exact.y.T, atol=tolerance)


def test_enso_delay_feels_its_past_six_time_units_later():
    x = trajectories("enso_delay", paths=1, length=1500, noise=0)[0][0, :, 0]
    delayed = np.r_[np.full(600, x[0]), x][: len(x)]
    np.testing.assert_allclose(np.diff(x) / 0.01, (x - x**3 - 0.75 * delayed)[:-1], atol=1e-9)


def test_double_well_settles_into_the_boltzmann_distribution():
    x = trajectories("double_well", paths=300, length=1500)[0][:, 500:]
    mass, square = (quad(lambda v, k=k: v**k * np.exp(4 * v**2 - 2 * v**4), -3, 3)[0] for k in (0, 2))
    assert np.mean(x**2) == pytest.approx(square / mass, rel=0.03)


def test_the_added_systems_have_the_stated_noise():
    x = trajectories("multiplicative_noise", paths=20)[0][..., 0]
    shocks = (x[:, 1:] - 0.99 * x[:, :-1]) / (0.05 * np.sqrt(0.1 + (1 + x[:, :-1]) ** 2))
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.01
    x = trajectories("heavy_tails", paths=20)[0][..., 0]
    assert stats.kstest((x[:, 1:] - 0.8 * x[:, :-1]).ravel(), stats.t(3, scale=0.1 / 3**0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(("name", "row"), [("enso_delay", 300), ("enso_delay", 900), ("stochastic_lorenz", 50)])
def test_a_continuation_starts_from_each_trajectorys_own_past(name, row):
    x, dataset = trajectories(name, paths=3, length=1000, noise=0)
    np.testing.assert_allclose(dataset.continuations(row, 1000 - row, 0), x[:, row:], atol=1e-12)


def test_continuations_are_fresh_and_seeded():
    x, dataset = trajectories("ou", paths=200, length=100)
    first, again, other = (dataset.continuations(1, 99, seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    steps = [np.diff(one, axis=1).ravel() for one in (x[:, 1:], first, other)]
    np.testing.assert_allclose(np.corrcoef(steps), np.eye(3), atol=0.03)


def test_sizes_are_the_papers_and_a_small_data_set_is_a_corner_of_a_large_one():
    for name, ranges in {"ou": (2000, 100, 1900), "linear_delay": (1000, 100, 900)}.items():
        large, dataset = trajectories(name, paths=3)
        assert range_lengths(large.shape[1], dataset.val_size, dataset.test_size) == ranges
        np.testing.assert_array_equal(trajectories(name, paths=2, length=50)[0], large[:2, :50])
        assert (trajectories(name, paths=3, seed=1)[0] != large)[:, 1:].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"paths": 0}, "data.paths"), ({"length": 10**9}, "data.length"), ({"noise": 500, "paths": 1}, "blows up")],
)
def test_impossible_settings_are_refused(options, message):
    with pytest.raises(UserError, match=message):
        load("double_well", **options)
