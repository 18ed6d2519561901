"""From JSON events to the values of records, in the configured format."""

import json
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any

from kextd.client.writing import cells
from kextd.client.writing.coercion import REQUIRED, Field, ListOf, Nullable, ObjectOf, Target, coerce
from kextd.client.writing.inference import Shape
from kextd.codecs.base import WHOLE, Unavailable
from kextd.codecs.extras import extra
from kextd.codecs.json import JsonDecoder, encode
from kextd.codecs.local import local_schema
from kextd.codecs.options import InputOptions
from kextd.codecs.schemas import Schema
from kextd.codecs.sniffing import as_change, is_marker, is_wrapped
from kextd.errors import BadEvent, KextdError

Event = dict[str, object]
Encode = Callable[[Event], bytes]

_objects = JsonDecoder({WHOLE: Decimal})
_SCALARS: dict[str, Target] = {
    "string": cells.text,
    "boolean": cells.boolean,
    **dict.fromkeys(("integer", "int64"), cells.integer),
    **dict.fromkeys(("number", "double"), cells.number),
}


class Writer:
    """Turns a JSON event into a record's value. Raises BadEvent, with the field, if the schema cannot hold it."""

    def __init__(self, input: InputOptions, topic: str, sample: Iterable[bytes] = ()) -> None:
        """`sample` is read, to its end, only if a schema has to be inferred from it."""
        self._input = input
        self.left_out: set[str] = set()
        """The fields that events had, and the schema has not."""
        self._encode: Encode = encode
        if input.format == "registry":
            self._encode = self._framed(f"{topic}-value", sample)
        elif input.schema:
            self._encode = self._encoder(local_schema(input, input.schema))
        elif input.format == "connect":
            self._encode = _connect_encoder(Shape(self._events(sample)))

    def __call__(self, value: bytes) -> bytes:
        if (self._input.format == "json" and not self._input.envelope) or is_marker(value):
            return value
        event = self._event(value)
        if self._input.format in ("json", "connect") and is_wrapped(event):
            return value
        try:
            return self._encode(event)
        except ValueError as error:
            raise BadEvent(str(error)) from None

    def _event(self, value: bytes) -> Event:
        columns, failures, _ = _objects([as_change(value) if self._input.envelope else value])
        if not isinstance(event := columns[WHOLE][0], dict):
            raise failures[0]
        return event

    def _events(self, sample: Iterable[bytes]) -> Iterator[Event]:
        for value in sample:
            try:
                if not is_marker(value):
                    yield self._event(value)
            except BadEvent:  # it is reported when it is written
                continue

    def _encoder(self, schema: Schema) -> Encode:
        if schema.kind == "avro":
            with extra("avro"):
                from kextd.client.writing.avro import AvroEncoder
            return AvroEncoder(schema.definition, self.left_out)
        if schema.kind == "protobuf":
            from kextd.client.writing.protobuf import ProtobufEncoder

            return ProtobufEncoder(schema.definition, schema.message, self.left_out)
        target = _json_target(json.loads(schema.definition))
        return lambda event: encode(coerce(target, event, self.left_out))

    def _framed(self, subject: str, sample: Iterable[bytes]) -> Encode:
        with extra("registry"):
            from kextd.client.writing.subjects import prefix, schema_to_write
        try:
            id, schema, indexes = schema_to_write(self._input, subject, lambda: Shape(self._events(sample)))
            body, frame = self._encoder(schema), prefix(id, indexes)
        except Unavailable as error:
            raise KextdError(str(error)) from None
        except ValueError as error:
            raise KextdError(f"cannot write with the schema of subject {subject}: {error}") from None
        return lambda event: frame + body(event)


def _connect_encoder(sampled: Shape) -> Encode:
    """An encoder of Connect's JSON, with the sample's schema. With no sample, each event gets a schema of its own."""

    def encoder(shape: Shape) -> Encode:
        schema = shape.connect()
        target = _json_target(schema)
        return lambda event: encode({"schema": schema, "payload": coerce(target, event, set())})

    return encoder(sampled) if sampled.kinds else lambda event: encoder(Shape([event]))(event)


def _json_target(schema: Any) -> Target:
    """The target for a JSON Schema or a schema of Connect, by its `type`. References and conditions are ignored."""
    kinds = schema.get("type") if isinstance(schema, dict) else None
    if not isinstance(kinds, list):
        kinds = [kinds]
    match [kind for kind in kinds if kind != "null"]:
        case [str(kind)] if kind in _SCALARS:
            return Nullable(_SCALARS[kind])
        case ["array"]:
            return Nullable(ListOf(_json_target(schema.get("items"))))
        case ["object" | "struct"]:
            known = schema.get("properties") or {field["field"]: field for field in schema.get("fields", ())}
            fields = {name: Field(_json_target(field)) for name, field in known.items()}
            fields |= {name: Field(_json_target(known.get(name)), REQUIRED) for name in schema.get("required", ())}
            return Nullable(ObjectOf(fields, keeps_others=True))
    return lambda value: value
