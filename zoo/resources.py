"""Where the configs and the pretrained models are: inside the installed package, or beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent
CONFIGS = _ROOT / "configs"
CHECKPOINTS = _ROOT / "checkpoints"


def pretrained() -> dict[str, Path]:
    """The pretrained models, by name."""
    return {path.stem: path for path in sorted(CHECKPOINTS.glob("*.ckpt"))}


def choices(group: str) -> dict[str, Path]:
    """The files of a config group, by name."""
    return {path.stem: path for path in sorted((CONFIGS / group).glob("*.yaml"))}


def header(path: Path) -> list[str]:
    """The comment that opens a config file, which describes it to the user."""
    lines = []
    for line in path.read_text(encoding="utf-8").splitlines():
        if not line.startswith("#"):
            break
        if not line.startswith("# @package"):
            lines.append(line[2:])
    return lines
