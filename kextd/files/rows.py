"""What the readers yield, and the options that settle what a file leaves open."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Literal, NamedTuple

from kextd.constraints.stated import Role

MOST_CHARACTERS = 16 * 2**20
"""The longest line, or item of an array, that is read."""
SPACES = "space"
"""As a delimiter: any run of blanks."""
NUMBERED = ("*",)
"""As the names of the columns: the table has no header, and its columns are called 1, 2 and so on."""

FileFormat = Literal["csv", "jsonl", "json", "parquet", "avro"]
Roles = Mapping[str, Role]
"""The fields that a problem reads, and what each holds. A table must have them all."""


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. Whatever is None is found out from the file."""

    format: FileFormat | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    columns: tuple[str, ...] | None = None
    """The names for a table that has no header."""
    keep_totals: bool = False
    """Whether a table's row that looks like a sum is an event all the same."""
    optional: Roles = field(default_factory=dict)
    """Further fields, which are read as what they hold if the file has them."""
    notice: Callable[[str], object] = field(default=lambda text: None, compare=False)
    """Is told whatever was assumed about the file."""

    def for_other_file(self) -> "Dialect":
        """For one that a command reads beside its main file. It is spelled alike, and may have another shape."""
        return Dialect(encoding=self.encoding, decimal=self.decimal, dates=self.dates, notice=self.notice)


class Row(NamedTuple):
    """One event of a file."""

    line: int
    """In Parquet and Avro, the row's number."""
    value: bytes
    """JSON, or the row's own text if it has a `flaw`."""
    flaw: str | None = None


def valid_rows(lines: Iterable[int], values: Iterable[bytes]) -> list[Row]:
    """Rows with no flaw, in a third of the time that calling `Row` takes."""
    return list(map(tuple.__new__, repeat(Row), zip(lines, values, repeat(None))))
