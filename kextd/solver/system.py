"""The paper's k-extendible system: the intersection of a problem's rules."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import is_, itemgetter

from kextd.constraints.base import Footprint, Piece, Prices, RowName, Span
from kextd.constraints.conditional import Conditional
from kextd.constraints.rule import PIECE_BYTES, Index, Rule, Usages
from kextd.errors import BadEvent

Spans = tuple[Span | None, ...]
"""For each rule, the sizes that a stream has had; None where they do not bear on k."""

ELEMENT_BYTES = 220
"""What holding an element takes, beyond its event, its pieces and the indexes."""
ORACLE_BYTES = 1600


class Indexes:
    """An index for each rule, as one."""

    __slots__ = ("each",)

    def __init__(self, each: list[Index[Piece]]) -> None:
        self.each = each

    def free(self, footprint: Footprint, among: int) -> int:
        n = 0
        for index in self.each:
            if not (among := index.free(footprint[n], among)):
                break
            n += 1
        return among

    def add(self, footprint: Footprint, sets: int) -> None:
        n = 0
        for index in self.each:
            index.add(footprint[n], sets)
            n += 1

    def add_all(self, footprints: Sequence[Footprint], masks: Sequence[int]) -> None:
        for n, index in enumerate(self.each):
            deque(map(index.add, map(itemgetter(n), footprints), masks), maxlen=0)

    def nbytes(self) -> int:
        return sum([index.nbytes() for index in self.each])


class System:
    """A problem's rules, and what follows from them together. All its streams share it."""

    def __init__(self, rules: Sequence[Rule[Piece]], *, withdrawals: bool = False) -> None:
        """With `withdrawals`, a held element may turn out to be of no use: it is taken back, or a pin is in its way."""
        self.rules = rules
        self.withdrawals = withdrawals
        self.sized = [(n, rule) for n, rule in enumerate(rules) if rule.is_open_ended]
        """The rules whose k follows from the stream, with their numbers."""
        self.carriers = [(n, rule) for n, rule in enumerate(rules) if rule.carried_field()]
        """The rules whose limits come with the events."""
        self.lead = next((n for n, rule in enumerate(rules) if not isinstance(rule, Conditional)), 0)
        """The rule that the screen asks first: one that binds every element, if there is one."""
        self.is_counting = all(rule.is_counting for rule in rules)
        self.has_shapes = all(rule.has_shape for rule in rules)
        self.has_rows = all(rule.has_rows for rule in rules)
        self.has_oracle = any(rule.is_oracle for rule in rules)
        self.element_bytes = ELEMENT_BYTES + PIECE_BYTES * len(rules) + ORACLE_BYTES * self.has_oracle
        """What an element counts for in deciding when to thin. `bytes_like` is closer to the truth."""
        self.no_spans: Spans = (None,) * len(rules)
        self.least_k = self.k(self.no_spans)
        self.lasting_matroid = self.least_k == 1 and not self.sized and not withdrawals
        """Whether it is a matroid and stays one, so that an element that heavier ones block will never be needed."""

    def bytes_like(self, footprints: Iterable[Footprint], count: int) -> int:
        """An estimate of an element's memory, apart from its event, going by the first few of so many."""
        sample = list(islice(footprints, 1 + min(count // 256, 15)))
        with_rules = [pair for footprint in sample for pair in zip(self.rules, footprint, strict=True)]
        pieces = [rule.piece_bytes(piece) for rule, piece in with_rules if piece is not None]
        return ELEMENT_BYTES + sum(pieces) // max(len(sample), 1)

    def k(self, spans: Spans) -> int:
        return sum([rule.extendibility(span) for rule, span in zip(self.rules, spans, strict=True)])

    def widened(self, spans: Spans, pieces: Sequence[Sequence[Piece]]) -> Spans:
        """`spans`, widened to the sizes of each rule's pieces. It is the same object if they add nothing."""
        for n, rule in self.sized:
            sizes = list(filter(None, rule.sizes(pieces[n])))
            if sizes:
                spans = _joined(spans, n, Span(min(sizes), max(sizes)))
        return spans

    def joined(self, spans: Spans, others: Spans) -> Spans:
        for n, other in enumerate(others):
            spans = _joined(spans, n, other) if other else spans
        return spans

    def beside(self, usages: Usages, footprints: Sequence[Footprint]) -> tuple["System", Sequence[Footprint]]:
        """The rules that allow just what fits beside some usages, and the footprints, which each fit, under those."""
        if not footprints:
            return self, footprints
        rules = list(self.rules)
        columns: list[Sequence[Piece]] = list(zip(*footprints, strict=True))
        pieces = columns.copy()
        for n, usage in usages.items():
            rules[n], pieces[n] = usage.residual(columns[n])
        if not all(map(is_, pieces, columns)):
            footprints = list(zip(*pieces, strict=True))
        return self if all(map(is_, rules, self.rules)) else System(rules, withdrawals=True), footprints

    def index(self) -> Indexes:
        return Indexes([rule.index() for rule in self.rules])

    def greedy(self, footprints: Sequence[Footprint], order: Iterable[int]) -> list[int]:
        """The unweighted greedy algorithm: go through `order`, and take what fits."""
        return Greedy(self, footprints).extend(order)

    def surely_fit(self, footprints: Sequence[Footprint]) -> bool:
        """A quick test that all fit together. False may also mean that it cannot tell."""
        if not self.is_counting:
            return False
        for rule, pieces in zip(self.rules, zip(*footprints, strict=True), strict=False):
            if rule.conflicts(pieces) != []:
                return False
        return True

    def price(self, footprint: Footprint, prices: Sequence[Prices]) -> float:
        """What an element's rows cost, with a table of prices for each rule."""
        cost = 0.0
        n = 0
        for rule in self.rules:
            cost += rule.price(footprint[n], prices[n])
            n += 1
        return cost

    def draws(self, footprint: Footprint) -> Iterator[tuple[int, RowName, float]]:
        """The rows that an element draws on: the number of the rule, the row, and how much."""
        for n, rule in enumerate(self.rules):
            for row, amount in rule.rows(footprint[n]):
                if amount > 0:
                    yield n, row, amount


class Greedy:
    """One feasible set that grows, as places in a list of footprints."""

    __slots__ = ("footprints", "index", "system", "taken")

    def __init__(self, system: System, footprints: Sequence[Footprint]) -> None:
        self.system = system
        self.footprints = footprints
        self.index = system.index()
        self.taken: list[int] = []

    def extend(self, order: Iterable[int]) -> list[int]:
        """Take what fits, in this order. Returns all that is taken by then."""
        index = self.index
        footprints = self.footprints
        taken = self.taken
        for i in order:
            try:
                if index.free(footprints[i], 1):
                    index.add(footprints[i], 1)
                    taken.append(i)
            except BadEvent:  # an oracle failed on this one, and may have been left half changed
                index = self.index = self.system.index()
                index.add_all([footprints[earlier] for earlier in taken], [1] * len(taken))
        return taken


def obstacles(usages: Usages, footprints: Sequence[Footprint]) -> list[tuple[int, str] | None]:
    """For each footprint, the first rule and key at which some usages leave it no room; None if it fits."""
    found: list[tuple[int, str] | None] = [None] * len(footprints)
    for n in sorted(usages, reverse=True) if footprints else ():
        keys = usages[n].obstacles([footprint[n] for footprint in footprints])
        if keys.count(None) < len(keys):
            found = [other if key is None else (n, key) for key, other in zip(keys, found, strict=True)]
    return found


def _joined(spans: Spans, n: int, span: Span) -> Spans:
    old = spans[n]
    if old:
        if old.least <= span.least and span.most <= old.most:
            return spans
        span = Span(min(old.least, span.least), max(old.most, span.most))
    return *spans[:n], span, *spans[n + 1 :]
