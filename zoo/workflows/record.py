"""Which files a run wrote, and which a command reads.

A folder's record gives the name and the SHA-256 of each file that was written there, by the part that it belongs to:
`run`, `study`, `leaderboard` or `results`. A file that is not in it, or has changed since, is the user's.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from zoo.resources import choices, pretrained
from zoo.workflows import unrecorded
from zoo.workflows.files import read_json

RECORD = ".zoo-files.json"
Files = dict[str, str]


def read_record(folder: Path) -> dict[str, Files]:
    return {part: files for part, files in read_json(folder / RECORD).items() if isinstance(files, dict)}


def recorded(folder: Path, part: str) -> Files:
    """What `part` wrote in `folder`. Where there is no record of it, its files are recognised."""
    files = read_record(folder).get(part)
    return {path.name: digest(path) for path in unrecorded.files(folder, part)} if files is None else files


def intact(folder: Path, files: Files) -> Files:
    """Those of the `files` that are still as they were written."""
    present = [path for path in sorted(folder.glob("*")) if path.name in files and path.is_file()]
    return {one.name: files[one.name] for one in present if not one.is_symlink() and digest(one) == files[one.name]}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_read(path: Path, settings: Any) -> bool:
    """Whether any of the settings, however deep, names this file: by any path or link, or as a model."""
    return path.exists() and any(path.samefile(one) for one in _named(settings))


def _named(setting: Any, key: str = "") -> Iterator[Path]:
    if isinstance(setting, Mapping):
        for name in setting.keys() - {"out"}:
            yield from _named(setting[name], name)
    elif isinstance(setting, list | tuple):
        for item in setting:
            yield from _named(item, key)
    elif isinstance(setting, str | Path):
        paths = [Path(os.path.expanduser(setting))]  # noqa: PTH111  Unlike Path's, it takes any text
        if key in ("init", "checkpoint") or (key in ("members", "model") and setting not in choices("model")):
            paths += [paths[0] / "model.ckpt", pretrained().get(str(setting), paths[0])]
        yield from filter(os.path.isfile, paths)
