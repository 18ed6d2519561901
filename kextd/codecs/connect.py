"""Kafka Connect's JSON, in which only a schema says which values are decimals and times.

The schema is beside each `payload`, or it is a JSON Schema in a registry or a file.
"""

import json
from base64 import b64decode
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import msgspec

from kextd.codecs import logical
from kextd.codecs.base import WHOLE, ColumnTypes, Decoded, columns_of
from kextd.codecs.json import ERRORS, MAX_NESTING, TOO_DEEP, JsonDecoder, unreadable
from kextd.errors import BadEvent

Convert = Callable[[object], object]
"""Leaves a value as it is if it is not what its schema says."""

_ABSENT = msgspec.Raw()
_NONE: dict[str, Convert] = {}


class _Wrapper(msgspec.Struct, gc=False):
    schema: msgspec.Raw = _ABSENT
    payload: msgspec.Raw = _ABSENT


class _Type(msgspec.Struct):
    type: str
    name: str | None = None
    field: str = ""
    parameters: dict[str, object] | None = None
    fields: list["_Type"] = []
    items: "_Type | None" = None
    values: "_Type | None" = None


_unwrap = msgspec.json.Decoder(_Wrapper).decode


class ConnectReader:
    """Reads each payload by the schema beside it."""

    def __init__(self, fields: ColumnTypes, *, always_wrapped: bool) -> None:
        self._always_wrapped = always_wrapped
        self._payloads = JsonDecoder(fields)
        # A schema is often several times the size of its payload, and the same in every record.
        self._converters = lru_cache(64)(_converters)

    def __call__(self, values: list[bytes]) -> Decoded:
        failures: dict[int, BadEvent] = {}
        converters = [_NONE] * len(values)
        payloads = [b"{}"] * len(values)
        for n, value in enumerate(values):
            try:
                converters[n], payloads[n] = self._open(value.removeprefix(BOM_UTF8))
            except BadEvent as failure:
                failures[n] = failure.with_traceback(None)
        columns, unreadable_payloads, _ = self._payloads(payloads)
        for n, by_field in enumerate(converters):
            if by_field:
                for name, column in columns.items():
                    if convert := by_field.get(name):
                        column[n] = convert(column[n])
        if WHOLE in columns:
            for n in failures:
                columns[WHOLE][n] = None
        return Decoded(columns, failures | unreadable_payloads)

    def _open(self, value: bytes) -> tuple[dict[str, Convert], bytes]:
        """The converters for a value's schema, and its payload."""
        try:
            wrapper = _unwrap(value)
        except ERRORS as error:
            raise unreadable(error, value) from None
        if wrapper.schema and wrapper.payload:
            try:
                return self._converters(bytes(wrapper.schema)), bytes(wrapper.payload)
            except ERRORS as error:
                raise BadEvent(f"is not a schema of Kafka Connect ({error})", "schema") from None
        if self._always_wrapped:
            raise BadEvent('has no schema and payload. For JSON without them, set input.format = "json"')
        return _NONE, value


def _converters(schema: bytes) -> dict[str, Convert]:
    """A converter for each top-level field that needs one, and one under `WHOLE` for the whole event."""
    top: _Type | None = msgspec.json.decode(schema, type=_Type | None)
    if top is None:
        return _NONE
    fields = [(field.field, convert) for field in top.fields if (convert := _compile(field, 1))]
    return {**dict(fields), WHOLE: partial(struct, fields)} if fields else _NONE


def _compile(kind: _Type, depth: int) -> Convert | None:
    """The converter for values of one of Connect's types, or None if they need no conversion."""
    if depth > MAX_NESTING:
        raise ValueError(f"it {TOO_DEEP}")
    if time := logical.TIMES.get(kind.name or ""):
        return lambda value: time(value) if type(value) is int else value
    if kind.name == logical.CONNECT_DECIMAL:
        scale = int(str((kind.parameters or {}).get("scale")))
        return partial(decimal, scale=scale)
    if kind.name == logical.VARIABLE_DECIMAL:
        return lambda value: decimal(value.get("value"), value.get("scale")) if type(value) is dict else value
    if inner := kind.items or kind.values:
        each = _compile(inner, depth + 1)
        return each and partial(items if kind.items else entries, each)
    fields = [(field.field, convert) for field in kind.fields if (convert := _compile(field, depth + 1))]
    return partial(struct, fields) if fields else None


def decimal(value: object, scale: object) -> object:
    if not isinstance(value, str) or not isinstance(scale, int):  # with decimal.format=NUMERIC it is a number already
        return value
    try:
        return logical.decimal(b64decode(value, validate=True), scale)
    except ValueError:
        return value


def struct(fields: list[tuple[str, Convert]], value: object) -> object:
    if isinstance(value, dict):
        for name, convert in fields:
            if name in value:
                value[name] = convert(value[name])
    return value


def items(each: Convert, value: object) -> object:
    return list(map(each, value)) if isinstance(value, list) else value


def entries(each: Convert, value: object) -> object:
    match value:
        case dict():
            return {key: each(item) for key, item in value.items()}
        case list():  # a map whose keys are not text is a list of pairs
            return [[pair[0], each(pair[1])] if type(pair) is list and len(pair) == 2 else pair for pair in value]
    return value


def has_decimals(definition: bytes) -> bool:
    """Whether a JSON Schema has any of Connect's decimals. They are in base64, and need the schema to be read."""
    return logical.CONNECT_DECIMAL.encode() in definition


class DecimalsReader:
    """Reads JSON, and makes a number of each field that its schema calls a decimal."""

    def __init__(self, definition: bytes, fields: ColumnTypes) -> None:
        self._fields = fields
        self._events = JsonDecoder({WHOLE: Decimal})
        try:
            root = json.loads(definition)
            self._convert = _compile_json_schema(root, root, frozenset())
        except (AttributeError, LookupError, TypeError) as error:
            raise ValueError(f"it is not a JSON Schema ({type(error).__name__})") from None

    def __call__(self, values: list[bytes]) -> Decoded:
        columns, failures, _ = self._events(values)
        events = list(map(self._convert, columns[WHOLE])) if self._convert else columns[WHOLE]
        return Decoded(columns_of(events, self._fields), failures)


def _compile_json_schema(schema: Any, root: Mapping[str, Any], within: frozenset[str]) -> Convert | None:
    """The converter for values of a JSON Schema, or None if they need none. `within` are the references so far."""
    if not isinstance(schema, dict):
        return None
    reference = schema.get("$ref", "")
    if reference.startswith("#/") and reference not in within:
        target: Any = root
        for step in reference.split("/")[1:]:
            target = target[step]
        return _compile_json_schema(target, root, within | {reference})
    if schema.get("title") == logical.CONNECT_DECIMAL:
        return partial(decimal, scale=int(schema["connect.parameters"]["scale"]))
    inner = partial(_compile_json_schema, root=root, within=within)
    for choice in schema.get("oneOf", ()):  # how Connect writes an optional field
        if convert := inner(choice):
            return convert
    if each := inner(schema.get("items")):
        return partial(items, each)
    if each := inner(schema.get("additionalProperties")):
        return partial(entries, each)
    fields = [(name, convert) for name, field in schema.get("properties", {}).items() if (convert := inner(field))]
    return partial(struct, fields) if fields else None
