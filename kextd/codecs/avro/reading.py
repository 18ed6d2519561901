"""Compiles a schema to Python that reads the wanted fields of a batch and steps over the rest.

That is several times as fast as fastavro, which builds every value, and it can refuse what claims too much.
Stepping over a value makes the checks that reading it makes, so whatever was decoded can be rendered.
In the generated code `b` is the value, `p` the place in it, and `room` the allowance of `wire.block`.
No text of a schema gets into it except through `repr`.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from kextd.codecs import logical
from kextd.codecs.avro import wire
from kextd.codecs.avro.types import Type, Types, decimal_scale, is_variable_decimal, time_name
from kextd.codecs.base import WHOLE, Column, Decoded
from kextd.codecs.json import MAX_NESTING
from kextd.errors import BadEvent

Code = list[str]

# Each leaves a varint's value in `n`, or skips it. The short forms are inlined, and `wire` reads the others.
_COUNT = ["n = b[p]", "if n & 129: n, p = count(b, p)", "else: n >>= 1; p += 1"]
_VARINT = [
    "n = b[p]",
    "if n < 128: p += 1",
    "elif (m := b[p + 1]) < 128: n += (m << 7) - 128; p += 2",
    "elif (k := b[p + 2]) < 128: n += (m << 7) + (k << 14) - 16512; p += 3",
    "else: n, p = varint(b, p)",
]
_SKIP_VARINT = ["n = p", "while b[p] > 127: p += 1", "p += 1", "if p - n > 10: varint(b, n)"]


def avro_reader(definition: bytes, fields: Iterable[str], start: int) -> Callable[[list[bytes]], Decoded]:
    """A reader of these fields, for values whose Avro begins `start` bytes in. Raises ValueError for a bad schema."""
    fields = list(dict.fromkeys(fields))
    try:
        read = _Compiler(Types(definition), whole=WHOLE in fields).batch(fields, start)
    except (RecursionError, SyntaxError, MemoryError, KeyError, TypeError):
        raise ValueError("the Avro schema is malformed, or too large to compile") from None

    def reader(values: list[bytes]) -> Decoded:
        failures: dict[int, BadEvent] = {}
        return Decoded(dict(zip(fields, read(values, failures), strict=True)), failures)

    return reader


def _indent(code: Iterable[str]) -> Code:
    return [f" {line}" for line in code] or [" pass"]


class _Compiler:
    """Writes the source of one reader."""

    def __init__(self, types: Types, *, whole: bool) -> None:
        self.types = types
        self.decode = "decode(errors='replace')" if whole else "decode()"  # an unread field may hold any bytes
        self.scope = vars(wire) | vars(logical)
        self.functions: dict[tuple[object, bool], str] = {}
        self.undefined: list[tuple[str, Type, bool]] = []

    def batch(self, fields: list[str], start: int) -> Callable[[list[bytes], dict[int, BadEvent]], list[Column]]:
        slots = {name: f"v{n}" for n, name in enumerate(fields)}
        records = self.union(self.types.top, lambda kind: self.event(kind, slots))
        if self.functions:
            records.insert(0, "room = [VALUES_PER_BYTE * len(b) + SPARE_VALUES]")
        attempt = [f"p = {start}", *records, "if p != len(b): raise wrong_size(len(b) - p)"]
        recover = [f"failures[place] = failure(error, b, {start})", *(f"{slot} = None" for slot in slots.values())]
        loop = ["try:", *_indent(attempt), "except ERRORS as error:", *_indent(recover)]
        loop += [f"{slot}s.append({slot})" for slot in slots.values()]
        body = ["depth = 1", *(f"{slot}s = []" for slot in slots.values()), "for place, b in enumerate(values):"]
        body += [*_indent(loop), f"return [{', '.join(f'{slot}s' for slot in slots.values())}]"]
        exec("\n".join([*self.definitions(), "def batch(values, failures):", *_indent(body)]), self.scope)
        return self.scope["batch"]  # type: ignore[no-any-return]  # it is defined on the line above

    def event(self, kind: Type, slots: dict[str, str]) -> Code:
        """Inline code for the top-level record. A field that was renamed is also found by its aliases."""
        if kind["type"] != "record":
            return ["raise malformed('no record')"]
        names = [field["name"] for field in kind["fields"]]
        places = {alias: n for n, field in enumerate(kind["fields"]) for alias in field.get("aliases", ())}
        places |= {name: n for n, name in enumerate(names)}
        wanted = range(len(names)) if WHOLE in slots else {places.get(name) for name in slots}
        code = self.fields(kind, wanted)
        for name, slot in slots.items():
            found = _record(kind) if name == WHOLE else f"f{places[name]}" if name in places else "None"
            code.append(f"{slot} = {found}")
        return code

    def fields(self, kind: Type, wanted: Iterable[int | None]) -> Code:
        targets = {n: f"f{n}" for n in wanted}
        kinds = (self.types.resolve(field["type"]) for field in kind["fields"])
        return [line for n, field in enumerate(kinds) for line in self.value(field, targets.get(n, ""))]

    def union(self, kind: Type, each: Callable[[Type], Code]) -> Code:
        if kind["type"] != "union":
            return each(kind)
        code = [*_COUNT, "if False: pass"]
        for n, branch in enumerate(self.types.branches(kind)):
            code += [f"elif n == {n}:", *_indent(each(branch))]
        return [*code, "else: raise malformed('an index that its union lacks')"]

    def value(self, kind: Type, target: str) -> Code:
        """Code that reads a value into `target`, or steps over it if there is no target."""

        def store(expression: str) -> Code:
            return [f"{target} = {expression}"] if target else []

        match kind["type"]:
            case "null":
                return store("None")
            case "boolean":
                return [*store("b[p] != 0"), "p += 1"]
            case "int" | "long":
                time = self.constant(logical.TIMES[name]) if (name := time_name(kind)) else ""
                return [*_VARINT, *store(f"{time}(~(n >> 1) if n & 1 else n >> 1)")] if target else _SKIP_VARINT
            case "float":
                return [*store("single(read_float(b, p)[0])"), "p += 4"]
            case "double":
                return [*store("read_double(b, p)[0]"), "p += 8"]
            case "string":
                return [*_COUNT, *store(f"b[p : p + n].{self.decode}"), "p += n"]
            case "bytes" | "fixed":
                scale = decimal_scale(kind)
                convert = logical.base64 if scale is None else partial(logical.decimal, scale=scale)
                length = _COUNT if kind["type"] == "bytes" else [f"n = {max(0, int(kind['size']))}"]
                return [*length, *store(f"{self.constant(convert)}(b[p : p + n])"), "p += n"]
            case "enum":
                check = f"if n >= {len(kind['symbols'])}: raise malformed('an index that its enum lacks')"
                return [*_COUNT, check, *store(f"{self.constant(kind['symbols'])}[n]")]
            case "union":
                return self.union(kind, lambda branch: self.value(branch, target))
        return [f"{target + ', ' if target else ''}p = {self.function(kind, bool(target))}(b, p, room, depth + 1)"]

    def function(self, kind: Type, keep: bool) -> str:
        """The name of a function for a record, an array or a map. It is defined later, so compiling never recurses."""
        key = (kind["name"] if kind["type"] == "record" else id(kind), keep)
        if key not in self.functions:
            self.functions[key] = f"part{len(self.functions)}"
            self.undefined.append((self.functions[key], kind, keep))
        return self.functions[key]

    def definitions(self) -> Iterator[str]:
        while self.undefined:
            name, kind, keep = self.undefined.pop()
            code, result = self.record(kind, keep) if kind["type"] == "record" else self.collection(kind, keep)
            charge = f"room[0] -= {len(kind.get('fields', ()))}"
            guard = f"if depth > {MAX_NESTING} or room[0] < 0: raise too_much(room)"
            yield f"def {name}(b, p, room, depth):"
            yield from _indent([charge, guard, *code, f"return {result}, p" if keep else "return p"])

    def record(self, kind: Type, keep: bool) -> tuple[Code, str]:
        if keep and is_variable_decimal(kind):
            code = [*self.value({"type": "int"}, "scale"), *_COUNT, "p += n"]
            return code, "decimal(b[p - n : p], scale)"
        return self.fields(kind, range(len(kind["fields"])) if keep else ()), _record(kind)

    def collection(self, kind: Type, keep: bool) -> tuple[Code, str]:
        if kind["type"] == "array":
            empty, add, item = "[]", "found.append(item)", []
        else:
            empty, add, item = "{}", "found[key] = item", self.value({"type": "string"}, "key" if keep else "")
        item = item + self.value(self.types.resolve(kind.get("items") or kind["values"]), "item" if keep else "")
        loop = ["items, p = block(b, p, room)", "if not items: break", "for _ in range(items):"]
        return [f"found = {empty}", "while True:", *_indent([*loop, *_indent([*item, add] if keep else item)])], "found"

    def constant(self, value: object) -> str:
        self.scope[name := f"constant{len(self.scope)}"] = value
        return name


def _record(kind: Type) -> str:
    return "{" + ", ".join(f"{str(field['name'])!r}: f{n}" for n, field in enumerate(kind["fields"])) + "}"
