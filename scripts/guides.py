"""Follow the guides, and draw their pictures again: python scripts/guides.py [NAME ...]

A guide's `python` and `sh` blocks run in order, up to its section on real data. A picture's title names the file that
the guide has written by then, as in ![…](flood-ahead.png "ahead.png").
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from zoo.cli import main

GUIDES = Path(__file__).resolve().parents[1] / "docs" / "guides"
STEP = re.compile(r'^```(python|sh)\n(.*?)^```|^!\[[^\n]*\]\((\S+) "([^"]+)"\)', re.MULTILINE | re.DOTALL)
WIDTH, COLOURS = 1000, 64


class Command(NamedTuple):
    status: Any
    out: str
    err: str


class Followed(NamedTuple):
    """A guide's Python variables, what its commands printed, and its pictures by the name of their file."""

    names: dict[str, Any]
    commands: list[Command]
    pictures: dict[str, Image.Image]


def follow(page: Path) -> Followed:
    """In the current folder."""
    done = Followed({"__name__": "guide"}, [], {})
    for language, code, picture, source in STEP.findall(page.read_text("utf-8").partition("\n## Real data")[0]):
        if language == "python":
            exec(code, done.names)
        elif language == "sh":
            done.commands.extend(_run(line) for line in code.splitlines())
        else:
            with Image.open(source) as image:
                done.pictures[picture] = image.convert("RGB")
    return done


def _run(line: str) -> Command:
    program, *words = shlex.split(line, comments=True)
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(err := io.StringIO()):
        try:
            status: Any = main(words)
        except SystemExit as alarm:
            status = alarm.code
    if program != "zoo" or (status and f"alarm_status={status}" not in words):
        raise RuntimeError(f"{line}\n{err.getvalue()}")
    return Command(status, out.getvalue(), err.getvalue())


def redraw(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        done = follow(page)
    for command in done.commands:
        print(command.out, command.err, sep="")
    for name, image in done.pictures.items():
        image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
        image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(page.parent / name, optimize=True)


if __name__ == "__main__":
    for guide in [GUIDES / f"{name}.md" for name in sys.argv[1:]] or sorted(GUIDES.glob("*.md")):
        redraw(guide)
