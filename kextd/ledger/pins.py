"""The elements that earlier windows chose, and what they take up of each rule."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import msgspec

from kextd.ledger.pages import Pages
from kextd.ledger.timers import Timers
from kextd.problem.lasting import Lasting, Moment, Signature
from kextd.problem.payloads import NO_TERMS, terms_of
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER
from kextd.solver import Element, Id, state
from kextd.usage import RuleUsage
from kextd.usage.base import Use
from kextd.usage.users import IdsByKey

Place = tuple[int, str]
"""The number of a rule, and one of its keys."""


class Pin(msgspec.Struct, array_like=True, gc=False):
    """A chosen element that still counts against some rule."""

    id: Id
    handle: str | None
    parts: list[tuple[int, Use] | None]
    """For each lasting rule: until when it counts, and what it takes up."""


class _StoredPage(msgspec.Struct, array_like=True):
    signatures: list[Signature]
    pins: list[tuple[Id, str | None, list[tuple[int, msgspec.Raw] | None]]]


_decode_page = msgspec.msgpack.Decoder(_StoredPage).decode


class Book:
    """One lasting rule's part of the pins."""

    def __init__(self, lasting: Lasting, *, knows_users: bool) -> None:
        self.lasting = lasting
        self.usage = RuleUsage(lasting.rule, knows_users=knows_users)
        self.timers = Timers()


class Pins:
    """Those of one name."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._has_handles = bool(plan.problem.withdraw_by)
        self.books = [Book(lasting, knows_users=plan.setup.decides) for lasting in plan.lasting]
        self.usages = {book.lasting.number: book.usage for book in self.books}
        self.pages: Pages[Pin] = Pages()
        self._by_handle: IdsByKey[str] = IdsByKey()

    def __len__(self) -> int:
        return len(self.pages)

    def __contains__(self, id: Id) -> bool:
        return id in self.pages

    def with_handle(self, handle: str) -> list[Id]:
        return self._by_handle.of(handle)

    def add(self, elements: Sequence[Element], chosen: Moment) -> None:
        has_terms = any(book.lasting.is_in_terms for book in self.books) or self._has_handles
        terms = [terms_of(element.event) for element in elements] if has_terms else [NO_TERMS] * len(elements)
        own = count()
        columns = []
        for book in self.books:
            lasting = book.lasting
            n = next(own) if lasting.is_in_terms else None
            untils = lasting.untils(chosen, [0 if n is None else one.lasts[n] for one in terms])
            pieces = [element.footprint[lasting.number] for element in elements]
            use = book.usage.family.use
            columns.append(
                [
                    (until, use(piece)) if piece is not None and until > chosen.end else None
                    for until, piece in zip(untils, pieces, strict=True)
                ]
            )
        for element, its_terms, parts in zip(elements, terms, zip(*columns, strict=True), strict=False):
            if any(parts):
                pin = Pin(element.id, its_terms.handle, list(parts))
                self.pages.add(pin.id, pin)
                self._count_in(pin)

    def _count_in(self, pin: Pin) -> None:
        for book, part in zip(self.books, pin.parts, strict=True):
            if part:
                book.timers.add(part[0], pin.id)
                book.usage.add(part[1], pin.id)
        if pin.handle is not None:
            self._by_handle.add(pin.handle, pin.id)

    def release(self, id: Id) -> list[Place]:
        """Returns where there may be more room now."""
        freed: list[Place] = []
        for book, part in zip(self.books, self._forget(id, has_run_out=False).parts, strict=True):
            if part:
                book.timers.discard(part[0], id)
                freed += [(book.lasting.number, key) for key in book.usage.remove(part[1], id)]
        return freed

    def expire(self, moment: Moment) -> list[Place]:
        """Let go of what does not count at this moment. Returns where there may be more room now."""
        freed: list[Place] = []
        for n, book in enumerate(self.books):
            for id in book.timers.pop_until(book.lasting.clock(moment)):
                parts = self.pages[id].parts
                part = parts[n]
                assert part
                freed += [(book.lasting.number, key) for key in book.usage.remove(part[1], id)]
                parts[n] = None
                if not any(parts):
                    self._forget(id, has_run_out=True)
        return freed

    def _forget(self, id: Id, *, has_run_out: bool) -> Pin:
        pin = self.pages.pop(id, has_run_out=has_run_out)
        if pin.handle is not None:
            self._by_handle.discard(pin.handle, id)
        return pin

    def next_expiry(self) -> int:
        return min([book.timers.earliest() for book in self.books], default=FOREVER)

    def signatures(self) -> list[Signature]:
        return [book.lasting.signature for book in self.books]

    def copy(self) -> "Pins":
        twin = Pins(self._plan)
        for pin in self.pages:
            twin.pages.add(pin.id, Pin(pin.id, pin.handle, pin.parts.copy()))
            twin._count_in(pin)
        return twin

    def changes(self) -> Iterator[tuple[int, bytes | None]]:
        for number, pins in self.pages.changes():
            yield number, state.encode((self.signatures(), pins)) if pins else None

    def restore(self, pages: Iterable[tuple[int, bytes]], settled: int) -> None:
        """Take in the pages, in order. What ran out by `settled`, or is of a rule that is gone, is left out."""
        signatures = self.signatures()
        decoders = [state.decoder(book.usage.family.use_type) for book in self.books]
        for number, data in pages:
            page = _decode_page(data)
            sources = matched(signatures, page.signatures)
            pins = {}
            for id, handle, stored in page.pins:
                found = [None if source is None else stored[source] for source in sources]
                parts: list[tuple[int, Any] | None] = [
                    (part[0], decode(part[1])) if part and part[0] > settled else None
                    for part, decode in zip(found, decoders, strict=True)
                ]
                if any(parts):
                    pins[id] = Pin(id, handle, parts)
                    self._count_in(pins[id])
            self.pages.restore(number, pins, len(page.pins), has_changed=page.signatures != signatures)


def matched(signatures: Sequence[Signature], stored: Sequence[Signature]) -> list[int | None]:
    """For each rule, the stored one whose usage it has: the very same, or else one of its base that has no heir."""
    heirless = [n for n, signature in enumerate(stored) if signature not in signatures]
    sources: list[int | None] = []
    for signature in signatures:
        if signature in stored:
            sources.append(stored.index(signature))
            continue
        source = next((n for n in heirless if stored[n].base == signature.base), None)
        if source is not None:
            heirless.remove(source)
        sources.append(source)
    return sources
