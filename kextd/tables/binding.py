"""From an element and its rows to a weight and a footprint. That is done anew in each window."""

from collections.abc import Iterator, Sequence
from itertools import compress, repeat
from operator import not_
from typing import NamedTuple

from msgspec.structs import replace

from kextd.constraints.base import Footprint
from kextd.constraints.fields import Fields
from kextd.errors import BadEvent
from kextd.expressions import Expression
from kextd.expressions.columns import once_each
from kextd.problem.batch import INFEASIBLE
from kextd.problem.lifetimes import LifetimeReader
from kextd.problem.payloads import Binding, lifetime_of, with_lifetime
from kextd.problem.versions import Stamped, Version
from kextd.solver.elements import pick
from kextd.tables.joining import Facts, Join, RowFilter
from kextd.tables.pairing import CHUNK
from kextd.tables.store import Row


class Candidate(Stamped[Footprint], array_like=True, gc=False, kw_only=True):
    """An element as one window reads it. With `pair` it has one of its rows, and an id of its own."""

    element: Version
    row: Row | None


class Chunk(NamedTuple):
    """Some elements beside their rows."""

    join: Join
    paired: list[Row]
    """One for each, with `pair`."""

    @classmethod
    def of_pairs(cls, facts: Facts, elements: list[Version], rows: list[Row]) -> "Chunk":
        return cls(Join(facts, elements, once_each(lambda some: [row.data for row in some], rows)), rows)


def chunks(facts: Facts, elements: list[Version], is_wanted: RowFilter | None = None) -> Iterator[Chunk]:
    """Each element once or, with `pair`, once for each row that may be eligible."""
    if not facts.pairs:
        for first in range(0, len(elements), CHUNK):
            yield Chunk(Join(facts, elements[first : first + CHUNK], None), [])
    elif elements:
        for some, rows in facts.pairs.matches(facts, elements, is_wanted):
            yield Chunk.of_pairs(facts, some, rows)


def eligible(facts: Facts, fields: Fields) -> Fields:
    """Those that pass `problem.eligible`, and that `problem.reopen_when` would not release at once."""
    problem = facts.plan.problem
    if problem.eligible:
        fields = fields.where(fields.test(facts.condition(problem.eligible), "eligible")).sound()
    if problem.reopen_when:
        reopens = fields.test(facts.condition(problem.reopen_when), "reopen_when")
        fields = fields.where(list(map(not_, reopens))).sound()
    return fields


def weighed(facts: Facts, fields: Fields) -> tuple[Fields, list[float]]:
    """Those of some eligible ones that have a weight, and their weights."""
    weights = facts.plan.read_weights(fields)
    if min(weights, default=1.0) > 0.0 and not fields.failures:
        return fields, weights
    flags = [
        weight > 0.0 and place not in fields.failures for weight, place in zip(weights, fields.places, strict=True)
    ]
    return fields.where(flags), list(compress(weights, flags))


def candidates(facts: Facts, chunk: Chunk, fields: Fields, weights: Sequence[float]) -> list[Candidate]:
    """Those of some weighed ones that keep the rules alone. `fields` notes why others failed."""
    footprints, _ = _footprints(facts, chunk.join, fields)
    places = fields.places
    elements = pick(chunk.join.elements, places)
    rows = pick(chunk.paired, places) if chunk.paired else repeat(None)
    found = [
        Candidate(f"{e.id}\0{row.key}" if row else e.id, w, e.event, footprint, stamp=e.stamp, element=e, row=row)
        for e, row, w, footprint in zip(elements, rows, weights, footprints, strict=False)
    ]
    if unusable := {*fields.failures, *fields.infeasible}:
        return [candidate for candidate, place in zip(found, places, strict=True) if place not in unusable]
    return found


def _footprints(facts: Facts, join: Join, fields: Fields) -> tuple[list[Footprint], list[tuple[int, ...]]]:
    """Each one's footprint, and its `Lifetime.lasts` if the problem has any."""
    plan = facts.plan
    pieces = [plan.read_pieces(number, fields) for number in range(len(plan.system.rules))]
    reader = LifetimeReader(None, plan.lasting, plan.setup.grid, None)
    lasts = []
    if reader.is_needed:
        times = [join.elements[place].stamp[0] if plan.setup.grid else None for place in fields.places]
        lasts = [lifetime[2] for lifetime in reader.read(fields, pieces, times)]
    return list(zip(*pieces, strict=True)), lasts


class Bound(NamedTuple):
    """A chosen or a pinned element, as it reads with the latest rows."""

    version: Version
    """Its payload has its binding. Its weight is INFEASIBLE if it breaks a rule even alone."""
    binding: Binding
    failure: BadEvent | None
    """Why its footprint must not be used, if it must not."""
    reopens: bool


def bound(facts: Facts, elements: Sequence[Version], bindings: Sequence[Binding]) -> list[Bound]:
    """Read some elements again, each from its earlier binding. Their weights stand."""
    if not elements:
        return []
    problem = facts.plan.problem
    join = joined(facts, elements, bindings)
    fields = join.fields()
    footprints, lasts = _footprints(facts, join, fields)
    infeasible = set(fields.infeasible)
    reopens = _where_it_is(True, facts.condition(problem.reopen_when), join) if problem.reopen_when else set()
    conditions = dict.fromkeys(filter(None, [constraint.lasts_while for constraint in problem.constraints]))
    ends = {text: _where_it_is(False, facts.condition(text), join) for text in conditions}
    rows = {table: join.rows(table) for table in facts.store}

    found = []
    for place, (element, before) in enumerate(zip(elements, bindings, strict=True)):
        seen = {table: data for table, column in rows.items() if (data := column[place])}
        ended = [text for text, places in ends.items() if place in places or text in before.ended]
        binding = Binding(before.now, before.paired, seen, ended)
        lifetime = replace(lifetime_of(element.event), lasts=lasts[place] if lasts else (), binding=binding)
        weight = INFEASIBLE if place in infeasible else element.weight
        payload = with_lifetime(element.event, lifetime)
        version = Stamped(element.id, weight, payload, footprints[place], stamp=element.stamp)
        found.append(Bound(version, binding, fields.failures.get(place), place in reopens))
    return found


def joined(facts: Facts, elements: Sequence[Version], bindings: Sequence[Binding]) -> Join:
    """Elements that are chosen keep their paired rows."""
    pair = facts.lookups.pair
    return Join(facts, list(elements), [binding.rows.get(pair) for binding in bindings] if pair else None, bindings)


def _where_it_is(wanted: bool, condition: Expression, join: Join) -> set[int]:
    """A condition that cannot be worked out is neither true nor false, so it frees nothing."""
    fields = join.fields()
    flags = fields.test(condition, "")
    return {place for place, flag in enumerate(flags) if flag == wanted and place not in fields.failures}
