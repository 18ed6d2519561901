"""Elements that were read under another problem, as the present one reads them."""

from collections.abc import Sequence
from typing import NamedTuple

from kextd.errors import BadEvent
from kextd.problem import payloads
from kextd.problem.lines import Line
from kextd.problem.payloads import Terms
from kextd.problem.plan import Plan
from kextd.solver import Element, Id
from kextd.solver.elements import Stored

Stray = tuple[bytes, BadEvent]
"""The payload of an element that was held and is rejected after all, and why."""


class Reread(NamedTuple):
    """What the present problem makes of some elements."""

    elements: list[Element]
    strays: list[Stray]
    ignored: list[Id]


def reread(plan: Plan, events: Sequence[tuple[Id, bytes]]) -> Reread:
    """From their ids and payloads. Each may wait as long as before."""
    found = Reread([], [], [])
    if not events:
        return found
    catalog = plan.setup.catalog
    batch = plan.rereader.read([Line(payloads.as_json(payload, catalog), 0) for _, payload in events])
    for index, ((id, payload), row) in enumerate(zip(events, batch.rows, strict=True)):
        if row is None:
            error = batch.others[index]
            assert isinstance(error, BadEvent)
            found.strays.append((payload, BadEvent(f"{error.reason}, since the problem has changed", error.field)))
            continue
        if batch.weights[row] <= 0.0:
            found.ignored.append(id)
            continue
        old = payloads.terms_of(payload)
        handle, _, lasts = batch.terms[row] if batch.terms else (None, 0, ())
        terms = Terms(old.handle if handle is None else handle, old.last_end, lasts)
        footprint = tuple([column[row] for column in batch.pieces])
        found.elements.append(Stored(id, batch.weights[row], payloads.with_terms(payload, terms), footprint))
    return found
