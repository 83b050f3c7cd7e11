"""Finding a public file: in `$ZOO_DATA_DIR`, then in the cache, then at its address."""

import hashlib
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pooch
from filelock import FileLock

from datamodules.cache import cache_dir
from datamodules.errors import UserError
from datamodules.storage import atomic

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PublicFile:
    """A file that its authors publish.

    Attributes:
        url: Its address.
        sha256: The checksum of what `content` returns.
        content: The bytes that matter, for a file whose other bytes may change.
    """

    url: str
    sha256: str
    content: Callable[[Path], bytes] = Path.read_bytes

    @classmethod
    def on_github(
        cls, tree: str, path: str, sha256: str, content: Callable[[Path], bytes] = Path.read_bytes
    ) -> "PublicFile":
        """The file at `path` in `tree`, which is OWNER/REPOSITORY/COMMIT."""
        return cls(f"https://raw.githubusercontent.com/{tree}/{path}", sha256, content)

    @property
    def name(self) -> str:
        return PurePosixPath(self.url).name

    def fetch(self) -> Path:
        """The path of a verified copy."""
        if (folder := os.environ.get("ZOO_DATA_DIR")) and (own := Path(folder, self.name)).exists():
            if not self._intact(own):
                raise UserError(
                    f"{own} is not the published file: its checksum differs. Replace it with {self.url}, "
                    "or read it as a file of your own with data=PATH."
                )
            return own
        path = cache_dir() / "downloads" / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"):
            if not (path.exists() and self._intact(path)):
                self._download(path)
        return path

    def _intact(self, path: Path) -> bool:
        try:
            return hashlib.sha256(self.content(path)).hexdigest() == self.sha256
        except (ValueError, LookupError):
            return False

    def _download(self, path: Path) -> None:
        log.info("Downloading %s", self.url)
        remedy = (
            f"Get it from {self.url} and put it in {path.parent}, or in a folder that ZOO_DATA_DIR names. "
            "data=lienard needs no download."
        )
        with atomic(path) as scratch:
            try:
                pooch.HTTPDownloader(timeout=30)(self.url, scratch, None)
            except OSError as error:
                if error.errno is not None:  # the disk's fault; network errors carry no number
                    raise
                raise UserError(f"Could not download {self.name} ({type(error).__name__}). {remedy}") from None
            if not self._intact(scratch):
                raise UserError(f"The download of {self.name} has the wrong checksum. {remedy}")
