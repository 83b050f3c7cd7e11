"""The user's cache, and simulations kept in it."""

import hashlib
import json
import logging
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pooch
from filelock import FileLock

from datamodules.storage import atomic

log = logging.getLogger(__name__)


def cache_dir() -> Path:
    """`$ZOO_CACHE_DIR`, or else the user's cache."""
    return Path(os.environ.get("ZOO_CACHE_DIR") or pooch.os_cache("extreme-zoo")).expanduser()


def cached(name: str, settings: Mapping[str, Any], simulate: Callable[[], np.ndarray]) -> np.ndarray:
    """The array that `simulate` returns, computed once for each `name` and `settings`.

    `settings` must hold everything that the result depends on; add a `revision` to it when the equations
    or the integrator change. A damaged file fails the archive's checksum and is computed again. Of two
    processes that want the same array, one computes it and the other waits.
    """
    key = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
    path = cache_dir() / "simulations" / f"{name}-{key}.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            try:
                with path.open("rb") as file:
                    return np.load(file)["values"]
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError):
                log.warning("The cached simulation %s is damaged; simulating it again.", path)
        values = simulate()
        with atomic(path) as scratch:
            np.savez(scratch, values=values)
        return values
