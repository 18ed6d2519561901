"""Avro schemas, parsed by fastavro."""

import json
import re
from typing import Any

import fastavro
from fastavro.schema import fingerprint as fingerprint_of
from fastavro.schema import to_parsing_canonical_form

from kextd.codecs import logical
from kextd.codecs.base import NotOfEvents

Type = dict[str, Any]
"""A schema in its long form. A union is `{"type": "union", "branches": [...]}`."""

_DECIMAL = "kextd.decimal"
_TEXT_OR_COMMENT = re.compile(r"""("(?:[^"\\]|\\.)*+")|//[^\n]*|/\*.*?\*/""", re.DOTALL)


class Types:
    """A schema's types, with its names resolved."""

    def __init__(self, definition: bytes) -> None:
        """Parse a JSON list of schemas, each after those it refers to. The last is that of the events."""
        self._named: dict[str, Any] = {}
        try:
            *references, last = json.loads(definition, object_hook=_unchecked_decimal)
            for schema in references:
                self._parse(schema)
            # Wrapping it in a record changes no byte, and lets fastavro find the named types even if it is a union.
            self.holder = self._parse({"type": "record", "name": "_kextd", "fields": [{"name": "it", "type": last}]})
        except Exception as error:  # fastavro raises whatever a malformed schema leads it to
            raise ValueError(f"it is not an Avro schema ({type(error).__name__}: {str(error)[:200]})") from error
        self.top = self.resolve(self.holder["fields"][0]["type"])
        if not any(kind["type"] == "record" for kind in self.branches(self.top)):
            raise NotOfEvents(f"an event must be an Avro record, and this is {self.top['type']}")

    def _parse(self, schema: Any) -> Any:
        # Registries hold many schemas whose defaults do not fit their types, and a reader needs no defaults.
        return fastavro.parse_schema(schema, self._named, _ignore_default_error=True)

    def resolve(self, schema: str | list[Any] | Type) -> Type:
        if isinstance(schema, list):
            return {"type": "union", "branches": schema}
        if isinstance(schema, str):
            schema = self._named.get(schema) or {"type": schema}
        return schema | {"type": "record"} if schema["type"] == "error" else schema

    def branches(self, kind: Type) -> list[Type]:
        return list(map(self.resolve, kind["branches"])) if kind["type"] == "union" else [kind]


def without_comments(schema: str) -> str:
    """The schema without its comments, which Java's parser allows and JSON does not."""
    return _TEXT_OR_COMMENT.sub(r"\1", schema)


def fingerprint(definition: bytes) -> bytes:
    """The fingerprint that the single-object encoding uses, of a schema with no references."""
    (schema,) = json.loads(definition, object_hook=_unchecked_decimal)
    canonical = to_parsing_canonical_form(fastavro.parse_schema(schema, _ignore_default_error=True))
    return bytes.fromhex(fingerprint_of(canonical, "CRC-64-AVRO"))


def _unchecked_decimal(kind: Type) -> Type:
    """Rename the logical type `decimal`, so that fastavro does not check it.

    Connect may write a scale that is negative or above the precision, for which fastavro refuses the whole schema.
    """
    return kind | {"logicalType": _DECIMAL} if kind.get("logicalType") == "decimal" else kind


def time_name(kind: Type) -> str:
    """The type's name in `logical.TIMES`, or "" if it is no time."""
    names = (str(kind.get("logicalType")), str(kind.get("connect.name")))
    return next((name for name in names if name in logical.TIMES), "")


def decimal_scale(kind: Type) -> int | None:
    """How many decimal places the type has, or None if it is no decimal."""
    return int(kind.get("scale") or 0) if kind.get("logicalType") == _DECIMAL else None


def is_variable_decimal(kind: Type) -> bool:
    shape = [(field["name"], field["type"]) for field in kind["fields"]]
    return kind["name"] == logical.VARIABLE_DECIMAL and shape == [("scale", "int"), ("value", "bytes")]
