"""The elements that earlier windows chose, and what they take up of each rule."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from kextd.changes import Changes
from kextd.constraints.base import Footprint, IdsByKey, Use
from kextd.history.records import Current, Status
from kextd.ledger.pages import Pages, Timers
from kextd.problem.lasting import Lasting, Moment, Signature
from kextd.problem.payloads import NO_LIFETIME, lifetime_of
from kextd.problem.plan import Plan
from kextd.problem.versions import NO_STAMP, Stamp, Version
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Id, state
from kextd.solver.system import obstacles

RuleKey = tuple[int, str]
"""The number of a rule, and one of its keys."""
Part = tuple[int, Use] | None
"""Until when a pin counts against a rule, and what it takes up. That is None while it lacks a row that would tell."""

PIN_BYTES = 480
PART_BYTES = 130
"""Estimates of memory: for a pin without its event, and for its part in each rule without the use."""


class Pin(msgspec.Struct, array_like=True, gc=False):
    """A chosen element that still counts against some rule. It is stored, and fields may be appended."""

    id: Id
    handle: str | None
    parts: list[Part]
    """For each lasting rule."""
    chosen_at: int
    """T, the end of the window that chose it."""
    weight: float
    stamp: Stamp
    event: bytes
    footprint: Footprint | None
    """Only where a later version may change the pin, and only under the problem that read it."""

    def current(self, status: Status = "pinned") -> Current:
        return Current(self.id, status, self.stamp, self.handle, self.event)


class StoredPin(msgspec.Struct, array_like=True):
    """Format 3 has only the first three fields."""

    id: Id
    handle: str | None
    parts: list[tuple[int, Raw] | None]
    chosen_at: int = NEVER
    weight: float = 0.0
    stamp: Stamp = NO_STAMP
    event: bytes = b""
    footprint: Raw = Raw(b"\xc0")


class StoredPage(msgspec.Struct, array_like=True):
    signatures: list[Signature]
    pins: list[StoredPin]
    plan: str = ""


decode_page = msgspec.msgpack.Decoder(StoredPage).decode


class RulePins:
    """One lasting rule's part of the pins."""

    def __init__(self, lasting: Lasting, *, names_ids: bool) -> None:
        self.lasting = lasting
        self.usage = lasting.rule.usage(names_ids=names_ids)
        self.timers = Timers()

    @property
    def use_type(self) -> Any:
        return self.usage.use_type() | None

    def free(self, use: Use, id: Id) -> list[RuleKey]:
        """Returns where there may be more room now."""
        return [] if use is None else [(self.lasting.number, key) for key in self.usage.remove(use, id)]


class Pins:
    """The pinned elements of one stream name."""

    def __init__(self, plan: Plan, changes: Changes) -> None:
        self._plan = plan
        is_per_element = any(lasting.is_per_element for lasting in plan.lasting)
        self._has_lifetimes = bool(plan.problem.withdraw_by or plan.lookups) or is_per_element
        decides = plan.setup.decides
        self.by_rule = [RulePins(lasting, names_ids=decides) for lasting in plan.lasting]
        usages = {n: rule.usage(names_ids=decides) for n, rule in plan.carriers}
        usages |= {rule_pins.lasting.number: rule_pins.usage for rule_pins in self.by_rule}
        self.usages = dict(sorted(usages.items()))
        """Of the rules that last, and of those whose limits come with the events."""
        self.pages: Pages[Pin] = Pages(changes, lambda pins: state.encode((signatures(plan), pins, plan.key)))
        self._by_handle: IdsByKey[str] = IdsByKey()
        self._event_bytes = 0

    def __len__(self) -> int:
        return len(self.pages)

    def __contains__(self, id: Id) -> bool:
        return id in self.pages

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        each = PIN_BYTES + PART_BYTES * len(self.by_rule)
        if self._plan.replaces:  # then a pin keeps its footprint
            each += self._plan.system.bytes_like(
                filter(None, (pin.footprint for pin in islice(self.pages, 64))), len(self)
            )
        return each * len(self) + self._event_bytes + sum([usage.nbytes() for usage in self.usages.values()])

    def with_handle(self, handle: str) -> list[Id]:
        return self._by_handle.of(handle)

    def obstacles(self, versions: Sequence[Version]) -> list[RuleKey | None]:
        """For each element, where the pins or a carried limit leave it no room; None if it fits."""
        if not (self.pages or self._plan.carriers):
            return [None] * len(versions)
        return obstacles(self.usages, [version.footprint for version in versions])

    def made_of(self, versions: Sequence[Version], chosen: Moment) -> list[Pin]:
        """The pins of elements that are chosen at this moment. Some may count against nothing."""
        lifetimes = (
            [lifetime_of(version.event) for version in versions]
            if self._has_lifetimes
            else [NO_LIFETIME] * len(versions)
        )
        own = count()
        columns: list[list[Part]] = []
        for rule_pins in self.by_rule:
            lasting = rule_pins.lasting
            n = next(own) if lasting.is_per_element else None
            untils = lasting.untils(chosen, [0 if n is None else one.lasts[n] for one in lifetimes])
            if condition := lasting.constraint.lasts_while:
                has_ended = [bool(one.binding and condition in one.binding.ended) for one in lifetimes]
                untils = [NEVER if flag else until for until, flag in zip(untils, has_ended, strict=True)]
            pieces = [version.footprint[lasting.number] for version in versions]
            use = rule_pins.usage.use
            columns.append(
                [
                    (until, use(piece)) if piece is not None and until > chosen.end else None
                    for until, piece in zip(untils, pieces, strict=True)
                ]
            )
        all_parts = map(list, zip(*columns, strict=True)) if columns else ([] for _ in versions)
        may_change = self._plan.replaces
        return [
            Pin(v.id, t.handle, parts, chosen.end, v.weight, v.stamp, v.event, v.footprint if may_change else None)
            for v, t, parts in zip(versions, lifetimes, all_parts, strict=True)
        ]

    def add(self, pin: Pin) -> None:
        self.pages.add(pin.id, pin)
        self._count_in(pin)

    def _count_in(self, pin: Pin) -> None:
        for rule_pins, part in zip(self.by_rule, pin.parts, strict=True):
            if part:
                rule_pins.timers.add(part[0], pin.id)
                if part[1] is not None:
                    rule_pins.usage.add(part[1], pin.id)
        if pin.handle is not None:
            self._by_handle.add(pin.handle, pin.id)
        self._event_bytes += len(pin.event)

    def release(self, id: Id) -> list[RuleKey]:
        """Returns where there may be more room now."""
        freed: list[RuleKey] = []
        for rule_pins, part in zip(self.by_rule, self._forget(id, has_run_out=False).parts, strict=True):
            if part:
                rule_pins.timers.discard(part[0], id)
                freed += rule_pins.free(part[1], id)
        return freed

    def expire(self, moment: Moment) -> tuple[list[RuleKey], list[Pin]]:
        """Let go of what does not count at this moment. Returns where there may be more room, and the pins that end."""
        freed: list[RuleKey] = []
        ended = []
        for n, rule_pins in enumerate(self.by_rule):
            for id in rule_pins.timers.pop_until(rule_pins.lasting.clock(moment)):
                parts = self.pages[id].parts
                part = parts[n]
                assert part
                freed += rule_pins.free(part[1], id)
                parts[n] = None
                if not any(parts):
                    ended.append(self._forget(id, has_run_out=True))
        return freed, ended

    def _forget(self, id: Id, *, has_run_out: bool) -> Pin:
        pin = self.pages.pop(id, has_run_out=has_run_out)
        if pin.handle is not None:
            self._by_handle.discard(pin.handle, id)
        self._event_bytes -= len(pin.event)
        return pin

    def next_expiry(self) -> int:
        return min([rule_pins.timers.earliest() for rule_pins in self.by_rule], default=FOREVER)

    def ends(self) -> list[int]:
        """When each pin runs out, the earliest first."""
        return sorted([max([part[0] for part in pin.parts if part]) for pin in self.pages])

    def add_copies(self, other: "Pins") -> None:
        for pin in other.pages:
            self.add(replace(pin, parts=pin.parts.copy()))

    def restore(self, pages: Iterable[tuple[int, bytes]], settled: int) -> None:
        """Take in the pages, in order. They have to be of this plan's rules: see `kextd.engine.edits`."""
        for number, data in pages:
            page = decode_page(data)
            pins = {pin.id: pin for pin in self.read(page, settled)}
            for pin in pins.values():
                self._count_in(pin)
            self.pages.restore(number, pins, len(page.pins))

    def read(self, page: StoredPage, settled: int) -> Iterator[Pin]:
        """Those of a page's pins that have not run out by `settled`."""
        assert page.signatures == signatures(self._plan)
        read_footprint = state.decoder(self._plan.stored.footprint_type | None)
        decoders = [state.decoder(rule_pins.use_type) for rule_pins in self.by_rule]
        for one in page.pins:
            parts: list[Part] = [
                (part[0], decode(part[1])) if part and part[0] > settled else None
                for part, decode in zip(one.parts, decoders, strict=True)
            ]
            if any(parts):
                footprint = read_footprint(one.footprint) if page.plan == self._plan.key else None
                yield Pin(one.id, one.handle, parts, one.chosen_at, one.weight, one.stamp, one.event, footprint)


def signatures(plan: Plan) -> list[Signature]:
    return [lasting.signature for lasting in plan.lasting]
