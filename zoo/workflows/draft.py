"""The subfolder in which a command works until its files are complete."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from datamodules.errors import UserError
from zoo.workflows import unrecorded
from zoo.workflows.files import CONFIG, read_json, write_json
from zoo.workflows.record import RECORD, read_record

NAME, STATE, LOCK = "unfinished", ".zoo-draft", ".zoo-lock"


class Draft:
    """`unfinished/`, or `unfinished-2/` and so on where that name is taken.

    Attributes:
        path: The subfolder. A fit keeps its last finished epoch here.
        new: Where the files that are to be published are written.
        old: Where the files that they replace wait, while the two change places.
        state: Its `part`, whether it is `resumable`, and during the exchange the names that are `coming`.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.out, self.new, self.old = path, path.parent, path / "new", path / "old"
        self.state, self._lock = read_json(path / STATE), FileLock(path / LOCK, timeout=0)
        if not self.state and path.name == NAME and "run" not in read_record(self.out):
            self.state = {"part": "run", "resumable": True} if unrecorded.is_stopped(self.out) else {}

    @classmethod
    def create(cls, out: Path, part: str, resumable: bool) -> "Draft":
        """A draft that comes after all others in `out`."""
        for number in count(max((_number(one.path) for one in drafts(out)), default=0) + 1):
            path = out / (NAME if number == 1 else f"{NAME}-{number}")
            with suppress(FileExistsError):
                path.mkdir()
                break
        (path / STATE).write_text(json.dumps({"part": part, "resumable": resumable}), encoding="utf-8")
        return cls(path)

    @property
    def config(self) -> Path:
        """A stopped run of release 0.1 has its config in `out`."""
        return (self.new if (self.new / CONFIG).exists() else self.out) / CONFIG

    def lock(self) -> None:
        """Take the draft for this process, and undo an exchange that a kill cut short."""
        try:
            with suppress(NotImplementedError):  # a file system without locks
                self._lock.acquire()
        except Timeout:
            raise UserError(
                f"Another process is writing in {self.out}. Give another out; jobs= and cluster= work in parallel."
            ) from None
        self._undo()

    def unlock(self) -> None:
        self._lock.release(force=True)

    def begin(self) -> None:
        """Make ready to write. A stopped run of release 0.1 becomes a draft like any other."""
        self.new.mkdir(exist_ok=True)
        write_json(self.path / STATE, self.state)

    def exchange(self, leaving: Sequence[str], coming: Sequence[str]) -> None:
        """Swap files of `out` for those of `new`, all or none. Moving the record, which comes last, decides."""
        self.old.mkdir(exist_ok=True)
        self.state["coming"] = coming
        write_json(self.path / STATE, self.state)
        try:
            for name in leaving:
                (self.out / name).replace(self.old / name)
            for name in (*coming, RECORD):
                (self.new / name).replace(self.out / name)
        finally:
            self._undo()

    def _undo(self) -> None:
        if "coming" not in self.state:
            return
        if (self.new / RECORD).exists():
            for path in list(self.out.iterdir()):
                if path.name in self.state["coming"] and not (self.new / path.name).exists():
                    path.replace(self.new / path.name)
            for path in list(self.old.glob("*")):
                if not (self.out / path.name).exists():
                    path.replace(self.out / path.name)
        else:
            self.state["resumable"] = False
        del self.state["coming"]
        write_json(self.path / STATE, self.state)

    def remove(self, spare: Callable[[Path], bool]) -> None:
        """Remove what the command wrote, but for the files to `spare`. What the user put beside it stays."""
        self.unlock()
        written = [path for name in ("last.ckpt", ".partial-*") for path in self.path.rglob(name)]
        for path in (*self.new.rglob("*"), *self.old.glob("*"), *written, self.path / LOCK, self.path / STATE):
            if not path.is_dir() and not spare(path):
                with suppress(OSError):
                    path.unlink()
        for path in (*sorted(self.path.rglob("*"), reverse=True), self.path):
            with suppress(OSError):
                path.rmdir()


def drafts(out: Path) -> list[Draft]:
    """The folder's drafts, oldest first."""
    paths = [path for path in out.glob(f"{NAME}*") if _number(path) and path.is_dir() and not path.is_symlink()]
    return [draft for draft in map(Draft, sorted(paths, key=_number)) if draft.state]


def stopped(out: Path, part: str = "run") -> Draft | None:
    """The latest draft that can be continued."""
    found = [one for one in drafts(out) if one.state.get("part") == part and one.state.get("resumable")]
    found = [one for one in found if any(one.new.glob("[!.]*")) or any(one.path.rglob("last.ckpt"))]
    return found[-1] if found else None


def in_draft(path: Path) -> bool:
    return any((parent / STATE).exists() for parent in path.parents)


def _number(path: Path) -> int:
    match = re.fullmatch(rf"{NAME}(?:-(\d+))?", path.name)
    return int(match[1] or 1) if match else 0
