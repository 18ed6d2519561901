"""What the readers yield, and the options that settle what a file leaves open."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

MOST_CHARACTERS = 16 * 2**20
"""The longest line, or item of an array, that is read."""


@dataclass(frozen=True)
class Dialect:
    format: Literal["csv", "jsonl", "json"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["dmy", "mdy"] | None = None


class Row(NamedTuple):
    line: int
    value: bytes
    """JSON, or the row's own text if it has a `flaw`."""
    flaw: str | None = None
