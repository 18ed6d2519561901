"""From bytes to lines: compression, encodings and line ends."""

import codecs
import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

from kextd.errors import KextdError
from kextd.files.rows import MOST_CHARACTERS

PIECE_BYTES = 2**13
"""How much is read at once. With more, a batch's rows outlive the garbage collector's first pass, at twice the cost."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

Lines = tuple[int, list[str]]
"""The number of a line, and the lines from there on, without their ends."""


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if raw.peek(2).startswith(b"\x1f\x8b"):
                raw = stack.enter_context(gzip.open(raw))
            yield raw
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise KextdError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def seekable(raw: io.BufferedReader) -> Iterator[IO[bytes]]:
    """For a format whose index is at its end: what comes through gzip or a pipe is copied to a temporary file."""
    if isinstance(raw, io.BufferedReader) and raw.seekable():
        yield raw
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(raw, copy)
        yield copy


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """For a file that is opened more than once: a pipe is copied to a temporary file of the same name."""
    if path.is_file():
        yield path
        return
    with opened(path) as raw, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(raw.read())
        yield copy


def encoding(raw: io.BufferedReader, stated: str | None) -> str:
    start = raw.peek(4)[:4]
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if stated:
        try:
            io.TextIOWrapper(io.BytesIO(), stated)
        except LookupError:
            raise KextdError(f"--encoding: {stated!r} is not a known text encoding") from None
        return stated
    # With no byte-order mark, UTF-16 shows by the zero byte of its first character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(b"\0"), "utf-8")


def pieces(raw: io.BufferedReader, encoding: str) -> Iterator[str]:
    """The text as soon as it comes, with every line ending in LF. A byte that does not decode becomes a surrogate."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("surrogateescape"), translate=True)
    while data := raw.read1(PIECE_BYTES):
        yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def first_characters(source: Iterator[str]) -> tuple[str, Iterator[str]]:
    """The start of the text, up to at least its second character that is not blank; then the whole text again."""
    seen, start = [], ""
    for piece in source:
        seen.append(piece)
        start = (start + piece).lstrip()
        if start[1:].strip():
            break
    return start, chain(seen, source)


def lines(source: Iterator[str]) -> Iterator[Lines]:
    number, rest = 1, ""
    for piece in source:
        rest += piece
        if len(rest) >= MOST_CHARACTERS:
            raise KextdError(f"a line is longer than the limit of {MOST_CHARACTERS:,} characters")
        if "\n" in piece:
            joined = "\ufeff" in rest  # files that were joined keep their byte-order marks
            *whole, rest = rest.split("\n")
            yield number, [line.removeprefix("\ufeff") for line in whole] if joined else whole
            number += len(whole)
    if rest:
        yield number, [rest.removeprefix("\ufeff").rstrip("\x1a")]  # DOS's end of file


class NotUtf8(KextdError):
    """A line has a byte that does not decode. The file does not say its code page, so the user has to."""

    def __init__(self, line: int, byte: int) -> None:
        super().__init__(
            f"line {line} is not UTF-8, or not in the encoding given (byte 0x{byte:02x}). "
            "Name the file's encoding, such as --encoding cp1252 for Western European Windows"
        )
        self.line = line


def utf8(text: str, line: int) -> bytes:
    """Encode text from `pieces`. Raises NotUtf8 if it holds a byte that did not decode."""
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise NotUtf8(line, ord(text[error.start]) & 255) from None
