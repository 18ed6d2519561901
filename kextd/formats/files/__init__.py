"""Reading people's files as events: CSV, TSV, JSON Lines and JSON arrays, however they were saved."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from kextd.constraints.base import Role
from kextd.formats.files import documents, tables, text
from kextd.formats.files.rows import Dialect, Row

__all__ = ["Dialect", "Row", "read"]


def read(path: Path, roles: dict[str, Role], dialect: Dialect) -> Iterator[Row]:
    """The rows of a file, or of standard input for `-`, as they are read.

    A row that cannot be an event is yielded too, and says why. Raises KextdError when the file as a whole
    cannot be read without a guess.
    """
    with text.opened(path, dialect.encoding) as source:
        above, start = 0, ""
        while (first := source.read(1)).isspace():
            above += first == "\n"
        if first == "[":  # an array of events, or a line that merely starts with a bracket?
            while (second := source.read(1)).isspace():
                start += second
            start += second
        kind = dialect.format or _kind(path, first + start.lstrip())
        lines = chain(["\n"] * above, text.lines(source, first + start))
        if kind != "csv":
            rows = documents.array(source, first + start, above + 1) if kind == "json" else documents.lines(lines)
            yield from documents.with_iso_times(rows, roles, dialect)
        elif first:
            yield from tables.rows(lines, roles, dialect)


def _kind(path: Path, start: str) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".csv", ".tsv", ".tab"):
        return "csv"
    if start in ("[{", "[]") or (suffix == ".json" and start.startswith("[")):
        return "json"
    return "jsonl" if start == "{" or suffix in (".json", ".jsonl", ".ndjson") else "csv"
