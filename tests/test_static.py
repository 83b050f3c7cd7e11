"""Static columns: inputs that are constant within each series of a panel."""

import io
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import weekly, zoo_command

import zoo
from datamodules import SeriesData, UserError, load
from datamodules.dataset import Dataset
from datamodules.table import Table
from zoo.evaluation.problem import Problem
from zoo.workflows.config import parse
from zoo.workflows.files import read_yaml

AREAS = {"a": 0.1, "b": 35.0, "c": 90_000.0}
ROWS = 80


def basins(areas=AREAS):
    """The columns date, cases, rain, id and Area."""
    frames = [weekly(ROWS, seed).assign(id=name, Area=area) for seed, (name, area) in enumerate(areas.items())]
    return pd.concat(frames, ignore_index=True)


def sparse(frame):
    """With the area in only one row in the middle of each series."""
    return frame.assign(Area=frame.Area.where(frame.index % ROWS == 40))


def areas_of(table):
    """Each series' area, which all of its rows must have."""
    pairs = table.to_frame()[["id", "Area"]].drop_duplicates()
    assert pairs.id.is_unique
    return dict(pairs.values)


def test_there_are_none_by_default():
    data = SeriesData(basins(), "cases")
    assert data.static == ()
    assert data.inputs == ("cases",)


@pytest.mark.parametrize("as_dataset", [False, True])
@pytest.mark.parametrize(
    ("keys", "inputs"),
    [
        ({"target": "cases"}, ("cases", "Area")),
        ({"target": "cases", "known": "rain"}, ("cases", "rain", "Area")),
        ({"target": "cases", "inputs": "rain"}, ("rain", "Area")),
        ({"target": "cases", "inputs": ["AREA", "cases", "rain"]}, ("cases", "rain", "Area")),
        ({"inputs": ["Area", "cases"]}, ("cases", "Area")),
        ({"inputs": ["Area", "cases"], "known": "rain"}, ("cases", "rain", "Area")),
    ],
)
def test_they_are_the_last_inputs_in_the_tables_spelling(keys, inputs, as_dataset):
    source = basins()
    if as_dataset:
        source = Dataset(load(source, every_column=True).table, ("cases",))
    data = SeriesData(source, static="area", **keys)
    assert data.static == ("Area",)
    assert data.target == ("cases",)
    assert data.inputs == inputs
    assert areas_of(data.table) == AREAS


def test_they_are_no_candidates_for_the_target():
    frame = basins().drop(columns="rain")
    assert SeriesData(frame, static="Area").target == ("cases",)
    assert SeriesData(load(frame, every_column=True), static="Area").target == ("cases",)


def test_a_value_in_one_row_counts_for_its_series(caplog):
    with caplog.at_level(logging.WARNING):
        data = SeriesData(sparse(basins()), "cases", static="Area")
    assert len(data.table) == 3 * ROWS
    assert areas_of(data.table) == AREAS
    assert not caplog.records


def test_they_hold_across_a_long_gap():
    frame = sparse(basins()).drop(index=range(10, 30))
    table = SeriesData(frame, "cases", static="Area").table
    assert table.ids == ("a", "a", "b", "c")
    assert areas_of(table) == AREAS


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_resampling_leaves_them_as_they_are(aggregate):
    assert areas_of(load(basins(), "cases", static="Area", resample="MS", aggregate=aggregate).table) == AREAS


def test_a_table_with_a_column_for_each_time_may_have_them():
    wide = basins().astype({"date": str}).pivot(index=["id", "Area"], columns="date", values="cases").reset_index()
    data = SeriesData(wide, static="Area")
    assert data.inputs == ("value", "Area")
    assert areas_of(data.table) == AREAS


def test_every_version_of_revised_data_has_them():
    frame = basins()
    early = frame[frame.index % ROWS < 70].assign(issue="2016-06-01", Area=np.nan)
    dataset = load(pd.concat([early, frame.assign(issue="2016-08-01")]), "cases", static="Area", id="id", as_of="issue")
    assert areas_of(dataset.versions.at(0)[0]) == AREAS


def test_they_get_no_noise_and_are_no_outliers():
    data = SeriesData(basins(), "cases", static="Area", train_noise=0.5, test_noise=0.5, outliers="drop")
    assert areas_of(data.measured) == AREAS
    assert (data.measured.values[:, 0] != data.table.values[:, 0]).all()


def test_they_do_not_make_numbered_series_of_different_sizes_runs_of_one_system():
    values = np.random.default_rng(0).normal(size=(3, ROWS, 2)) * np.array([1, 30, 900])[:, None, None]
    values[..., 1] = np.arange(3)[:, None]
    assert SeriesData(Dataset(Table.from_array(values, ["x", "size"]), ("x",)), static="size").distinct


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_column_that_varies_is_refused(as_dataset):
    source = basins()
    source.loc[ROWS + 5, "Area"] = 35.5
    if as_dataset:
        source = load(source, every_column=True)
    with pytest.raises(UserError, match=r"'Area' varies within the series 'b'.* 35\.0 and 35\.5\. .*data\.inputs"):
        SeriesData(source, "cases", static="Area")


@pytest.mark.parametrize(
    ("areas", "keys", "message"),
    [
        (AREAS | {"b": np.nan}, {}, "'Area' has no value for the series 'b'. Give it in at least one row"),
        (dict.fromkeys(AREAS, np.nan), {}, "'Area' has no value for the series 'a', 'b', 'c'"),
        (AREAS, {"target": ["cases", "area"]}, "'Area' is a target.*Leave it out of data.static"),
        (AREAS, {"target": "Area", "known": "rain"}, "'Area' is a target"),
        (AREAS, {"known": "area"}, "'area' is in both data.known and data.static"),
        (AREAS, {"static": "aera"}, "Unknown column 'aera'. Did you mean Area"),
        (AREAS, {"static": "id", "id": "id"}, "'a' in column 'id'"),
        ({"a": 1.0}, {}, "single series.*Leave out data.static"),
    ],
)
def test_mistakes_are_refused(areas, keys, message):
    with pytest.raises(UserError, match=message):
        SeriesData(basins(areas), **{"target": "cases", "static": "Area"} | keys)


def test_one_series_can_be_loaded_with_them_for_a_forecast():
    dataset = load(sparse(basins({"a": 2.0})), "cases", ["Area", "cases"], static="Area")
    assert dataset.inputs == ("Area", "cases")
    assert areas_of(dataset.table) == {"a": 2.0}


def test_related_series_need_them_too():
    others = {"x": 3.0, "y": 4.0}
    frame = sparse(basins(others))
    renamed = {"path": frame.rename(columns={"Area": "km2"}), "target": "cases", "inputs": ["cases", "km2"]}
    for related in (frame, renamed):
        data = SeriesData(basins(), "cases", static="Area", related=related)
        assert len(data.related) == 2 * ROWS
        assert areas_of(data.related) == others
    with pytest.raises(UserError, match="needs a column for each of cases, Area"):
        SeriesData(basins(), "cases", static="Area", related=frame[["id", "date", "cases"]])
    varying = load(frame.assign(Area=frame.rain), "cases", ["cases", "Area"])
    with pytest.raises(UserError, match=r"In data\.related: The static column 'Area' varies within the series 'x'"):
        SeriesData(basins(), "cases", static="Area", related=varying)


def test_every_fit_of_a_backtest_has_them():
    keys = {"target": "cases", "known": "rain", "static": "area", "related": sparse(basins({"x": 3.0}))}
    problem = Problem(sparse(basins()), keys, horizon=2)
    data = problem.data(problem.dataset)
    assert data.static == ("Area",)
    assert data.inputs == ("cases", "rain", "Area")
    assert areas_of(data.table) == AREAS
    assert areas_of(data.related) == {"x": 3.0}


def test_fit_and_backtest_take_the_key():
    frame = sparse(basins())
    assert "Area" in zoo.fit("linear", frame, target="cases", static="Area").schema.given
    result = zoo.backtest("linear", frame, target="cases", static="Area", horizon=1, refit=0, step=8)
    assert {*result.forecasts.id} == {*AREAS}


def test_the_command_line_takes_names_letter_for_letter():
    assert list(parse(["data.static=1e3"])) == [{"data.static": "1e3"}]


def test_predict_reads_them_again_with_the_known_future(cases):
    frame = sparse(basins())
    frame.assign(cases=frame.cases.where(frame.index % ROWS < ROWS - 2)).to_csv(cases, index=False)
    keys = ("data.target=cases", "data.known=rain", "data.static=[area]", "horizon=2", "held_out=false")
    done = zoo_command("predict", "model=linear", f"data={cases}", *keys)
    assert done.status == 0, done.err
    assert {*pd.read_csv(io.StringIO(done.out)).time} == {*frame.date[ROWS - 2 : ROWS].astype(str)}


def test_a_runs_config_gives_the_same_data_again(cases):
    sparse(basins()).to_csv(cases, index=False)
    done = zoo_command("train", "model=linear", f"data={cases}", "data.target=cases", "data.static=[area]", "out=run")
    assert done.status == 0, done.err
    config = read_yaml(Path("run/config.yaml"))
    keys = {key: value for key, value in config["data"].items() if key not in ("name", "path")}
    again = SeriesData(config["data"]["path"], **keys)
    assert again.static == ("Area",)
    assert again.inputs == ("cases", "Area")
    assert again.fingerprint() == config["fingerprint"]
