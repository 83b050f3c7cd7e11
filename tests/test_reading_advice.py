"""Every key that a message of the reader advises does what it promises."""

import ast
import logging
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
import yaml
from test_reading_agencies import CASES, DWD, TWO_TABLES, zipped

from datamodules import UserError, load, reading

DAYS = pd.date_range("2024-01-01", periods=24)
NOISE = np.round(np.sin(np.arange(24)), 2)
UNEVEN = np.cumsum(np.random.default_rng(0).integers(1, 5, 24))


def table(**columns):
    return pd.DataFrame(columns).assign(y=lambda frame: NOISE[: len(frame)])


CLEAN = table(date=DAYS)
AUTUMN = pd.date_range("2024-10-26 20:00", periods=24, freq="h", tz="Europe/Berlin")
MODEL_DAYS = xarray.date_range("2001-02-20", periods=12, calendar="360_day", use_cftime=True).to_numpy()
LEFT_OUT = None

# The source, the keys that meet the message, and the remedy where the message cannot know its value.
ADVISED = {
    "targets": (table(date=DAYS, x=NOISE, code=-999), {}, {}),
    "an array's targets": (np.column_stack([NOISE, NOISE]), {"target": "y"}, {}),
    "times": (table(issued=DAYS, valid=DAYS + pd.Timedelta(days=1)), {}, {}),
    "times of digits": (table(a=DAYS.strftime("%Y%m%d"), b=DAYS.shift(1).strftime("%Y%m%d")), {}, {}),
    "ids": (table(date=DAYS[:12].repeat(2), **{"site (WMO)": ["a", "b"] * 12}), {}, {}),
    "ids together": (table(date=DAYS[:6].repeat(4), site=[*"aabb"] * 6, **{"age group": [*"yo"] * 12}), {}, {}),
    "a further id": (table(date=DAYS[:6].repeat(4), site=[*"aabb"] * 6, age=[*"yo"] * 12), {"id": "site"}, {}),
    "ids and a step": (table(date=DAYS[:12].repeat(2), site=["a", "b"] * 12), {"resample": "D"}, {}),
    "numbered sites": (table(year=np.repeat(range(2001, 2013), 2), site=[1, 2] * 12), {"target": "y"}, {}),
    "months of no known name": (table(year=np.repeat([2001, 2002], 12), p=[*range(1, 13)] * 2), {"target": "y"}, {}),
    "seasons": (CASES / "running_seasons.txt", {"time": "YR"}, {}),
    "hours": (CASES / "hourly_yyyymmdd_hh.txt", {"time": "YYYYMMDD"}, {}),
    "minutes": (CASES / "buoy_minutes.txt", {"time": ["YY", "MM", "DD", "hh"], "target": "WSPD"}, {}),
    "repeats": (table(date=DAYS[:12].repeat(2)), {}, {}),
    "repeats of numbers": (table(t=np.arange(12).repeat(2) / 4), {}, {}),
    "repeats in a model's calendar": (table(time=MODEL_DAYS.repeat(2)), {}, {}),
    "autumn": (table(time=AUTUMN.tz_localize(None)), {}, {}),
    "uneven days": (table(date=DAYS[0] + pd.to_timedelta(UNEVEN, "D")), {}, {}),
    "uneven weeks": (table(date=DAYS[0] + pd.to_timedelta(7 * UNEVEN + UNEVEN % 3, "D")), {}, {}),
    "uneven numbers": (table(t=UNEVEN * 1000), {}, {}),
    "no such day": (table(year=2023, month=2, day=range(6, 30)), {}, {}),
    "no dates": (table(date=["spring", "summer", "autumn"]), {}, {}),
    "day or month": (table(date=[f"0{day}/03/2024" for day in range(1, 8)]), {}, {}),
    "the month first": (CASES / "dates_across.csv", {}, {}),
    "decimal mark": ("t;y\n0;1.234\n1;987\n", {}, {}),
    "words": ("t,y\n0,1\n1,Ice\n2,no flow (dry)\n3,down\n4,1\n5,3\n6,2\n7,2\n", {"missing": "down"}, {}),
    "a code": (np.array([1, 2, 99, 3]), {}, {}),
    "a true value": (np.array([1, 2, -999, 3]), {}, {}),
    "only a code": (CASES / "station_yyyymmdd.txt", {"target": "SHK_TAG"}, {}),
    "zipped tables": (zipped({"a.txt": DWD, "b.txt": DWD}), {"target": "TMK"}, {}),
    "tables in one text": (TWO_TABLES, {}, {}),
    "a field": (xarray.DataArray(NOISE.reshape(6, 2, 2), {"time": DAYS[:6]}, ("time", "y", "x")), {}, {}),
    "a table further down": ("1,2,3,4\n" * 2 + "t,y\n0,1\n1,2\n2,4\n", {}, {"header": 3}),
    "a wrong encoding": ("t,é\n0,1\n1,2\n", {"encoding": "ascii"}, {"encoding": "utf-8"}),
    "a code page": ("t,расход\n0,1\n1,3\n".encode("cp1251"), {}, {"encoding": "cp1251"}),
    "thousands": ('t,y\n0,"1,234"\n1,987\n', {}, {"decimal": "comma"}),
    "offsets": (table(time=[time.isoformat() for time in AUTUMN]), {}, {"timezone": "UTC"}),
    "a skipped hour": (
        table(time=["2024-03-31 01:00", "2024-03-31 02:00"]),
        {"timezone": "Europe/Berlin"},
        {"timezone": "UTC"},
    ),
    "a zone for numbers": (table(t=range(24)), {"timezone": "UTC"}, {"timezone": LEFT_OUT}),
    "a calendar for numbers": (table(t=range(24)), {"calendar": "noleap"}, {"calendar": LEFT_OUT}),
    "a wrong order": (table(date=["13/01/2024", "14/01/2024"]), {"dayfirst": False}, {"dayfirst": LEFT_OUT}),
    "a step without time": (table(at=UNEVEN), {"resample": 4, "target": "y"}, {"time": "at"}),
    "a sum without a step": (CLEAN, {"aggregate": "sum"}, {"resample": "W"}),
    "no year": (
        table(year=2024, month=1, day=DAYS.day),
        {"time": ["month", "day"]},
        {"time": ["year", "month", "day"]},
    ),
    "parts out of order": (table(a=2024, b=range(1, 13)), {"time": ["b", "a"]}, {"time": ["a", "b"]}),
    "hours without days": (table(n=[1, 2], at=["1:00", "2:00"]), {"time": ["n", "at"]}, {"time": "n"}),
    "too short a step": (CLEAN, {"resample": "h"}, {"resample": "D"}),
    "a long gap": (CLEAN.drop(index=range(5, 20)), {}, {"max_gap": 20}),
    "versions as the time": (
        table(date=DAYS[:12].repeat(2), issue=[1, 2] * 12),
        {"time": "issue", "as_of": "issue"},
        {"time": "date"},
    ),
    "a vast gap": (table(t=[0, 1, 2, 3, 10**9]), {"max_gap": 10**10}, {"max_gap": 10}),
}


def advice(message):
    """Each set of keys that a message offers, as a shell and YAML would read them."""
    found = []
    for key, options in re.findall(r"data\.(\w+) among (.*)\.$", message):
        found += [{key: option} for option in options.split(", ")]
    remedy = re.split(r"\. |: taken as missing", message, maxsplit=1)[-1]
    for key, value in re.findall(r"data\.(\w+)=('[^']*'|\S+?(?=[.,]?(?: |$)))", remedy):
        (value,) = shlex.split(value)
        value = float(value) if re.fullmatch(r"[\d.]+e[-+]\d+", value) else yaml.safe_load(value)
        found.append((found[-1] if key == "aggregate" else {}) | {key: value})
    return found


@pytest.fixture(scope="module")
def met(tmp_path_factory):
    """For each case its source, and the messages that name a key."""
    found, said = {}, []
    handler, logger = logging.Handler(), logging.getLogger("datamodules")
    handler.emit, level = lambda record: said.append(record.getMessage()), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    for name, (source, keys, _) in ADVISED.items():
        if isinstance(source, str | bytes):
            content, source = source, tmp_path_factory.mktemp("advice") / "table"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        said.clear()
        try:
            load(source, **keys)
        except UserError as error:
            said[:] = [str(error)]
        found[name] = source, [message for message in said if re.search(r"data\.[a-z]", message)]
    logger.removeHandler(handler)
    logger.setLevel(level)
    return found


@pytest.mark.parametrize("name", ADVISED)
def test_the_advice_works(met, name, caplog):
    caplog.set_level(logging.INFO)
    (_, keys, remedy), (source, (message,)) = ADVISED[name], met[name]
    assert all(f"data.{key}" in message for key in remedy)
    remedies = [remedy] if remedy else advice(message)
    assert remedies
    for one in remedies:
        caplog.clear()
        assert len(load(source, **keys | one).table) > 1
        assert message not in caplog.text or name == "offsets"


@pytest.mark.parametrize("name", ["seasons", "months of no known name"])
def test_months_are_not_advised_as_series(met, name):
    source, (message,) = met[name]
    for remedy in advice(message):
        table = load(source, **ADVISED[name][1] | remedy).table
        assert (table.ids, table.clock.step) == (None, "MS")


def test_every_message_that_names_a_key_is_tried(met):
    said = "\n".join(message for _, messages in met.values() for message in messages)
    for path in Path(reading.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for text in (str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings):
            only_quotes_a_key = re.fullmatch(r"(At )?data\.\w+=?", text)
            assert text in said or only_quotes_a_key or not re.search(r"data\.[a-z]", text), path.name
