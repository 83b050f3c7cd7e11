"""Excel workbooks."""

import io
import logging
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from datamodules.errors import UserError, unknown
from datamodules.reading.cells import Cells, Options, distinct, fold, listed
from datamodules.reading.layout import HEAD, Row, collect, find_layout, is_comment, kind, report, trimmed

log = logging.getLogger(__name__)


def read_workbook(data: bytes, origin: str, options: Options) -> Cells:
    """The cells of the sheet that holds the data, as text."""
    import openpyxl  # Slow to import, and seldom needed.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and other features not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        heads = {title: list(islice(_rows(sheet), HEAD)) for title, sheet in sheets.items()}
        title = _choose_sheet(heads, origin, options)
        width = max((trimmed(cells) for _, cells in heads[title]), default=0)
        head = [(line, (cells + [""] * width)[:width]) for line, cells in heads[title]]
        layout = find_layout(head, origin, options)
        rows = (
            (line, cells)
            for line, cells in _rows(sheets[title])
            if line >= layout.start and (width > 1 or trimmed(cells)) and not is_comment(cells, layout.valued)
        )
        frame, _ = collect(rows, width, origin)
    frame = frame.loc[: frame.index[(frame != "").any(axis=1)][-1]]
    end = len(frame)
    while end > 1 and layout.is_note(list(frame.iloc[end - 1])):
        end -= 1
    report(origin, "row", "above", layout.skipped)
    report(origin, "row", "below", [(line, list(cells)) for line, cells in frame.iloc[end:].iterrows()])
    names = layout.header[1] if layout.header else [""] * width
    used = [i for i, name in enumerate(names) if name.strip() or (frame.iloc[:end, i] != "").any()]
    columns, unnamed = distinct(names[i] for i in used)
    return Cells(frame.iloc[:end, used].set_axis(columns, axis=1), origin, "row", unnamed)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, [_text(cell) for cell in cells]


def _text(cell: object) -> str:
    """A cell as text. The number 1.234 becomes 1.2340, which cannot be taken for thousands."""
    text = "" if cell is None else str(cell)
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text


def _choose_sheet(heads: dict[str, list[Row]], origin: str, options: Options) -> str:
    """The sheet asked for, or the only one with rows of values and the columns asked for."""
    titles = list(heads)
    if options.sheet is not None:
        by_name = {str(i): title for i, title in enumerate(titles, 1)} | {fold(title): title for title in titles}
        if fold(options.sheet) not in by_name:
            raise unknown("sheet", options.sheet, titles)
        return by_name[fold(options.sheet)]
    wanted = {fold(name) for name in options.wanted}

    def merit(title: str) -> tuple[int, int]:
        rows = [cells for _, cells in heads[title]]
        valued = sum(any(kind(cell) == "value" for cell in cells) for cells in rows)
        return min(valued, 5), len(wanted & {fold(cell) for cells in rows for cell in cells})

    merits = {title: merit(title) for title in titles}
    best = [title for title in titles if merits[title] == max(merits.values())]
    if len(best) > 1 and merits[best[0]][0]:
        raise UserError(f"{origin} has data on several sheets. Choose data.sheet among {listed(best)}.")
    if len(titles) > 1:
        log.info(f"{origin}: reading the sheet {best[0]!r}.")
    return best[0]
