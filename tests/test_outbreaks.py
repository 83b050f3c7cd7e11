"""The simulator of surveillance series."""

import numpy as np
import pytest

from datamodules import UserError, load
from datamodules.systems.transmission import _spread


@pytest.fixture(scope="module")
def wide():
    return load("outbreaks", count=60, length=200).table.to_frame().pivot(index="time", columns="id", values="cases")


def test_one_strain_follows_the_closed_form_of_an_epidemic():
    """With i' = (r − u) i and u' = i, the cases peak at r² / 2 and add up to 2r."""
    drives, imports = np.full((1, 4000, 1), 0.02), np.zeros((1, 4000, 1))
    imports[0, 0] = 1e-9
    cases = _spread(drives, imports, 0 * drives, 0.0, 0.0, 0.0, 1.0, 0.0)
    assert cases.max() == pytest.approx(0.02**2 / 2, rel=0.02) and cases.sum() == pytest.approx(0.04, rel=0.02)


def test_it_is_seeded_and_more_outbreaks_extend_fewer():
    few, more, other = (load("outbreaks", count=n, seed=seed).table.values for n, seed in ((2, 0), (3, 0), (2, 1)))
    assert np.array_equal(few, more[: len(few)]) and not np.array_equal(few[:100], other[:100])


def test_it_gives_counts_of_every_size_with_zeros_and_gaps(wide):
    assert wide.min(axis=None) == 0 and not (wide % 1).any(axis=None)
    assert wide.mean().min() < 2 and wide.mean().max() > 10_000
    assert 0 < wide[52:].isna().mean(axis=None) < 0.05


def test_regions_move_together_and_outbreaks_do_not(wide):
    alike, groups = np.log1p(wide).diff(4).corr().to_numpy(), np.array([name.split("/")[0] for name in wide])
    same = groups == groups[:, None]
    assert np.nanmean(alike[same & ~np.eye(len(same), dtype=bool)]) > 0.15 > 0.08 > np.nanmean(alike[~same])


@pytest.mark.parametrize(("key", "value"), [("count", 0), ("length", 50), ("seed", -1)])
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(UserError, match=f"data.{key}={value}"):
        load("outbreaks", **{key: value})
