"""Events as Avro, each value coerced to the type of its field."""

from decimal import Decimal
from functools import partial
from io import BytesIO

import fastavro

from kextd.client.writing import cells
from kextd.client.writing.coercion import Branch, Field, ListOf, MapOf, ObjectOf, OneOf, Target, coerce
from kextd.codecs.avro.types import Type, Types, decimal_scale, is_variable_decimal, time_name

_NATURAL: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("string", "enum"), (str,)),
    **dict.fromkeys(("long", "int"), (int,)),
    "boolean": (bool,),
}
_OTHERS = (Decimal, float, bytes, list, dict, type(None))


class AvroEncoder:
    """Writes events with one schema."""

    def __init__(self, definition: bytes, left_out: set[str]) -> None:
        self._types = Types(definition)
        self._left_out = left_out
        self._records: dict[str, ObjectOf] = {}
        self._event = self._target(self._types.top)

    def __call__(self, event: dict[str, object]) -> bytes:
        out = BytesIO()
        fastavro.schemaless_writer(out, self._types.holder, {"it": coerce(self._event, event, self._left_out)})
        return out.getvalue()

    def _target(self, kind: Type) -> Target:
        bits = 32 if kind["type"] in ("int", "float") else 64
        match kind["type"]:
            case "boolean":
                return cells.boolean
            case "int" | "long" if name := time_name(kind):
                return lambda value: cells.integer(cells.ticks(value, name), bits)
            case "int" | "long":
                return partial(cells.integer, bits=bits)
            case "float" | "double":
                return partial(cells.real, bits=bits)
            case "string":
                return cells.text
            case "bytes" | "fixed":
                return partial(_binary, kind)
            case "enum":
                return partial(_symbol, kind["symbols"])
            case "array":
                return ListOf(self._target(self._types.resolve(kind["items"])))
            case "map":
                return MapOf(self._target(self._types.resolve(kind["values"])))
            case "record":
                return _variable_decimal if is_variable_decimal(kind) else self._record(kind)
            case "union":
                return OneOf(list(map(self._branch, self._types.branches(kind))))
        return _null

    def _record(self, kind: Type) -> ObjectOf:
        if kind["name"] not in self._records:
            record = self._records[kind["name"]] = ObjectOf()
            for field in kind["fields"]:
                its_kind = self._types.resolve(field["type"])
                default = field.get("default")
                if isinstance(default, str) and self._types.branches(its_kind)[0]["type"] in ("bytes", "fixed"):
                    default = default.encode("latin-1", "replace")  # as the specification spells bytes
                record.fields[field["name"]] = Field(self._target(its_kind), default)
        return self._records[kind["name"]]

    def _branch(self, kind: Type) -> Branch:
        return Branch(kind.get("name") or kind["type"], self._target(kind), _NATURAL.get(kind["type"], _OTHERS))


def _null(value: object) -> None:
    if value not in (None, ""):
        raise cells.unfit(value, "null")


def _symbol(symbols: list[str], value: object) -> object:
    if value not in symbols:
        raise cells.unfit(value, f"one of {', '.join(symbols[:20])}")
    return value


def _binary(kind: Type, value: object) -> bytes:
    if isinstance(value, bytes):  # a default
        return value
    scale = decimal_scale(kind)
    size = kind.get("size")
    data = cells.binary(value) if scale is None else cells.unscaled(value, scale, size)
    if size not in (None, len(data)):
        raise cells.unfit(value, f"{size} bytes")
    precision = kind.get("precision", 1000)
    # Connect states a precision of 64 whatever the scale is.
    if scale is not None and scale <= precision and abs(int.from_bytes(data, signed=True)) >= 10**precision:
        raise cells.unfit(value, f"a decimal of at most {precision} digits")
    return data


def _variable_decimal(value: object) -> object:
    scale = cells.scale(value)
    return {"scale": scale, "value": cells.unscaled(value, scale)}
