"""From bytes to events: the formats of records."""

from msgspec.structs import replace

from kextd.codecs.base import Format
from kextd.codecs.dispatch import Dispatch
from kextd.codecs.extras import extra
from kextd.codecs.json import Json
from kextd.codecs.local import BareAvro, BareProtobuf, local_schema
from kextd.codecs.options import InputOptions
from kextd.codecs.schemas import Schema, SchemaCatalog
from kextd.codecs.sniffing import detect

__all__ = ["SchemaCatalog", "detect", "open_format"]

_TLS_FILE_SETTINGS = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password")


def open_format(
    input: InputOptions, catalog: SchemaCatalog, topic: str = "", *, offline: bool = False, of_keys: bool = False
) -> Format:
    """The format that `[input]` names. It enters each schema that it meets in `catalog`.

    `topic` tells a registry with contexts whose ids are meant. If `offline`, the settings are only checked:
    the registry is not asked, and its certificates, which may exist only where the daemon runs, are not opened.
    """
    if input.format == "json" and not input.envelope:
        return Json()
    if input.format == "registry":
        with extra("registry"):
            from kextd.codecs.registry.client import Client
            from kextd.codecs.registry.lookup import Lookup
        settings = {
            name: value for name, value in input.registry.items() if not (offline and name in _TLS_FILE_SETTINGS)
        }
        client = Client(settings, topic and f"{topic}-{'key' if of_keys else 'value'}")
        if not offline:
            client.check_credentials()
        return Dispatch(Lookup(client, catalog, input.envelope), catalog)
    if input.schema:
        schema = replace(local_schema(input, input.schema), envelope=input.envelope)
        identify = BareAvro(schema, catalog) if schema.kind == "avro" else BareProtobuf(schema, catalog)
        return Dispatch(identify, catalog)
    # Debezium's JSON is read whether or not it carries its schema.
    schema_hash = catalog.enter(Schema("connect", envelope=input.envelope))
    return Dispatch(lambda values, _: [schema_hash] * len(values), catalog)
