"""Opening whatever `save` wrote."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from zoo.storage import records

DETECTOR, RECORD = "detector.zip", "detector.json"


def load(checkpoint: str | Path) -> Any:
    """Open a model or a detector: its file, its run folder, or a pretrained model's name. No code in it is run."""
    path = Path(checkpoint).expanduser()
    if (path / DETECTOR).is_file() and not (path / "model.ckpt").is_file():
        path = path / DETECTOR
    if not _holds_detector(path):
        return records.load(checkpoint)
    from zoo.anomalies.series import Detector  # Slow to import, and a model has no need of it.

    return Detector.load(path)


def _holds_detector(path: Path) -> bool:
    try:
        with ZipFile(path) as archive:
            return RECORD in archive.namelist()
    except (OSError, BadZipFile):
        return path.name == DETECTOR
