"""A source's cells before they are interpreted, and the keys that say how to interpret them."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError, listed, unknown

_MISSING = (
    "|na|n/a|n.a.|n.a|nan|-nan|nat|<na>|null|(null)|none|nil|\\n|missing|no data|nd|n.d.|n/d"
    "|-|--|---|–|—|?|.|..|...|…|:|#n/a|#na|#nv|#div/0!|#value!|#ref!|#num!|#null!|#name?"
)
MISSING = frozenset(_MISSING.split("|")) | {"*" * length for length in range(1, 10)}
ABSENT = ("M", "MM", "X")
"""What agencies write for a missing value. These count only among numbers, and in capitals."""
FLAG = r"[*#]| [bepu]{1,3}"
"""What follows a number that is estimated, provisional or the like."""
TEXT = "string[pyarrow_numpy]" if pd.__version__.startswith("2.2") else pd.StringDtype("pyarrow", np.nan)
"""Text held by Arrow, with NaN for missing: the `str` of pandas 3."""


@dataclass(frozen=True)
class Options:
    """The keys of `read` that bear on single cells and on where they lie. `wanted` are the columns named."""

    wanted: tuple[str, ...] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: tuple[str, ...] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    calendar: str | None = None


@dataclass(frozen=True, eq=False)
class Cells:
    """A table as its source holds it.

    Attributes:
        frame: Text or typed columns under distinct names. The index numbers the rows as the user sees them.
        origin: What messages call the source.
        unit: What messages call a row.
        unnamed: The columns whose names are made up.
        delimiter: A text file's delimiter, which hints at its decimal mark.
        is_array: Whether these are an array's numbers, of which none is time unless so named.
        time: The column of times, where the source says which it is.
        ids: Likewise the columns that tell series apart.
        values: Likewise the columns that hold values.
    """

    frame: pd.DataFrame
    origin: str
    unit: str = "row"
    unnamed: frozenset[str] = frozenset()
    delimiter: str | None = None
    is_array: bool = False
    time: str | None = None
    ids: tuple[str, ...] = ()
    values: tuple[str, ...] = ()

    def find(self, name: str) -> str | None:
        """The column of this name. Case and spaces matter only where they tell two apart."""
        if name in self.frame.columns:
            return name
        alike = [column for column in self.frame.columns if fold(column) == fold(name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> str:
        """As `find`, but a wrong name is an error."""
        if (found := self.find(name)) is not None:
            return found
        if twins := [c for c in self.frame.columns if fold(c.rpartition("#")[0]) == fold(name) and "#" in c]:
            raise UserError(f"{self.origin} has several columns {name!r}. Choose among {listed(twins)}.")
        raise unknown("column", name, self.frame.columns)

    def fault(self, column: pd.Series, bad: np.ndarray | pd.Series, problem: str, remedy: str) -> UserError:
        """The error for the first of the cells of `column` where `bad` holds."""
        rows = np.flatnonzero(bad)
        value = column.iloc[rows[0]]
        shown = "an empty cell" if pd.isna(value) or value == "" else repr(str(value)[:60])
        more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
        place = f"{self.origin}, {self.unit} {column.index[rows[0]]}"
        return UserError(f"{place}: {shown} in column {column.name!r} {problem}{more}. {remedy}")


def tidy(text: object) -> str:
    """A name without stray spaces, with composed accents, and without the mark that guards a formula."""
    spaced = " ".join(unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").split())
    return spaced[1:] if spaced.startswith(("'=", "'+", "'-", "'@")) else spaced


def fold(name: object) -> str:
    """What two spellings of one name share."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def words(name: str) -> str:
    """A name in lower-case words, without its unit in brackets or the number of a twin."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*|#\d+$", "", fold(name))))


def distinct(names: Iterable[object]) -> tuple[list[str], frozenset[str]]:
    """Distinct column names, and those made up: a blank takes its position, and twins become a#1, a#2."""
    given = [tidy(name) for name in names]
    filled = pd.Series([name or str(i) for i, name in enumerate(given)], dtype=object)
    if (twin := filled.duplicated(keep=False)).any():
        filled = filled.mask(twin, filled + "#" + (filled.groupby(filled).cumcount() + 1).astype(str))
    return list(filled), frozenset(new for new, old in zip(filled, given, strict=True) if not old)


def to_pandas(table: pa.Table) -> pd.DataFrame:
    """An Arrow table as a frame, with its text left in place."""
    fields = [field.with_type(pa.large_string()) if field.type == pa.string_view() else field for field in table.schema]
    text = dict.fromkeys([pa.string(), pa.large_string()], pd.api.types.pandas_dtype(TEXT))
    return table.cast(pa.schema(fields, table.schema.metadata)).to_pandas(date_as_object=False, types_mapper=text.get)


def as_text(column: pd.Series) -> pd.Series:
    """Cells as trimmed lower-case text, with every spelling of "missing" as NaN."""
    text = column.astype(TEXT).str.strip().str.lower()
    return text.mask(text.isin(MISSING))


def sample(column: pd.Series, size: int = 300) -> list[str]:
    """Some cells that are not missing, from all over a column, as text."""
    cells = column.array.take(np.arange(0, len(column), len(column) // size + 1))
    some = [text for cell in cells.tolist() if (text := str(cell).strip().lower()) not in MISSING]
    return some if some or len(column) < size else as_text(column).dropna().iloc[:size].tolist()


def mostly(column: pd.Series, pattern: str | re.Pattern[str]) -> bool:
    """Whether a column is text, most of which has this form."""
    some = sample(column, 30) if column.dtype.kind == "O" else []
    return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in some) > len(some)


def varies(column: pd.Series) -> bool:
    """Whether the cells that are not missing differ."""
    return len({*sample(column, 30)}) > 1 or (as_text(column) if column.dtype.kind == "O" else column).nunique() > 1


def setting(key: str, values: Sequence[object]) -> str:
    """A key with one value or a list, as it is typed on the command line."""
    items = [str(value) if re.fullmatch(r"[\w.+/ -]*", str(value)) else f'"{value}"' for value in values]
    text = str(values[0]) if len(values) == 1 else f"[{','.join(items)}]"
    return f"data.{key}={text if re.fullmatch(r'[][,0-9A-Za-z_./+-]+', text) else shlex.quote(text)}"
