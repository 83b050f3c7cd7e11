"""What all simulated systems share: a seeded start, and a run turned into cached rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from datamodules.cache import cached
from datamodules.errors import check_number


def seeded(start: ArrayLike, seed: int) -> np.ndarray:
    """`start` itself for seed 0, and otherwise a point about 0.01 from it, which chaos carries far away."""
    check_number("data.seed", seed, 0, whole=True)
    state = np.array(start, dtype=np.float64)
    return state + np.random.default_rng(seed).normal(0, 0.01, state.shape) if seed else state


def gather(name: str, blocks: Iterable[np.ndarray], length: int) -> np.ndarray:
    """The first `length` rows of an endless run of blocks, [rows, ...] each, behind a progress bar."""
    kept, missing = [], length
    with tqdm(total=length, desc=f"Simulating {name}", unit=" rows", disable=None, leave=False) as bar:
        for block in blocks:
            kept.append(block[:missing])
            missing -= len(kept[-1])
            bar.update(len(kept[-1]))
            if not missing:
                break
    return np.concatenate(kept)


def record(name: str, settings: Mapping[str, Any], blocks: Iterable[np.ndarray], length: int) -> np.ndarray:
    """`gather`, once for each `name`, `settings` and `length`. A cache hit never starts `blocks`."""
    check_number("data.length", length, 1, whole=True)
    return cached(name, {**settings, "length": length}, lambda: gather(name, blocks, length))
