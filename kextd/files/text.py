"""From bytes to lines: compression, encodings and line ends."""

import codecs
import gzip
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

from kextd.errors import KextdError, quote
from kextd.files.rows import MOST_CHARACTERS

PIECE_BYTES = 2**13
"""How much is read at once. With more, a batch's rows outlive the garbage collector's first pass, at twice the cost."""
SAMPLE_BYTES = 2**18
"""How much of a file its encoding is guessed from, counting from the first piece that is not ASCII."""

_LONG_ASCII = re.compile(rb"([\x01-\x7f]{8})(?:[\x01-\x7f]{2})+([\x01-\x7f]{8})")
"""A long run of ASCII, and its two ends. Its middle is of even length, so that UTF-16 stays in step without it."""
_NOT_ASCII_WORDS = re.compile(r"[\w ]{0,20}[^\x00-\x7f][^\x00-\x1f,;|\"]{0,20}")
_UNMARKED_WIDE = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_REMEDY = "save it as UTF-8, or give --encoding for a file of events"

Lines = tuple[int, list[str]]
"""The number of a line, and the lines from there on, without their ends."""


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file, or standard input for `-`, and undo gzip. A failure to read it becomes a KextdError."""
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
    """The file in a form that can seek. What comes through gzip or a pipe is copied to a temporary file."""
    if isinstance(raw, io.BufferedReader) and raw.seekable():
        yield raw
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(raw, copy)
        yield copy


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """A path that can be opened more than once. A pipe is copied to a temporary file of the same name."""
    if path.is_file():
        yield path
        return
    with opened(path) as raw, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(raw.read())
        yield copy


def read_text(raw: io.BufferedReader, notice: Callable[[str], object]) -> str:
    """All the text of a small file, with every line ending in LF. `notice` is told if the encoding was guessed."""
    return "".join(pieces(raw, None, notice))


def pieces(raw: io.BufferedReader, encoding: str | None, notice: Callable[[str], object]) -> Iterator[str]:
    """A file's text, a piece at a time, with every line ending in LF.

    With no `encoding`, chardet finds it. Raises KextdError, with the line, at a byte that does not fit.
    """
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    try:
        for number, piece in enumerate(_decoded(raw, encoding, notice)):
            piece = newlines.decode(piece.removeprefix("\ufeff") if number == 0 else piece)
            line += piece.count("\n")
            yield piece
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        name = encoding or error.encoding.replace("charmap", "in the encoding of the lines above it")
        raise KextdError(f"line {line} is not {name} (byte 0x{error.object[error.start]:02x}); {_REMEDY}") from None
    yield newlines.decode("", final=True)


def _decoded(raw: io.BufferedReader, encoding: str | None, notice: Callable[[str], object]) -> Iterator[str]:
    """Decode a file as it is read. ASCII at its start says nothing of the encoding, so the guess is put off past it."""
    chunks: Iterator[bytes] = iter(partial(raw.read1, PIECE_BYTES), b"")
    if encoding:
        _check_known(encoding)
    else:
        for number, chunk in enumerate(chunks):
            is_wide = number == 0 and b"\0" in chunk[:2]  # UTF-16 and UTF-32 write ASCII with zeros between
            if is_wide or not chunk.isascii():
                break
            yield chunk.decode("ascii")
        else:
            return
        sample = chunk + raw.read(SAMPLE_BYTES)
        encoding = _guess(sample, is_wide, notice)
        chunks = chain(iter(partial(io.BytesIO(sample).read, PIECE_BYTES), b""), chunks)
    yield from codecs.iterdecode(chunks, encoding)


def _check_known(encoding: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
    except LookupError:
        raise KextdError(f"--encoding: {encoding!r} is not a known text encoding") from None


def _guess(sample: bytes, is_wide: bool, notice: Callable[[str], object]) -> str:
    """Ask chardet for the sample's encoding, and tell the user of any answer but Unicode."""
    import chardet  # which a file of ASCII does not need, and which is slow to load

    # chardet scores only the start of what it is given, where long runs of ASCII would crowd out the evidence.
    evidence = _LONG_ASCII.sub(rb"\1\2", sample)
    ruled_out = None if is_wide else _UNMARKED_WIDE  # or UTF-8 with stray zeros could pass for one of them
    encoding = chardet.detect(evidence, prefer_superset=True, exclude_encodings=ruled_out)["encoding"] or "utf-8"
    if not encoding.lower().startswith("utf") and (words := _NOT_ASCII_WORDS.search(sample.decode(encoding, "ignore"))):
        example = quote(words[0].strip())
        notice(f"The file is not UTF-8, and is read as {encoding}, which gives {example}. If that is wrong, {_REMEDY}.")
    return encoding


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
    """Pieces of text as batches of whole lines."""
    number, rest = 1, ""
    for piece in source:
        rest += piece
        if len(rest) >= MOST_CHARACTERS:
            raise KextdError(f"a line is longer than the limit of {MOST_CHARACTERS:,} characters")
        if "\n" in piece:
            has_marks = "\ufeff" in rest  # files that were joined keep their byte-order marks
            *whole, rest = rest.split("\n")
            if has_marks:
                whole = [line.removeprefix("\ufeff") for line in whole]
            yield number, whole
            number += len(whole)
    if rest:
        yield number, [rest.removeprefix("\ufeff").rstrip("\x1a")]  # DOS's end of file


def utf8(text: str, line: int) -> bytes:
    """A line's text as UTF-8. Only an odd `--encoding`, such as utf-7, gives text that has no such form."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise KextdError(f"line {line} holds half of a surrogate pair, which is not Unicode text") from None
