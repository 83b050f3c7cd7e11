"""`zoo sample`: possible futures, as an NPZ file."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.storage import atomic
from zoo.forecasting.sampling import Samples, sample
from zoo.storage.registry import load
from zoo.workflows.folder import open_folder, output_file
from zoo.workflows.parts import Config, reading_arguments

log = logging.getLogger(__name__)


def run(config: Config) -> Path:
    """Returns the file."""
    if config["checkpoint"] is None:
        raise UserError("Give checkpoint=PATH, or the name of a pretrained model from `zoo list`.")
    out = config["out"] and output_file(config, (".npz",))
    data, options = reading_arguments({"data": config["data"] | {"test_size": None}})
    model, test_size = load(config["checkpoint"]), config["data"].get("test_size")
    made = sample(model, data, config["horizon"], config["paths"], config["seed"], test_size, **options)
    out = out or open_folder(config, f"sample-{Path(data).stem}", ()) / "paths.npz"
    with atomic(out) as scratch:
        np.savez(scratch, allow_pickle=False, paths=made.paths, **_labels(made))
    log.info("Wrote %s paths of %s steps to %s", *(f"{n:,}" for n in made.paths.shape[:2]), out)
    return out


def _labels(made: Samples) -> dict[str, Any]:
    """`target`, `id` [path], and `time`: [time], or [path, time] where series end apart. Zoned times become UTC."""
    table, (count, horizon, _) = made.history.table, made.paths.shape
    last = np.array([stop - 1 for _, stop in made.spans])[np.arange(count) % len(made.spans)]
    which, ends = table.time[last].factorize()
    times = [table.clock.after(end, horizon) for end in ends]
    time = np.array([x.tz_convert(None) if isinstance(x, pd.DatetimeIndex) and x.tz else x for x in times])
    labels = {"target": np.array(made.history.target), "time": time[0] if len(time) == 1 else time[which]}
    return labels | ({} if table.ids is None else {"id": np.array(table.ids)[table.segment_of(last)]})
