"""Events that are held, read again: under another problem, or because what was stored of them is not enough."""

from collections.abc import Sequence
from typing import NamedTuple

from kextd.errors import BadEvent
from kextd.problem import metadata, payloads
from kextd.problem.lines import Copy
from kextd.problem.payloads import Lifetime
from kextd.problem.plan import Plan
from kextd.problem.versions import Stamped, Version, stamp_of
from kextd.solver import Element

BATCH = 10_000


class Reread(NamedTuple):
    """What a problem makes of some elements."""

    versions: list[Version]
    """Some may weigh nothing now."""
    unread: list[tuple[Element, BadEvent]]


def reread(plan: Plan, elements: Sequence[Element]) -> Reread:
    """Each keeps its id, its stamp and its deadline. Its old weight and footprint are not looked at."""
    found = Reread([], [])
    for first in range(0, len(elements), BATCH):
        _reread_batch(plan, elements[first : first + BATCH], found)
    return found


def record_of(plan: Plan, element: Element) -> Copy:
    """An element's record, as far as it was kept."""
    original = payloads.unpack(element.event)
    time, partition, offset = stamp_of(element)
    grid = plan.setup.grid
    milliseconds = max(time // 1000, -1) if grid and grid.options.time == metadata.TIMESTAMP else -1
    return Copy(original.value, offset, original.key, milliseconds, original.headers, partition, original.schema)


def _reread_batch(plan: Plan, elements: Sequence[Element], found: Reread) -> None:
    batch = plan.rereader.read([record_of(plan, element) for element in elements])
    for index, (element, row) in enumerate(zip(elements, batch.rows, strict=True)):
        if row is None:
            error = batch.others[index]
            assert isinstance(error, BadEvent)
            found.unread.append((element, error))
            continue
        payload = element.event
        if batch.lifetimes:
            old = payloads.lifetime_of(payload)
            handle, _, lasts, *records = batch.lifetimes[row]
            record = (records[0] if records else {}) | (old.record or {})
            payload = payloads.with_lifetime(payload, Lifetime(handle, old.last_end, lasts, record or None))
        footprint = tuple([column[row] for column in batch.pieces])
        found.versions.append(Stamped(element.id, batch.weights[row], payload, footprint, stamp=stamp_of(element)))


def since_the_change(error: BadEvent) -> BadEvent:
    """Why an event that an earlier problem could read is a dead letter."""
    return BadEvent(f"{error.reason}, since the problem has changed", error.field)
