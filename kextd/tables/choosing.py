"""The steps of `settle` from a window's elements to its choice, where elements are read only at the close.

Candidates are never stored. Pairs come a chunk at a time. If a window's can be held, only a shortlist of them become
candidates, and otherwise they are thinned as a long stream is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from operator import attrgetter, not_
from typing import cast

from msgspec.structs import replace

from kextd.decisions import reasons
from kextd.decisions.limits import LimitUse
from kextd.decisions.records import CHOSEN, IGNORED, NO_ROW
from kextd.errors import BadEvent
from kextd.expressions.columns import Repeated
from kextd.history.filed import Sifted
from kextd.history.limits import CarriedLimit
from kextd.ledger import steps, thinning
from kextd.ledger.choice import Choice
from kextd.ledger.ledger import Ledger
from kextd.ledger.pins import RuleKey
from kextd.ledger.steps import Candidates, Closing
from kextd.problem.payloads import Binding, binding_of
from kextd.problem.tables import OWN
from kextd.problem.versions import Stamped, Version, by_stamp
from kextd.solver import Id
from kextd.solver.elements import ids_of, pick
from kextd.tables import binding, following, shortlist
from kextd.tables.binding import Candidate, Chunk
from kextd.tables.joining import Facts, RowFilter
from kextd.tables.pairing import CHUNK
from kextd.tables.shortlist import Weighed
from kextd.tables.store import Row

LEAST_HELD = 20_000
"""Fewer candidates than this are never thinned, whatever `solver.hold_elements` is."""
UNREADY: RuleKey = (-1, "")
"""What holds up an element that has no weight, or is not eligible. Only a changed row frees it."""


@dataclass
class Pool:
    """A window's elements, and their candidates."""

    fresh: list[Version]
    """The elements of the window itself."""
    elements: list[Version]
    """All that are looked at."""
    sifted: Sifted
    """It pays for the candidates that were let go."""
    fitting: list[Candidate] = field(default_factory=list)
    blocked: list[Candidate] = field(default_factory=list)
    """With `pair`, none is listed."""
    obstacles: list[RuleKey] = field(default_factory=list)
    """For each that is blocked, where it has no room."""
    ready: set[Id] = field(default_factory=set)
    """Elements that are known to have a candidate."""
    count: int = 0
    """Of all the candidates, but for those of paired rows that the pins fill."""

    def candidates(self) -> Candidates:
        """As the steps that choose take them."""
        fresh = set(ids_of(self.fresh))
        every = [*self.fitting, *self.blocked]
        own: list[Version] = [candidate for candidate in every if candidate.element.id in fresh]
        return Candidates(own, list(every), [*[None] * len(self.fitting), *self.obstacles])


def find_candidates(closing: Closing, facts: Facts, versions: list[Version], sifted: Sifted | None) -> Pool:
    """Read the window's new elements, and those that wait and might now fit, with the rows that it sees."""
    ledger = closing.ledger
    fresh = steps.let_late_wait(closing, versions)
    ledger.waiting.wake(ids_of(ledger.waiting.running_out(closing.moment.end)))
    elements = sorted([*ledger.waiting.free(), *fresh], key=by_stamp)
    pool = Pool(fresh, elements, sifted or Sifted())
    if facts.pairs:
        _find_pairs(closing, facts, pool)
        return pool
    for candidates in _candidates(closing, facts, elements):
        obstacles = ledger.pins.obstacles(candidates)
        pool.ready.update(ids_of(candidates))
        pool.count += len(candidates)
        pool.fitting += compress(candidates, map(not_, obstacles))
        pool.blocked += compress(candidates, obstacles)
        pool.obstacles += filter(None, obstacles)
    return pool


def _find_pairs(closing: Closing, facts: Facts, pool: Pool) -> None:
    ledger = closing.ledger
    most = max(ledger.memory.hold, LEAST_HELD)
    fitting = partial(_fitting, closing, facts, pool)
    pairs = Weighed()
    for chunk in binding.chunks(facts, pool.elements, _row_filter(ledger, facts, pool)):
        fields, weights = binding.weighed(facts, binding.eligible(facts, chunk.join.fields()))
        pairs.elements += pick(chunk.join.elements, fields.places)
        pairs.rows += pick(chunk.paired, fields.places)
        pairs.weights += weights
        pool.count += len(weights)
        while len(pairs) > (portion := max(most, len(pool.fitting))):  # which does not depend on the chunks
            pool.fitting += fitting(pairs.at(range(portion)))
            pairs = pairs.at(range(portion, len(pairs)))
            _thin(closing, pool)
    if pool.count <= most and shortlist.is_sound_for(ledger):
        pool.fitting = shortlist.shortlist(ledger, pairs, fitting)
    else:
        pool.fitting += fitting(pairs)
    if ledger.memory.chooser:  # first come, first served: each element in turn takes its best row
        pool.fitting.sort(key=attrgetter("weight"), reverse=True)
        pool.fitting.sort(key=by_stamp)


def _row_filter(ledger: Ledger, facts: Facts, pool: Pool) -> RowFilter | None:
    """Says which rows the pins leave room for, by the rules that read nothing but the paired row."""
    lookups = facts.lookups
    by_rule = [
        rule_pins
        for rule_pins in ledger.pins.by_rule
        if lookups.sources(*lookups.fields_of(rule_pins.lasting.constraint)) == {lookups.pair}
        and not rule_pins.lasting.rule.carried_field()
    ]

    def have_room(rows: list[Row]) -> list[bool]:
        fields = Chunk.of_pairs(facts, Repeated(pool.elements[:1], [0] * len(rows)), rows).join.fields()
        each = [one.usage.obstacles(facts.plan.read_pieces(one.lasting.number, fields)) for one in by_rule]
        return [keys.count(None) == len(keys) for keys in zip(*each, strict=True)]

    return have_room if by_rule and ledger.pins else None


def _fitting(closing: Closing, facts: Facts, pool: Pool, pairs: Weighed) -> list[Candidate]:
    """The candidates of some pairs, as far as they fit beside the pins."""
    found: list[Candidate] = []
    for first in range(0, len(pairs), CHUNK):
        some = slice(first, first + CHUNK)
        chunk = Chunk.of_pairs(facts, pairs.elements[some], pairs.rows[some])
        candidates = _limited(closing, binding.candidates(facts, chunk, chunk.join.fields(), pairs.weights[some]))
        pool.ready.update([candidate.element.id for candidate in candidates])
        found += compress(candidates, map(not_, closing.ledger.pins.obstacles(candidates)))
    return found


def _candidates(closing: Closing, facts: Facts, elements: list[Version]) -> Iterator[list[Candidate]]:
    for chunk in binding.chunks(facts, elements):
        weighed = binding.weighed(facts, binding.eligible(facts, chunk.join.fields()))
        yield _limited(closing, binding.candidates(facts, chunk, *weighed))


def _limited(closing: Closing, candidates: list[Candidate]) -> list[Candidate]:
    """A key has one limit in a window: if its candidates read several, that of the first."""
    plan = closing.ledger.plan
    for number, rule in plan.carriers:
        prefix = plan.limit_prefixes[number]
        for candidate in candidates:
            for key, amount in rule.carried(candidate.footprint[number]):
                if prefix + key not in closing.limits:
                    closing.limits[prefix + key] = CarriedLimit(prefix + key, candidate.stamp, amount)
    return cast("list[Candidate]", closing.limited(cast("list[Version]", candidates)))


def _thin(closing: Closing, pool: Pool) -> None:
    let_go = pool.sifted.let_go
    kept = thinning.worth_keeping(closing, list(pool.fitting), let_go)
    let_go.weight += sum([candidate.weight for candidate in pool.fitting if candidate.id not in kept])
    pool.fitting = [candidate for candidate in pool.fitting if candidate.id in kept]


def explain(closing: Closing, candidates: Candidates, choice: Choice) -> list[LimitUse] | None:
    """For `solver.explain`: how full the limits are, with the choice."""
    if not closing.ledger.plan.setup.explains or not (candidates.fresh or choice.chosen):
        return None
    return steps.limits_in_use(closing.ledger, [*candidates.fresh, *_waited(candidates)], choice)


def _waited(candidates: Candidates) -> list[Version]:
    fresh = set(ids_of(candidates.fresh))
    return [candidate for candidate in candidates.fitting if candidate.id not in fresh]


def conclude(closing: Closing, facts: Facts, pool: Pool, choice: Choice) -> Choice:
    """Pin what is chosen with its rows, let the rest wait, and give the reasons. Returns the choice, of elements."""
    ledger = closing.ledger
    chosen = _as_elements(facts, cast("list[Candidate]", choice.chosen))
    failures = {cast("Candidate", one).element.id: (cast("Candidate", one).element, e) for one, e in choice.failures}
    for version in chosen:
        failures.pop(version.id, None)
    choice = Choice(choice.answer._replace(elements=list(chosen)), choice.paced, list(failures.values()))

    looks_again = bool(facts.pairs) or facts.reads_now
    held_up = Candidates(pool.fresh, [], []) if looks_again else _held_up(pool)
    steps.conclude(closing, held_up, choice, partial(_announce, facts, pool))
    ledger.has_news |= facts.reads_now and bool(ledger.waiting)

    pinned = [version for version in chosen if version.id in ledger.pins]
    following.list_readers(ledger, facts, pinned, [binding_of(one.event) or following.UNBOUND for one in pinned])
    if not looks_again:
        following.list_readers(ledger, facts, [element for element in pool.elements if element.id in ledger.waiting])
    return choice


def _as_elements(facts: Facts, chosen: Sequence[Candidate]) -> list[Version]:
    """Each with its element's id, and with the rows that it has read."""
    pair = facts.lookups.pair or ""
    bindings = [
        Binding(facts.now, one.row.key, {pair: one.row.data}, []) if one.row else Binding(facts.now, None, {}, [])
        for one in chosen
    ]
    found = binding.bound(facts, [candidate.element for candidate in chosen], bindings)
    return [
        Stamped(one.version.id, candidate.weight, one.version.event, candidate.footprint, stamp=candidate.stamp)
        for candidate, one in zip(chosen, found, strict=True)
    ]


def _held_up(pool: Pool) -> Candidates:
    """With no `pair`: each element, with what it has to wait for."""
    obstacles: dict[Id, RuleKey | None] = dict.fromkeys(ids_of(pool.elements), UNREADY)
    obstacles.update(dict.fromkeys(ids_of(pool.fitting)))
    obstacles.update(zip(ids_of(pool.blocked), pool.obstacles, strict=True))
    return Candidates(pool.fresh, pool.elements, list(obstacles.values()))


# The reasons


def _announce(facts: Facts, pool: Pool, closing: Closing, chosen: Sequence[Version], refused: list[Version]) -> None:
    ledger = closing.ledger
    outcomes = closing.outcomes
    if facts.pairs:  # the pins may fill all of an element's rows
        for candidates in _candidates(closing, facts, [one for one in refused if one.id not in pool.ready]):
            pool.ready.update([candidate.element.id for candidate in candidates])
    _refuse_unready(closing, facts, [one for one in refused if one.id not in pool.ready], set(ids_of(pool.fresh)))
    if outcomes.decides:
        rows = [(binding_of(version.event) or following.UNBOUND).paired for version in chosen]
        outcomes.decide_each(ids_of(chosen), [CHOSEN if row is None else replace(CHOSEN, row=row) for row in rows])
        best = _best_candidates(closing, facts, [one for one in refused if one.id in pool.ready])
        reasons.refuse(outcomes, facts.plan, chosen, best, ledger.pins.usages, ledger.prices)


def _best_candidates(closing: Closing, facts: Facts, elements: list[Version]) -> list[Candidate]:
    """An element is refused for what stopped its heaviest candidate that fits, or else its heaviest."""
    best: dict[Id, tuple[bool, float, Id, Candidate]] = {}
    for candidates in _candidates(closing, facts, elements):
        for candidate, obstacle in zip(candidates, closing.ledger.pins.obstacles(candidates), strict=True):
            rank = not obstacle, candidate.weight, candidate.id, candidate  # no two have one id
            id = candidate.element.id
            if id not in best or rank > best[id]:
                best[id] = rank
    return [replace(best[element.id][-1], id=element.id) for element in elements]


def _refuse_unready(closing: Closing, facts: Facts, elements: list[Version], fresh: set[Id]) -> None:
    """For those that have no candidate."""
    outcomes = closing.outcomes
    causes = _causes(facts, elements)
    for element in elements:
        cause = causes[element.id]
        if isinstance(cause, BadEvent):
            outcomes.reject(element, cause)
            outcomes.counts.seen += element.id not in fresh
        else:
            outcomes.decide([element.id], NO_ROW if cause == "no_row" else IGNORED)
            outcomes.counts.ignored += element.id in fresh


def _causes(facts: Facts, elements: list[Version]) -> dict[Id, str | BadEvent]:
    """Why each has no candidate: `no_row`, `ignored`, or a fault of its own event."""
    causes: dict[Id, str | BadEvent] = dict.fromkeys(ids_of(elements), "no_row")
    for chunk in binding.chunks(facts, elements):
        fields = chunk.join.fields()
        eligible = binding.eligible(facts, fields)
        binding.candidates(facts, chunk, *binding.weighed(facts, eligible))
        passed = set(eligible.places)
        for place, element in enumerate(chunk.join.elements):
            cause = _cause(facts, chunk, place, fields.failures.get(place), is_eligible=place in passed)
            if cause != "no_row" and causes[element.id] != "ignored":
                causes[element.id] = cause
    return causes


def _cause(facts: Facts, chunk: Chunk, place: int, failure: BadEvent | None, *, is_eligible: bool) -> str | BadEvent:
    lookups = facts.lookups
    missing = {table for table in facts.store if not chunk.join.rows(table)[place]}
    if failure:
        sources = lookups.sources(failure.field) if failure.field else frozenset()
        if sources & missing or _may_be_mended(facts, failure.field, missing):
            return "no_row"
        return failure if sources == {OWN} else "ignored"
    if is_eligible:
        return "ignored"
    condition = facts.plan.problem.eligible
    read = lookups.sources(*facts.condition(condition).inputs) & set(facts.store) if condition else set()
    return "no_row" if facts.pairs or (read and read <= missing) else "ignored"


def _may_be_mended(facts: Facts, name: str, missing: set[str]) -> bool:
    """Whether a field of the event is read beside a row that is missing, and that might have stood in for it."""
    expressions = [expression for expression in facts.plan.computed.values() if name in expression.inputs]
    return any(facts.lookups.sources(*expression.inputs) & missing for expression in expressions)
