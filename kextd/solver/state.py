"""A selection as it is stored: whole, or as what changed since."""

import json
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any, Generic, TypeVar

import msgspec

from kextd.constraints.base import Span
from kextd.constraints.oracle import Whole
from kextd.expressions.values import EXACT
from kextd.solver.cover import Payments
from kextd.solver.elements import Element, Id, Stored
from kextd.solver.levels import LevelRange
from kextd.solver.reserve import ReserveState
from kextd.solver.system import System

E = TypeVar("E")
"""The type of an element."""


class Past(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The earlier instances of the algorithm: those with a smaller K, with too many ghosts, or of other shares."""

    guarantee: Decimal = Decimal(0)
    """The sum of their guarantees."""
    bound: Decimal = Decimal(0)
    """No feasible set of what they saw weighs more."""
    withdrawn: bool = False
    """Whether a held element was withdrawn."""

    def joined(self, other: "Past") -> "Past":
        guarantee = EXACT.add(self.guarantee, other.guarantee)
        bound = EXACT.add(self.bound, other.bound)
        return Past(guarantee, bound, self.withdrawn or other.withdrawn)


NO_PAST = Past()


class SieveProgress(msgspec.Struct, array_like=True):
    """The small part of the state."""

    refined: bool
    spans: tuple[Span | None, ...]
    past: Past
    ell: int
    """0 while the stream is buffering."""
    ranges: dict[int, LevelRange]
    withdrawn: int = 0
    """How many elements were withdrawn from the reserve since its prices were set."""


class SieveState(msgspec.Struct, Generic[E], array_like=True):
    """The held elements with their masks. The indexes are rebuilt from it."""

    elements: list[E]
    progress: SieveProgress
    ghosts: list[E] = []
    candidate: list[Id] = []
    reserve: ReserveState | None = None


class Delta(msgspec.Struct, Generic[E], array_like=True):
    """What happened to a state since it was saved: the elements that came, and the ids that went."""

    journal: list[E | Id]
    progress: SieveProgress
    payments: Payments | None


def _as_text(piece: object) -> str:
    if not isinstance(piece, Whole):
        raise NotImplementedError
    return json.dumps(piece.event)


encode = msgspec.msgpack.Encoder(enc_hook=_as_text).encode


@cache
def array_header(count: int) -> bytes:
    """What comes before `count` items in MessagePack: an array of zeros, less the one byte of each zero."""
    return encode([0] * count)[: -count or None]


@lru_cache(256)
def decoder(kind: Any) -> Callable[[bytes | msgspec.Raw], Any]:
    """A decoder for a type that has pieces in it. An oracle's piece is stored as JSON text."""
    return msgspec.msgpack.Decoder(kind, dec_hook=lambda _, text: Whole(json.loads(text))).decode


class Reader:
    """Reads the stored selections of one problem."""

    def __init__(self, system: System, kind: Any = Stored) -> None:
        """`kind` is the class of the elements: `Stored`, or one that adds fields to it."""
        self.system = system
        self.footprint_type: Any = tuple[*(rule.piece_type() for rule in system.rules)]  # type: ignore[misc]  # made at run time
        element = kind[self.footprint_type]
        kinds: list[Any] = [SieveState[element], Delta[element], list[element]]  # type: ignore[valid-type]
        self._state, self._change, self._elements = map(decoder, kinds)

    def elements(self, stored: msgspec.Raw) -> list[Element]:
        elements: list[Element] = self._elements(stored)
        return elements

    def buffering(self, elements: msgspec.Raw, progress: SieveProgress) -> SieveState[Element]:
        return SieveState(self._elements(elements), progress)

    def read(self, whole: msgspec.Raw, changes: Iterable[msgspec.Raw]) -> SieveState[Element]:
        state: SieveState[Element] = self._state(whole)
        held: dict[Id, Element] | None = None
        for change in map(self._change, changes):
            state.progress = change.progress
            if state.reserve and change.payments:
                state.reserve.cover.replay(change.payments)
            for entry in change.journal:
                if isinstance(entry, Stored) and held is None:
                    state.elements.append(entry)
                    continue
                if held is None:
                    held = {element.id: element for element in state.elements}
                if isinstance(entry, Stored):
                    held[entry.id] = entry
                    continue
                gone = held.pop(entry)
                if gone.levels:
                    state.ghosts.append(gone)
        if held is not None:
            state.elements = list(held.values())
        return state
