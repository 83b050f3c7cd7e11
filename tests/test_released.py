"""The Python examples of every released manual still run. The files in released/ are never edited.

The blocks of a page share their variables and a folder that holds cases.csv, as they did in their release. A block
that several releases have runs once, in the newest of them.
"""

import contextlib
import functools
import shutil
import traceback
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers import ROOT, weekly, zoo_command
from manuals import RELEASES, blocks, released_pages

COMMANDS = {
    "guide-chaos": (
        "simulate data=lorenz data.length=8000 out=lorenz.csv",
        "simulate data=lorenz data.length=1000 data.seed=1 out=bench.csv",
    )
}
"""The commands of a page that write the files which its examples read."""
MISSED_SPIKE = "a2d7f33/anomalies-1"


class Example(NamedTuple):
    """A block's page, and the page's blocks up to and including it."""

    page: str
    sources: tuple[str, ...]


class Workspace(NamedTuple):
    """The variables and the files that blocks have left."""

    names: dict
    folder: Path


def distinct_examples():
    """Each block that no newer release has, by its release, page and number."""
    examples = {}
    newer = set()
    for release in RELEASES:
        pages = released_pages(release)
        for page, sources in pages.items():
            for number, source in enumerate(sources, 1):
                if source not in newer:
                    examples[f"{release}/{page}-{number}"] = Example(page, tuple(sources[:number]))
        newer.update(*pages.values())
    return examples


EXAMPLES = distinct_examples()


def is_in_current_guide(example):
    """Whether the current manual has a guide of this name with the same blocks."""
    if not example.page.startswith("guide-"):
        return False
    guide = ROOT / "docs/guides" / f"{example.page.removeprefix('guide-')}.md"
    return guide.exists() and any(blocks(guide, "python") == released_pages(one).get(example.page) for one in RELEASES)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A function that runs an example on a copy of what the blocks before it left. Those run only once."""

    @functools.cache
    def run(example):
        folder = tmp_path_factory.mktemp("example")
        if not example.sources:
            with contextlib.chdir(folder):
                weekly().to_csv("cases.csv", index=False)
                for command in COMMANDS.get(example.page, ()):
                    assert zoo_command(*command.split()).status == 0
            return Workspace({"__name__": "example"}, folder)
        before = run(Example(example.page, example.sources[:-1]))
        shutil.copytree(before.folder, folder, dirs_exist_ok=True)
        names = dict(before.names)
        with contextlib.chdir(folder):
            exec(example.sources[-1], names)
        return Workspace(names, folder)

    return run


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != MISSED_SPIKE])
def test_a_released_example_runs(name, run):
    if is_in_current_guide(EXAMPLES[name]):
        pytest.skip("the guide is unchanged, and test_docs.py follows it")
    run(EXAMPLES[name])


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="a second spike 200 rows after an equal one is missed")
def test_the_released_example_of_two_spikes_runs(run):
    """Only its last line, which asserts that both spikes are found, is expected to fail."""
    example = EXAMPLES[MISSED_SPIKE]
    try:
        run(example)
    except AssertionError as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        if place.filename != "<string>" or place.lineno != len(example.sources[-1].splitlines()):
            pytest.fail(f"The example fails before its last line, at {place.filename}:{place.lineno}.")
        raise
