"""Delimited text: CSV, TSV and columns between spaces."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from itertools import islice, pairwise, takewhile

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from datamodules.errors import UserError, counted
from datamodules.reading.cells import Cells, Options, distinct, to_pandas
from datamodules.reading.formats import layout as rules
from datamodules.reading.formats.layout import HEAD, Layout, Row, is_comment, kind, report, trimmed
from datamodules.reading.limits import check_shape
from datamodules.reading.time.dates import is_date

log = logging.getLogger(__name__)

_ONE_COLUMN = "\x1f"
_HEAD_BYTES = 1 << 20


def read_text(data: bytes, origin: str, options: Options, sheet: bool = False) -> Cells:
    """The cells of UTF-8 text. That of a `sheet` is parted by tabs."""
    head, unit = _head(data), "row" if sheet else "line"
    delimiter = "\t" if sheet else _delimiter(head, options)
    lines = data.count(b"\n") + 1
    check_shape(origin, lines, max((line.count(delimiter) + 1 for line in head[-2:] if delimiter != " "), default=1))
    rows = [row for row in islice(_rows(data, delimiter, origin), len(head)) if not _is_hint(row)]
    layout = rules.find_layout(rows, origin, options)
    names = _names(layout, delimiter, head)
    check_shape(origin, lines, len(names))
    report(origin, unit, "above", layout.skipped)
    start = sum(len(line) for line in islice(io.BytesIO(data), layout.start - 1))
    end, notes = _end_of_data(data, start, delimiter, layout)
    report(origin, unit, "below", notes)
    frame = _read_regular(data, start, end, delimiter, layout, len(names))
    if frame is None:
        frame = _read_ragged(data[start:end], delimiter, layout, len(names), origin, unit)
    used = [i for i, name in enumerate(names) if not sheet or name.strip() or (frame.iloc[:, i] != "").any()]
    columns, unnamed = distinct(names[i] for i in used)
    frame = frame.iloc[:, used] if sheet else frame
    return Cells(frame.set_axis(columns, axis=1), origin, unit, unnamed, None if sheet else delimiter)


def _head(data: bytes) -> list[str]:
    """The first lines: any comments, and then enough to tell the layout."""
    lines: list[str] = []
    count = size = 0
    for line in io.BytesIO(data):
        lines.append(line.decode().rstrip("\n"))
        if re.search(rb"\d", line) and not is_comment(lines[-1:]):
            count, size = count + 1, size + len(line)
        if count >= HEAD or (size > _HEAD_BYTES and count > 10) or len(lines) > 100 * HEAD:
            break
    return lines


def _is_hint(row: Row) -> bool:
    """Whether this is Excel's line `sep=;`, or the fence around text copied from Markdown."""
    return bool(row[1]) and (row[1][0].startswith("```") or (row[0] == 1 and row[1][0].lower().startswith("sep=")))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([_spaced(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _spaced(line: str, delimiter: str) -> str:
    """A line ready to split: in fixed columns, a minus sign may touch the number before it."""
    if delimiter != " ":
        return line if line.strip(" \n") else ""
    if "-" in line:
        line = re.sub(r"(\.\d+)-(?=\d*\.\d)", r"\1 -", line)
    return line.replace("\t", " ").strip(" \n")


def _delimiter(head: list[str], options: Options) -> str:
    """The first delimiter that frees values on a fair share of the lines, without cutting through them."""
    if head and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t]*', head[0], re.IGNORECASE)):
        return hint[1]
    lines = [line for line in head if line.strip() and not is_comment([line])]
    body = [line for line in lines if re.search(r"\d", line)][-60:]
    freed = {}
    for delimiter in "\t;|, " + _ONE_COLUMN:
        rows = (_split(line, delimiter) for line in body)
        cut = (row for row in rows if len(row) > 1 or delimiter == _ONE_COLUMN)
        freed[delimiter] = [row for row in cut if any(kind(cell) == "value" for cell in row)]
    most = max(map(len, freed.values()))
    for delimiter, valued in freed.items():
        if 2 * len(valued) > most and not _cuts_values(delimiter, valued, lines, options):
            return delimiter
    return _ONE_COLUMN


def _cuts_values(delimiter: str, rows: list[list[str]], lines: list[str], options: Options) -> bool:
    """Whether the commas or spaces that gave `rows` lie within values: `12,5`, `1 234`, `12,5 13,1`, a date."""
    if delimiter not in ", ":
        return False
    titles = takewhile(lambda cells: "value" not in map(kind, cells), (_split(line, delimiter) for line in lines))
    names = [0, *map(len, titles)][-1]
    whole = [delimiter.join(row) for row in rows[-5:]]
    if all(is_date(line.lower()) for line in whole):
        return not all(is_date(row[0].lower()) for row in rows[-5:])  # Not 00:30:00,900.
    if all(re.fullmatch(r"-?[\d.]+,\d+|-?\d{1,3}([, ]\d{3})+([.,]\d+)?", line) for line in whole):
        return names == 1 or options.decimal == ","
    joined = sum(any(map(_two_values, row)) for row in rows)
    return delimiter == "," and names != len(rows[-1]) and 2 * joined > len(rows)


def _two_values(cell: str) -> bool:
    """Whether a cell is a value, a space, and the start of a number."""
    first, _, last = cell.strip().rpartition(" ")
    return kind(first) == "value" and bool(re.fullmatch(r"-?[\d.\xa0]+", last))


def _rows(data: bytes, delimiter: str, origin: str, first: int = 1) -> Iterator[Row]:
    """Every row with the line on which it starts. A quoted cell may span lines."""
    lines = (_spaced(line.decode(), delimiter) or "\n" for line in io.BytesIO(data))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if first + reader.line_num > line + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        raise UserError(f'{origin}, line {line}: a quote (") is never closed. Close or remove it.') from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    inner = [line.split(delimiter) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(row) >= len(cells) and any(kind(cell) == "value" for cell in row) for row in inner)


def _names(layout: Layout, delimiter: str, head: list[str]) -> list[str]:
    """A name for each column, blank where there is none."""
    if layout.header is None:
        return [""] * layout.width
    line, names = layout.header
    if names == ["", "0"]:  # What pandas writes above a Series without a name.
        return ["", ""]
    names = rules.between_commas(names, layout.width)
    if delimiter == " " and len(names) > layout.width:
        wide = re.split(r"\s{2,}|\t", head[line - 1].strip("#% \t"))
        return wide if len(wide) == layout.width else names
    if delimiter in " \t" and len(names) == layout.width - 1 and layout.valued[-1] == len(names):
        return ["", *names]  # R gives its row labels no name.
    return names if trimmed(names) > layout.width else names[: layout.width]


def _end_of_data(data: bytes, start: int, delimiter: str, layout: Layout) -> tuple[int, list[Row]]:
    """Where the last row of data ends, and the notes that follow."""
    end, line = len(data), data.count(b"\n") + 1
    notes: list[Row] = []
    while (begin := data.rfind(b"\n", start, end) + 1) > start:
        text = data[begin:end].decode()
        cells = _split(text, delimiter)
        closes_cell = text.count('"') % 2 and data.count(b'"', start, begin) % 2
        prose = delimiter == " " and len(cells) != layout.width and cells and kind(cells[0]) == "text"
        prose = prose or (delimiter == " " and _is_prose(cells, delimiter, layout))
        if closes_cell or not (prose or is_comment(cells, layout.valued) or layout.is_note(cells)):
            break
        notes.append((line, cells))
        end, line = begin - 1, line - 1
    return end, notes[::-1]


def _is_prose(cells: list[str], delimiter: str, layout: Layout) -> bool:
    """Whether a line of another width than the table's is a title or a note, rather than a faulty row."""
    if layout.width < 3 or len(cells) in (0, layout.width):
        return False
    kinds = [kind(cell) for cell in cells]
    if delimiter != " ":
        return kinds == ["text"] and layout.valued[0] == 0
    return len(cells) == 1 or kinds.count("text") - kinds.count("value") > max(0, layout.width - len(layout.valued))


def _read_regular(data: bytes, start: int, end: int, delimiter: str, layout: Layout, width: int) -> pd.DataFrame | None:
    """The fast way, for one full row on each line; otherwise None."""
    if not delimiter.isascii() or width != layout.width:
        return None
    header = layout.header and next(islice(io.BytesIO(data), layout.header[0] - 1, None))
    if header and data.find(b"\n" + header, start, end) >= 0:
        return None
    if delimiter == " ":
        data = _single_spaces(data[start:end])
        start, end = 0, len(data)
    if re.compile(rb"\n[\n#%!/ ]").search(data, start, end) or data.find(b' "', start, end) >= 0:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != data.count(b"\n", start, end) + 1:
        return None
    return to_pandas(table).set_axis(pd.RangeIndex(layout.start, layout.start + len(table)))


def _single_spaces(text: bytes) -> bytes:
    """With one space between cells, and none around a line."""
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _aligned(line: str, full: str) -> list[str] | None:
    """A line's cells, cut where those of a `full` line end, if the two are set in the same fixed columns."""
    ends = [match.end() for match in re.finditer(r"\S+", full)]
    cells = [line[start:end] for start, end in pairwise([0, *ends])]
    flush = all(re.fullmatch(r" *\S*", cell) for cell in cells) and not line[ends[-1] :].strip()
    whole = not any(re.match(r"[-\d.][\d.]", line[end - 1 :]) for end in ends)
    return [cell.strip() for cell in cells] if "  " in full and "\t" not in line + full and flush and whole else None


def _read_ragged(body: bytes, delimiter: str, layout: Layout, width: int, origin: str, unit: str) -> pd.DataFrame:
    """Read row by row, past empty lines, comments, notes and repeats of the header."""
    header, notes = layout.header and layout.header[1], []
    lines = body.split(b"\n") if delimiter == " " else []
    full = next((text for line in lines[:HEAD] if len((text := line.decode()).split()) == width), "")

    def rows() -> Iterator[Row]:
        for line, cells in _rows(body, delimiter, origin, layout.start):
            if not cells or cells == header or is_comment(cells, layout.valued):
                continue
            if len(cells) != width and _is_prose(cells, delimiter, layout):
                notes.append((line, cells))
            elif full and len(cells) < width:
                yield line, _aligned(lines[line - layout.start].decode().rstrip(), full) or cells
            elif full and re.fullmatch(r"\D+", "".join(cells[width:])) and kind(cells[width - 1]) != "text":
                yield line, cells[:width]  # Without a remark such as "Provisional".
            else:
                yield line, cells

    frame, counts = rules.collect(rows(), width, origin)
    report(origin, unit, "within", notes)
    short = counts < min(width, layout.width)
    if (wrong := (counts != width) if delimiter == " " else (counts > width)).any():
        line, count = frame.index[wrong][0], counts[wrong][0]
        remedy = (
            "Write NA for a missing value" if count < width else "Put quotes around a cell that holds the delimiter"
        )
        raise UserError(
            f"{origin}, line {line}: {counted(count, 'cell')}, but the table has {counted(width, 'column')}. "
            f"{remedy}. If the table starts further down, give the line of its column names as data.header."
        )
    if short.any():
        log.warning(
            f"{origin}: too few cells on {counted(short.sum(), 'line')}, from line {frame.index[short][0]}; "
            "the last columns count as missing there."
        )
    if width == 1 and (skipped := frame.index[-1] - frame.index[0] + 1 - len(frame)):
        log.warning(f"{origin}: skipped {counted(skipped, unit)} without a value. Write NA for a missing one.")
    return frame
