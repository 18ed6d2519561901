"""CSV and the like. Only the fields that the problem reads as numbers or times are converted: all else is text."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain

import msgspec

from kextd.constraints.stated import Role
from kextd.errors import quote
from kextd.expressions import values
from kextd.files import dates, header, spellings, splitting
from kextd.files.header import SecondHeaderWatch, is_name
from kextd.files.rows import SPACES, Dialect, Roles, Row, valid_rows
from kextd.files.spellings import Undecided
from kextd.files.splitting import Cells
from kextd.files.text import Lines
from kextd.files.totals import Converted, SumRows

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]*+")
_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?+(?:[eE][+-]?[0-9]++)?+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:Z|[+-]\d\d:\d\d)?+", re.ASCII)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_DIGIT = re.compile(r"\d", re.ASCII)
_COLUMNS_OF = {cell: re.compile(rf"(?:(?:{cell.pattern})?\n)*+", re.ASCII) for cell in (_PLAIN_INTEGER, _PLAIN, _ISO)}
_ENCODER = msgspec.json.Encoder()


def batches(lines: Iterator[Lines], roles: Roles, dialect: Dialect) -> Iterator[Iterable[Row]]:
    """A table's rows as events, in batches, without its title, its header and its sums."""
    start, lines = header.find(lines, roles, dialect)
    rows = splitting.batches(lines, start.delimiter)
    if start.names:
        names = list(start.names)
    else:
        (_, names), *rest = next(filter(None, rows))
        rows = chain([rest], rows)
        while not names[-1].strip():
            names.pop()
    present = set(map(header.normalized, names))
    roles = {**{name: role for name, role in dialect.optional.items() if header.normalized(name) in present}, **roles}
    columns = header.columns(start.above + 1, names, roles)
    table = _Table(columns, SecondHeaderWatch(names), roles, start.delimiter, dialect)
    converted = chain.from_iterable(spellings.with_look_ahead(rows, table.at_once, table.alone, table.last_resort))
    if dialect.keep_totals:
        yield from (batch.rows for batch in converted)
        return
    sums = SumRows(columns, [field for field, role in roles.items() if role == "number"], dialect.notice)
    yield from map(sums.without_sums, converted)
    sums.finish()


def _event_type(columns: list[str]) -> Callable[..., object]:
    slots = {f"field{n}": name for n, name in enumerate(columns)}
    try:
        return msgspec.defstruct("Event", list(slots), rename=slots, gc=False)
    except ValueError:  # a name with a quote, a backslash or a control character
        return lambda *values: dict(zip(columns, values, strict=True))


class _Table:
    """Turns the rows below a header into events."""

    def __init__(
        self, columns: list[str], second_header: SecondHeaderWatch, roles: Roles, delimiter: str, dialect: Dialect
    ) -> None:
        self.columns, self.second_header, self.event = columns, second_header, _event_type(columns)
        self.spaced = delimiter == SPACES
        self.delimiter = " " if self.spaced else delimiter
        self.converted = [(field, role) for field, role in roles.items() if role in ("number", "time", "compared")]
        self.has_typed_column = any(role != "compared" for _, role in self.converted)
        self.numbers = spellings.number_convention(dialect.decimal)
        self.dates = dates.convention(dialect.dates)

    def at_once(self, batch: list[Cells]) -> list[Converted] | None:
        """The fast path: what `alone` would give for each row of the batch.

        It returns None if the batch must be read row by row, and then removes the empty rows from `batch`.
        """
        if not batch or (converted := self._plain(batch)) is None:
            for row in batch:
                self.second_header.see(*row)
            batch[:] = [row for row in batch if any(map(str.strip, row[1]))]
            return None
        self.second_header.skip_to(batch[-1])
        return [converted]

    def _plain(self, batch: list[Cells]) -> Converted | None:
        """Convert a batch a column at a time, by calls that loop in C. None if any row needs a closer look."""
        lines, rows = zip(*batch, strict=True)
        if set(map(len, rows)) != {len(self.columns)} or self.second_header.suspect or self.second_header.gap_after:
            return None
        texts = [list(map(str.strip, column)) for column in zip(*rows, strict=True)]
        full = list(map(all, texts))
        if not (any(full) if self.has_typed_column else all(full)):  # a row may be empty, or a title
            return None
        columns: list[Sequence[object]] = list(texts)
        for field, role in self.converted:
            place = self.columns.index(field)
            if (converted := self._plain_column(texts[place], role)) is None:
                return None
            columns[place] = converted
        for place, text in enumerate(texts):
            if not full[place]:
                columns[place] = [value if cell else None for cell, value in zip(text, columns[place], strict=True)]
        # A list, since before 0.23 msgspec never frees what an iterator gives it here.
        events = _ENCODER.encode_lines(list(map(self.event, *columns))).split(b"\n")
        return Converted(valid_rows(lines, events), dict(zip(self.columns, columns, strict=True)))

    def _plain_column(self, column: list[str], role: Role) -> Sequence[object] | None:
        joined = "\n".join(column) + "\n"
        if joined.count("\n") == len(column):
            if _COLUMNS_OF[_PLAIN if self.numbers.settled == "point" else _PLAIN_INTEGER].fullmatch(joined):
                return column if role == "compared" else list(map(msgspec.Raw, column))
            if role == "time" and _COLUMNS_OF[_ISO].fullmatch(joined):
                return _respell(joined).split("\n")[:-1]
        conventions = self.numbers.ways, self.dates.ways
        with suppress(Undecided, ValueError):
            converted = [cell and self._convert(cell, role, 0) for cell in column]
            names = (cell for cell in converted if isinstance(cell, str) and is_name(cell))
            if conventions == (self.numbers.ways, self.dates.ways) and (role == "compared" or not any(names)):
                return converted
        self.numbers.ways, self.dates.ways = conventions  # undo: only reading row by row may narrow them
        return None

    def alone(self, row: Cells) -> Converted:
        """Convert one row. Raises Undecided if a cell has two readings."""
        return Converted([self._row(row)])

    def _row(self, row: Cells) -> Row:
        line, cells = row[0], [cell.strip() for cell in row[1]]
        shifted = self.spaced and len(cells) < len(self.columns)  # nothing tells which cell is missing
        if shifted or any(cells[len(self.columns) :]):
            flaw = f"has {len(cells)} cells, and the header has {len(self.columns)}"
            return Row(line, self.delimiter.join(cells).encode(), flaw)
        event: dict[str, object] = {name: cell or None for name, cell in zip(self.columns, cells, strict=False)}
        flaw, undecided = "", None
        for field, role in self.converted:
            if isinstance(cell := event.get(field), str):
                try:
                    event[field] = self._convert(cell, role, line)
                except Undecided as error:
                    undecided = error  # a later cell of this row may yet settle it
                except ValueError as error:
                    flaw = f"{field}: {error}"
        if undecided:
            raise undecided
        if flaw:
            return Row(line, self.delimiter.join(cells).encode(), flaw)
        return Row(line, msgspec.json.encode(event))

    def _convert(self, text: str, role: Role, line: int) -> msgspec.Raw | str:
        """A cell as a number or a time. Text that is neither stays text, and is rejected where it is read."""
        if role == "compared":
            return self._compared(text, line)
        if (_PLAIN if self.numbers.settled == "point" else _PLAIN_INTEGER).fullmatch(text):
            return msgspec.Raw(text)
        if role == "time" and ":" in text:
            return _respell(text) if _ISO.fullmatch(text) else self.dates.read(text, line) or text
        if (number := self.numbers.read(text, line)) is not None:
            return msgspec.Raw(number)
        if spellings.number(text):
            raise ValueError(f"{quote(text)} does not fit the file's decimal {self.numbers.settled}; see --decimal")
        return (role == "time" and self.dates.read(text, line)) or text

    def _compared(self, text: str, line: int) -> msgspec.Raw | str:
        """A cell that an expression compares. Text that it reads rightly as it is, such as 007, stays as it is."""
        if text.isdigit() or not _DIGIT.search(text) or _ISO_DAY.match(text):
            return text
        meant = self._convert(text, "time", line)
        if isinstance(meant, msgspec.Raw) and values.numeral(text) and Decimal(text) == Decimal(bytes(meant).decode()):
            return text
        return meant

    def last_resort(self, row: Cells) -> Converted:
        """Read a row whose ambiguity no other row resolves.

        If commas or spaces separate the cells, 1.234 has a decimal point. Anything else raises, and asks for an option.
        """
        numbers = (cell for name, cell in zip(self.columns, row[1], strict=False) if name in dict(self.converted))
        if self.delimiter in (",", " ") and not any("," in cell and spellings.number(cell.strip()) for cell in numbers):
            self.numbers.ways = (self.numbers.settled or "point",)
        return self.alone(row)


def _respell(iso: str) -> str:
    return iso.replace(" ", "T").replace("Z", "+00:00")
