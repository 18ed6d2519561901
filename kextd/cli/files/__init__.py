"""Reading people's files as events: CSV, TSV, JSON Lines and JSON arrays, however they were saved."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from kextd.cli.files import documents, tables, text
from kextd.cli.files.rows import Dialect, Row
from kextd.constraints.base import Role

__all__ = ["Dialect", "Row", "read"]


def read(path: Path, roles: dict[str, Role], dialect: Dialect) -> Iterator[Row]:
    """The rows of a file, or of standard input for `-`, as they are read.

    A row that cannot be an event is yielded too, and says why. Raises KextdError when the file as a whole
    cannot be read without a guess.
    """
    with text.opened(path, dialect.encoding) as source:
        blank = 0
        while (first := source.read(1)).isspace():
            blank += first == "\n"
        kind = dialect.format or _kind(path, first)
        if kind == "json":
            yield from documents.array(source, first, blank + 1)
        elif first:
            lines = chain(["\n"] * blank, text.lines(source, first))
            yield from documents.lines(lines) if kind == "jsonl" else tables.rows(lines, roles, dialect)


def _kind(path: Path, first: str) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".csv", ".tsv", ".tab"):
        return "csv"
    if first == "{" or suffix in (".jsonl", ".ndjson"):
        return "jsonl"
    return "json" if first == "[" else "csv"
