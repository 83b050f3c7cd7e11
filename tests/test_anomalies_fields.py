import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from datamodules.errors import UserError
from datamodules.field import Field, Lazy
from datamodules.grids import load_field
from zoo.anomalies import fields
from zoo.anomalies.tiles import annual_cycle, tiles
from zoo.cli import main
from zoo.models.persistence import Persistence


def ripples(frames=160):
    """A wave on 8 × 12 cells with land and clouds. Rows 2 to 5 of columns 7 to 10 rise at frame 130."""
    time, y, x = np.ogrid[:frames, :8, :12]
    rng = np.random.default_rng(0)
    values = np.sin(0.4 * time - 0.5 * x + 0.2 * y) + 0.05 * rng.standard_normal((frames, 8, 12))
    values[130:, 2:6, 7:11] += 2
    values[:, :2, :2] = values[20::30, 6, 3] = np.nan
    return values


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 20), st.integers(0, 5))
def test_tile_cores_cover_the_grid_once(rows, columns, size, overlap):
    cover, numbers = np.zeros((rows, columns)), np.arange(rows * columns).reshape(rows, columns)
    for tile in tiles((rows, columns), size, overlap):
        cover[tile.core] += 1
        assert max(cover[tile.core].shape) <= size
        np.testing.assert_array_equal(numbers[tile.area][tile.inside], numbers[tile.core])
    assert (cover == 1).all()


def test_a_raised_patch_is_found_there_and_then_by_lazy_tiles(monkeypatch):
    values, widths = ripples(), []
    field = Field.from_array(values)
    object.__setattr__(field, "values", Lazy(lambda *at: widths.append(values[at].shape[2]) or values[at]))
    monkeypatch.setattr(fields, "IN_MEMORY", 0)
    found = zoo.detect(field, units=30, normal=100, tile=8)
    (event,) = found.anomalies.itertuples()
    assert event.start == 130 and 2 <= event.y < 6 and 7 <= event.x < 11
    assert max(widths) == 8
    alarms = found.normality < 0.01
    assert alarms[130, 2:6, 7:11].all() and alarms[130].sum() == 16
    assert np.isnan(found.normality[110:][np.isnan(values[110:])]).all()
    np.testing.assert_array_equal(found.counts, np.where(np.isnan(values[0]), np.nan, alarms.sum(0)))
    steps = np.diff(np.asarray(pd.DataFrame(values.reshape(160, -1)).ffill()), axis=0)[99:]
    seen = np.isfinite(values[100:]).reshape(60, -1)
    assert found.metrics["persistence/rmse_step"] == pytest.approx(np.sqrt(np.mean(steps[seen] ** 2)))


def test_tiles_on_workers_equal_the_serial_result():
    distributed = pytest.importorskip("distributed")
    settings = {"model": "linear", "normal": 100, "tile": 8}
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        spread = zoo.detect(ripples(), cluster=cluster.scheduler_address, **settings)
    np.testing.assert_array_equal(spread.normality, zoo.detect(ripples(), **settings).normality)


def test_tiles_keep_the_users_model_class():
    class Zero(Persistence):
        def forward(self, inputs, state=None):
            outputs, state = super().forward(inputs, state)
            return 0 * outputs, state

    assert np.nanmax(np.abs(zoo.detect(ripples(), Zero(), normal=100).forecast)) == 0


def test_the_map_of_the_simulated_field_shows_the_true_region():
    metrics = zoo.detect("wave_field", length=390, size=20, normal=200, units=50).metrics
    assert metrics["detect/iou"] >= 0.6 and metrics["detect/delay"] < 10


def test_resampling_averages_the_sea_and_its_coordinates():
    values = np.arange(20.0).reshape(1, 4, 5)
    values[0, 0, 0], values[0, 2:, 4] = -999, -999
    field = load_field(values, resample=2, missing=-999)
    np.testing.assert_allclose(field.read()[0], [[4, 5, 6.5], [13, 15, np.nan]])
    np.testing.assert_array_equal(field.read(y=slice(1, 2), x=slice(1, 3)), field.read()[:, 1:, 1:])
    assert field.x.tolist() == [0.5, 2.5, 4] and load_field(values, resample=[2, 1]).shape == (1, 2, 1)


def test_the_annual_cycle_continues_a_pure_one():
    values = 3 + np.cos(2 * np.pi * np.arange(100)[:, None] / 18.5 + 1)
    np.testing.assert_allclose(annual_cycle(values, 40, 18.5), values, atol=1e-9)


def test_netcdf_keeps_its_coordinates(tmp_path, capsys, monkeypatch):
    xarray = pytest.importorskip("xarray")
    axes = {"day": pd.date_range("2020-01-01", periods=160), "lat": 30 + np.arange(8) / 2, "lon": 140.0 + np.arange(12)}
    height = xarray.DataArray(ripples(), axes).transpose("lat", "day", "lon")
    xarray.Dataset({"ssh": height, "sst": height * 2}).to_netcdf(path := tmp_path / "sea.nc")
    words = ["detect", f"data={path}", "model=linear", "normal=100", f"out={tmp_path / 'run'}"]
    assert main(words) == 2 and "data.target: ssh, sst" in capsys.readouterr().err
    assert main(["train", f"data={path}"]) == 2 and "`zoo detect` takes it" in capsys.readouterr().err
    assert main([*words, "data.target=ssh"]) == 0
    counts, events = (pd.read_csv(tmp_path / "run" / name) for name in ("counts.csv", "anomalies.csv"))
    top = counts.loc[counts["count"].idxmax()]
    assert len(counts) == 92 and 31 <= top["lat"] < 33 and 147 <= top["lon"] < 151
    assert events["start"].tolist() == ["2020-05-10"]
    with xarray.open_dataset(tmp_path / "run" / "anomalies.nc") as written:
        assert written["normality"].sel(day="2020-05-10", lat=32, lon=148) < 0.01
    assert {path.stem for path in (tmp_path / "run").glob("*.png")} == {"map", "scores", "event", "section"}
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(UserError, match=r"\[xarray\]"):
        load_field(path)


def test_a_simulated_field_is_written_and_read_as_npy(tmp_path):
    assert main(["simulate", "data=wave_field", "data.length=9", "data.size=8", f"out={tmp_path / 'u.npy'}"]) == 0
    np.testing.assert_array_equal(
        load_field(tmp_path / "u.npy").read(), load_field("wave_field", length=9, size=8).read()
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((50, 2, 2, 2)), r"\[time, y, x\]"),
        (np.full((50, 3, 3), np.nan), "No cell"),
        (np.ones((9, 3, 3)), "40"),
    ],
)
def test_impossible_fields_are_explained(values, message):
    with pytest.raises(UserError, match=message):
        zoo.detect(values)


def test_the_command_takes_a_checkpoint_and_writes_the_promised_columns(tmp_path):
    series = pd.DataFrame({"flow": ripples(400)[:, 3, 8]})
    zoo.fit("linear", series[:120]).save(tmp_path / "model.ckpt")
    series.to_csv(tmp_path / "flow.csv", index=False)
    words = [
        "detect",
        f"data={tmp_path / 'flow.csv'}",
        f"checkpoint={tmp_path / 'model.ckpt'}",
        f"out={tmp_path / 'run'}",
    ]
    assert main([*words, "model=lstm"]) == 2
    assert main(words) == 0
    scores, events = (pd.read_csv(tmp_path / "run" / name) for name in ("scores.csv", "anomalies.csv"))
    assert list(scores) == ["time", "error", "normality"] and list(events)[:3] == ["start", "end", "normality"]
    assert events["start"][0] == 130 and events["normality"].min() == scores["normality"].min()
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["detect/rows"] == len(scores) == 300
