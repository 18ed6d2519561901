"""The registry's schema with which to write to a topic, and the prefix that names it."""

import json
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from kextd.client.writing.inference import Shape
from kextd.codecs.local import local_schema
from kextd.codecs.options import InputOptions
from kextd.codecs.registry.client import Client
from kextd.codecs.registry.sources import NotFound
from kextd.codecs.schemas import Schema
from kextd.errors import KextdError


def schema_to_write(input: InputOptions, subject: str, infer: Callable[[], Shape]) -> tuple[int, Schema, list[int]]:
    """The id, the schema and its Protobuf message indexes.

    The schema is `input.schema`, else the subject's latest, else an inferred one.
    """
    client = Client(input.registry, subject)
    if input.schema:
        schema = local_schema(input, input.schema)
        id = _register(client, subject, schema)
    else:
        try:
            id, schema = client.latest()
        except NotFound:
            if not (shape := infer()).fields:
                raise KextdError(f"subject {subject} has no schema, and no event shows one: set input.schema") from None
            schema = Schema("avro", json.dumps([shape.avro()]).encode())
            id = _register(client, subject, schema)
    if schema.kind != "protobuf":
        return id, schema, []

    from kextd.client.writing.protobuf import indexes_of
    from kextd.codecs.protobuf import descriptors

    message = descriptors.message_named(schema.definition, input.message)
    return id, replace(schema, message=message), indexes_of(schema.definition, message)


def _register(client: Client, subject: str, schema: Schema) -> int:
    try:
        if schema.kind != "protobuf":
            text = schema.definition[1:-1] if schema.kind == "avro" else schema.definition
            return client.register(subject, schema.kind, text.decode())[0]

        from kextd.client.writing.protobuf import for_registry

        *imported, (_, (source, imports)) = for_registry(schema.definition).items()
        versions: dict[str, int] = {}
        for name, (other, its_imports) in imported:
            versions[name] = client.register(name, "protobuf", other, [(n, versions[n]) for n in its_imports])[1]
        return client.register(subject, "protobuf", source, [(name, versions[name]) for name in imports])[0]
    except NotFound as error:
        raise KextdError(f"the schema registry will not take the schema for subject {subject}: {error}") from None


def prefix(id: int, indexes: Sequence[int] = ()) -> bytes:
    """Confluent's prefix: a zero, the schema id and, for Protobuf, the message indexes as zigzag varints."""
    framed = bytearray(b"\0" + id.to_bytes(4))
    numbers = list(indexes)
    if numbers not in ([], [0]):  # the usual path, [0], is written with no count
        numbers.insert(0, len(numbers))
    for number in numbers:
        number <<= 1
        while number >= 0x80:
            framed.append(number & 0x7F | 0x80)
            number >>= 7
        framed.append(number)
    return bytes(framed)
