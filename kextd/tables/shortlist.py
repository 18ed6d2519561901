"""Leaving out the pairs that no best set needs, before they cost more than their weights.

Only each element's heaviest pairs are listed. To see that the others are not needed, each element is offered the
weight of its best unlisted pair for nothing, with no row at all. If the best set under that offer still gives every
element a listed pair, no set with an unlisted pair can be heavier. Then the best listed set is the best of all, and a
bound on the listed pairs is a bound on all. Otherwise the lists of those that took the offer grow.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from kextd.ledger.ledger import Ledger
from kextd.problem.versions import Version
from kextd.solver import Id, at_hand
from kextd.solver.at_hand import residual
from kextd.tables.binding import Candidate
from kextd.tables.store import Row

FEWEST = 200
"""With fewer pairs, all are listed."""
LENGTHS = 3, 9, 27, 81, 243, 729
"""By how much a list grows in each round. After so many rounds, all pairs are listed."""
CROWDED = 1 / 4
"""So are they at once, if this share of the lists is too short."""
MARGIN = 1e-9
"""The offers are raised by this share of the greatest weight, which is far more than all rounding."""


@dataclass
class Weighed:
    """Eligible pairs that have a weight, as columns. Those of one element lie together."""

    elements: list[Version] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.weights)

    def at(self, places: Sequence[int]) -> "Weighed":
        elements = [self.elements[place] for place in places]
        return Weighed(elements, [self.rows[place] for place in places], [self.weights[place] for place in places])


def is_sound_for(ledger: Ledger) -> bool:
    """Pacing learns from all candidates, and ranks them anew. An oracle, a baseline and mode `paper` see all too."""
    memory = ledger.memory
    return not (ledger.pacers or ledger.plan.system.has_oracle or memory.chooser or memory.reserve is None)


def shortlist(ledger: Ledger, pairs: Weighed, fitting: Callable[[Weighed], list[Candidate]]) -> list[Candidate]:
    """`fitting` makes the candidates of some pairs, as far as they fit beside the pins."""
    if len(pairs) < FEWEST:
        return fitting(pairs)
    unlisted = dict(_ranked(pairs))
    margin = MARGIN * max(pairs.weights)
    listed: list[Candidate] = []

    def list_more(ids: Iterable[Id], count: int) -> None:
        places = []
        for id in ids:
            places += unlisted[id][:count]
            del unlisted[id][:count]
        listed.extend(fitting(pairs.at(places)))

    too_short = list(unlisted)
    for length in LENGTHS:
        list_more(too_short, length)
        offers = {id: pairs.weights[places[0]] + margin for id, places in unlisted.items() if places}
        too_short = _taking(ledger, listed, offers, margin / 2) if offers else []
        if not too_short:
            return listed
        if len(too_short) > CROWDED * len(unlisted):
            break
    list_more(unlisted, len(pairs))
    return listed


def _ranked(pairs: Weighed) -> Iterator[tuple[Id, list[int]]]:
    """Each element's id, and the places of its pairs, the heaviest first."""
    start = 0
    for element, own in groupby(pairs.elements):
        places = range(start, start := start + len(list(own)))
        yield element.id, sorted(places, key=pairs.weights.__getitem__, reverse=True)


def _taking(ledger: Ledger, listed: list[Candidate], offers: Mapping[Id, float], tolerance: float) -> list[Id]:
    """The elements that may take their offers in the best set. A candidate counts for what it has over its offer."""
    system, elements = residual(ledger.plan.system, ledger.pins.usages, listed)
    gains = [candidate.weight - offers.get(candidate.element.id, 0.0) for candidate in listed]
    best = at_hand.optimum(system, [element.footprint for element in elements], gains, ledger.memory)
    served = {listed[place].element.id for place in best.chosen} if best.excess <= tolerance else ()
    return [id for id in offers if id not in served]
