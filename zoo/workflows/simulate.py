"""`zoo simulate`: a named data set as a file."""

import logging

import numpy as np

from datamodules.errors import UserError
from datamodules.grids import is_field, load_field
from datamodules.loading import is_named, load
from datamodules.reading import write_csv
from datamodules.storage import atomic
from zoo.workflows.folder import output_file
from zoo.workflows.parts import Config, reading_arguments

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    name, options = reading_arguments(config)
    if not is_named(name):
        raise UserError(f"data={name} is a file, and there is nothing to simulate. Give a name from `zoo list`.")
    out = output_file(config, (".npy",) if is_field(name) else (".csv", ".npz"))
    if is_field(name):
        frames = load_field(name, **options).read()
        with atomic(out) as scratch:
            np.save(scratch, frames)
        log.info("Wrote %s frames of %s × %s cells to %s", *frames.shape, out)
        return
    table = load(name, **options).table
    if out.suffix.lower() == ".csv":
        write_csv(table.to_frame(), out)
    else:
        shape = (len(table.lengths), -1) if table.ids else (-1,)
        values = np.where(table.observed, table.values, np.nan)
        arrays = {"time": table.time.to_numpy()} | dict(zip(table.columns, values.T, strict=True))
        with atomic(out) as scratch:
            np.savez(scratch, allow_pickle=False, **{key: array.reshape(shape) for key, array in arrays.items()})
    log.info("Wrote %s rows of %s to %s", f"{len(table):,}", ", ".join(table.columns), out)
