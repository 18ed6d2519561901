"""What an operator does to a ledger: `kextd ledger import` and `release`. It is a fact, and is never refused."""

import zlib
from collections.abc import Iterable

import msgspec
from msgspec import Raw

from kextd.decisions.outcomes import Outcomes
from kextd.decisions.records import RELEASED, WITHDRAWN
from kextd.history.records import Current
from kextd.ledger.ledger import Ledger
from kextd.ledger.pins import StoredPage, StoredPin, signatures
from kextd.problem.versions import Stamp
from kextd.problem.windows import NEVER
from kextd.solver import Id, state


class OfName(msgspec.Struct, array_like=True):
    """What is done to one name's ledger, in the order of these fields."""

    name: str
    settled: int = NEVER
    """The elements have competed in the windows that end by then."""
    pins: list[StoredPin] = []
    elements: Raw = Raw(state.array_header(0))
    """Versions that are yet to be chosen."""
    releases: list[tuple[Id, Stamp]] = []
    """Each an id, and the stamp of the latest version that is taken back with it."""


class ImportedRow(msgspec.Struct, array_like=True):
    """A row of a table that lies on the input."""

    table: str
    key: str
    data: bytes
    time: int
    until: int


class Amendment(msgspec.Struct, array_like=True):
    """What one parcel holds. It is stored."""

    names: list[OfName] = []
    rows: list[ImportedRow] = []
    schemas: dict[bytes, bytes] = {}

    def packed(self) -> bytes:
        return zlib.compress(state.encode(self), 1)

    @classmethod
    def unpacked(cls, data: bytes) -> "Amendment":
        return msgspec.msgpack.decode(zlib.decompress(data), type=cls)


def add_pins(ledger: Ledger, pins: list[StoredPin], outcomes: Outcomes) -> None:
    """An id that is pinned already stays as it is."""
    for pin in ledger.pins.read(StoredPage(signatures(ledger.plan), pins), ledger.settled):
        if pin.id in ledger.waiting:
            _withdraw(ledger, pin.id, outcomes)
        if pin.id not in ledger.pins:
            ledger.pins.add(pin)
            ledger.readers.is_complete = False


def release(ledger: Ledger, ids: Iterable[Id], outcomes: Outcomes) -> None:
    for id in ids:
        if id in ledger.waiting:
            _withdraw(ledger, id, outcomes)
        elif id in ledger.pins:
            ledger.traces.remember(ledger.pins.pages[id].current("over"), ledger.settled)
            ledger.waiting.set_free(ledger.pins.release(id))
            ledger.has_news = ledger.waiting.has_free()
            outcomes.decide([id], RELEASED)


def _withdraw(ledger: Ledger, id: Id, outcomes: Outcomes) -> None:
    ledger.traces.remember(Current.of(ledger.waiting[id], "over"), ledger.settled)
    ledger.waiting.remove(id)
    outcomes.decide([id], WITHDRAWN)
