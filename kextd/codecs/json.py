"""Plain JSON. A batch is checked and decoded by calls that loop in C; only a failure is looked at alone."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import accumulate
from typing import Any, TypedDict, Union

import msgspec

from kextd.codecs.base import CHANGE, WHOLE, Column, ColumnTypes, Decoded, Record
from kextd.codecs.framing import misread
from kextd.errors import BadEvent

MAX_NESTING = 100
TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING}"

encode = msgspec.json.Encoder(decimal_format="number").encode
"""A decimal is written as a number, with all its digits."""

_WITH_FLOATS: Any = float | int | str | bool | list | dict | None
"""Any JSON value, but msgspec calls no hook for a number of this type."""

ERRORS = (msgspec.DecodeError, ArithmeticError, ValueError, RecursionError)
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)
_NOT_FOR_A_STRUCT = re.compile(r'["\\\x00-\x1f\ud800-\udfff]')
_ESCAPES = re.compile(rb"\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f][0-9a-f]{2})|.)", re.IGNORECASE)


class Json:
    """The format `json`."""

    def decoder(self, fields: ColumnTypes) -> "JsonDecoder":
        return JsonDecoder(fields)


class JsonDecoder:
    """Decodes some fields of JSON objects, and steps over the rest."""

    def __init__(self, fields: ColumnTypes) -> None:
        self._fields = fields
        names = [name for name in fields if name != CHANGE]
        self._getters: dict[str, Callable[[list[Any]], Column]]
        shape: type
        lenient: type
        if WHOLE in names or _NOT_FOR_A_STRUCT.search("".join(names)):
            shape = lenient = dict
            self._getters = {name: list if name == WHOLE else partial(_entries, name) for name in names}
        else:
            slots = {f"field{n}": name for n, name in enumerate(names)}
            typed = [(slot, _annotation(fields[name]), None) for slot, name in slots.items()]
            shape = msgspec.defstruct("Event", typed, rename=slots, gc=False)
            lenient = msgspec.defstruct("Event", [(slot, Any, None) for slot in slots], rename=slots, gc=False)
            self._getters = {name: _attributes(slot) for slot, name in slots.items()}
        self._blank: object = shape()
        has_decimals = any(kind is not float for kind in fields.values())
        self._decode = msgspec.json.Decoder(shape, float_hook=Decimal if has_decimals else None).decode
        # With a float hook, 1e999 decodes. It is rejected later, where the field is read and its stream is known.
        self._decode_slowly = msgspec.json.Decoder(lenient, float_hook=_decimal if has_decimals else float).decode

    def __call__(self, values: list[bytes], records: Sequence[Record] = ()) -> Decoded:
        is_short_and_plain = len(values) == 1 and len(values[0]) <= 2 * MAX_NESTING and values[0].isascii()
        failures = {} if is_short_and_plain else dict(past_limits(values))
        if failures:
            values = [b"{}" if n in failures else value for n, value in enumerate(values)]
        events: list[object] = []
        remaining = iter(values)
        while len(events) < len(values):
            try:
                events.extend(map(self._decode, remaining))  # keeps what came before an error
            except ERRORS:
                value = values[len(events)].removeprefix(BOM_UTF8)
                try:
                    events.append(self._decode_slowly(value))
                except ERRORS as error:
                    failures[len(events)] = unreadable(error, value)
                    events.append(self._blank)
        columns = {name: get(events) for name, get in self._getters.items()}
        if WHOLE in columns:
            for n in failures:
                columns[WHOLE][n] = None
        if CHANGE in self._fields:
            columns[CHANGE] = [None] * len(values)
        return Decoded(columns, failures)


def _annotation(kind: "type | ColumnTypes") -> Any:
    if isinstance(kind, type):
        return _WITH_FLOATS if kind is float else Any
    if WHOLE in kind or _NOT_FOR_A_STRUCT.search("".join(kind)):
        return Any
    some = TypedDict("Some", {name: _annotation(inner) for name, inner in kind.items()}, total=False)  # type: ignore[misc]  # made at run time
    return Union[some, str, None]  # noqa: UP007 - likewise


def _entries(name: str, events: list[dict[str, object]]) -> Column:
    return [event.get(name) for event in events]


def _attributes(slot: str) -> Callable[[list[Any]], Column]:
    """A comprehension, which is several times as fast as `attrgetter`. `slot` is our name, never a user's."""
    getter: Callable[[list[Any]], Column] = eval(f"lambda events: [event.{slot} for event in events]")
    return getter


def _decimal(text: str) -> Decimal | float:
    try:
        return Decimal(text)
    except ArithmeticError:  # an exponent of 19 digits
        return float(text)


def past_limits(values: list[bytes]) -> Iterator[tuple[int, BadEvent]]:
    """The values that are too deep or not UTF-8. msgspec sees neither in a field that it skips."""
    joined = bytearray(b"\n").join(values)
    if not joined.isascii() and _not_utf8(joined):
        for n, value in enumerate(values):
            if not value.isascii() and (fault := _not_utf8(value.removeprefix(BOM_UTF8))):
                yield n, misread(value, "JSON") or fault
    if max(set(map(len, values)), default=0) > 2 * MAX_NESTING:
        for n in _many_openings(values, joined):
            depths = accumulate(1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", values[n]))
            if max(depths, default=0) > MAX_NESTING:
                yield n, misread(values[n], "JSON") or BadEvent(TOO_DEEP)


def _many_openings(values: list[bytes], joined: bytearray) -> list[int]:
    """The places of the values with enough `[` and `{` to be too deep.

    It overwrites `joined`, since a copy would cost more than the scan.
    """
    if len(values) < 100:
        return [n for n, value in enumerate(values) if value.count(b"[") + value.count(b"{") > MAX_NESTING]
    import numpy as np

    codes = np.frombuffer(joined, np.uint8)
    codes |= 0x20  # turns [ into {
    places = np.flatnonzero(np.equal(codes, ord("{"), out=codes.view(np.bool_)))
    ends = np.cumsum(np.fromiter(map(len, values), np.int64, len(values)) + 1)
    return list(map(int, np.flatnonzero(np.diff(np.searchsorted(places, ends), prepend=0) > MAX_NESTING)))


def _not_utf8(text: bytes | bytearray) -> BadEvent | None:
    try:
        text.decode()
    except UnicodeDecodeError as error:
        return BadEvent(f"is not UTF-8 (byte {error.start})")
    return None


def unreadable(error: Exception, value: bytes) -> BadEvent:
    """Why msgspec refused a value, in the user's terms."""
    if not value.strip():
        return BadEvent("is empty")
    if framed := misread(value, "JSON"):
        return framed
    if isinstance(error, RecursionError):
        return BadEvent(TOO_DEEP)
    if "out of range" in str(error):
        return BadEvent("holds a number beyond the range of a 64-bit float")
    if isinstance(error, msgspec.ValidationError):
        return BadEvent("is not a JSON object")
    if not_a_number := re.search(rb'"([^"\\]{1,200})"\s*:\s*(NaN|-?Infinity)', value):
        field = not_a_number[1].decode(errors="replace")
        return BadEvent(f"is {not_a_number[2].decode()}, which JSON does not allow", field)
    if half := next(filter(None, _ESCAPES.findall(value)), None):
        return BadEvent(f"holds \\{half.decode()}, half of a surrogate pair, which is not Unicode text")
    return BadEvent(f"is not valid JSON ({str(error).removeprefix('JSON is malformed: ')})")
