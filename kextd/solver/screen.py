"""Seeing, for a whole batch at once, which elements the sets and the reserve would both turn away."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import compress, repeat
from operator import ge, not_

from kextd.constraints.base import Piece
from kextd.solver.elements import pick
from kextd.solver.greedies import Greedies
from kextd.solver.reserve import Reserve

STALE = 16
"""The screen waits this many times as long to renew its floors as to work out the first ones."""


class Screen:
    """Turns most elements of a long stream away by one look-up of their first key.

    A key's *floor* is a weight. For any lighter element, the key is full in every set that the element is fed to,
    and the key's z alone pays for it.

    Until `Held.reshape`, sets only fill and z only rises. So an old floor is low but safe, and none is stored.
    """

    __slots__ = ("floors", "reshapes", "since")

    def __init__(self) -> None:
        self.floors: dict[Hashable, float] = {}
        self.reshapes = -1
        """`Held.reshapes`, as of the floors."""
        self.since = 0
        """How many elements have come since the floors were worked out."""

    def wanted(
        self, algorithm: Greedies, reserve: Reserve | None, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]
    ) -> list[int]:
        """With a column of pieces for each rule: 0 where an offer would change nothing."""
        self._refresh(algorithm, reserve, len(weights))
        if not self.floors:
            return list(_asked(algorithm, reserve, weights, pieces))
        lead = algorithm.system.lead
        keys = algorithm.system.rules[lead].first_keys(pieces[lead])
        wanted: list[int] = list(map(ge, weights, map(self.floors.get, keys, repeat(0.0))))
        places = list(compress(range(len(wanted)), wanted))
        if places:
            some = [list(compress(column, wanted)) for column in pieces]
            for i, answer in zip(places, _asked(algorithm, reserve, [weights[i] for i in places], some), strict=True):
                wanted[i] = answer
        return wanted

    def _refresh(self, algorithm: Greedies, reserve: Reserve | None, count: int) -> None:
        if self.reshapes != algorithm.held.reshapes:
            self.floors = {}
            self.reshapes = algorithm.held.reshapes
            self.since = 0
        self.since += count
        if self.since > (STALE if self.floors else 1) * (algorithm.size() // 4 + 500):
            self.since = 0
            self.floors = algorithm.floors()
            if reserve:
                z = reserve.cover.z[algorithm.system.lead]
                self.floors = {key: min(self.floors.get(key, 0.0), price) for key, price in z.items()}


def _asked(
    algorithm: Greedies, reserve: Reserve | None, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]
) -> Iterable[int]:
    if not reserve or reserve.goes_by_span():
        return algorithm.may_take(weights, pieces, or_unspanned=bool(reserve))
    wanted: list[int] = list(reserve.may_admit(weights, pieces))
    if places := list(compress(range(len(wanted)), map(not_, wanted))):
        taken = algorithm.may_take(pick(weights, places), [pick(column, places) for column in pieces])
        for place in compress(places, taken):
            wanted[place] = True
    return wanted
