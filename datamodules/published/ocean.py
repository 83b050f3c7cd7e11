"""The sample of an ocean simulation that comes with Heim, "Automated anomaly detection in chaotic time series".
Team Ocean, of the University of Copenhagen, ran the simulation."""

import numpy as np

from datamodules.download import PublicFile
from datamodules.errors import UserError, check_number
from datamodules.field import Field
from datamodules.sources import source

_FRAMES = PublicFile.on_github(
    "nmheim/torsk/1784f3f084f8adf5b8117707eddc421be8cf7ad4",
    "tests/test_experiments/kuro_test_sequence.npy",
    "65a3c1073aabff060abd43a80e25518f3f86d1246c4ef0c3190e6efabaf209d7",
)
YEAR = 73


@source
def kuroshio(shift: float = 0.0, start: int = 700, patch: tuple[int, int, int] = (12, 12, 6)) -> Field:
    """Sea surface height of the Kuroshio current, 30 × 30 cells: a field for `zoo detect` (download).

    It has no labels. As a check, `shift` is added to a square `patch` (first row, first column, side) from the
    frame `start` on, and that one frame is labelled.
    """
    values = np.load(_FRAMES.fetch(), allow_pickle=False)
    check_number("data.shift", shift)
    check_number("data.start", start, 0, len(values) - 1, whole=True)
    if not isinstance(patch, list | tuple) or len(patch) != 3:
        raise UserError(f"data.patch={patch} is not possible: give [first row, first column, side].")
    y, x, side = patch
    check_number("The side of data.patch", side, 1, values.shape[1], whole=True)
    for corner in (y, x):
        check_number("The corner of data.patch", corner, 0, values.shape[1] - side, whole=True)
    if not shift:
        return Field.from_array(values, "height", year=YEAR)
    region = np.zeros(values.shape[1:], dtype=bool)
    region[y : y + side, x : x + side] = True
    values[start:, region] += shift
    return Field.from_array(values, "height", year=YEAR, anomalies=np.array([[start, start]]), region=region)
