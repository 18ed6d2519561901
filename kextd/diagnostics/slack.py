"""Which limits bind nothing: those that would hold even if every element were chosen."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from math import inf

from kextd.constraints import AnyConstraint, Budget, Capacity, Oracle
from kextd.constraints.base import Piece
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Index, Rule

MOST_ELEMENTS = 1_000_000
"""After so many it gives up, as it has to remember them all."""
_ROUNDING = 1 + 1e-12


class Slack:
    """Whether one constraint binds. It ignores ends, repeats and withdrawals, which can only hide slack."""

    def __init__(self, constraint: AnyConstraint) -> None:
        self.rules = constraint.rules()
        self.elements = 0
        """How many it has applied to."""
        lasts = bool(constraint.lasting_settings())
        self.loose = not isinstance(constraint, Oracle) and not lasts
        """Whether it is known to bind nothing. An oracle would take quadratic time to ask, and pins a solve."""
        has_table = isinstance(constraint, Budget | Capacity) and bool(constraint.limits or constraint.limit_field)
        self._by_key = has_table and not lasts
        self._indexes: dict[Hashable, Index[Piece]] = {}
        self._drawn: dict[tuple[Hashable, Hashable], float] = defaultdict(float)
        """The share of each key's limit that each stream's elements would take."""

    def observe(self, elements: Fields, streams: Sequence[Sequence[Hashable]]) -> None:
        """`streams` are those that each element lies in."""
        if self.elements > MOST_ELEMENTS:
            self.loose = self._by_key = False
            self._drawn.clear()
        if not (self.loose or self._by_key):
            self._indexes.clear()
            return
        for rule in self.rules:
            fields = elements.noting({})
            pieces = rule.read(fields)
            infeasible = set(fields.infeasible)
            for place, piece, homes in zip(fields.places, pieces, streams, strict=True):
                if piece is not None and place not in fields.failures:
                    self.elements += 1
                    self.loose &= place not in infeasible
                    for stream in homes:
                        self._add(rule, piece, (id(rule), stream))
        if not self.loose:
            self._indexes.clear()

    def _add(self, rule: Rule[Piece], piece: Piece, stream: Hashable) -> None:
        if self.loose:
            if (index := self._indexes.get(stream)) is None:
                index = self._indexes[stream] = rule.index()
            self.loose = bool(index.free(piece, 1))
            if self.loose:
                index.add(piece, 1)
        if self._by_key:
            try:
                for key, amount in rule.rows(piece):
                    room = rule.room(key)
                    self._drawn[stream, key] += amount / room if room else inf
            except ZeroDivisionError:  # the event carries a limit of 0
                pass

    def loose_keys(self) -> list[str]:
        """Where keys have limits of their own: the keys that occurred and never needed theirs."""
        tight = {key for (_, key), share in self._drawn.items() if share > _ROUNDING}
        return list(dict.fromkeys(str(key) for _, key in self._drawn if key not in tight))
