"""Events as Protobuf, each value coerced to the type of its field."""

import json
from base64 import b64encode
from datetime import date
from functools import partial

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import EncodeError
from google.protobuf.message_factory import GetMessageClass

from kextd.client.writing import cells
from kextd.client.writing.coercion import Field, ListOf, MapOf, ObjectOf, Target, coerce
from kextd.codecs import logical
from kextd.codecs.json import encode
from kextd.codecs.protobuf.descriptors import descriptor, messages
from kextd.codecs.protobuf.reading import WRAPPERS
from kextd.errors import BadEvent


class ProtobufEncoder:
    """Writes events as one kind of message, by way of Protobuf's own mapping to JSON."""

    def __init__(self, definition: bytes, message: str, left_out: set[str]) -> None:
        kind = descriptor(definition, message)
        self._class = GetMessageClass(kind)
        self._left_out = left_out
        self._records: dict[str, ObjectOf] = {}
        self._event = self._record(kind)

    def __call__(self, event: dict[str, object]) -> bytes:
        message = self._class()
        for name, value in cells.entries(coerce(self._event, event, self._left_out)).items():
            try:
                json_format.ParseDict({name: value}, message)
            except json_format.ParseError as error:
                raise BadEvent(f"does not fit its type ({str(error)[:200]!r})", name) from None
        try:
            return message.SerializeToString(deterministic=True)
        except EncodeError as error:  # it ends with the required fields that are not set
            raise BadEvent("is missing or null", str(error).rpartition(": ")[2]) from None

    def _record(self, kind: Descriptor) -> ObjectOf:
        if kind.full_name not in self._records:
            record = self._records[kind.full_name] = ObjectOf()
            record.fields.update({field.name: self._field(field) for field in kind.fields})
        return self._records[kind.full_name]

    def _field(self, field: FieldDescriptor) -> Field:
        if (entry := field.message_type) and entry.GetOptions().map_entry:
            return Field(MapOf(self._target(entry.fields_by_name["value"])), blanks=(None, ""))
        if field.is_repeated:
            return Field(ListOf(self._target(field)), blanks=(None, ""))
        return Field(self._target(field), blanks=(None,) if field.type == field.TYPE_STRING else (None, ""))

    def _target(self, field: FieldDescriptor) -> Target:
        if kind := field.message_type:
            if kind.file.name == WRAPPERS:
                return self._target(kind.fields_by_name["value"])
            if kind.file.name == "google/protobuf/struct.proto":
                return lambda value: json.loads(encode(cells.nested(value)))
            return _WELL_KNOWN.get(kind.full_name) or self._record(kind)
        if field.type == field.TYPE_BYTES:
            return lambda value: logical.base64(cells.binary(value))
        match field.cpp_type:
            case field.CPPTYPE_BOOL:
                return cells.boolean
            case field.CPPTYPE_DOUBLE | field.CPPTYPE_FLOAT:
                return cells.real
            case field.CPPTYPE_STRING | field.CPPTYPE_ENUM:
                return cells.text
        return partial(cells.integer, bits=65 if field.cpp_type == field.CPPTYPE_UINT64 else 64)


def _timestamp(value: object) -> object:
    if isinstance(value, str) and not value.strip().isdigit():
        return logical.instant(10**6, "Z", cells.ticks(value, "timestamp-micros"))
    raise cells.unfit(value, "an ISO 8601 time")


def _decimal(value: object) -> object:
    scale = cells.scale(value)
    return {"scale": scale, "value": logical.base64(cells.unscaled(value, scale))}


def _date(value: object) -> object:
    day = date.fromisoformat(cells.text(value))
    return {"year": day.year, "month": day.month, "day": day.day}


_WELL_KNOWN: dict[str, Target] = {
    "google.protobuf.Timestamp": _timestamp,
    "google.protobuf.Duration": lambda value: f"{cells.number(value):f}s",
    "confluent.type.Decimal": _decimal,
    "google.type.Decimal": lambda value: {"value": str(cells.number(value))},
    "google.type.Date": _date,
}


def for_registry(definition: bytes) -> dict[str, tuple[str, list[str]]]:
    """The files to register, by name: each in base64, as Confluent's serializer sends it, with its imports.

    Google's and Confluent's built-in files are left out.
    """
    *imported, last = FileDescriptorSet.FromString(definition).file
    files = [
        *(file for file in imported if not file.name.startswith(("google/protobuf/", "google/type/", "confluent/"))),
        last,
    ]
    names = {file.name for file in files}
    return {
        file.name: (b64encode(file.SerializeToString()).decode(), [name for name in file.dependency if name in names])
        for file in files
    }


def indexes_of(definition: bytes, message: str) -> list[int]:
    """The path to a message in its file, as Confluent's prefix holds it."""
    if not (indexes := messages(FileDescriptorSet.FromString(definition).file[-1]).get(message)):
        raise ValueError(f"{message} is in a file that it imports")
    return indexes
