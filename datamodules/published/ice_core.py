"""The NGRIP ice core, as published with Erhardt et al. (2019). The isotopes are those of the NGRIP members,
"High-resolution record of Northern Hemisphere climate extending into the last interglacial period", and the
onsets follow Rasmussen et al. (2014)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.sources import source
from datamodules.table import Table

_TREE = "terhardt/DO-progression/7ac2cdd5fb5ea48a66edb4fffd44285d607b1027"
_CORE = PublicFile.on_github(
    _TREE, "data/NGRIP_10yr.csv", "0e92d2bc9c2208bbaa71e275811aee8ae2b03d66bacc5fde6a2dbe2639b8eb15"
)
_ONSETS = PublicFile.on_github(
    _TREE, "data/GIS_table.txt", "b2d60c7af88bae3148dc3a87fa68427e7c1e913b129d516c2eb3ff60fe0218e8"
)
STEP = 10
BP_TO_B2K = 50
_DETECTION = {
    "normal": 100,
    "window": 30,
    "refit": 5,
    "long": 20,
    "alarm": 0.1,
    "joint": True,
    "horizon": 5,
    "gap": 10,
    "tolerance": 10,
}
"""Chosen on the onsets before 37,000 years b2k; see docs/anomalies.md."""


@source
def ngrip() -> Dataset:
    """Greenland ice core: δ¹⁸O and calcium by decade, with the onsets of 23 abrupt warmings (download).

    Time is in years from 2000 CE, so it is negative and runs forwards. Calcium spans two orders of magnitude,
    and is given as its natural logarithm.
    """
    core = pd.read_csv(_CORE.fetch(), comment="#").sort_values("Age_BP", ascending=False)
    frame = pd.DataFrame({"d18O": core["d18O"], "log_Ca": np.log(core["Ca"])})
    frame = frame.set_axis(-(core["Age_BP"] + BP_TO_B2K))
    complete = frame.dropna().index
    frame = frame.loc[complete[0] : complete[-1]]
    table = Table.from_array(frame.ffill().to_numpy(), list(frame), STEP, start=frame.index[0])
    ages = pd.read_csv(_ONSETS.fetch(), sep="\t", comment="#")["Age"].to_numpy()
    rows = np.sort(np.floor((-ages - frame.index[0]) / STEP + 0.5).astype(int))
    return Dataset(
        replace(table, observed=frame.notna().to_numpy()),
        table.columns,
        anomalies=np.column_stack([rows, rows]),
        detection=_DETECTION,
    )
