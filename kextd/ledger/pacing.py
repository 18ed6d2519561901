"""Pacing: a price for each key of a limit, so that the limit lasts its period and goes where it is worth most.

Now and then, the LP of a forecast of the rest of the period is solved against what is left of the limits. Its duals are
the prices. A rule that is no sum by key gets one price: the least weight that greedy takes of the forecast.
"""

import copy
import math
from collections.abc import Sequence
from itertools import compress
from types import GenericAlias

import msgspec

from kextd.changes import Changes
from kextd.constraints.base import Cut, Footprint, Piece, groups
from kextd.constraints.rule import Usage
from kextd.ledger.demand import RECENT_ELEMENTS, SLOTS, Demand, Draws, Sample, Weighted
from kextd.ledger.pins import RulePins
from kextd.problem.lasting import Moment
from kextd.problem.periods import Periods
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER
from kextd.solver import Element, System, state
from kextd.solver.elements import heaviest_first

SHADE = 0.97
"""Prices are lowered to this share. An element at the margin is then taken, for a limit that is left over is lost."""
SAMPLE_ELEMENTS = RECENT_ELEMENTS // 4
"""About the most that are sampled of one window."""
GROUP = 64
"""Up to so many elements that compete for one key are sampled together."""

Prices = dict[str, float]
"""For each key that has one, the price of a unit. A rule that is no sum by key has the one key ""."""


class Pacer:
    """Sets the prices of the paced rules that have one kind of period."""

    def __init__(
        self,
        system: System,
        periods: Periods,
        by_rule: Sequence[RulePins],
        others: Sequence[RulePins],
        changes: Changes,
    ) -> None:
        self._system = system
        self._by_rule = by_rule
        self._others = others
        self.demand = Demand(periods, changes)
        self.tables: list[Prices] = [{} for _ in by_rule]
        self.due_at = NEVER
        """The prices are set anew in the first window that ends then or later."""
        self.are_tables_stored = True
        self.signature = (
            f"{periods.name} {periods.timezone} {[rule_pins.lasting.signature.base for rule_pins in by_rule]}"
        )
        """Its samples are of use to a later problem's pacer with the same."""

    @classmethod
    def for_each_period(cls, plan: Plan, by_rule: Sequence[RulePins], changes: Changes) -> list["Pacer"]:
        paced = [rule_pins for rule_pins in by_rule if rule_pins.lasting.constraint.pace]
        pacers: list[Pacer] = []
        for places in groups([rule_pins.lasting.constraint.period for rule_pins in paced]).values():
            own = [paced[place] for place in places]
            assert own[0].lasting.periods
            others = [rule_pins for rule_pins in by_rule if rule_pins not in own]
            pacers.append(cls(plan.system, own[0].lasting.periods, own, others, changes.under(str(len(pacers)))))
        return pacers

    def learn_from(self, other: "Pacer") -> None:
        """Take on the samples and the prices of the same pacer of another ledger."""
        self.demand.restore(other.demand.since, copy.deepcopy(other.demand.slots), other.demand.samples())
        self.tables = other.tables
        self.due_at = other.due_at

    def prices(self, elements: Sequence[Element]) -> list[float] | None:
        """None if all are 0."""
        found = [0.0] * len(elements)
        for rule_pins, table in zip(self._by_rule, self.tables, strict=True):
            if not table:
                continue
            n = rule_pins.lasting.number
            usage = rule_pins.usage
            for i, element in enumerate(elements):
                if (piece := element.footprint[n]) is not None:
                    for key, amount, _ in usage.draws(piece) if usage.is_summed else [("", 1.0, 0.0)]:
                        found[i] += table.get(key, 0.0) * amount
        return found if any(found) else None

    def tables_by_rule(self, share: float) -> dict[int, Prices]:
        """A share of each price, by the number of the rule."""
        each = zip(self._by_rule, self.tables, strict=True)
        return {pins.lasting.number: {key: share * price for key, price in table.items()} for pins, table in each}

    def observe(self, moment: Moment, fresh: Sequence[Element], *, has_waiting: bool) -> None:
        """Learn from a window, and set the prices for it if that is due."""
        demand = self.demand
        demand.expire(moment.end)
        is_due = moment.end >= self.due_at and bool(fresh or has_waiting)
        for rule_pins in self._others:  # what is pinned under those is no demand for these
            obstacles = rule_pins.usage.obstacles([element.footprint[rule_pins.lasting.number] for element in fresh])
            fresh = list(compress(fresh, [obstacle is None for obstacle in obstacles]))
        slot = demand.count(moment, len(fresh)) if fresh else None
        present = []
        if fresh and (is_due or slot is not None):
            sample = self._sample(slot or 0, fresh)
            present = [Weighted(sample, len(fresh) / len(sample.weights), NEVER)]
            if slot is not None:
                demand.keep(sample)
        if is_due:
            self._set_prices(moment, present)

    def _set_prices(self, moment: Moment, present: list[Weighted]) -> None:
        """That is due again sooner while little has been seen, and as the period runs out."""
        forecast = self.demand.forecast(moment)
        last, self.tables = self.tables, [{} for _ in self._by_rule]
        if forecast:
            from kextd.ledger.duals import duals  # NumPy is loaded when it is first needed

            tables = duals([*present, *forecast], [rule_pins.usage for rule_pins in self._by_rule], last)
            shade = SHADE * self.demand.worth(moment)
            for n, rule_pins in enumerate(self._by_rule):
                table = tables[n] if rule_pins.usage.is_summed else _floor(rule_pins, n, forecast)
                self.tables[n] = {key: shade * price for key, price in table.items()}
        self.are_tables_stored = False
        period = self.demand.periods.around(moment.last)
        watched = max(moment.end - self.demand.since, 0)
        pause = min((period.end - period.start) // SLOTS, (period.end - moment.end) // 3, watched)
        self.due_at = moment.end + max(pause, 1)

    def _sample(self, slot: int, elements: Sequence[Element]) -> Sample:
        footprints = [element.footprint for element in elements]
        cuts = self._cuts(footprints)
        kept = _evenly(len(elements), cuts)
        place_of = {i: place for place, i in enumerate(kept)}
        rooms = []
        for cut in cuts:
            members = [place_of[i] for i in cut.members if i in place_of]
            if members:
                rooms.append((members, cut.limit * len(members) / len(cut.members)))
        draws = [
            _draws(rule_pins.usage, [footprints[i][rule_pins.lasting.number] for i in kept])
            for rule_pins in self._by_rule
        ]
        return Sample(slot, [elements[i].weight for i in kept], rooms, draws)

    def _cuts(self, footprints: list[Footprint]) -> list[Cut]:
        """The cuts of the rules that it does not pace."""
        paced = {rule_pins.lasting.number for rule_pins in self._by_rule}
        cuts: list[Cut] = []
        for n, rule in enumerate(self._system.rules):
            if n not in paced:
                cuts += rule.conflicts([footprint[n] for footprint in footprints]) or ()
        return [cut for cut in cuts if 0 < cut.limit < len(cut.members)]


def _evenly(count: int, cuts: list[Cut]) -> Sequence[int]:
    """The places of the elements to sample, of so many. Those of a small cut stay together."""
    stride = math.ceil(count / SAMPLE_ELEMENTS)
    if stride == 1:
        return range(count)
    leaders = list(range(count))
    for cut in reversed(cuts):
        if len(cut.members) <= GROUP:
            for i in cut.members:
                leaders[i] = cut.members[0]
    return sorted([i for members in list(groups(leaders).values())[::stride] for i in members])


def _draws(usage: Usage[Piece], pieces: list[Piece]) -> Draws:
    if not usage.is_summed:
        return Draws(pieces=state.encode(pieces))
    draws = Draws()
    for i, piece in enumerate(pieces):
        for key, amount, limit in usage.draws(piece):
            draws.element.append(i)
            draws.key.append(key)
            draws.amount.append(amount)
            draws.limit.append(limit)
    return draws


def _floor(rule_pins: RulePins, n: int, forecast: list[Weighted]) -> Prices:
    """The least weight that greedy takes of a period's samples, if it cannot take all; the mean over the periods."""
    decode = state.decoder(GenericAlias(list, rule_pins.lasting.rule.piece_type()))
    floors = []
    for places in groups([one.source for one in forecast]).values():
        samples = [forecast[place].sample for place in places]
        try:
            each = [zip(sample.weights, decode(sample.draws[n].pieces), strict=True) for sample in samples]
        except msgspec.ValidationError:  # of an earlier problem
            continue
        bound = [pair for pairs in each for pair in pairs if pair[1] is not None]
        obstacles = rule_pins.usage.obstacles([piece for _, piece in bound])
        fitting = [pair for pair, obstacle in zip(bound, obstacles, strict=True) if obstacle is None]
        if fitting:
            rule, pieces = rule_pins.usage.residual([piece for _, piece in fitting])
            order = heaviest_first([weight for weight, _ in fitting])
            taken = System([rule]).greedy(list(zip(pieces, strict=True)), order)
            floors.append(fitting[taken[-1]][0] if 0 < len(taken) < len(fitting) else 0.0)
    return {"": sum(floors) / len(floors)} if any(floors) else {}
