"""From a path to unpacked bytes, and from text to UTF-8 with one kind of line ending."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from datamodules.reading import limits
from datamodules.reading.cells import Options, fold

log = logging.getLogger(__name__)

PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_CODE_PAGES_OF_ASIA = ("gb18030", "cp932", "cp949", "cp950", "cp874")
_HEAD = 1 << 16
# What surrogateescape makes of a byte that is not UTF-8, to its letter in Windows-1252.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_bytes(path: Path) -> bytes:
    try:
        limits.check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drain(file, path.name)
    except FileNotFoundError:
        near = get_close_matches(path.name, [other.name for other in path.parent.glob("*")], n=1)
        hint = f"Did you mean {path.with_name(near[0])}?" if near else "Check the path."
        raise UserError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give the path of a file you may read.") from None


def unpacked(data: bytes, origin: str) -> bytes:
    """What gzip, bzip2 or xz has packed."""
    opener = next(opener for mark, opener in PACKED.items() if data.startswith(mark))
    with opener(io.BytesIO(data)) as stream:
        return _drain(stream, origin)


def _drain(stream: Any, origin: str) -> bytes:
    """Read a stream of unknown size, up to the limit."""
    buffer = io.BytesIO()
    while chunk := stream.read(1 << 24):
        buffer.write(chunk)
        limits.check_bytes(origin, buffer.tell(), at_least=True)
    return buffer.getvalue()


def to_utf8(data: bytes, origin: str, options: Options) -> bytes:
    """The text without a byte-order mark or NULs, its lines ending in a line feed."""
    if encoding := options.encoding or _marked(data):
        data = _decode(data, encoding, origin).encode()
    elif len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:_HEAD])) > 0.03 * min(len(data), _HEAD) + 2:
        raise UserError(f"{origin} is not text, nor an xlsx, Parquet, NetCDF, NumPy or MATLAB file. Save it as CSV.")
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _from_code_page(data.removeprefix(codecs.BOM_UTF8), origin, options).encode()
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _marked(data: bytes) -> str | None:
    """The wide encoding that a mark shows, or the NUL in every other byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:_HEAD:2], data[1:_HEAD:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _decode(data: bytes, encoding: str, origin: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise UserError(f"data.encoding={encoding} is no encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise UserError(
            f"{origin}, line {line}: this is not {encoding} text. Set data.encoding, or save it as UTF-8."
        ) from None


def _from_code_page(data: bytes, origin: str, options: Options) -> str:
    """Decode with the code page that spells the columns asked for, or else as Western European.

    Digits are the same in all of them, so a wrong one can change only how names look.
    """
    if names := [fold(name) for name in options.wanted if not name.isascii()]:
        for page in _CODE_PAGES + _CODE_PAGES_OF_ASIA:
            head = fold(data[:_HEAD].decode(page, "replace"))
            if all(name in head for name in names):
                log.info(f"{origin} is not UTF-8: read as {page}, which spells the columns asked for.")
                return data.decode(page, "replace")
    log.info(f"{origin} is not UTF-8: read as cp1252. If names look wrong, set data.encoding.")
    return data.decode("utf-8", "surrogateescape").translate(_WESTERN)
