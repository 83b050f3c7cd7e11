"""JSON: the longest table in it, be that records, columns or values by time."""

import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from datamodules.errors import UserError
from datamodules.reading.cells import Cells, Options
from datamodules.reading.formats.arrays import from_frame

log = logging.getLogger(__name__)


def read_json(data: bytes, origin: str, options: Options) -> Cells:
    """The cells of a JSON file, or of one with a record on each line. Tables that are alike are many series."""
    try:
        try:
            root = json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            root = json.loads(b"[%b]" % b"\n,".join(line for line in data.splitlines() if line.strip()))
        tables = list(_tables({"value": root} if _by_time(root) else root, ()))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{origin} is damaged JSON ({error}). Save or copy it again.") from None
    if not tables:
        raise UserError(f"{origin} is JSON without a table. It needs a list of records, or a list for each column.")
    path, longest = max(tables, key=lambda table: len(table[1]))
    log.info(f"{origin}: reading the table at /{'/'.join(path)}.")
    alike = {"/".join(at): frame for at, frame in tables if len(at) == len(path) and {*frame} == {*longest}}
    if len(alike) == 1:
        return from_frame(longest, origin)
    return replace(from_frame(pd.concat(alike, names=["path"]).reset_index("path"), origin), ids=("path",))


def _tables(node: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    """Every table at or below a node, with its path."""
    if isinstance(node, list) and node:
        holds_tables = any(len(frame) > 3 for _, frame in _tables(node[0], path))
        if len(node) > 1 and not holds_tables and {*map(type, node)} in ({dict}, {list}):
            yield path, _rows(node)
        else:
            for i, child in enumerate(node):
                name = child.get("id", child.get("name", i)) if isinstance(child, dict) else i
                yield from _tables(child, (*path, str(name)))
    elif _by_time(node) and isinstance(next(iter(node.values())), dict) and not _by_time(next(iter(node.values()))):
        yield path, _timed(_rows(list(node.values())).set_axis(list(node)))
    elif isinstance(node, dict) and isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        yield path, _timed(pd.DataFrame(node["data"], node.get("index"), [*map(str, node["columns"])]))
    elif isinstance(node, dict):
        columns = {name: child for name, child in node.items() if _is_column(child)}
        if (rows := max(map(len, columns.values()), default=0)) > 1:
            fitting = {name: c for name, c in columns.items() if isinstance(c, dict) or len(c) == rows}
            yield path, _timed(pd.DataFrame({name: pd.Series(column) for name, column in fitting.items()}))
        for name in (name for name in node if name not in columns):
            yield from _tables(node[name], (*path, name))


def _by_time(node: Any) -> bool:
    """Whether an object's keys are times or row numbers."""
    return isinstance(node, dict) and len(node) > 1 and all(key[:1].isdigit() for key in node)


def _is_column(node: Any) -> bool:
    cells = node.values() if _by_time(node) else node if isinstance(node, list) else [[]]
    return {*map(type, cells)}.isdisjoint((dict, list))


def _rows(rows: list[Any]) -> pd.DataFrame:
    """Records, with nested names joined by a point, or lists of which the first may be the names."""
    if isinstance(rows[0], dict):
        frame = pd.json_normalize(rows)
    elif all(isinstance(cell, str) and not cell[:1].isdigit() for cell in rows[0]):
        frame = pd.DataFrame(rows[1:], columns=rows[0])
    else:
        frame = pd.DataFrame(rows)
    return frame.loc[:, [list not in map(type, column) for _, column in frame.items()]]


def _timed(frame: pd.DataFrame) -> pd.DataFrame:
    """With its keys as the time, unless they number the rows."""
    return frame.rename_axis("time") if len(frame) and len(str(frame.index[0])) > 3 else frame
