"""Protobuf messages as events: fields by their names in the schema, with zeros present."""

from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date
from decimal import Decimal
from operator import attrgetter
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from kextd.codecs import framing, logical
from kextd.codecs.base import WHOLE, Column, Decoded
from kextd.codecs.protobuf.descriptors import descriptor
from kextd.errors import BadEvent

Convert = Callable[[Any], object]
"""Turns a message or a field's value, whose class is made at run time, into a plain value."""

WRAPPERS = "google/protobuf/wrappers.proto"


class ProtobufReader:
    """Reads some fields of one kind of message."""

    def __init__(self, definition: bytes, message: str, fields: Collection[str]) -> None:
        kind = descriptor(definition, message)
        self._class = GetMessageClass(kind)
        converters = _Converters()
        known = kind.fields_by_name
        self._getters = {name: converters.field(known[name]) if name in known else None for name in fields}
        if WHOLE in fields:
            self._getters[WHOLE] = converters.fields(kind)

    def __call__(self, values: list[bytes]) -> Decoded:
        messages: list[Message] = []
        failures: dict[int, BadEvent] = {}
        remaining = iter(values)
        while len(messages) < len(values):
            try:
                messages.extend(map(self._class.FromString, remaining))  # keeps what came before an error
            except (DecodeError, UnicodeDecodeError) as error:
                framed = framing.misread(values[len(messages)], "bare Protobuf")
                failures[len(messages)] = framed or BadEvent(f"is not Protobuf of its schema ({error})")
                messages.append(self._class())
        columns: dict[str, Column] = {}
        for name, get in self._getters.items():
            column = columns[name] = list(map(get, messages)) if get else [None] * len(values)
            for n in failures:
                column[n] = None
        return Decoded(columns, failures)


def fits(definition: bytes, message: str) -> Callable[[bytes], bool]:
    """A test of whether bytes are such a message, with no field that the schema lacks."""
    parse = GetMessageClass(descriptor(definition, message)).FromString

    def test(value: bytes) -> bool:
        try:
            return not len(UnknownFieldSet(parse(value)))
        except (DecodeError, UnicodeDecodeError):
            return False

    return test


class _Converters:
    """Makes the functions that turn messages and their fields into plain values."""

    def __init__(self) -> None:
        self._getters: dict[str, dict[str, Convert]] = {}

    def fields(self, kind: Descriptor) -> Convert:
        """A message as a dict. Its getters are made when first needed, since the type may be recursive."""

        def convert(message: Message) -> object:
            if (getters := self._getters.get(kind.full_name)) is None:
                getters = self._getters[kind.full_name] = {field.name: self.field(field) for field in kind.fields}
            return {name: get(message) for name, get in getters.items()}

        return convert

    def field(self, field: FieldDescriptor) -> Convert:
        name, get = field.name, attrgetter(field.name)
        if (entry := field.message_type) and entry.GetOptions().map_entry:
            each = self.value(entry.fields_by_name["value"]) or _same
            return lambda message: _map(get(message), each)
        convert = self.value(field)
        if field.is_repeated:
            return lambda message: list(map(convert, get(message)) if convert else get(message))
        if field.has_presence and not field.has_default_value:
            present = convert or _same
            return lambda message: present(get(message)) if message.HasField(name) else None
        return (lambda message: convert(get(message))) if convert else get

    def value(self, field: FieldDescriptor) -> Convert | None:
        """The converter for one value of a field, or None if the value is right as it is."""
        if field.message_type:
            return self.message(field.message_type)
        if field.enum_type:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        match field.type:
            case field.TYPE_FLOAT:
                return logical.single
            case field.TYPE_BYTES:
                return logical.base64
            case field.TYPE_STRING if not _is_proto3(field.containing_type):
                return _text  # only proto3 checks that text is UTF-8
        return None

    def message(self, kind: Descriptor) -> Convert:
        """The converter for a kind of message. Well-known types become the values that they stand for."""
        whole, shape = self.fields(kind), {field.name: field.type for field in kind.fields if not field.is_repeated}
        if not _SHAPES.get(kind.full_name, {}).items() <= shape.items():
            return whole
        match kind.full_name:
            case "google.protobuf.Timestamp":
                return lambda time: logical.instant(10**9, "Z", time.seconds * 10**9 + time.nanos)
            case "google.protobuf.Duration":
                return lambda span: _number(f"{span.seconds * 10**9 + span.nanos}e-9") if span.nanos else span.seconds
            case "confluent.type.Decimal":
                return lambda amount: logical.decimal(amount.value, amount.scale)
            case "google.type.Decimal":
                return lambda amount: _number(_text(amount.value))
            case "google.type.Date":
                return lambda day: _date(day) or whole(day)
        if kind.file.name in (WRAPPERS, "google/protobuf/struct.proto"):
            return lambda message: _content(whole(message))
        return whole


_F = FieldDescriptor
_SHAPES = {
    "google.protobuf.Timestamp": {"seconds": _F.TYPE_INT64, "nanos": _F.TYPE_INT32},
    "google.protobuf.Duration": {"seconds": _F.TYPE_INT64, "nanos": _F.TYPE_INT32},
    "confluent.type.Decimal": {"value": _F.TYPE_BYTES, "scale": _F.TYPE_INT32},
    "google.type.Decimal": {"value": _F.TYPE_STRING},
    "google.type.Date": {"year": _F.TYPE_INT32, "month": _F.TYPE_INT32, "day": _F.TYPE_INT32},
}
"""The fields that each well-known type must have. A schema may use one of these names for a different message."""


def _is_proto3(kind: Descriptor | None) -> bool:
    return kind is not None and FileDescriptorProto.FromString(kind.file.serialized_pb).syntax == "proto3"


def _same(value: object) -> object:
    return value


def _number(text: str) -> object:
    with suppress(ArithmeticError):
        if (amount := Decimal(text)).is_finite():
            return amount
    return text


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _map(entries: Any, each: Convert) -> object:
    """A map as a dict in the order of its keys, since its own order differs from one process to the next."""
    try:
        return {_text(key): each(entries[key]) for key in sorted(entries, key=_text)}
    except ValueError:  # proto2 lets a key be bytes that are not UTF-8, and then cannot look it up
        return None


def _content(fields: Any) -> object:
    """The one field that is set in a wrapper, a Struct, a ListValue or a Value."""
    return next((value for name, value in fields.items() if value is not None and name != "null_value"), None)


def _date(day: Any) -> str | None:
    with suppress(ValueError):
        return date(day.year, day.month, day.day).isoformat()
    return None
