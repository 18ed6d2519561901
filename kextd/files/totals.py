"""Noticing a row that sums up the others, which would otherwise be chosen as the heaviest."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import msgspec

from kextd.errors import quote
from kextd.files.rows import Row

MOST_BYTES = 2**20
"""In a longer table only labels are looked for. People sum up what they can scroll through."""

_LABEL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt", re.IGNORECASE)
_SURE_ROWS = 6
"""With fewer, a row that has all its cells may well be the sum of the others by chance."""
_ADVICE = "is read like any other. If it sums up the rest, delete it."


class Totals:
    """Looks at a table's first and last row, for a label such as Total or a number that is the sum of the rest."""

    def __init__(self, numeric: Sequence[str]) -> None:
        self._numeric = numeric
        self._rows: list[Row] = []
        """All of them or, once they are too many, the first and the last."""
        self._bytes = 0

    def see(self, rows: Sequence[Row]) -> None:
        self._rows += rows
        if self._bytes <= MOST_BYTES:
            self._bytes += sum(len(row.value) for row in rows)
        else:
            del self._rows[1:-1]

    def notice(self) -> str | None:
        if not self._rows:
            return None
        events = list(map(_event, self._rows))
        sums = {field: sum(_amount(event, field) for event in events) for field in self._numeric}
        for which, place in ("last", -1), ("first", 0):
            event = events[place]
            label = next(filter(None, event.values()), "")
            if isinstance(label, str) and _LABEL.fullmatch(label):
                return f"The {which} row, {quote(label)}, {_ADVICE}"
            is_sum = any(total and math.isclose(2 * _amount(event, field), total) for field, total in sums.items())
            if is_sum and len(events) >= (3 if None in event.values() else _SURE_ROWS):
                return f"The {which} row, on line {self._rows[place].line}, holds the sum of the others, and {_ADVICE}"
        return None


def _event(row: Row) -> dict[str, object]:
    try:
        return msgspec.json.decode(row.value, type=dict[str, object])
    except msgspec.DecodeError:  # a row with a flaw, or with a number beyond a float's range
        return {}


def _amount(event: dict[str, object], field: str) -> float:
    value = event.get(field)
    if isinstance(value, int | float):
        with suppress(OverflowError):
            return float(value)
    return 0.0
