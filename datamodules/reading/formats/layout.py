"""Where the table lies among the titles, units and notes of a text file or a sheet."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError, counted
from datamodules.reading.cells import ABSENT, FLAG, MISSING, Options, fold, to_pandas
from datamodules.reading.limits import check_shape
from datamodules.reading.reshape import times_across
from datamodules.reading.time.dates import is_date

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]
"""A line's number and its cells."""

HEAD = 400
"""The layout is found from this many rows, after any comments."""

_NUMBER = re.compile(
    rf"[-+−(]?[$€£¥]? ?-?([.,]?\d[\d.,:' \xa0\u202f]*([ed][-+]?\d+)?|inf(inity)?)( ?[-)%$€£¥]|{FLAG})?"
)
_COMMENT = re.compile(r"\s*(#+|%+|//|!)\s*")
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|median|min|max)\b", re.IGNORECASE
)
_UNIT = re.compile(r"[(\[].*[)\]]|units?|[-%°].*|deg[cft]?|m|m/s|hpa|(yyyy|dd|mm)[-/.].*", re.IGNORECASE)
_FIGURE = re.compile(r"^[^(\[]*\b\d+[.,]\d\d")
_TIME = re.compile(r"\b(date|time|datetime|timestamp|year|yyyy\w*)\b", re.IGNORECASE)


def kind(cell: str) -> str:
    """What a cell holds: "value" (a number or a date), "text", or "" if it is missing."""
    text = (cell if cell.isascii() else fold(cell)).strip().lower()
    if text in MISSING or cell.strip() in ABSENT:
        return ""
    return "value" if _NUMBER.fullmatch(text) or is_date(text) else "text"


def is_comment(cells: Sequence[str], valued: Sequence[int] = (0,)) -> bool:
    """Whether a row is a comment: not `#N/A`, nor a label such as `#12` before the `valued` columns."""
    if not cells or not _COMMENT.match(cells[0]) or not kind(cells[0]) or re.fullmatch(r"#\d+", cells[0]):
        return False
    return valued[0] == 0 or len(cells) <= valued[-1] or kind(cells[valued[0]]) != "value"


def trimmed(cells: Sequence[str]) -> int:
    """The width of a row without the empty cells at its end."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i].strip()), 0)


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes:
        header: The column names as written, or None.
        start: The line of the first row of data.
        width: The cells in a typical row.
        valued: The columns that hold numbers or dates.
        skipped: The rows above `start` that are not the header.
    """

    header: Row | None
    start: int
    width: int
    valued: tuple[int, ...]
    skipped: tuple[Row, ...]

    def is_note(self, cells: Sequence[str]) -> bool:
        """Whether a row at the end is a note, a total or empty, rather than data."""
        kinds = [kind(cells[i]) if i < len(cells) else "" for i in self.valued]
        if not trimmed(cells):
            return self.width > 1 or not cells
        if any(_SUMMARY.match(cell.strip()) for cell in cells) and set(kinds) != {"value"}:
            return True
        if len(cells) == self.width == 1 and (cells[0].strip().isalnum() or _FIGURE.search(cells[0])):
            return False
        if "value" in kinds:
            return self.valued[0] == 0 and kinds[0] == "text" and (len(cells) != self.width or ":" in cells[0])
        return any(kind(cell) == "text" for cell in cells) and ("text" in kinds or trimmed(cells) < self.width)


def find_layout(rows: Sequence[Row], origin: str, options: Options) -> Layout:
    """Find the header and the first row of data among the first rows, which include the empty ones."""
    filled = [row for row in rows if trimmed(row[1])]
    if not filled:
        raise UserError(f"{origin} is empty. It needs a row for each time.")
    header = next((row for row in filled if row[0] == options.header), None)
    if options.header and header is None:
        raise UserError(f"data.header={options.header}, but that line of {origin} is empty.")
    below = [row for row in filled if row[0] > (options.header or 0)]
    kinds = {line: [kind(cell) for cell in cells] for line, cells in below}
    body = [row for row in below if "value" in kinds[row[0]] and not is_comment(row[1])]
    if not body:
        raise UserError(f"{origin} has no rows of numbers. It needs a row for each time, below the header.")
    width = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    columns = zip(*(kinds[line] for line, cells in body if len(cells) == width), strict=True)
    valued = tuple(i for i, column in enumerate(columns) if column.count("value") > column.count("text"))
    valued = valued or (kinds[body[-1][0]].index("value"),)
    plain = [row for row in below if not is_comment(row[1], valued)]
    # Some tables of years by months begin with their first and last year.
    if width > 12 and re.fullmatch(r"\d{4} \d{4}", " ".join((header or plain[0])[1]).strip()):
        plain, header = plain[header is None :] or plain, None

    def holds(line: int) -> list[str]:
        return [kinds[line][i] if i < len(kinds[line]) else "" for i in valued]

    if options.header is not None:
        return Layout(header, plain[0][0], width, valued, ())

    def names_times(cells: list[str]) -> bool:
        if not (found := times_across(cells)) or times_across(body[-1][1]):
            return False
        return found[0] in ("year", "date") or {*map(kind, cells)} != {"value"}

    def starts_data(i: int) -> bool:
        line, cells = plain[i]
        if "text" in holds(line) or "value" not in holds(line) or _numbers_the_columns(plain[i:]) or names_times(cells):
            return False
        if i + 1 == len(plain) or "value" in holds(plain[i + 1][0]):
            return True
        # A lone row of values above a row of names is part of a title.
        return len(cells) == width and holds(plain[i + 1][0]).count("text") < max(2, len(valued))

    first = next((line for i, (line, _) in enumerate(plain) if starts_data(i)), body[0][0])
    above = [row for row in plain if row[0] < first]
    # A row with its time in place is data, even if a stray word follows.
    while above and holds(above[-1][0])[0] == "value" and _continues(above, holds(above[-1][0]), valued):
        if names_times(above[-1][1]):
            break
        first = above.pop()[0]
    comments = _uncommented([row for row in filled if row[0] < first][-3:], width, options)
    header, commented = _choose_header(above, width, options), _choose_header(comments, width, options)
    if commented and (not header or (above[-1][0] + 1 < commented[0] and trimmed(header[1]) != width)):
        header = commented
    if header:  # Below the header, missing values and numbers with a stray word are data, not units.
        data = (
            line
            for line, cells in above
            if not any(kinds[line]) or "value" in holds(line) or any(map(_FIGURE.search, cells))
        )
        first = next((line for line in data if line > header[0]), first)
    skipped = tuple(row for row in filled if row[0] < first and row[0] != (header or (0,))[0])
    return Layout(header, first, width, valued, skipped)


def _continues(above: Sequence[Row], kinds: list[str], valued: Sequence[int]) -> bool:
    """Whether the last row above is data with a fault, not names of which the first is a number."""
    cells = above[-1][1]
    return "text" in kinds and (len(above) > 1 or is_date(cells[valued[0]].strip().lower()))


def _numbers_the_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is the header `0,1,2` that pandas gives to columns without names."""
    cells = rows[0][1]
    numbers = cells[1:] if cells[0] == "" else cells
    if numbers != [str(i) for i in range(len(numbers))]:
        return False
    below = [cell for _, row in rows[1:20] for cell in row[:1]]
    return cells[0] == "" or (len(cells) > 1 and below[:1] == ["0"]) or all("." in cell for cell in below or [""])


def _choose_header(above: Sequence[Row], width: int, options: Options) -> Row | None:
    """Of the last rows above the data, the one most like names rather than a title, groups or units."""
    wanted = {fold(name) for name in options.wanted}

    def merit(row: Row) -> tuple[int, ...]:
        cells = {cell.strip() for cell in row[1]}
        names = [fold(cell) for cell in cells if cell and not _UNIT.fullmatch(cell) and not _FIGURE.search(cell)]
        timed = any(_TIME.search(name) for name in names)
        fits, texts = trimmed(row[1]) <= width, sum(kind(name) == "text" for name in names)
        return fits, len(wanted.intersection(names)), min(len(names), width), timed, texts, row[0]

    rows = [row for row in above[-4:] if 2 * trimmed(row[1]) > width or merit(row)[1]]
    # Names lie in one block with any groups and units; a title stands apart.
    block = [row for i, row in enumerate(rows) if rows[-1][0] - row[0] == len(rows) - 1 - i or merit(row)[1]]
    return max(block, key=merit, default=None)


def _uncommented(rows: Sequence[Row], width: int, options: Options) -> list[Row]:
    """The comments that could be names, as NumPy writes them, without their mark."""
    found = []
    for line, cells in rows:
        named = fold(cells[0]) in map(fold, options.wanted) or cells[0][1:].startswith(" of ")
        names = [cells[0] if named else _COMMENT.sub("", cells[0], count=1), *cells[1:]]
        names = between_commas(names[1:] if len(names) > width and not names[0] else names, width)
        title = width == 1 and " " in names[0] and not named
        worded = "value" not in map(kind, names) or times_across(names)
        if is_comment(cells) and len(names) == width and worded and not title:
            found.append((line, names))
    return found


def between_commas(names: list[str], width: int) -> list[str]:
    """Names that commas part, above columns that spaces part."""
    parted = " ".join(names).strip(", ").split(",")
    return parted if len(parted) == width and any(name.endswith(",") for name in names) else names


def collect(rows: Iterable[Row], width: int, origin: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows as `width` columns of text indexed by line, and how many cells each row had."""
    tables, lines, counts = [], [], []
    stream = iter(rows)
    while chunk := list(islice(stream, 1 + 50_000 // width)):
        lines.append(np.array([line for line, _ in chunk]))
        counts.append(
            np.array([len(cells) if len(cells) <= width else max(width, trimmed(cells)) for _, cells in chunk])
        )
        columns = islice(zip_longest([""] * width, *(cells for _, cells in chunk), fillvalue=""), width)
        tables.append(pa.table({str(i): pa.array(c[1:], pa.large_string()) for i, c in enumerate(columns)}))
        check_shape(origin, len(tables) * len(lines[0]), width)
    if not tables:
        raise UserError(f"{origin} has no rows of numbers. It needs a row for each time, below the header.")
    frame = to_pandas(pa.concat_tables(tables))
    return frame.set_axis(np.concatenate(lines)), np.concatenate(counts)


def report(origin: str, unit: str, where: str, rows: Sequence[Row]) -> None:
    """Say which rows were left out, other than comments and empty ones."""
    if rows := [row for row in rows if trimmed(row[1]) and not is_comment(row[1])]:
        text = " ".join(" ".join(rows[0][1]).split())[:50]
        log.warning(
            f"{origin}: skipped {counted(len(rows), unit)} {where} the data, from {unit} {rows[0][0]}: {text!r}."
        )
