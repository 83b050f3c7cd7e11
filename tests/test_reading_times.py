"""Dates, steps, gaps, duplicates and resampling."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules.clock import WEEKS_52
from datamodules.errors import UserError
from datamodules.reading import read


@pytest.fixture(autouse=True)
def messages(caplog):
    caplog.set_level(logging.INFO)


def table_of(times, name="date", **keys):
    columns = times if isinstance(times, dict) else {name: times}
    return read(pd.DataFrame(columns).assign(y=lambda frame: np.arange(len(frame)) % 7 + 0.5), ["y"], **keys).table


def following(table):
    return str(table.clock.after(table.time[-1], 1)[0]).removesuffix(" 00:00:00")


@pytest.mark.parametrize(
    ("step", "form"),
    [("D", form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%b%Y")]
    + [("D", form) for form in ("%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT00:00:00.000")]
    + [("h", form) for form in ("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H", "%Y%m%dT%H%M%S")]
    + [("MS", form) for form in ("%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b-%y", "%B %Y", "%Y %b")]
    + [("MS", "%d/%m/%Y"), ("MS", "%m/%d/%Y"), ("QS", "%d/%m/%Y"), ("YS", "%d/%m/%Y"), ("MS", "%m/%d/%y")]
    + [("W-MON", "%G-W%V"), ("W-MON", "%G%V"), ("W-MON", "%G-%V")],
)
def test_written_dates(step, form):
    dates = pd.date_range("1998-12-20", periods=400 if step == "h" else 60, freq=step)
    table = table_of(dates.strftime(form))
    assert table.time.tolist() == dates.tolist()
    assert table.clock.step == step


@given(
    step=st.sampled_from(["10s", "15min", "h", "D", "B", "W-THU", "2W-SUN", "MS", "ME", "BME", "QE", "BQS", "YS"]),
    start=st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2030").date()),
    zone=st.sampled_from([None, "Europe/Berlin", "Australia/Sydney"]),
    holes=st.sets(st.integers(1, 58), max_size=6),
    written=st.booleans(),
)
def test_the_step_and_the_future_survive_holes(step, start, zone, holes, written):
    dates = pd.date_range(start, periods=63, freq=step, tz=zone)
    kept = dates[:60].delete(list(holes))
    table = table_of(kept.astype(str) if written and zone is None else kept)
    assert table.time.tolist() == dates[:60].tolist()
    assert set(np.flatnonzero(~table.observed[:, 0])) == holes
    assert table.clock.after(table.time[-1], 3).tolist() == dates[60:].tolist()


@pytest.mark.parametrize(
    ("time", "step", "after"),
    [
        (["2023Q3", "2023Q4", "2024Q1"], "QS", "2024-04-01"),
        (["Okt 2023", "Nov 2023", "Dez 2023"], "MS", "2024-01-01"),
        (["2023-11-15", "2023-12-15", "2024-01-15"], "MD15", "2024-02-15"),
        (["2024-01-16", "2024-02-15", "2024-03-16", "2024-04-16"], "MD16", "2024-05-16"),
        (["2024-01-07", "2024-02-04", "2024-03-03"], "4W-SUN", "2024-03-31"),
        (["2022-12-17", "2022-12-24", "2023-01-01", "2023-01-08"], WEEKS_52, "2023-01-15"),
        (["1659-01", "1659-02", "1659-03"], "MS", "1659-04-01"),
        ([45320, 45321, 45322], "D", "2024-02-01"),
        ([2020.11, 2020.12, 2021.01], "MS", "2021-02-01"),
        (["11.2020", "12.2020", "01.2021"], "MS", "2021-02-01"),
        (["2001-02", "2002-03", "2003-04"], "YS", "2004-01-01"),
        (["2020-01-03 00:00 EST", "2020-01-02 00:00 EST"], "D", "2020-01-04"),
        ({"time": ["23:58", "23:59", "00:00"]}, 60, "86460.0"),
        ({"x": np.sin(np.arange(3000) / 1500)}, None, "3000"),
        ([1700000000, 1700000060], "min", "2023-11-14 22:15:20+00:00"),
        (np.round(1990 + np.arange(30) / 12, 2), "MS", "1992-07-01"),
        (np.round(1990 + (np.arange(30) + 0.5) / 12, 3), "MS", "1992-07-01"),
        (1990 + np.arange(9) / 4, "QS", "1992-04-01"),
        (np.round(1990 + np.arange(105) / 52, 4), WEEKS_52, "1992-01-08"),
        (np.round(2023 + (np.arange(300) + 0.5) / 365, 4), "D", "2023-10-28"),
        ({"Year": [2023, 2023, 2024], "Month": ["Nov", "Dec", "Jan"]}, "MS", "2024-02-01"),
        ({"year": [2023, 2024], "quarter": ["Q4", "Q1"]}, "QS", "2024-04-01"),
        ({"YEAR": [2024, 2024, 2025], "DOY": [365, 366, 1]}, "D", "2025-01-02"),
        ({"yr": 2024, "mo": 2, "dy": [28, 28, 29], "hr": [22, 23, 0]}, "h", "2024-02-29 01:00:00"),
        ({"Date": ["30/01/2024"] * 2, "Time": ["23:00", "23:30"]}, "30min", "2024-01-31"),
        ({"date": ["2024-01-30"] * 2, "hour": [23, 24]}, "h", "2024-01-31 01:00:00"),
        ({"year": [2020, 2020, 2021], "week": [52, 53, 1]}, "W-MON", "2021-01-11"),
        ({"year": [2014, 2014, 2015], "week": [52, 53, 1]}, "W-SUN", "2015-01-11"),
        ({"year": [2020, 2020, 2021], "week": [51, 52, 1]}, WEEKS_52, "2021-01-08"),
        ({"MMWR year": 2015, "MMWR week": [1, 2, 3]}, "W-SUN", "2015-01-25"),
        ({"ISO year": 2015, "ISO week": [1, 2, 3]}, "W-MON", "2015-01-19"),
        ({"epiweek": [201551, 201552, 201601]}, "W-SUN", "2016-01-10"),
        ({"year": [2001, 2002, 2003]}, 1, "2004"),
        ({"time (s)": [0.1, 0.2, 0.30000000000000004]}, 0.1, "0.4"),
        ({"age_BP": [10, 20, 30]}, 10, "0"),
        ({"T": [20.5, 18.0, 21.5, 19.0]}, None, "4"),
    ],
)
def test_kinds_of_time(time, step, after):
    table = table_of(time)
    assert (table.clock.step, following(table)) == (step, after)
    assert table.observed.all()


@pytest.mark.parametrize("step", ["D", "W-SAT"])
def test_decimal_years_of_real_dates(step):
    dates = pd.date_range("1999-06-05", periods=700, freq=step)
    years = dates.year + (dates.day_of_year - 0.5) / (365 + dates.is_leap_year)
    assert table_of(np.round(years, 4)).time.tolist() == dates.tolist()


@pytest.mark.parametrize("time", [np.round(np.arange(900) / 30, 2), np.float32(np.arange(90_000) / 30)])
def test_rounded_numeric_time_is_regular(time):
    table = table_of(time, "t")
    assert table.clock.step == pytest.approx(1 / 30, rel=1e-3)
    assert (len(table), table.observed.all()) == (len(time), True)


def test_two_digit_years_stay_in_one_run():
    dates = pd.date_range("1930", "1975", freq="MS")
    assert table_of(dates.strftime("%b-%y")).time.tolist() == dates.tolist()


def test_dengue_has_52_weeks_a_year(public_file):
    table = read(public_file("Sanjuan_data_weekly.csv"), ["cases"]).table
    assert (table.clock.step, len(table), table.observed.all()) == (WEEKS_52, 1196, True)


def test_day_or_month_first_is_asked_where_unknown():
    dates = [f"0{i}/03/2024" for i in range(1, 8)]
    with pytest.raises(UserError, match=r"data\.dayfirst"):
        table_of(dates)
    assert following(table_of(dates, dayfirst=True)) == "2024-03-08"
    assert following(table_of(dates, dayfirst=False)) == "2024-08-03"


@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("start", ["2024-03-08", "2024-11-01"])
def test_offsets_that_change(start, step):
    dates = pd.date_range(start, periods=100, freq=step, tz="America/New_York")
    table = table_of([date.isoformat() for date in dates[:-1]])
    assert (table.clock.step, following(table), table.observed.all()) == (step, str(dates[-1]), True)


@pytest.mark.parametrize("order", [1, -1])
def test_local_times_that_repeat_need_their_zone(order):
    dates = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"time": dates.tz_localize(None), "y": range(60)})[::order]
    with pytest.raises(UserError, match=r"2024-10-27 02:00.*data.timezone"):
        read(frame)
    table = read(frame, timezone="Europe/Berlin").table
    assert (table.time.tolist(), table.values[:, 0].tolist()) == (dates.tolist(), list(range(60)))


def test_steps_on_the_local_clock_and_with_jitter():
    local = pd.date_range("2024-03-29", periods=20, freq="6h")
    assert table_of(local.tz_localize("Europe/Berlin")).time.tolist() == local.tolist()
    assert table_of(local + pd.to_timedelta(np.arange(20) % 3, "s")).clock.step == "6h"


def test_six_day_weeks():
    dates = pd.bdate_range("2024-01-01", "2024-02-03", freq="C", weekmask="1111110")
    table = table_of(dates)
    assert (table.clock.season, following(table), len(table)) == (6, "2024-02-05", len(dates))


UNEVEN = np.cumsum(np.random.default_rng(0).integers(1, 5, 50))


@pytest.mark.parametrize(
    ("time", "keys", "message"),
    [
        (["2024-02-28", "2024-02-29", "2024-02-30"], {}, "row 2: '2024-02-30'.* not in the calendar"),
        (["2024-02-28", "soon", "2024-03-01"], {}, "row 1: 'soon'"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "row 2: .*order of the others"),
        (["13/01/2024", "14/01/2024"], {"dayfirst": False}, "data.dayfirst"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "row 1: .*no time zone"),
        (["spring", "summer"], {}, "data.time=none"),
        (["2024-03-31 01:00", "2024-03-31 02:00"], {"timezone": "Europe/Berlin"}, "row 1: .*skip"),
        (["2024-03-31", "2024-04-01"], {"timezone": "Europe/Berln"}, "Did you mean Europe/Berlin"),
        (["2024-01-01", "2024-01-02", "2024-01-02"], {}, "2024-01-02 is on both row 1 and row 2"),
        ({"t": [0, 1, 0, 1], "site": list("aabb")}, {}, "data.id=site"),
        ({"year": [2001, 2001, 2002, 2002], "week": [1, 2, 1, 2]}, {"time": "year"}, r"=\[year,week\]"),
        ({"year": [2021, 2021], "week": [52, 53]}, {}, "row 1: '2021 53'"),
        ({"from": ["2024-01", "2024-02"], "to": ["2024-02", "2024-03"]}, {}, "data.time among from, to"),
        (np.datetime64("2024-01-01") + UNEVEN, {}, "uneven.*data.resample="),
        ({"t": UNEVEN}, {}, "uneven.*data.resample="),
        ({"t": np.round(UNEVEN / 100 + np.arange(50) / 10, 2)}, {}, "uneven"),
        ({"t": [0, 1, 2, 2.5, 3, 4, 5, 6]}, {}, "row 3: the times are uneven"),
        ({"t": [0, 1, 2]}, {"resample": "D"}, "data.resample"),
        (["2024-01-01", "2024-01-02"], {"resample": 3}, "data.resample"),
        (["2024-01-01", "2024-01-02"], {"resample": "1us"}, "GB of memory"),
    ],
)
def test_bad_times_get_their_cause(time, keys, message):
    with pytest.raises(UserError, match=message):
        table_of(time, **keys)


@given(
    seen=st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=40),
    max_gap=st.integers(0, 4),
)
def test_gaps_against_a_plain_loop(seen, max_gap):
    seen = np.array([(True, True)] * 2 + seen + [(True, True)])
    truth = np.arange(seen.size, dtype=float).reshape(seen.shape)
    frame = pd.DataFrame(np.where(seen, truth, np.nan), columns=["a", "b"])
    table = read(frame, ["a", "b"], max_gap=max_gap).table

    def gap(row, column):
        rows = np.flatnonzero(seen[:, column])
        return rows[rows >= row][0] - rows[rows <= row][-1] - 1

    allowed = [row for row in range(len(seen)) if max(gap(row, 0), gap(row, 1)) <= max_gap]
    assert table.time.tolist() == allowed
    np.testing.assert_array_equal(table.values, frame.ffill().to_numpy()[allowed])
    np.testing.assert_array_equal(table.observed, seen[allowed])
    assert table.bounds[1:-1].tolist() == (np.flatnonzero(np.diff(allowed) > 1) + 1).tolist()


def test_gaps_are_counted_and_the_end_is_reported(caplog):
    dates = pd.date_range("2024-01-01", periods=60)
    series = pd.Series(np.arange(60.0), dates).mask(lambda y: y.isin([0, 5, 58, 59]))
    table = read(series.drop(dates[[7, *range(20, 35)]])).table
    assert (table.lengths.tolist(), (~table.observed).sum()) == ([19, 23], 2)
    for phrase in ("Filled 2 missing", "between 2024-01-20 and 2024-02-05", "forecasts start after 2024-02-27"):
        assert phrase in caplog.text


def test_many_series_keep_apart(caplog):
    frame = pd.DataFrame({"t": [1, 1, 2, 2, 3, 3], "site": list("bababa"), "y": [1, None, None, 4, 5, None]})
    for source, keys in [(frame, {"id": "Site"}), (frame.rename(columns={"site": "id"}), {})]:
        table = read(source, **keys).table
        assert (table.ids, table.bounds.tolist()) == (("b", "a"), [0, 3, 4])
        assert table.values[:, 0].tolist() == [1, 1, 5, 4]
    assert "end of a, up to 3: forecasts start after 2" in caplog.text
    assert read(pd.DataFrame({"id": [1, 2, 3], "y": [2, 1, 3]})).table.ids is None


@pytest.mark.parametrize(("step", "aggregate"), [("6h", "mean"), ("D", "sum"), ("W", "max"), ("MS", "last")])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_resampling_is_that_of_pandas(step, aggregate, zone):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-02-01", tz=zone) + pd.to_timedelta(np.cumsum(rng.integers(1, 200, 1500)), "min")
    series = pd.Series(rng.normal(size=1500), times)
    table, expected = read(series, resample=step, aggregate=aggregate).table, series.resample(step).agg(aggregate)
    assert table.time.tolist() == expected.index.tolist()
    np.testing.assert_allclose(table.values[:, 0], expected)


def test_resampling_numeric_time_leaves_empty_steps_missing():
    table = read(pd.DataFrame({"t": [0.0, 0.05, 0.1, 0.3], "y": [1, 2, 4, 8]}), resample=0.1, aggregate="sum").table
    assert table.time.tolist() == [0, 0.1, 0.2, 0.3]
    assert table.to_frame()["y"].fillna(-1).tolist() == [3, 4, -1, 8]
