"""From a record's bytes to the fields that the problem reads."""

import re
from codecs import BOM_UTF8
from decimal import Decimal
from itertools import accumulate
from typing import Any, TypedDict, cast

import msgspec

from kextd.constraints import intersect
from kextd.errors import BadEvent
from kextd.solver import System
from kextd.streams.options import MAX_NESTING, Problem

MARK = "kextd"
"""The field that makes a record a marker."""

_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


class Decoder:
    """Decodes only the fields that are needed. Shared by all streams of a problem."""

    def __init__(self, problem: Problem, max_bytes: int) -> None:
        self.problem, self.max_bytes = problem, max_bytes
        self.constraint = intersect(problem.constraints)
        self.system = System(self.constraint, self.footprint)
        self.plain_bytes = min(2 * MAX_NESTING, max_bytes)
        """ASCII of at most this length is within every limit."""

        self._paths = {name: name.split(".") for name in problem.roles() if "." in name}
        needed = [MARK, *problem.roles(), *(path[0] for path in self._paths.values())]
        shape: Any = dict
        if self.constraint.roles() is not None:
            shape = cast(Any, TypedDict)("Needed", dict.fromkeys(needed, Any), total=False)
        exact = shape is not dict and any(part.decimal for part in self.constraint.parts)
        # With a hook, 1e999 decodes and is rejected where it is read, by when its stream is known.
        self._decode = msgspec.json.Decoder(shape, float_hook=Decimal if exact else float).decode

    def vet(self, value: bytes) -> bytes:
        """Check a record against the limits. Returns it as it will be held: with no byte-order mark."""
        if len(value) > self.max_bytes:
            raise BadEvent(f"has {len(value):,} bytes, past limits.max_record_bytes = {self.max_bytes:,}")
        if not value.isascii():
            value = value.removeprefix(BOM_UTF8)
            try:
                value.decode()
            except UnicodeDecodeError as error:
                raise BadEvent(f"is not UTF-8 (byte {error.start})") from None
        if value.count(b"[") + value.count(b"{") > MAX_NESTING:
            depths = accumulate(1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", value))
            if any(depth > MAX_NESTING for depth in depths):
                raise BadEvent(f"is nested deeper than the limit of {MAX_NESTING}")
        return value

    def decode(self, value: bytes) -> dict[str, Any]:
        """The needed fields of a vetted record. A dotted path is a key like any other."""
        try:
            event: dict[str, Any] = self._decode(value)
        except (msgspec.DecodeError, ArithmeticError) as error:
            raise _unreadable(error, value) from None
        if self._paths:
            for name, path in self._paths.items():
                if name not in event:
                    event[name] = _walk(event, path)
        return event

    def footprint(self, value: bytes) -> Any:
        """Of an event that is held, and so is known to decode."""
        return self.constraint.read(self.decode(value) if self._paths else self._decode(value))


def _walk(value: Any, path: list[str]) -> Any:
    for step in path:
        value = value.get(step) if isinstance(value, dict) else None
    return value


def _unreadable(error: Exception, value: bytes) -> BadEvent:
    if not value.strip():
        return BadEvent("is empty")
    if isinstance(error, ArithmeticError) or "out of range" in str(error):
        return BadEvent("holds a number beyond the range of a 64-bit float", _field(str(error)))
    if isinstance(error, msgspec.ValidationError):
        return BadEvent("is not a JSON object")
    if not_a_number := re.search(rb'"([^"\\]{1,200})"\s*:\s*(NaN|-?Infinity)', value):
        return BadEvent(f"is {not_a_number[2].decode()}, which JSON does not allow", not_a_number[1].decode())
    return BadEvent(f"is not valid JSON ({str(error).removeprefix('JSON is malformed: ')})")


def _field(message: str) -> str:
    found = re.search(r"at `\$\.(.*)`$", message)
    return found[1] if found else ""
