"""The series of Ray, Chakraborty and Ghosh, "Optimized ensemble deep learning framework for scalable
forecasting of dynamics containing extreme events"."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.clock import WEEKS_52, Clock
from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.sources import source
from datamodules.table import Table


def _brazil(path: Path) -> pd.Series:
    """Brazil's daily new cases. Copies of the file differ in their header and in their later days."""
    frame = pd.read_csv(path)
    totals = frame[frame.iloc[:, 1] == "Brazil"].iloc[0, 4:].astype(np.int64)
    totals.index = pd.to_datetime(totals.index, format="mixed", dayfirst=False)
    return totals.diff().loc["2020-02-26":"2021-04-29"]


_TREE = "arnob-r/OEDL/c3c5a6eb0c41358d0d9f95549f3e4753b2d34d3d"
_DENGUE = PublicFile.on_github(
    _TREE, "Sanjuan_data_weekly.csv", "d337bd9a2dca507e64b21a400788e5b25a13fa7f2c8d785dac9f9e7d45b7da1a"
)
_ENSO = PublicFile.on_github(
    _TREE, "SST_enso_weekly.dat", "8d6e0b892d34e3c2dd5596698803a0622cc75a7280b0798fc51065943d94f01f"
)
_LIENARD = PublicFile.on_github(
    _TREE, "lienard_intermittency.dat", "7f84218a0f6591e5e637abedf7e37ded71e53c533ebc7ef369f67cb5962e5120"
)
_COVID = PublicFile.on_github(
    "CSSEGISandData/COVID-19/master",
    "csse_covid_19_data/csse_covid_19_time_series/time_series_covid19_confirmed_global.csv",
    "2c5ad04670985d9c22e868f1588f0d248a4842c5ed11812a054320403de3ecf1",
    content=lambda path: _brazil(path).to_numpy("<i8").tobytes(),
)


def _dated(frame: pd.DataFrame, time: pd.Index, step: str) -> Table:
    return replace(Table.from_array(frame.to_numpy(), list(frame.columns)), time=time, clock=Clock(step))


@source
def dengue() -> Dataset:
    """Weekly dengue cases and rain in San Juan, 1990 to 2013 (download)."""
    frame = pd.read_csv(_DENGUE.fetch())
    time = pd.to_datetime(frame["Year"].astype(str), format="%Y") + pd.to_timedelta(7 * (frame["Week"] - 1), unit="D")
    table = _dated(frame[["Cases", "Rain"]], pd.DatetimeIndex(time), WEEKS_52)
    return Dataset(table, target=("Cases",), test_size=240)


@source
def enso() -> Dataset:
    """Weekly sea surface temperature in the four Niño regions, 1990 to 2021 (download)."""
    lines = re.findall(r"^\s*(\d\d[A-Z]{3}\d{4})(.*)$", _ENSO.fetch().read_text(), flags=re.MULTILINE)
    numbers = np.array([re.findall(r"-?\d+\.\d", rest) for _, rest in lines], dtype=float)
    frame = pd.DataFrame(numbers[:, ::2], columns=["nino12", "nino3", "nino34", "nino4"])
    time = pd.to_datetime([date for date, _ in lines], format="%d%b%Y")
    return Dataset(_dated(frame, time, "W-WED"), target=("nino34",), test_size=327)


@source
def covid() -> Dataset:
    """Daily new COVID-19 cases in Brazil, February 2020 to April 2021 (download)."""
    cases = _brazil(_COVID.fetch())
    return Dataset(_dated(cases.to_frame("cases"), cases.index, "D"), target=("cases",), test_size=86)


@source
def lienard_published() -> Dataset:
    """The authors' 50,000 maxima of the forced Liénard oscillator (download)."""
    maxima = np.loadtxt(_LIENARD.fetch(), usecols=[1], ndmin=2)
    return Dataset(Table.from_array(maxima, ["y_max"]), ("y_max",), test_size=5000, threshold="mean+8sd")
