"""A step of `settle`: pins follow their rows, and what waits is woken by them.

A row is a fact, and is never refused. A key that it takes over its limit just takes no more.
"""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from kextd.decisions.records import IGNORED, RELEASED
from kextd.errors import BadEvent
from kextd.ledger import changing, steps
from kextd.ledger.ledger import Ledger
from kextd.ledger.pins import Pin
from kextd.ledger.steps import Closing
from kextd.problem.lasting import Moment
from kextd.problem.payloads import Binding, binding_of, lifetime_of, with_lifetime
from kextd.problem.rereading import reread
from kextd.problem.versions import Stamped, Version
from kextd.problem.windows import FOREVER
from kextd.solver import Id
from kextd.solver.elements import ids_of
from kextd.tables.binding import Bound, bound, joined
from kextd.tables.joining import Facts
from kextd.tables.recounting import recounter

UNBOUND = Binding(None, None, {}, [])
"""Stands for the binding of a pin that has no event."""


def follow_rows(closing: Closing, facts: Facts) -> None:
    """Bring the ledger to the rows that the window sees. It comes first, so that a row can prolong a pin."""
    ledger = closing.ledger
    readers = ledger.readers
    start = closing.moment.start
    steps.expire_pins(ledger, Moment(start, start, start), start)
    if overdue := ledger.waiting.running_out(closing.moment.end - 1):  # only after a change to the windows
        closing.outcomes.decide(ids_of(overdue), IGNORED)
        ledger.waiting.expire(closing.moment.end - 1)

    if not readers.is_complete:
        touched = {pin.id for pin in ledger.pins.pages}
    elif readers:
        touched = readers.behind | readers.of(facts.store.log.changes(readers.seen, facts.as_of.end))
    else:
        touched = set()
    readers.is_complete = True
    readers.behind = set()
    readers.seen = min(facts.as_of.end, facts.complete_until)
    ledger.waiting.wake(touched)
    _follow(closing, facts, touched)
    if len(readers) > 2 * (len(ledger.pins) + len(ledger.waiting)) + 100:
        readers.keep_only(lambda id: id in ledger.pins or id in ledger.waiting)


def next_change(ledger: Ledger, facts: Facts) -> int:
    """No row changes anything in a ledger, in a window that ends before this."""
    if not ledger.pins and not ledger.waiting:
        return FOREVER
    return max(facts.store.log.next_change(ledger.readers.seen), ledger.settled) + 1


def change_pins(closing: Closing, facts: Facts, versions: list[Version]) -> None:
    """A new version of a pinned element is read with the pin's paired row and its `kextd.now`."""
    pins = closing.ledger.pins.pages
    readable = []
    for one in bound(facts, versions, [binding_of(pins[version.id].event) or UNBOUND for version in versions]):
        if one.failure:
            closing.outcomes.reject(one.version, one.failure)
        else:
            readable.append(one.version)
    changing.change_pins(closing, readable)
    _follow(closing, facts, ids_of(readable))


def list_readers(ledger: Ledger, facts: Facts, versions: Sequence[Version], bindings: Sequence[Binding] = ()) -> None:
    """Note which rows some pinned or waiting elements read."""
    if versions:
        for version, keys in zip(versions, joined(facts, versions, bindings).keys_read(), strict=True):
            ledger.readers.note(version.id, keys)


def _follow(closing: Closing, facts: Facts, ids: Iterable[Id]) -> None:
    """A pin with no event stays as it is."""
    ledger = closing.ledger
    found = [ledger.pins.pages[id] for id in ledger.pins.pages.among(set(ids))]
    found.sort(key=lambda pin: (pin.stamp, str(pin.id)))
    bindings = {pin.id: binding for pin in found if (binding := binding_of(pin.event))}
    pins = [pin for pin in found if pin.id in bindings]
    versions: list[Version] = [Stamped(pin.id, pin.weight, pin.event, (), stamp=pin.stamp) for pin in pins]
    latest = bound(facts, versions, list(bindings.values()))
    list_readers(ledger, facts, versions, [one.binding for one in latest])
    for pin, one in zip(pins, latest, strict=True):
        if one.reopens:
            _reopen(closing, pin, one.version)
        elif one.version.event != pin.event:
            _replace_pin(closing, pin, one)


def _replace_pin(closing: Closing, old: Pin, latest: Bound) -> None:
    """Under a rule for which its rows make it unreadable, it takes up what it did."""
    ledger = closing.ledger
    if latest.failure:
        new = replace(old, event=latest.version.event)
        recounted = [column[0] for column in recounter(ledger.plan).parts([new])]
        new.parts = [before if isinstance(p, BadEvent) else p for p, before in zip(recounted, old.parts, strict=True)]
    else:
        new = changing.successor(closing, old, latest.version)
    ledger.waiting.set_free(ledger.pins.release(old.id))
    if any(new.parts):
        ledger.pins.add(new)
    else:
        ledger.traces.remember(new.current("chosen"), closing.moment.start)


def _reopen(closing: Closing, pin: Pin, version: Version) -> None:
    """Release a pin, and let its element compete for the rest of its wait."""
    ledger = closing.ledger
    ledger.waiting.set_free(ledger.pins.release(pin.id))
    closing.outcomes.decide([pin.id], RELEASED)
    lifetime = lifetime_of(pin.event)
    version = replace(version, event=with_lifetime(pin.event, replace(lifetime, binding=None)))
    elements, _ = reread(ledger.plan, [version])
    grid = ledger.plan.setup.grid
    may_wait = grid and grid.waits and grid.last_chance(pin.stamp[0], lifetime.last_end) >= closing.moment.end
    if may_wait and elements and elements[0].weight > 0.0:
        steps.ignore(closing, steps.let_wait(closing, elements))
    else:
        steps.ignore(closing, [version])
