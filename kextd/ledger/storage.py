"""A ledger in the checkpoint. H is a digest of its name, and N a number; both are in hexadecimal.

ledger.H          its head: the name, how far it is settled, and the small part of pacing
ledgerpins.HN     a page of pins
ledgerwaiting.HN  a cohort of waiting elements, or the ids that have left it
ledgertraces.HN   a page of the traces of elements that have had their answers
ledgerlimits.HN   a page of the limits that events have carried
ledgerprices.HN   the prices of a pacer
ledgerunpaced.HN  a page of what windows would have chosen with no pacing
ledgersample.HN   a window that a pacer has sampled; the first digit of N is the pacer's
"""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from kextd.changes import Change
from kextd.ledger.demand import Sample, Slot
from kextd.ledger.ledger import Ledger
from kextd.ledger.pacing import Prices
from kextd.ledger.pins import signatures
from kextd.problem.lasting import Signature
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER
from kextd.solver import Memory

PREFIX = "ledger"
DIGITS = 24


class _Pacer(msgspec.Struct, array_like=True):
    signature: str
    since: int
    due_at: int
    slots: dict[int, Slot]


class LedgerHead(msgspec.Struct, array_like=True):
    """The entry that each window rewrites. Fields may be appended."""

    name: str
    plan: str
    signatures: list[Signature]
    titles: list[str]
    """What those rules were called."""
    settled: int
    has_news: bool
    pinned: int
    waiting: int
    pacers: list[_Pacer]
    pins_plan: str = ""
    """The plan that the pins have been read under, if that is not `plan`."""
    credit: float = 0.0
    share: float = 1.0


def is_head(entry: str) -> bool:
    return entry.startswith(f"{PREFIX}.")


def read_head(data: bytes) -> LedgerHead:
    return msgspec.msgpack.decode(data, type=LedgerHead)


def digest(name: str) -> str:
    return hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=DIGITS // 2).hexdigest()


def changes(ledger: Ledger) -> list[Change]:
    """What differs from the checkpoint, which is taken to be brought up to date."""
    if not ledger.changes.is_stored:
        return []
    is_empty = ledger.is_empty()
    for n, pacer in enumerate(ledger.pacers):
        if is_empty or not pacer.are_tables_stored:
            tables = None if is_empty else msgspec.msgpack.encode(pacer.tables)
            ledger.changes.put(f"ledgerprices.{ledger.digest}{n}", tables)
            pacer.are_tables_stored = not is_empty
    ledger.changes.put(f"ledger.{ledger.digest}", None if is_empty else msgspec.msgpack.encode(_head(ledger)))
    return list(ledger.changes.take())


def _head(ledger: Ledger) -> LedgerHead:
    return LedgerHead(
        name=ledger.name,
        plan=ledger.plan.key,
        signatures=signatures(ledger.plan),
        titles=[lasting.constraint.title() for lasting in ledger.plan.lasting],
        settled=ledger.settled,
        has_news=ledger.has_news,
        pinned=len(ledger.pins),
        waiting=len(ledger.waiting),
        pacers=[_Pacer(p.signature, p.demand.since, p.due_at, p.demand.slots) for p in ledger.pacers],
        credit=ledger.unpaced.credit,
        share=ledger.unpaced.share,
    )


class StoredLedger(NamedTuple):
    """One ledger's entries."""

    digest: str
    head: LedgerHead
    kinds: dict[str, dict[str, bytes]]
    """By what comes before the digest in an entry's name, and by what comes after it."""

    def pages(self, kind: str) -> list[tuple[int, bytes]]:
        """In order, each with its number."""
        return _numbered(self.kinds.get(PREFIX + kind, {}))

    def entry(self, kind: str = "", number: int | None = None) -> str:
        """The name of a page, or of the head."""
        return f"{PREFIX}{kind}.{self.digest}" + ("" if number is None else f"{number:x}")


def stored_ledgers(stored: Mapping[str, bytes]) -> list[StoredLedger]:
    parts: dict[str, dict[str, dict[str, bytes]]] = {}
    for entry, data in stored.items():
        kind, _, rest = entry.partition(".")
        if kind.startswith(PREFIX) and rest:
            parts.setdefault(rest[:DIGITS], {}).setdefault(kind, {})[rest[DIGITS:]] = data
    return [StoredLedger(own, read_head(kinds[PREFIX][""]), kinds) for own, kinds in parts.items()]


def restore(stored: StoredLedger, plan: Plan, memory: Memory, closed_until: int) -> Ledger:
    own, head, kinds = stored
    ledger = Ledger(head.name, plan, memory, own)
    ledger.settled = head.settled
    ledger.has_news = head.has_news
    ledger.pins.restore(stored.pages("pins"), head.settled)
    ledger.traces.restore(stored.pages("traces"), head.settled)
    ledger.limits.restore(stored.pages("limits"), head.settled)
    ledger.unpaced.taken.restore(stored.pages("unpaced"), head.settled)
    ledger.unpaced.restore(ledger.unpaced.taken.pages)
    ledger.unpaced.credit, ledger.unpaced.share = head.credit, head.share
    left_over = ledger.waiting.restore(stored.pages("waiting"))
    if head.plan != plan.key:
        ledger.skip_quiet_windows(closed_until)
        ledger.has_news = True
    if left_over.versions or left_over.unread:
        ledger.left_over = left_over

    samples = kinds.get("ledgersample", {})
    prices = kinds.get("ledgerprices", {})
    for n, (pacer, saved) in enumerate(zip(ledger.pacers, head.pacers, strict=False)):
        if pacer.signature == saved.signature:
            pages = _numbered({key[1:]: samples.pop(key) for key in list(samples) if key[0] == str(n)})
            pacer.demand.restore(saved.since, saved.slots, ((number, _sample(data)) for number, data in pages))
            pacer.due_at = saved.due_at if head.plan == plan.key else NEVER
            if str(n) in prices:
                pacer.tables = msgspec.msgpack.decode(prices.pop(str(n)), type=list[Prices])
    for stale in [*(f"ledgersample.{own}{key}" for key in samples), *(f"ledgerprices.{own}{key}" for key in prices)]:
        ledger.changes.put(stale, None)
    return ledger


def _numbered(pages: Mapping[str, bytes]) -> list[tuple[int, bytes]]:
    return sorted([(int(number, 16), data) for number, data in pages.items()])


_sample = msgspec.msgpack.Decoder(Sample).decode
