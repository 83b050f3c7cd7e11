"""Files laid out as agencies publish them. All values and names are made up."""

import calendar
import io
import json
import logging
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from datamodules import UserError, load

CASES = Path(__file__).with_name("cases")


@pytest.mark.parametrize(
    ("name", "keys", "rows", "step", "first", "last"),
    [
        ("time_and_count.csv", {}, 24, "h", ("2021-03-01 00:30", 900), ("2021-03-01 23:30", 1751)),
        ("code_99.csv", {}, 12, "D", ("2021-03-01", 1), ("2021-03-12", 1.55)),
        ("buoy_minutes.txt", {"target": "WSPD"}, 18, "10min", ("2021-03-04", 4), ("2021-03-04 02:50", 5.7)),
        (
            "buoy_minutes.txt",
            {"target": "WSPD", "time": ["YY", "MM", "DD", "hh", "mm"]},
            *(18, "10min", ("2021-03-04", 4), ("2021-03-04 02:50", 5.7)),
        ),
        ("buoy_minutes.txt", {"target": "WVHT", "resample": "h"}, 3, "h", ("2021-03-04", 1.2), ("2021-03-04 02", 1.4)),
        ("epi_weeks_2015.csv", {}, 10, "W-SUN", ("2015-11-29", 100), ("2016-01-31", 163)),
        ("station_yyyymmdd.txt", {"target": "TMK"}, 25, "D", ("2021-01-20", -3), ("2021-02-28", 9)),
        ("station_yyyymmdd.txt", {}, 25, "D", ("2021-01-20", -3), ("2021-02-28", 9)),
        ("headerless_year_month.csv", {"target": "3"}, 26, "MS", ("2001-01", 50), ("2003-02", 87.5)),
        ("headerless_year_month.csv", {"time": ["0", "1"]}, 26, "MS", ("2001-01", 50), ("2003-02", 87.5)),
        ("running_seasons.txt", {}, 36, "MS", ("2001-01", -0.5), ("2003-12", 1.25)),
        ("hourly_yyyymmdd_hh.txt", {"target": "T"}, 48, "h", ("2021-03-01 01:00", 40), ("2021-03-03", 87)),
        ("hourly_yyyymmdd_hh.txt", {"time": ["YYYYMMDD", "HH"]}, 48, "h", ("2021-03-01 01:00", 40), ("2021-03-03", 87)),
        ("year_by_month.data", {}, 45, "MS", ("2001-01", 26.1), ("2004-09", 26.93)),
        ("year_by_month.data", {"header": 0}, 45, "MS", ("2001-01", 26.1), ("2004-09", 26.93)),
        ("year_by_month.data", {"header": 1}, 45, "MS", ("2001-01", 26.1), ("2004-09", 26.93)),
        ("year_by_month.csv", {}, 45, "MS", ("2001-01", 0.1), ("2004-09", 0.93)),
        ("dates_across.csv", {"id": "Region"}, 32, "D", ("2021-03-01", 1), ("2021-03-08", 364)),
        ("comma_names_in_comment.txt", {"target": "Anomaly"}, 15, "MS", ("2001-01", 0), ("2002-03", 0.14)),
        ("point_series.nc", {}, 60, "D", ("2021-01-01", 20.1), ("2021-03-01", 25.5)),
        ("table_with_notes.zip", {}, 10, "D", ("2021-03-01", 0.5), ("2021-03-10", 9.5)),
        ("daily.json", {}, 4, "D", ("2021-03-01", 1.5), ("2021-03-04", 3.5)),
    ],
)
def test_cases(name, keys, rows, step, first, last):
    table = load(CASES / name, **keys).table
    assert (len(table), table.clock.step) == (rows, step)
    for row, (time, value) in ((0, first), (-1, last)):
        assert (table.time[row], table.values[row, 0]) == (pd.Timestamp(time), pytest.approx(value))


def test_codes_for_missing(caplog):
    table = load(CASES / "code_99.csv").table
    assert table.time[~table.observed[:, 0]].day.tolist() == [4, 8]
    assert "has 99, far from its other values" in caplog.text
    with pytest.raises(UserError, match="without any number but -999"):
        load(CASES / "station_yyyymmdd.txt", "SHK_TAG")


@pytest.mark.parametrize(
    ("values", "observed"),
    [
        ([1, 99, 3, 2], [1, 1, 1, 1]),
        ([1, 99, 60, 99, 2], [1, 1, 1, 1, 1]),
        ([4.5, 9.99, 9.99, 4.5], [1, 1, 1, 1]),
        ([0.5, -9.9, 1, -2], [1, 1, 1, 1]),
        ([0.5, -9.9, -9.9, -2], [1, 0, 0, 1]),
        ([1, -9999, -999, 999.9, 999.9, 9.96921e36, 2], [1, 0, 0, 0, 0, 0, 1]),
        (np.float32([1, -99.99, 2]), [1, 0, 1]),
        ([1e200, 3e200, 2e200], [1, 1, 1]),
    ],
)
def test_a_code_is_told_from_a_true_extreme(values, observed):
    assert load(np.array(values)).table.observed[:, 0].tolist() == observed


def test_a_gap_between_dates_of_digits_stays():
    table = load(CASES / "station_yyyymmdd.txt", "TMK").table
    assert table.time[table.bounds[1] - 1 :][:2].strftime("%m-%d").tolist() == ["02-04", "02-20"]


@pytest.mark.parametrize("keys", [{}, {"id": "Name"}])
def test_a_header_of_years(keys):
    table = load(CASES / "years_across.csv", **keys).table
    assert (table.ids, table.time.tolist()) == (("Aland", "Borea", "Cedar", "Dunia"), [*range(2001, 2009)] * 4)
    assert table.values[:8, 0].tolist() == [*range(500, 522, 3)]


def test_a_column_of_a_wide_table_can_still_be_named():
    table = load(CASES / "year_by_month.csv", "Annual").table
    assert (table.time.tolist(), table.values[:, 0].tolist()) == ([2001, 2002, 2003], [0.65, 0.66, 0.67])


# Each layout below holds these 56 values, whole months from 2001 or whole days, weeks or hours from a Monday.
VALUES = np.round(12 + 5 * np.sin(np.arange(56)), 1).tolist()
TIMES = {
    "MS": pd.date_range("2001-01-01", periods=56, freq="MS"),
    "QS": pd.date_range("2001-01-01", periods=56, freq="QS"),
    "W-SUN": pd.date_range("2015-03-01", periods=56, freq="W-SUN"),
    "D": pd.date_range("2021-02-01", periods=56),
    "h": pd.date_range("2021-02-27", periods=56, freq="h"),
    1: pd.RangeIndex(1961, 2017),
}
MONTHS = list(calendar.month_abbr)[1:]
SEASONS = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]


def lines(step, form):
    """A line for each time `t` and value `v`."""
    return "".join(form.format(t=t, v=v) + "\n" for t, v in zip(TIMES[step], VALUES, strict=True))


def grid(start="{}", cell="{:>7}", missing="", end="", width=12):
    """A line for each year, with a cell for each month."""
    values = VALUES + [missing] * (-len(VALUES) % width)
    rows = (values[i : i + width] for i in range(0, len(values), width))
    return [
        start.format(2001 + i) + "".join(map(cell.format, row)) + end.format(2001 + i) for i, row in enumerate(rows)
    ]


def text(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def across(names, cell="{:>7}"):
    return "".join(map(cell.format, names))


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def by_time(step, form):
    return dict(zip(TIMES[step].strftime(form), VALUES, strict=True))


DAYS = by_time("D", "%Y-%m-%d")
GISS = "Year" + across([*MONTHS, "J-D", "D-N", "DJF", "Year"])
GISS_ROWS = grid(missing="****", end="   12.0    ***   11.5   {}")
DWD = "STATIONS_ID;MESS_DATUM;QN_4; TMK;SHK_TAG;eor\n" + lines("D", "       9001;{t:%Y%m%d};    3;{v:6};-999;eor")
BANK = text(
    '\ufeff"Data Source","Made-up Indicators",\n\n"Last Updated Date","2024-06-28",\n',
    '"Country Name","Country Code","Indicator Name",' + across([1960, *TIMES[1], 2017], '"{}",'),
    '"Aland, The","ALA","Yield (t, per ha)",' + across(["", *VALUES, ""], '"{}",'),
    '"Not classified","INX","Yield (t, per ha)",' + '"",' * 58,
)
TWO_TABLES = text(
    *("(STAND ALAND - STAND BOREA)  SEA LEVEL PRESS", "            ANOMALY", "", "YEAR" + across(MONTHS, "{:>6}")),
    [row.replace(".", "1.") for row in grid(cell="{:>5}")[:4]],
    *("", "(STAND ALAND - STAND BOREA)  SEA LEVEL PRESS", "       STANDARDIZED    DATA", ""),
    "YEAR" + across(MONTHS, "{:>6}"),
    grid(cell="{:>6}", missing=-999.9),
)
LAYOUTS = {
    "NDBC, historical": (
        "h",
        {"target": "WVHT"},
        "#YY  MM DD hh mm WDIR  WVHT  VIS\n#yr  mo dy hr mn degT     m   mi\n"
        + lines("h", "{t:%Y %m %d %H %M} 999 {v:5.2f} 99.0"),
    ),
    "NDBC, newest first": (
        "h",
        {},
        text(
            "#YY  MM DD hh mm  WVHT PTDY\n#yr  mo dy hr mn     m  hPa\n2021 03 01 08 00    MM   MM",
            lines("h", "{t:%Y %m %d %H %M} {v:5}   MM").splitlines()[::-1],
        ),
    ),
    "NDBC, before 1999": ("h", {}, "YY MM DD hh WVHT TIDE\n" + lines("h", "{t:%y %m %d %H} {v} 99.00")),
    "PSL": (
        "MS",
        {},
        text(
            "   2001   2005",
            grid(" {}", missing="-9.90"),
            *("  -9.9", "  Index from the made-up centre", "  1981-2010 base period, area 5N-5S", "  see the notes"),
        ),
    ),
    "CPC, short last line": ("MS", {}, text("    " + across(MONTHS), [row.rstrip() for row in grid()])),
    "CPC, second table": ("MS", {"sheet": 2}, TWO_TABLES),
    "CPC, seasons across": ("MS", {}, text("Year" + across(SEASONS, "\t{}"), grid(cell="\t{}"))),
    "CPC, days without names": ("D", {}, lines("D", "{t.year} {t.month:2} {t.day:2} {v:7.3f}")),
    "two months across": (
        "MS",
        {},
        text("YEAR" + across([(MONTHS[i - 1] + MONTHS[i]).upper() for i in range(12)]), grid(missing=-999)),
    ),
    "CRU, with the year's mean": ("MS", {}, text(grid(missing=-99.99, end="  12.25"))),
    "GML": (
        "MS",
        {"target": "3"},
        "# Missing months have been interpolated\n#\n#       decimal  monthly  #days  st.dev\n#   date  average\n"
        + lines("MS", " {t.year} {t.month:4} {t.year}.5000 {v:9} -1 -9.99"),
    ),
    "NCEI, climate at a glance": (
        "MS",
        {},
        "Aland Average Temperature\nUnits: Degrees Celsius\nBase Period: 1901-2000\nMissing: -999\nDate,Value\n"
        + lines("MS", "{t:%Y%m},{v}"),
    ),
    "NCEI, by station": ("D", {}, lines("D", "ALW00000001,{t:%Y%m%d},TMAX,{v},,,Z,")),
    "GISTEMP, text": (
        "MS",
        {},
        text(
            "   GLOBAL Index in 0.01 degrees   base period: 1951-1980\n\n   Notes: 1950 DJF = Dec 1949 - Feb 1950",
            *("", " " * 90 + "AnnMean", GISS, GISS_ROWS[:2], "", GISS, GISS_ROWS[2:], GISS, ""),
            "Divide by 100 to get changes in degrees Celsius (deg-C).\n\nExample      --      Table Value :      40",
            "                     change :    0.40 deg-C  or  0.72 deg-F",
        ),
    ),
    "GISTEMP, stars that touch": (
        "MS",
        {},
        text(GISS, GISS_ROWS[:4], grid(missing="*" * 7, end="*" * 14 + "   11.5   {}")[4]),
    ),
    "POWER": (
        "MS",
        {},
        text(
            "-BEGIN HEADER-\nLocation: Latitude  52.5   Longitude 13.4\nT2M  Temperature at 2 Meters (C)\n-END HEADER-",
            "PARAMETER,YEAR" + across([*MONTHS, "ANN"], ",{}").upper(),
            grid("T2M,{}", ",{}", -999.0, ",12.1"),
        ),
    ),
    "FluView": (
        "W-SUN",
        {"target": "%UNWEIGHTED ILI"},
        text(
            "PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS\nREGION TYPE,REGION,YEAR,WEEK,%UNWEIGHTED ILI,AGE 25-49",
            "National,X,2015,8,X,X",
            [f"National,X,{2015 + (i + 8) // 52},{(i + 8) % 52 + 1},{v},X" for i, v in enumerate(VALUES)],
        ),
    ),
    "World Bank": (1, {}, BANK),
    "World Bank, zipped": (
        1,
        {},
        zipped({"Metadata_Country_API.csv": "Code,Census\n" + "ALA,2010\n" * 9, "API_YIELD_v2.csv": BANK}),
    ),
    "World Bank, DataBank": (
        1,
        {},
        text(
            "Series Name,Country Name" + across(TIMES[1], ",{0} [YR{0}]"),
            "Yield,Aland" + across(VALUES, ",{}"),
            "Yield,Borea" + ",.." * 56,
            ["," * 57, "Data from database: Made up" + "," * 57, "Last Updated: 06/28/2024" + "," * 57],
        ),
    ),
    "Eurostat": (
        "MS",
        {},
        text(
            "freq,unit,geo\\TIME_PERIOD\t2000-12 " + across(TIMES["MS"], "\t{:%Y-%m} "),
            "M,PC,AL\t: c" + across(VALUES[:50], "\t{} ") + across(VALUES[50:], "\t{} p"),
            "M,PC,BO" + "\t: " * 57,
        ),
    ),
    "DWD, zipped": (
        "D",
        {"target": "TMK"},
        zipped({"Metadaten_Geographie.txt": "id;von_datum\n" + "9001;19500101\n" * 9, "produkt_tag.txt": DWD}),
    ),
    "DWD, hours": ("h", {}, "STATIONS_ID;MESS_DATUM;TT_TU;eor\n" + lines("h", "9001;{t:%Y%m%d%H};{v};eor")),
    "DWD, hours and minutes": ("h", {}, "STATIONS_ID;MESS_DATUM;FG;eor\n" + lines("h", "9001;{t:%Y%m%d%H:%M};{v};eor")),
    "DWD, months": (
        "MS",
        {},
        "STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;MO_TT;eor\n" + lines("MS", "9001;{t:%Y%m%d};{t:%Y%m}28;{v};eor"),
    ),
    "KNMI, days": (
        "D",
        {},
        "BRON: HET INSTITUUT\nOpmerking: door verplaatsingen, en zo voort, zijn deze reeksen inhomogeen\n\n"
        "YYYYMMDD  = Datum (YYYY=jaar, MM=maand, DD=dag) / Date (YYYY=year MM=month DD=day)\n"
        "TG        = Temperatuur (in 0.1 graden), gemiddeld / Mean, in 0.1 degrees\n\n# STN,YYYYMMDD,   TG,   SQ\n\n"
        + lines("D", "  900,{t:%Y%m%d},{v:5},     "),
    ),
    "KNMI, months": (
        "MS",
        {},
        text(
            "MONTHLY MEANS\n", "STN,YYYY" + across([*MONTHS, "YEAR"], ",{:>6}"), grid("900,{}", ",{:>6}", end=",  12")
        ),
    ),
    "Met Office, station": (
        "MS",
        {"target": "tmax"},
        text(
            "Aland\nLocation: 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl",
            "Estimated data is marked with a * after the value.",
            "   yyyy  mm   tmax      af    rain     sun\n              degC    days      mm   hours",
            lines("MS", "   {t.year} {t.month:3} {v:6}       4    62.8     ---").splitlines()[:50],
            lines("MS", "   {t.year} {t.month:3} {v:6}*      4    62.8    70.1#  Provisional").splitlines()[50:],
            "Site Closed",
        ),
    ),
    "Met Office, region": (
        "MS",
        {},
        text(
            "Areal values from 1km gridded data\nMonthly and seasonal statistics\nLast updated 01-Sep-2005 09:00",
            "year" + across([*MONTHS, "win", "spr"]).lower(),
            grid(end="   3.25   7.75"),
        ),
    ),
    "Met Office, unnamed year": (
        "MS",
        {},
        text("    " + across([*MONTHS, "YEAR"]), grid(missing=-99.9, end="   9.25")),
    ),
    "USGS": (
        "D",
        {},
        "# Data for the following 1 site(s)\n#\nagency_cd\tsite_no\tdatetime\t11_00060\t11_00060_cd\n"
        "5s\t15s\t20d\t14n\t10s\n" + lines("D", "USGS\t01000001\t{t:%Y-%m-%d}\t{v}\tA"),
    ),
    "BoM, zipped": (
        "D",
        {},
        zipped(
            {
                "IDC_Data.csv": "Product code,Station number,Year,Month,Day,Rainfall (millimetres),Quality\n"
                + lines("D", "IDC0009,066001,{t:%Y,%m,%d},{v},Y"),
                "IDC_Note.txt": "Notes\n" + "Column 3, 2021, the year\n" * 9,
            }
        ),
    ),
    "BoM, months": (
        "MS",
        {},
        text(
            "Product code,Station Number,Year" + across([*MONTHS, "Annual"], ",{}"),
            grid("IDC0001,066001,{}", ",{}", "null", ",null"),
        ),
    ),
    "BoM, index": ("MS", {}, lines("MS", "{t:%Y%m},{v}")),
    "SILSO": ("MS", {}, lines("MS", "{t:%Y %m} {t.year}.500 {v:6}").replace(f"{VALUES[-1]}\n", f"{VALUES[-1]} *\n")),
    "Berkeley Earth": (
        "MS",
        {"target": "Anomaly#1"},
        "%                  Monthly          Annual\n% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.\n \n"
        + lines("MS", "  {t.year} {t.month:5} {v:9}  0.4       NaN    NaN"),
    ),
    "years without a label": (1, {}, text(across(TIMES[1]), across(VALUES))),
    "an empty row below years": (1, {}, text("Name" + across(TIMES[1], ",{}"), ",-" * 56, "A" + across(VALUES, ",{}"))),
    "numbered months": ("MS", {}, text("Jahr" + across(range(1, 13), ";{}"), grid(cell=";{}"))),
    "quarters across": ("QS", {}, text("Year,Q1,Q2,Q3,Q4,Total", grid(cell=",{}", end=",50", width=4))),
    "seasons down": (
        "QS",
        {},
        text("year,season,rain", [f"{2001 + i // 4},{SEASONS[i % 4 * 3]},{v}" for i, v in enumerate(VALUES)]),
    ),
    "months down, years across": (
        "MS",
        {},
        text(
            "Month,2001,2002,2003,2004,2005",
            [name + across([*VALUES, *"----"][i::12], ",{}") for i, name in enumerate(MONTHS)],
        ),
    ),
    "days across": (
        "D",
        {},
        text(
            "Year,Month" + across(range(1, 32), ",{}"),
            "2021,2" + across(VALUES[:28] + [-99.9] * 3, ",{}"),
            "2021,3" + across(VALUES[28:] + [-99.9] * 3, ",{}"),
        ),
    ),
    "hours across": (
        "h",
        {},
        text(
            "date" + across(range(24), ",H{:02}"),
            [f"{TIMES['h'][i]:%F}" + across((VALUES + [""] * 16)[i : i + 24], ",{}") for i in (0, 24, 48)],
        ),
    ),
    "a date and 1330": ("h", {}, "date,time,level\n" + lines("h", "{t:%Y%m%d,%H%M},{v}")),
    "a workbook of months": (
        "MS",
        {},
        workbook([["Rain"], [], ["Year", *MONTHS], *([2001 + i, *VALUES[12 * i : 12 * i + 12]] for i in range(5))]),
    ),
    "a workbook of dates across": ("D", {}, workbook([["Place", *TIMES["D"]], ["Aland", *VALUES], ["Borea"]])),
    "JSON records": ("D", {}, json.dumps([{"date": t, "flow": v, "flags": ["A"]} for t, v in DAYS.items()])),
    "JSON lines": ("D", {}, lines("D", '{{"date": "{t:%F}", "flow": {v}}}')),
    "JSON rows": ("D", {}, json.dumps([["time_tag", "kp"], *([t, str(v)] for t, v in DAYS.items())])),
    "JSON by time": ("MS", {}, json.dumps({"description": {"missing": "-999"}, "data": by_time("MS", "%Y%m")})),
    "JSON records by time": ("D", {}, json.dumps({"data": {t: {"value": v} for t, v in DAYS.items()}})),
    "JSON of POWER": (
        "D",
        {},
        json.dumps({"geometry": {"coordinates": [1.5, 2.5, 3]}, "parameter": {"T2M": by_time("D", "%Y%m%d")}}),
    ),
    "JSON of the World Bank": (
        1,
        {"target": "value"},
        json.dumps(
            [
                {"page": 1, "total": 56},
                [{"country": {"id": "AL"}, "date": str(t), "value": v} for t, v in zip(TIMES[1], VALUES, strict=True)],
            ]
        ),
    ),
    **{
        f"JSON of pandas, {orient}": ("D", {}, pd.DataFrame({"day": [*DAYS], "y": VALUES}).to_json(orient=orient))
        for orient in ("columns", "index", "split", "table", "values")
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    step, keys, content = LAYOUTS[name]
    (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    table = load(tmp_path / "data", **keys).table
    assert (table.clock.step, table.time.tolist()) == (step, TIMES[step].tolist())
    assert table.values[:, 0].tolist() == VALUES


def test_tables_alike_in_json_are_many_series(tmp_path):
    sites = [{"name": name, "values": [{"date": t, "flow": v} for t, v in DAYS.items()]} for name in ("Ay", "Bee")]
    (tmp_path / "sites.json").write_text(json.dumps({"sites": sites}))
    table = load(tmp_path / "sites.json").table
    assert (table.ids, table.values[:, 0].tolist()) == (("sites/Ay/values", "sites/Bee/values"), VALUES * 2)


def test_wide_frames():
    wide = pd.DataFrame([VALUES, VALUES[::-1]], ["Aland", "Borea"], TIMES["D"])
    table = load(wide).table
    assert (table.ids, table.values[:, 0].tolist()) == (("Aland", "Borea"), VALUES + VALUES[::-1])
    places = wide.assign(province=["", "North"], country="Aland").reset_index(drop=True).iloc[[0, 1, 0]]
    assert load(places.assign(country=["Aland", "Aland", "Borea"])).table.ids == ("/Aland", "North/Aland", "/Borea")
    table = load(pd.DataFrame(np.reshape(VALUES[:48], (4, 12)), range(2001, 2005), MONTHS)).table
    assert (table.time.tolist(), table.values[:, 0].tolist()) == (TIMES["MS"][:48].tolist(), VALUES[:48])


@pytest.mark.parametrize("names", [[2001, 2002, 2003], ["Q1", "Q2", "Q3", "Q4"], range(1, 13), range(24)])
@pytest.mark.parametrize("time", [{"date": TIMES["D"]}, {"t": np.arange(56) / 2}])
def test_numbered_sensors_are_no_times(names, time):
    frame = pd.DataFrame(time | dict.fromkeys(names, VALUES))
    assert load(frame, every_column=True).target == tuple(map(str, names))


@pytest.mark.parametrize("name", ["h", "time"])
@pytest.mark.parametrize("order", ["id", "date"])
def test_small_numbers_after_a_date_are_no_hours_unless_they_run_through_the_day(name, order):
    small = np.random.default_rng(0).integers(0, 20, 112)
    frame = pd.DataFrame({"id": np.repeat([1, 2], 56), "date": np.tile(TIMES["D"], 2), name: small, "y": VALUES * 2})
    assert load(frame.sort_values([order, "date"]), "y").table.time.tolist() == TIMES["D"].tolist() * 2


def test_unnamed_numbers_after_a_year_are_no_months_unless_they_pass_through_one(caplog):
    caplog.set_level(logging.INFO)
    frame = pd.DataFrame({0: np.repeat(range(2001, 2011), 3), 1: [1, 2, 3] * 10, 2: VALUES[:30]})
    assert load(frame, "2").table.clock.step is None
    assert "no time column" in caplog.text
