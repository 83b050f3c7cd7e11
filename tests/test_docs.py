"""The manual's commands and examples run."""

import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import requests
from helpers import ROOT, metrics_of, wait_until, weekly, zoo_command

from zoo.resources import choices
from zoo.workflows.config import parse, resolve
from zoo.workflows.files import read_yaml

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def commands(page):
    """The page's shell lines as words, with `python train.py` spelled as `zoo train`."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ").replace("python train.py", "zoo train")
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_links_lead_somewhere_and_commands_are_valid(page, cases):
    for link in re.findall(r"\]\((?!#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists()
    for program, *words in commands(page):
        if program == "zoo" and not any(word.startswith(("resume=", "config=", "--")) for word in words):
            for settings in parse([word for word in words[1:] if word != "-m"], "-m" in words):
                assert resolve(words[0], settings)[0] in (words[0], "compare", "reproduce")
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})


def test_the_readme_commands_run_and_tensorboard_shows_the_runs(cases, public_file):
    public_file("Sanjuan_data_weekly.csv")
    weekly()[["date", "cases"]].to_csv(cases, index=False)
    lines = commands(PAGES[0])
    for program, *words in lines:
        assert program != "zoo" or zoo_command(*words).status == 0
    (run,) = Path("runs").glob("lstm-dengue-*")
    assert metrics_of(run)["test/rmse"] <= 17.0

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    (board,) = [words[1:] for words in lines if words[0] == "tensorboard"]
    local = ["--host", "127.0.0.1", "--port", str(port), "--load_fast", "false"]
    session, columns = requests.Session(), set()
    session.trust_env = False

    def loaded():
        try:
            answer = session.post(f"http://127.0.0.1:{port}/data/plugin/hparams/experiment", json={})
        except requests.ConnectionError:
            return False
        columns.update(info["name"] for info in answer.json().get("hparamInfos", []))
        return {"model.hidden_size", "model.units"} <= columns

    with subprocess.Popen([sys.executable, "-m", "tensorboard.main", *board, *local]) as server:
        try:
            wait_until(loaded, server)
        finally:
            server.kill()


def test_the_results_page_has_a_row_for_every_figure():
    page = (ROOT / "docs/results.md").read_text("utf-8")
    papers = [read_yaml(path) for path in choices("experiment").values()]
    rows = [
        (case["label"], one["label"]) for paper in papers for case in paper.get("cases", []) for one in case["figures"]
    ]
    assert len(rows) > 50 and [row for row in rows if "| {} | {} |".format(*row) not in page] == []


def test_reproduce_writes_its_table_and_repeats_no_run(cases):
    words = ("reproduce", "papers=lim", "quick=true", "out=papers")
    first = zoo_command(*words)
    assert first.status == 0 and first.out.strip() == Path("papers/results.md").read_text("utf-8").strip()
    table = pd.read_csv("papers/results.csv")
    assert len(table) and table.ours.notna().all() and table.baseline.notna().any()
    written = {path: path.stat().st_mtime_ns for path in Path("papers").glob("*/*/*")}
    assert zoo_command(*words).out == first.out
    assert {path: path.stat().st_mtime_ns for path in Path("papers").glob("*/*/*")} == written
