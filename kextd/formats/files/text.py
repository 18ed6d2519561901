"""From bytes to lines: compression, encodings and line ends."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from kextd.errors import KextdError
from kextd.formats.files.rows import MOST_CHARACTERS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {b"PK\x03\x04": "a zip file or a workbook", b"\xd0\xcf\x11\xe0": "a workbook", b"PAR1": "Parquet"}


@contextmanager
def opened(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """The file as text in which every line ends in LF. A byte that does not decode becomes a surrogate."""
    try:
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if raw.peek(2).startswith(b"\x1f\x8b"):
                raw = stack.enter_context(gzip.open(raw))
            yield io.TextIOWrapper(raw, _encoding(raw.peek(4)[:4], encoding), "surrogateescape")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise KextdError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _encoding(start: bytes, stated: str | None) -> str:
    if start in _NOT_TEXT:
        raise KextdError(f"the file is {_NOT_TEXT[start]}, not text; save it as CSV")
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if stated:
        try:
            io.TextIOWrapper(io.BytesIO(), stated)
        except LookupError:
            raise KextdError(f"--encoding: {stated!r} is not a known text encoding") from None
        return stated
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(b"\0"), "utf-8")


def lines(source: TextIO, start: str) -> Iterator[str]:
    """The lines, of which `start` has been read already."""
    *whole, start = start.split("\n")
    yield from (line + "\n" for line in whole)
    while line := start + source.readline(MOST_CHARACTERS):
        if len(line) >= MOST_CHARACTERS:
            raise KextdError(f"a line is longer than the limit of {MOST_CHARACTERS:,} characters")
        yield line.removeprefix("\ufeff").rstrip("\x1a")  # files that were joined, and DOS's end of file
        start = ""


def utf8(text: str, line: int) -> bytes:
    """No code page marks itself, and a guess would change keys in silence, so the user has to name it."""
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise KextdError(
            f"line {line} is not UTF-8, or not in the encoding given (byte 0x{ord(text[error.start]) & 255:02x}). "
            "Name the file's encoding, such as --encoding cp1252 for Western European Windows"
        ) from None
