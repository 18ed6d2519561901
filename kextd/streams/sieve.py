"""A shortcut for the commonest record: a plain event that a full key turns away.

The sieve decides nothing. It drops a record only when the intake would count it as passed over and
change nothing else, and at the least doubt it hands the record on. It serves problems made of counts
and capacities, where a typed decode is all the validation that an event needs.
"""

from collections.abc import Iterable, Iterator
from math import frexp
from operator import attrgetter
from typing import Annotated, Any, Protocol, TypeVar

import msgspec
from msgspec import Meta

from kextd.errors import BadEvent
from kextd.streams.decoding import MARK, Decoder
from kextd.streams.options import DEFAULT_STREAM, MAX_NAME
from kextd.streams.stream import ID_LIMIT, Stream, compact

_Text = Annotated[str, Meta(max_length=MAX_NAME)]
_Key = int | _Text
_Id = Annotated[int, Meta(ge=0, lt=ID_LIMIT)] | _Text
_Absent = Annotated[int, Meta(gt=0, lt=1)]


class Record(Protocol):
    def value(self) -> Any: ...
    def key(self) -> Any: ...
    def partition(self) -> Any: ...
    def offset(self) -> Any: ...


R = TypeVar("R", bound=Record)


class Sieve:
    def __init__(self, decoder: Decoder, warm: dict[str, Stream], *, keyed: bool) -> None:
        self._decoder, self._warm, self._keyed = decoder, warm, keyed
        problem, keys = decoder.problem, [field for _, field in decoder.system.keyed_by]
        named = {"weight": problem.weight, "id": problem.id, "stream": None if keyed else problem.stream}
        names = [name for name in named.values() if name]
        self.applies = (
            bool(keys)
            and len({*names}) == len(names)
            and problem.weight not in keys
            and all(map(_is_plain, names + keys))
        )
        if not self.applies:
            return

        attributes = {name: f"key_{n}" for n, name in enumerate(keys) if name}
        attributes |= {name: attribute for attribute, name in named.items() if name}
        types = {"weight": Annotated[float, Meta(gt=0)], "id": _Id}
        unset = {"id": 0, "stream": DEFAULT_STREAM, "blank": ""}  # what a field that is not configured reads as
        row = msgspec.defstruct(
            "Row",
            [*((attribute, types.get(attribute, _Key)) for attribute in attributes.values()), ("mark", _Absent, 0)],
            rename={attribute: name for name, attribute in attributes.items()} | {"mark": MARK},
            namespace={attribute: value for attribute, value in unset.items() if not named.get(attribute)},
            gc=False,
        )
        self._decode = msgspec.json.Decoder(row).decode
        self._keys = attrgetter(*(attributes.get(field, "blank") for field in (keys if keys[1:] else [*keys, ""])))
        self._may_repeat = len(keys) > len(decoder.constraint.parts)

    def sift(self, records: Iterable[R]) -> Iterator[R]:
        """The records that need the intake. It is lazy, so each is judged by the state that it would meet."""
        decode, vet, plain_bytes = self._decode, self._decoder.vet, self._decoder.plain_bytes
        keys_of, may_repeat, warm, keyed = self._keys, self._may_repeat, self._warm, self._keyed
        for record in records:  # one flat loop: here a call or a `zip` costs as much as a look-up
            value = record.value()
            try:
                row: Any = decode(value if len(value) <= plain_bytes and value.isascii() else vet(value))
                stream = warm[record.key().decode() if keyed else str(row.stream)]
                among, full_keys, prices = stream.selection.gates[frexp(row.weight)[1]]
            except (KeyError, msgspec.DecodeError, BadEvent, TypeError, AttributeError, UnicodeDecodeError):
                yield record
                continue

            keys, n = keys_of(row), 0
            for full in full_keys:
                if not (among := among ^ among & full.get(str(keys[n]), 0)):
                    break
                n += 1
            unpaid, n = 0.0, 0
            if prices:
                unpaid = row.weight * 1.000000001  # the reserve sums in another order
                for z in prices:
                    if (unpaid := unpaid - z.get(str(keys[n]), 0.0)) <= 0.0:
                        break
                    n += 1
                if may_repeat and n and len(set(map(str, keys))) < len(keys):  # a key named twice is priced once
                    unpaid = row.weight

            id = row.id
            if not among and unpaid <= 0.0 and (id if type(id) is int else compact(id)) not in stream.selection.held:
                stream.seen += 1
            else:
                yield record


def _is_plain(field: str) -> bool:
    """Whether a struct can have a field of this name, at the top of the event."""
    return field != MARK and field.isprintable() and not set(field) & set('."\\')
