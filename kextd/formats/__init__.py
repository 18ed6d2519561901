"""From bytes to events: the formats of records, and people's files."""

from msgspec.structs import replace

from kextd.formats.base import Format
from kextd.formats.catalog import Catalog
from kextd.formats.detection import detect
from kextd.formats.dispatch import Dispatch
from kextd.formats.extras import extra
from kextd.formats.json import Json
from kextd.formats.local import local_schema
from kextd.formats.options import Input
from kextd.formats.schemas import Schema
from kextd.formats.writing import Writer

__all__ = ["Catalog", "Writer", "detect", "open_format"]


def open_format(input: Input, catalog: Catalog) -> Format:
    """The format that `[input]` names. It enters each schema that it meets in `catalog`."""
    if input.format == "json" and not input.envelope:
        return Json()
    if input.format == "registry":
        with extra("registry"):
            from kextd.formats.registry.client import Client
            from kextd.formats.registry.lookup import Lookup
        client = Client(input.registry)
        client.check_credentials()
        return Dispatch(Lookup(client, catalog, input.envelope), catalog)
    # Debezium's JSON is read whether or not it carries its schema.
    schema = local_schema(input, input.schema) if input.schema else Schema("connect")
    handle = catalog.enter(replace(schema, envelope=input.envelope))
    return Dispatch(lambda values, _: [handle] * len(values), catalog)
