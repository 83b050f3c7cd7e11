"""The US CDC's weekly influenza series: admissions from the FluSight hub, and ILINet as collected by Ray et al."""

from dataclasses import replace

import pandas as pd

from datamodules.dataset import Dataset
from datamodules.download import PublicFile
from datamodules.errors import check_choice, silenced
from datamodules.reading import read
from datamodules.sources import source

_FLU = PublicFile.on_github(
    "cdcepi/FluSight-forecast-hub/92469693f9114523f877d69edd5b9d084e7218ad",
    "auxiliary-data/target-data-archive/target-hospital-admissions_2025-07-19.csv",
    "840081f6574b726124e0ee10bdca8226471a2edbe824878e9919e46d219f9d9b",
)
_ILINET = PublicFile.on_github(
    "reichlab/flusion/ab82656e4724f1c33b4cf8b133f49befc4dc8e63",
    "data-raw/influenza-ilinet/ilinet_state.csv",
    "c7420fe40aceaed125be0a8dacd2c93a37a02e0938b5dbd00b938150df79b244",
)
_PANDEMIC = ("2020-03-01", "2022-07-31")


@source
def flu(id: str = "location_name") -> Dataset:
    """Weekly influenza admissions in 52 US locations and their sum, February 2022 to July 2025 (download).

    The test range is the last season, from October 2024.

    Args:
        id: `location_name`, or `location` for the hub's codes.
    """
    check_choice("data.id", id, ["location_name", "location"])
    frame = pd.read_csv(_FLU.fetch(), dtype={"location": str}, parse_dates=["date"]).sort_values([id, "date"])
    with silenced():
        dataset = read(frame[["date", id, "value"]], ["value"], time="date", id=id, max_gap=26)
    return replace(dataset, leads=(1, 2, 3, 4), test_size=42)


@source
def ilinet(pandemic: bool = False, week_end: bool = False) -> Dataset:
    """The weekly percentage of visits for influenza-like illness in US regions, 2010 to 2023 (download).

    The test range is the last 52 weeks.

    Args:
        pandemic: Keep March 2020 to July 2022, which COVID-19 distorts.
        week_end: Date each week by its Saturday, as `flu` does, rather than by its Sunday.
    """
    for key, value in {"pandemic": pandemic, "week_end": week_end}.items():
        check_choice(f"data.{key}", str(value).lower(), ["true", "false"])
    frame = pd.read_csv(_ILINET.fetch(), usecols=["region", "week_start", "unweighted_ili"], parse_dates=["week_start"])
    frame = frame[frame.groupby("region").unweighted_ili.transform("max") > 0].dropna()
    frame = frame[pandemic | ~frame.week_start.between(*_PANDEMIC)].sort_values(["region", "week_start"])
    frame["week_start"] += pd.Timedelta(days=6 * bool(week_end))
    with silenced():
        dataset = read(frame, ["unweighted_ili"], time="week_start", id="region")
    return replace(dataset, leads=(1, 2, 3, 4), test_size=52)
