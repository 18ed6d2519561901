"""Keeping a table's sums out of its events. A sum is the heaviest row, so it would be the first to be chosen.

A row is a sum if it has a label such as Total, and holds what the other rows add up to. A row with only one of
these two signs may or may not be a sum, so the user is asked.
"""

import math
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import compress, starmap
from typing import Any, NamedTuple, NoReturn

import msgspec

from kextd.errors import KextdError, quote
from kextd.files.rows import Row

_WORDS = (
    "total|totals|totale|totaal|totalt|subtotal|sum|suma|summa|summe|somme|zwischensumme|gesamt|gesamtergebnis|"
    "insgesamt|razem|celkem|toplam|итого|всего|合計|合计|総計|总计|小計|小计|합계"
)
_ONLY_A_LABEL = re.compile(rf"(?:grand |sub[ -])?(?:{_WORDS}):?")
_HAS_A_LABEL = re.compile(rf"\b(?:{_WORDS})\b")
_EXACT, _NEAR = 1e-9, 0.1
"""How far a number may be from a sum, as a part of it, to equal it or to be near it."""
_ONLY_LABELLED = "it has such a label, but its numbers do not show that it is one"
_TERMS_FOR_NO_CHANCE = 5
"""A row that looks like any other may well equal the sum of fewer rows by chance."""


class Converted(NamedTuple):
    """Some rows of a table, as events."""

    rows: list[Row]
    columns: Mapping[str, Sequence[Any]] | None = None
    """The same events by field, if they were converted so. It saves decoding the rows again to add them up."""


class _Candidate(NamedTuple):
    """What tells whether a row is a sum."""

    line: int
    label: str
    """The row's first cell that holds text."""
    amounts: dict[str, float]
    """The numbers that the problem reads, by field. Zeros are left out."""
    empty_cells: int


class _Sum(NamedTuple):
    """What the numbers of one field add up to, and how many of them are not zero."""

    value: float = 0.0
    terms: int = 0

    def plus(self, other: "_Sum") -> "_Sum":
        return _Sum(self.value + other.value, self.terms + other.terms)


class SumRows:
    """Takes the sums out of a table's rows: give each batch to `without_sums`, and then call `finish`."""

    def __init__(self, columns: Sequence[str], numeric: Sequence[str], notice: Callable[[str], object]) -> None:
        self._numeric, self._notice = numeric, notice
        self._textual = [name for name in columns if name not in numeric]
        self._total = dict.fromkeys(numeric, _Sum())
        """The sums of all events so far."""
        self._subtotal = dict.fromkeys(numeric, _Sum())
        """The sums of the events since the last row that was left out."""
        self._ends: list[Row] = []
        """The first and the last event that has a number."""
        self._heading: _Candidate | None = None
        """A labelled row above all events. It is held back, since it can be checked only at the end."""
        self._left_out = 0
        self._first_left_out: _Candidate | None = None

    def without_sums(self, batch: Converted) -> list[Row]:
        """The rows that are events. Raises KextdError at a row that may be a sum."""
        rows, columns = batch
        if columns is not None and self._take_all(rows, [columns[field] for field in self._numeric]):
            return rows
        return [row for row in rows if self._take(row)]

    def finish(self) -> None:
        """Check the rows that only the whole table can tell about, and say what was left out."""
        if self._heading:
            if not self._adds_up(self._heading, _EXACT):
                _ask(self._heading, _ONLY_LABELLED)
            self._left_out += 1
        if self._ends:
            first, last = map(self._candidate, self._ends)
            for candidate, other_end in (last, first), (first, last):
                if self._holds_the_rest(candidate, other_end):
                    _ask(candidate, "it holds what the other rows add up to")
                if _ONLY_A_LABEL.fullmatch(candidate.label.lower()):
                    _ask(candidate, _ONLY_LABELLED)
        if shown := self._heading or self._first_left_out:
            self._notice(
                f"Left out {self._left_out:,} row(s) that sum up others, the first on line {shown.line}, "
                f"{quote(shown.label)}. To read them as events, give --keep-totals."
            )

    def _take_all(self, rows: list[Row], numbers: list[Sequence[Any]]) -> bool:
        """The fast path: count all the rows as events, by calls that loop in C. False if any needs a closer look."""
        sums = {}
        for field, column in zip(self._numeric, numbers, strict=True):
            try:
                amounts = list(map(float, filter(None, column)))
            except ValueError:  # a cell that is no number
                return False
            sums[field] = _Sum(sum(amounts), len(amounts) - amounts.count(0.0))
            largest = max(max(amounts, default=0.0), -min(amounts, default=0.0))
            if not math.isfinite(sums[field].value) or (largest and self._is_large(field, largest)):
                return False
        if numbers and not all(numbers[0]):
            rows = list(compress(rows, map(any, zip(*numbers, strict=True))))
        self._count(rows, sums)
        return True

    def _is_large(self, field: str, amount: float) -> bool:
        """Whether a number is large enough to be a sum of the rows above it. In a long table, few are."""
        return abs(amount) >= abs(self._subtotal[field].value) / 2

    def _take(self, row: Row) -> bool:
        """Count one row as an event, unless it is a sum. Returns whether it is an event."""
        candidate = self._candidate(row)
        label = candidate.label.lower()
        if any(starmap(self._is_large, candidate.amounts.items())) and _HAS_A_LABEL.search(label):
            if self._adds_up(candidate, _EXACT):
                self._left_out += 1
                self._first_left_out = self._first_left_out or candidate
                self._subtotal = dict.fromkeys(self._numeric, _Sum())
                return False
            is_only_a_label = _ONLY_A_LABEL.fullmatch(label)
            if is_only_a_label and not self._ends and not self._heading:
                self._heading = candidate
                return False
            if is_only_a_label or self._adds_up(candidate, _NEAR):
                _ask(candidate, _ONLY_LABELLED)
        if candidate.amounts:
            self._count([row], {field: _Sum(amount, 1) for field, amount in candidate.amounts.items()})
        return True

    def _count(self, rows: list[Row], sums: dict[str, _Sum]) -> None:
        if rows:
            self._ends = [(self._ends or rows)[0], rows[-1]]
        for field, more in sums.items():
            self._total[field] = self._total[field].plus(more)
            self._subtotal[field] = self._subtotal[field].plus(more)

    def _adds_up(self, candidate: _Candidate, tolerance: float) -> bool:
        """Whether the row holds a total or a subtotal. One field is enough, since another may hold an average."""
        least_terms = 1 if self._left_out else 2  # to equal a single row shows little, unless the table has subtotals
        return any(
            found.terms >= least_terms and math.isclose(amount, found.value, rel_tol=tolerance)
            for field, amount in candidate.amounts.items()
            for found in (self._total[field], self._subtotal[field])
        )

    def _holds_the_rest(self, candidate: _Candidate, other_end: _Candidate) -> bool:
        """Whether a row that was counted as an event holds the sum of all the others."""
        stands_out = candidate.empty_cells > other_end.empty_cells or _HAS_A_LABEL.search(candidate.label.lower())
        least_terms = 2 if stands_out else _TERMS_FOR_NO_CHANCE
        return any(
            self._total[field].terms > least_terms and math.isclose(2 * amount, self._total[field].value)
            for field, amount in candidate.amounts.items()
        )

    def _candidate(self, row: Row) -> _Candidate:
        try:
            event = msgspec.json.decode(row.value, type=dict[str, object])
        except msgspec.DecodeError:  # a row with a flaw, or with a number beyond a float's range
            return _Candidate(row.line, "", {}, 0)
        label = next(filter(None, map(event.get, self._textual)), "")
        amounts = {}
        for field in self._numeric:
            if isinstance(value := event.get(field), int | float) and 0 < abs(value) <= sys.float_info.max:
                amounts[field] = float(value)
        filled = sum(cell is not None for cell in event.values())
        return _Candidate(row.line, str(label), amounts, len(self._textual) + len(self._numeric) - filled)


def _ask(candidate: _Candidate, sign: str) -> NoReturn:
    label = f" ({quote(candidate.label)})" if candidate.label else ""
    raise KextdError(
        f"line {candidate.line} may be a sum{label}: {sign}. "
        "If it is one, delete it. If it is an event, give --keep-totals"
    )
