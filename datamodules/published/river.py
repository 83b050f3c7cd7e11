"""One basin of CAMELS: Newman et al. (2015), and Addor et al. (2017)."""

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.sources import source
from datamodules.table import Table

_FILE = PublicFile.on_github(
    "kratzert/RRMPG/7de78c25acc1c255d2acaf739d65e9ce7bbd60c3",
    "rrmpg/data/data/camels/01031500_05_model_output.txt",
    "95a36c95d10651ad77e3dbc2782e6bb163a46a1b0f5d1ca2d706927bb3a69465",
)
_MEASURED = {"OBS_RUN": "flow", "PRCP": "rain", "TAIR": "temperature"}


@source
def river() -> Dataset:
    """Daily flow of the Piscataquis, Maine, with rain and temperature, 1980–2014 (download).

    Flow and rain are in mm. The file's other columns are a model's output. The test range starts with October 2004.
    """
    time, columns = pd.date_range("1980-10-01", "2014-09-30"), tuple(_MEASURED.values())
    values = pd.read_csv(_FILE.fetch(), sep=r"\s+", nrows=len(time))[list(_MEASURED)].to_numpy(copy=True)
    table = Table(values, np.ones(values.shape, dtype=bool), columns, time, Clock("D"), np.array([0, len(time)]))
    return Dataset(table, ("flow",), columns, test_size=int(np.sum(time >= "2004-10-01")), threshold="q0.99")
