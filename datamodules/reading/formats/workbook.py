"""Excel workbooks, and the choice of one table among sheets or zipped files."""

import csv
import io
import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from datamodules.errors import UserError, listed, unknown
from datamodules.reading import limits
from datamodules.reading.cells import Cells, Options, fold
from datamodules.reading.formats.layout import HEAD, kind, trimmed
from datamodules.reading.formats.text import read_text

log = logging.getLogger(__name__)

_NOTES = re.compile(r"(?<![a-z])(meta(dat|(?![a-z]))|read.?me|notes?\b|licen[cs]e|about\b)|\.(html?|xml|pdf|md|docx)$")


def read_workbook(data: bytes, origin: str, options: Options) -> Cells:
    """The cells of the sheet that holds the data, read as the text that it would be saved as."""
    import openpyxl  # Slow to import, and seldom needed.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and other features not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        heads = {sheet.title: _as_text(sheet, origin, HEAD) for sheet in book.worksheets}
        title, options = choose_table(heads, origin, options)
        return read_text(_as_text(book[title], origin).encode(), origin, options, sheet=True)


def _as_text(sheet: Any, origin: str, most: int | None = None) -> str:
    """Rows between tabs, as wide as the widest of the first ones."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    width = max((trimmed([*map(_text, row)]) for row in sheet.iter_rows(max_row=HEAD, values_only=True)), default=0)
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    for line, row in enumerate(sheet.iter_rows(max_row=most, max_col=width or 1, values_only=True), 1):
        limits.check_shape(origin, line, width)
        writer.writerow(cells if any(cells := [*map(_text, row)]) else [])
    return text.getvalue()


def _text(cell: object) -> str:
    """A cell as one line of text. The number 1.234 becomes 1.2340, which cannot be taken for thousands."""
    text = "" if cell is None else " ".join(str(cell).splitlines())
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text


def choose_table(heads: Mapping[str, str | None], origin: str, options: Options) -> tuple[str, Options]:
    """The table asked for, or the only one that is no note and has the columns asked for; and the options left.

    `heads` gives the start of each as text, or None for a binary table.
    """
    if options.sheet is not None:
        by_name = {str(i): title for i, title in enumerate(heads, 1)} | {fold(title): title for title in heads}
        if fold(options.sheet) not in by_name:
            raise unknown("sheet", options.sheet, heads)
        return by_name[fold(options.sheet)], replace(options, sheet=None)
    wanted = {fold(name) for name in options.wanted}

    def merit(title: str) -> tuple[int, int, int]:
        rows = [re.split(r'[\t,;|"]|  |(?<=\d) (?=[-\d])', line) for line in (heads[title] or "").splitlines()[:HEAD]]
        valued = 5 if heads[title] is None else sum("value" in map(kind, cells) for cells in rows)
        named = len(wanted & {fold(cell) for cells in rows for cell in cells})
        return valued > 1 and (named > 0 or not _NOTES.search(title.lower())), min(valued, 5), named

    merits = {title: merit(title) for title in heads}
    best = [title for title in heads if merits[title] == max(merits.values())]
    if len(best) > 1 and merits[best[0]][1]:
        raise UserError(f"{origin} holds several tables. Choose data.sheet among {listed(best)}.")
    if len(heads) > 1:
        log.info(f"{origin}: reading {best[0]!r}.")
    return best[0], options
