"""Frames of other libraries, NetCDF, and the calendars of climate models."""

import io
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import xarray
from helpers import zoo_command

from datamodules import UserError, load
from datamodules.clock import Clock
from datamodules.grids import is_field, load_field
from datamodules.reading import write_csv

CASES = Path(__file__).with_name("cases")
DAYS = pd.date_range("2021-03-01", periods=12)
FLOW = np.arange(24.0).reshape(12, 2)


def model_dates(calendar, step="D", periods=40, start="2004-02-10"):
    return xarray.date_range(start, periods=periods, freq=step, calendar=calendar, use_cftime=True)


def test_polars_and_arrow():
    path = CASES / "code_99.csv"
    frame = polars.read_csv(path, try_parse_dates=True)
    arrow = pa.Table.from_pandas(pd.read_csv(path, parse_dates=["date"]))
    for source in (frame, frame.lazy(), polars.read_csv(path), arrow, arrow.to_batches()[0]):
        table = load(source, "height").table
        assert (table.time.tolist(), table.values[-1, 0]) == (DAYS.tolist(), 1.55)
    sites = polars.concat([frame.with_columns(site=polars.lit(name).cast(polars.Categorical)) for name in "ab"])
    assert load(sites, id="site").table.ids == ("a", "b")
    assert load(frame["height"]).table.values[-1, 0] == 1.55


def test_xarray_objects_keep_their_names_and_dates():
    with xarray.open_dataset(CASES / "point_series.nc") as dataset:
        for source, target in [(dataset["flow"], None), (dataset, "flow")]:
            frame = load(source, target).table.to_frame()
            assert frame["time"].tolist() == pd.date_range("2021-01-01", "2021-03-01").tolist()
            assert frame["flow"].iloc[[0, -1]].tolist() == pytest.approx([20.1, 25.5])
    assert load(xarray.DataArray(FLOW)).table.values.tolist() == FLOW.tolist()


STATIONS = {
    "named axis": ({"flow": (("time", "station"), FLOW)}, {"time": DAYS, "station": ["Ay", "Bee"]}),
    "names and places": (
        {
            "flow": (("station", "time"), FLOW.T),
            "name": ("station", np.array([b"Ay", b"Bee"])),
            "height": ("station", [3.5, 4.5]),
            "time_bnds": (("time", "nv"), np.column_stack([DAYS, DAYS])),
        },
        {"time": DAYS, "lat": ("station", [50.5, 51.5])},
    ),
    "one after another": (
        {"flow": ("obs", FLOW.T.ravel()), "size": ("station", [12, 12], {"sample_dimension": "obs"})},
        {"time": ("obs", np.tile(DAYS, 2)), "station": ["Ay", "Bee"]},
    ),
    "a time for each": (
        {"flow": (("station", "obs"), FLOW.T)},
        {"time": (("station", "obs"), np.tile(DAYS, (2, 1))), "station": ["Ay", "Bee"]},
    ),
}


@pytest.mark.parametrize("name", STATIONS)
def test_stations_in_netcdf(tmp_path, name):
    xarray.Dataset(*STATIONS[name]).to_netcdf(path := tmp_path / "stations.nc")
    table = load(path).table
    assert (table.columns, table.ids, table.time.tolist()) == (("flow",), ("Ay", "Bee"), DAYS.tolist() * 2)
    assert table.values[:, 0].tolist() == FLOW.T.ravel().tolist()
    assert not is_field(path)


def test_one_cell_of_a_grid_is_a_series():
    field = xarray.DataArray(FLOW[:, :, None] + [0, 1], {"time": DAYS, "lat": [1, 2], "lon": [3, 4]}, name="sst")
    assert load(field[:, :1, :1]).table.values[:, 0].tolist() == FLOW[:, 0].tolist()
    with pytest.raises(UserError, match="zoo detect"):
        load(field)


def test_a_file_in_the_360_day_calendar():
    table = load(CASES / "calendar_360_day.csv").table
    assert table.time.tolist() == model_dates("360_day", periods=20, start="2001-02-20").tolist()
    assert table.values[:, 0].tolist() == np.arange(280, 290, 0.5).tolist()
    write_csv(table.to_frame(), text := io.StringIO())
    assert "\n2001-02-30,285.0\n" in text.getvalue()


@pytest.mark.parametrize("step", ["6h", "D", "5D"])
@pytest.mark.parametrize(("calendar", "days"), [("noleap", 365), ("360_day", 360), ("all_leap", 366)])
def test_steps_gaps_and_the_future_are_those_of_xarray(tmp_path, calendar, days, step):
    dates = model_dates(calendar, step, 103)
    series = xarray.DataArray(np.arange(100.0), {"time": dates[:100]}, name="tas").drop_isel(time=[7, 8])
    series[::-1].to_netcdf(tmp_path / "tas.nc")
    table = load(tmp_path / "tas.nc").table
    assert (table.time.tolist(), np.flatnonzero(~table.observed).tolist()) == (dates[:100].tolist(), [7, 8])
    clock = Clock(table.clock.step)
    assert clock.after(table.time[-1], 3).tolist() == dates[100:].tolist()
    assert clock.agrees(Clock(step))
    of_year = [(date.dayofyr - 1 + date.hour / 24) / days for date in table.time]
    np.testing.assert_allclose(clock.phases(table.time)[:, -1], of_year, atol=1e-9)


def test_months_and_standard_dates_of_cftime_are_ordinary():
    months = xarray.DataArray(np.arange(40.0), {"time": model_dates("360_day", "MS", start="0850-01-01")})
    table = load(months).table
    assert (table.clock.step, table.time[13].year, table.time[13].month) == ("MS", 851, 2)
    days = xarray.DataArray(np.arange(40.0), {"time": model_dates("proleptic_gregorian")})
    assert load(days).table.time.tolist() == pd.date_range("2004-02-10", periods=40).tolist()


def test_a_calendar_can_be_named_or_given_in_parts():
    dates = model_dates("noleap")
    frame = pd.DataFrame({"date": dates.strftime("%Y-%m-%d"), "y": np.arange(40)})
    assert not load(frame).table.observed.all()
    assert load(frame, calendar="noleap").table.time.tolist() == dates.tolist()
    with pytest.raises(UserError, match=r"2004-02-29.* not in the calendar"):
        load(frame.assign(date=pd.date_range("2004-02-10", periods=40)), calendar="noleap")
    dates = model_dates("360_day", "12h", 60)
    parts = pd.DataFrame({part: getattr(dates, part) for part in ("year", "month", "day", "hour")})
    assert load(parts.assign(y=np.arange(60))).table.time.tolist() == dates.tolist()


@pytest.mark.parametrize("step", ["D", "MS"])
def test_resampling_is_that_of_xarray(step):
    series = xarray.DataArray(np.arange(400.0), {"time": model_dates("360_day", "6h", 400)})
    table, expected = load(series, resample=step).table, series.resample(time=step).mean()
    assert [str(time) for time in table.time] == [str(time) for time in expected.indexes["time"]]
    np.testing.assert_allclose(table.values[:, 0], expected)


@pytest.mark.parametrize(("step", "year"), [("D", 365), ("MS", 12)])
def test_a_field_keeps_its_calendar(step, year):
    dates = model_dates("noleap", step)
    field = load_field(xarray.DataArray(np.ones((40, 2, 2)), {"time": dates}, ("time", "y", "x")))
    assert (field.year, field.time.tolist()) == (year, dates.tolist())
    assert isinstance(field.time[0], cftime.datetime)
    np.testing.assert_allclose(np.diff(field.clock.phases(field.time)[:, -1]) % 1, 1 / year)


def test_a_run_in_the_360_day_calendar_forecasts_30_february(tmp_path):
    dates = model_dates("360_day", periods=118, start="2003-11-01")
    xarray.DataArray(np.sin(np.arange(118.0)), {"time": dates}, name="tas").to_netcdf(path := tmp_path / "tas.nc")
    assert zoo_command("train", "model=linear", f"data={path}", f"out={tmp_path / 'run'}").status == 0
    made = zoo_command("predict", f"checkpoint={tmp_path / 'run' / 'model.ckpt'}", f"data={path}", "horizon=3")
    assert pd.read_csv(io.StringIO(made.out))["time"].tolist() == ["2004-02-29", "2004-02-30", "2004-03-01"]


def test_a_transition_in_the_360_day_calendar_is_dated_in_it(tmp_path):
    dates = model_dates("360_day", periods=114, start="2003-11-01")
    falling = 120.5 - np.arange(1, 115) + np.random.default_rng(0).normal(0, 0.01, 114)
    xarray.DataArray(falling, {"time": dates}, name="ice").to_netcdf(path := tmp_path / "ice.nc")
    words = (f"data={path}", "level=1", "horizon=10", "method=langevin", f"out={tmp_path / 'run'}")
    assert zoo_command("transition", *words).status == 0
    assert '"crossing_median_time": "2004-02-30T00:00:00"' in (tmp_path / "run" / "transition.json").read_text()
