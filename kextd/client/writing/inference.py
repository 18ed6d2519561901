"""A schema for events that came without one."""

import re
from collections.abc import Iterable
from decimal import Decimal

from kextd.errors import KextdError, quote

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,18})(\.\d+)?", re.ASCII)
"""Text that is safe to store as a number. 007 and 1e5 may well be names."""


class Shape:
    """The narrowest type that holds all the values that it has seen, with none changed."""

    def __init__(self, values: Iterable[object] = ()) -> None:
        self.kinds: set[str] = set()
        self.fields: dict[str, Shape] = {}
        self.items: Shape | None = None
        for value in values:
            self.add(value)

    def add(self, value: object) -> None:
        if isinstance(value, dict):
            self.kinds.add("record")
            for name, item in value.items():
                (self.fields.get(name) or self.fields.setdefault(name, Shape())).add(item)
        elif isinstance(value, list):
            self.kinds.add("array")
            self.items = self.items or Shape()
            for item in value:
                self.items.add(item)
        elif value is not None:
            self.kinds.add(_kind(value))

    @property
    def scalar(self) -> str | None:
        """The Avro type for the values that are neither objects nor lists. None if it has seen only those."""
        kinds = self.kinds - {"record", "array"}
        if not kinds:
            return None if self.kinds else "string"
        if kinds <= {"long", "wide"}:
            return "long"
        if kinds <= {"long", "double"}:
            return "double"
        return "boolean" if kinds == {"boolean"} else "string"

    def avro(self, name: str = "Event") -> dict[str, object]:
        """The Avro schema of a record of this shape. Every field is optional."""
        for field in self.fields:
            if not (field.isascii() and field.isidentifier()):
                raise KextdError(f"Avro allows no field named {quote(field)}: use letters, digits and _ only")
        fields = [
            {"name": field, "type": shape._avro_union(f"{name}_{n}"), "default": None}
            for n, (field, shape) in enumerate(self.fields.items())
        ]
        return {"type": "record", "name": name, "fields": fields}

    def _avro_union(self, name: str) -> list[object]:
        union: list[object] = ["null", self.scalar] if self.scalar else ["null"]
        if self.items:
            union.append({"type": "array", "items": self.items._avro_union(f"{name}_item")})
        return [*union, self.avro(name)] if "record" in self.kinds else union

    def connect(self) -> dict[str, object]:
        """The schema of Connect for this shape.

        Connect has no unions: where kinds are mixed, an object wins over a list, and a list over the rest.
        """
        if "record" in self.kinds:
            fields = [shape.connect() | {"field": name} for name, shape in self.fields.items()]
            return {"type": "struct", "fields": fields, "optional": True}
        if self.items:
            return {"type": "array", "items": self.items.connect(), "optional": True}
        return {"type": "int64" if self.scalar == "long" else self.scalar, "optional": True}


def _kind(value: object) -> str:
    """The Avro type that holds the value unchanged, or "wide" for a long that a double would round."""
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, str) and (not _PLAIN_NUMBER.fullmatch(value) or value == "-0"):
        return "string"
    amount = Decimal(str(value))
    if isinstance(value, int) or (isinstance(value, str) and "." not in value):
        return "long" if abs(amount) <= 2**53 else "wide" if abs(amount) < 2**63 else "string"
    return "double" if amount.is_finite() and Decimal(repr(float(amount))) == amount else "string"
