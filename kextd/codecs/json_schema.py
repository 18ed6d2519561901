"""JSON that has a JSON Schema. The schema is needed only to read Kafka Connect's decimals, which are in base64."""

import json
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import Any

from kextd.codecs import connect, logical
from kextd.codecs.base import WHOLE, ColumnTypes, Decoded, columns_of
from kextd.codecs.json import JsonDecoder


def has_decimals(definition: bytes) -> bool:
    return logical.CONNECT_DECIMAL.encode() in definition


class DecimalsReader:
    """Reads JSON, and makes a number of each field that its schema calls a decimal."""

    def __init__(self, definition: bytes, fields: ColumnTypes) -> None:
        self._fields = fields
        self._events = JsonDecoder({WHOLE: Decimal})
        try:
            root = json.loads(definition)
            self._convert = _compile(root, root, frozenset())
        except (AttributeError, LookupError, TypeError) as error:
            raise ValueError(f"it is not a JSON Schema ({type(error).__name__})") from None

    def __call__(self, values: list[bytes]) -> Decoded:
        columns, failures, _ = self._events(values)
        events = list(map(self._convert, columns[WHOLE])) if self._convert else columns[WHOLE]
        return Decoded(columns_of(events, self._fields), failures)


def _compile(schema: Any, root: Mapping[str, Any], within: frozenset[str]) -> connect.Convert | None:
    """None if values of this schema need no conversion. `within` are the references that led here."""
    if not isinstance(schema, dict):
        return None
    reference = schema.get("$ref", "")
    if reference.startswith("#/") and reference not in within:
        target: Any = root
        for step in reference.split("/")[1:]:
            target = target[step]
        return _compile(target, root, within | {reference})
    if schema.get("title") == logical.CONNECT_DECIMAL:
        return partial(connect.decimal, scale=int(schema["connect.parameters"]["scale"]))
    inner = partial(_compile, root=root, within=within)
    for choice in schema.get("oneOf", ()):  # how Connect writes an optional field
        if convert := inner(choice):
            return convert
    if each := inner(schema.get("items")):
        return partial(connect.items, each)
    if each := inner(schema.get("additionalProperties")):
        return partial(connect.entries, each)
    fields = [(name, convert) for name, field in schema.get("properties", {}).items() if (convert := inner(field))]
    return partial(connect.struct, fields) if fields else None
