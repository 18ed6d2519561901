"""A version: an element as one record gave it, with the stamp that orders it among the records of its id."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from operator import attrgetter
from typing import Generic

import msgspec

from kextd.codecs.base import Catalog
from kextd.constraints.base import Footprint
from kextd.problem import payloads
from kextd.problem.windows import NEVER
from kextd.solver import Element
from kextd.solver.elements import F, Stored

Stamp = tuple[int, int, int]
"""A record's time, partition and offset. With no windows, its number in its stream stands for the time."""
NO_STAMP: Stamp = (NEVER, -1, -1)


class Stamped(Stored[F], Generic[F], array_like=True, gc=False):
    """An element with its record's stamp."""

    stamp: Stamp = NO_STAMP


Version = Stamped[Footprint]
by_stamp = attrgetter("stamp")


def stamp_of(element: Element) -> Stamp:
    return element.stamp if isinstance(element, Stamped) else NO_STAMP


def _plain_number(text: str) -> float | int:
    number = float(text)
    return int(number) if number.is_integer() else number


_decode = msgspec.json.Decoder(float_hook=_plain_number).decode
_encode = msgspec.json.Encoder(order="sorted").encode


class Digester:
    """Boils an event down to a number that is the same for a retry: whatever its time, spacing and order of fields."""

    def __init__(self, catalog: Catalog, time_fields: Iterable[str]) -> None:
        self._catalog = catalog
        self._time_fields = list(time_fields)

    def __call__(self, payload: bytes) -> int:
        text = payloads.as_json(payload, self._catalog)
        with suppress(msgspec.DecodeError, RecursionError):  # then only the same bytes are the same
            event = _decode(text)
            for name in self._time_fields:
                _remove(event, name)
            text = payloads.unpack(payload).value if event is None else _encode(event)
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())

    def say_the_same(self, one: bytes, other: bytes) -> bool:
        return one == other or self(one) == self(other)


def _remove(event: object, name: str) -> None:
    """A dot in the name may be a part of it, or reach into an object."""
    if isinstance(event, dict):
        event.pop(name, None)
        root, _, rest = name.partition(".")
        if rest:
            _remove(event.get(root), rest)
