"""The error that a user's mistake raises, and helpers to word messages."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class UserError(ValueError):
    """A mistake in the data or the settings. The message gives the cause and the remedy."""


class UnknownName(UserError):
    """A name that is not among the valid ones."""

    name: str


def unknown(kind: str, name: object, valid: Iterable[str]) -> UnknownName:
    """The error for a wrong name, with the nearest valid ones.

    >>> str(unknown("model", "lsmt", ["esn", "lstm"]))
    "Unknown model 'lsmt'. Did you mean lstm? Valid: esn, lstm."
    """
    names = list(valid)
    folded = {option.casefold(): option for option in names}
    near = [folded[match] for match in get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.6)]
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    error = UnknownName(f"Unknown {kind} {str(name)!r}.{hint} Valid: {listed(names, 40)}.")
    error.name = str(name)
    return error


def listed(items: Sequence[object], most: int = 12) -> str:
    """The first few items, for a message."""
    return ", ".join(map(str, items[:most])) + (", …" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    """A count and its noun."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def shown(time: object) -> str:
    """A time, for a message."""
    return str(time).removesuffix(" 00:00:00")


def check_choice(key: str, value: object, valid: Iterable[str]) -> None:
    """Refuse a setting that is not one of the valid words."""
    options = list(valid)
    if value not in options:
        raise unknown(key, value, options)


def check_number(
    key: str,
    value: object,
    low: float = float("-inf"),
    high: float = float("inf"),
    *,
    whole: bool = False,
    above: bool = False,
) -> None:
    """Refuse a setting that is not a finite number from `low` (or `above` it) to `high`."""
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and (isinstance(value, int) or not whole)
        and abs(value) < float("inf")
        and (low < value if above else low <= value)
        and value <= high
    ):
        return
    limits = [f"{'above' if above else 'at least'} {low:,}"] if low > float("-inf") else []
    limits += [f"at most {high:,}"] if high < float("inf") else []
    wanted = ", ".join(["a whole number" if whole else "a number", *limits])
    raise UserError(f"{key}={value} is not possible: it must be {wanted}.")


@contextmanager
def silenced(package: str = "datamodules") -> Iterator[None]:
    """Keep a package's notes and warnings back, where they are about nothing that the user gave."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
