"""A command removes only what a run wrote and nothing that it reads, and an old run stays until a new one is whole."""

import os
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, contents, posix, zoo_command

import zoo
from datamodules import UserError
from zoo.workflows.folder import open_folder, publishing, settle
from zoo.workflows.record import RECORD

STORED = ROOT / "tests/format1"
TRAIN = ("train", *CASES, "data.test_size=0")


def write(files, **settings):
    """A command that writes these files."""
    with open_folder({"out": "out", "overwrite": True} | settings, "") as folder:
        for name, text in files.items():
            (folder.path / name).write_text(text)


def names(folder="out"):
    return {path.name for path in Path(folder).iterdir()} - {RECORD, "config.yaml"}


def test_only_what_is_recorded_unchanged_and_unread_is_removed(cases):
    write(dict.fromkeys(["stale.csv", "edited.csv", "read.csv", "again.csv"], "old"))
    Path("out/edited.csv").write_text("mine")
    Path("out/unfinished").mkdir()
    Path("out/unfinished/last.ckpt").write_text("mine")
    write({"again.csv": "new"}, data={"related": ["out/../out/read.csv"]})
    assert names() == {"edited.csv", "read.csv", "again.csv", "unfinished"}
    assert (Path("out/again.csv").read_text(), contents("out/unfinished")) == ("new", {"last.ckpt": b"mine"})


@pytest.mark.parametrize("whose", ["own", "edited", "read", pytest.param("linked", marks=posix)])
def test_a_file_in_the_way_stays_and_the_new_run_is_kept_too(cases, whose):
    write({"other.csv" if whose == "own" else "scores.csv": "old"})
    if whose in ("own", "edited"):
        Path("out/scores.csv").write_text("mine")
    if whose == "linked":
        Path("link.csv").symlink_to("out/scores.csv")
    before = contents("out")
    with pytest.raises(UserError, match="never replaced") as error:
        write({"scores.csv": "new"}, data={"read": "out/scores.csv", "linked": "link.csv"}.get(whose))
    (aside,) = (path for path in Path("out").iterdir() if path.is_dir())
    assert contents("out") == before and (aside / "scores.csv").read_text() == "new" and str(aside) in str(error.value)


@pytest.mark.parametrize("killed", [False, True])
def test_a_failure_at_any_move_leaves_the_old_run_or_the_new(cases, monkeypatch, killed):
    """A kill is the folder as it stands at that moment."""
    new, replace = {"a.csv": "new", "c.csv": "new", "metrics.json": "new"}, Path.replace
    for step in count():
        shutil.rmtree("out", ignore_errors=True)
        write({"a.csv": "old", "b.csv": "old", "metrics.json": "old"})
        old, calls = contents("out"), count()

        def failing(source, target, step=step, calls=calls):
            if next(calls) == step:
                shutil.copytree("out", f"killed{step}")
                raise PermissionError
            return replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            try:
                write(new)
            except PermissionError:
                out = Path(f"killed{step}" if killed else "out")
            else:
                break
        texts = {text for name, text in contents(out).items() if name in names(out)}
        assert len(texts) == 1 or not (out / "metrics.json").exists()
        settle(out)
        assert contents(out) == old or {name: contents(out)[name].decode() for name in new} == new
        write(new, out=str(out))
        assert names(out) == {*new}
    assert step > 10


def test_two_commands_do_not_share_a_folder_but_two_parts_do(cases):
    with publishing({"out": "out"}, "", "leaderboard") as folder:
        (folder.path / "board.csv").write_text("board")
        with pytest.raises(UserError, match="Another process"):
            write({})
    write({"a.csv": "a"}, overwrite=False)
    write({"b.csv": "b"})
    assert names() == {"board.csv", "b.csv"}


def test_a_record_reaches_nothing_outside_its_folder(cases):
    shutil.copyfile(cases, "copy.csv")
    write({"x.csv": Path(cases).read_text()})
    record = Path("out", RECORD)
    record.write_text(record.read_text().replace("x.csv", "../copy.csv"))
    write({})
    assert Path("copy.csv").exists()


@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "model.ckpt"])
@pytest.mark.parametrize("command", ["train", "tune"])
def test_a_file_with_a_products_name_is_not_a_run(cases, command, name):
    shutil.copyfile(STORED / "study" / name, name)
    before = contents(".")
    for overwrite in ("false", "true"):
        status, _, err = zoo_command(command, *CASES, "out=.", f"overwrite={overwrite}")
        assert status == 2 and "your own file" in err and "holds a" not in err
    assert contents(".") == before


def test_transition_and_detect_leave_the_tables_that_they_read(cases):
    pd.DataFrame({"x": np.sin(np.arange(400) / 5) + np.random.default_rng(0).normal(0, 0.1, 400)}).to_csv(cases)
    shutil.copyfile(cases, "scores.csv")
    mine = contents(".")
    words = ["data=cases.csv", "data.target=x", "drift=-x", "level=2", "method=resampled", "horizon=5", "paths=5"]
    assert zoo_command("transition", *words, "out=.").status == 0
    status, _, err = zoo_command("detect", "data=scores.csv", "out=.", "overwrite=true")
    assert status == 2 and "is read by this command" in err
    assert mine.items() < contents(".").items()


@pytest.mark.parametrize(
    "words",
    [
        "predict checkpoint=run out=cases.csv",
        "predict checkpoint=run out=absent/../cases.csv",
        "predict checkpoint=run out=run/model.ckpt",
        "sample checkpoint=model.npz out=./model.npz",
        "train model=ensemble model.members=[run,linear] out=run",
    ],
)
def test_overwrite_never_replaces_an_input(cases, words):
    shutil.copytree(STORED / "study", "run")
    os.link("run/model.ckpt", "model.npz")
    before = contents("."), contents("run")
    status, _, err = zoo_command(*words.split(), "data=cases.csv", "overwrite=true")
    assert status == 2 and "is read by this command" in err
    assert (contents("."), contents("run")) == before


def test_a_run_can_be_trained_further_in_place(cases):
    for _ in range(2):  # a folder that is named like its model is no input
        assert zoo_command(*TRAIN, "model=linear", "out=linear", "overwrite=true").status == 0
    old, words = contents("linear"), (*TRAIN, "init=linear", "out=linear", "overwrite=true")
    for mistake in ("trainer.accelerator=abacus", "data.leads=[2]"):
        assert zoo_command(*words, mistake).status == 2
        assert contents("linear") == old and not Path("linear/unfinished").exists()
    assert zoo_command(*words, "data.val_size=30").status == 0
    (start,) = Path("linear").glob("model-*.ckpt")
    assert start.read_bytes() == old["model.ckpt"] != Path("linear/model.ckpt").read_bytes()


@pytest.mark.parametrize(("run", "left"), [("study", {"study.db", "best.yaml"}), ("stopped", set())])
def test_a_folder_without_a_record_is_replaced(cases, run, left):
    shutil.copytree(STORED / run, "out")
    for name in (mine := {"test_forecast.csv", "density.png"}):
        Path("out", name).write_text("mine")
    words = (*TRAIN, "model=persistence", "out=out")
    assert "already holds a run" in zoo_command(*words).err
    assert zoo_command(*words, "overwrite=true").status == 0
    assert {name for name in names() if "tfevents" not in name} == {"model.ckpt", "metrics.json", *mine, *left}
    assert zoo.load("out").name == "persistence"


def test_a_study_stays_until_its_replacement_is_complete(cases):
    shutil.copytree(STORED / "study", "out")
    old, words = contents("out"), ("tune", *CASES, "model=seasonal", "folds=0", "trials=1", "data.test_size=0")
    assert zoo_command(*words, "trainer.accelerator=abacus", "out=out", "overwrite=true").status == 2
    assert contents("out") == old and names() == old.keys() - {"config.yaml"}
    assert zoo_command(*words, "model.search.season=[2,3]", "out=out", "overwrite=true").status == 0
    assert zoo.load("out").name == "seasonal" and len(pd.read_csv("out/trials.csv")) == 1
    assert zoo_command("train", "config=out/best.yaml", "out=out", "overwrite=true").status == 0
    assert {"study.db", "best.yaml", "trials.csv"} < names()


def test_a_leaderboard_does_not_replace_the_users_table(cases):
    shutil.copytree(STORED / "study", "out/study")
    Path("out/leaderboard.csv").write_text("team,points\n")
    status, _, err = zoo_command("compare", "runs=out")
    assert status == 2 and "your own file" in err and Path("out/leaderboard.csv").read_text() == "team,points\n"
