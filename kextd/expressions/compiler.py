"""From a syntax tree to a function of a batch's columns. What would fail for every event raises a Mistake here."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import cast

from kextd.errors import BadEvent
from kextd.expressions import arithmetic, conditions
from kextd.expressions.columns import Column, Repeated, Value, choose, coalesce, each
from kextd.expressions.conditions import negate, truths
from kextd.expressions.functions import TEXT_FUNCTIONS, Function, flat_list, functions, item, points
from kextd.expressions.syntax import Mistake, Node

Step = Callable[[Sequence[Column], int], Column]
"""A node's values, from the inputs and the batch's size."""

_OTHER_NAMES = {
    "int": "floor",
    "float": "number",
    "str": "text",
    "string": "text",
    "concat": "key",
    "join": "key",
    "ifnull": "coalesce",
    "nvl": "coalesce",
    "length": "len",
    "ln": "log",
    "least": "min",
    "greatest": "max",
    "haversine": "distance_km",
}
"""From what other languages call a function to what it is called here, for error messages."""


class Compiler:
    """Compiles one expression, and notes its inputs and what they are used as."""

    def __init__(self, distances: Container[str] = (), *, has_repeats: bool = False) -> None:
        """`distances` are the inputs that `distance_km` gave. With `has_repeats`, some inputs are `Repeated`."""
        self._distances = distances
        self._has_repeats = has_repeats
        self.functions = functions()
        self.inputs: dict[str, int] = {}
        self.roles: dict[str, set[str]] = defaultdict(set)
        """The inputs that are used as a number, a float, a time, something compared, the result, or anything."""
        self.doubts: list[str] = []
        self.rounds = False
        """Whether a result is rounded, because only a float is made of it."""

    def step(self, node: Node, role: str = "any") -> Step:
        """`role` is what the node's value is used as."""
        step = self._step(node, role)
        return step if node.kind == "field" else self._once_each(step, [node])

    def _once_each(self, step: Step, nodes: Iterable[Node]) -> Step:
        """The same step, which goes through only the distinct values if all fields of these nodes repeat alike."""
        places = [self.inputs[name] for name in _fields(nodes)] if self._has_repeats else []
        return partial(_on_distinct, step, places) if places else step

    def _step(self, node: Node, role: str) -> Step:
        parts = node.parts
        match node.kind:
            case "number" | "constant":
                return self._read(node, lambda column: column)
            case "field":
                self.roles[role].add(name := str(node.value))
                place = self.inputs.setdefault(name, len(self.inputs))
                return lambda inputs, size: inputs[place]
            case "list" if not parts:
                return lambda inputs, size: Column([[] for _ in range(size)])
            case "list":
                return _apply(partial(each, flat_list, null=...), *map(self.step, parts))
            case "index":
                return _apply(_index, *map(self.step, parts))
            case "arithmetic":
                return self._arithmetic(node, role)
            case "compare":
                return self._comparison(node)
            case "not":
                return _apply(negate, self._read(parts[0], truths))
            case "and":
                return _apply(lambda *columns: reduce(_both, columns), *map(self.step, parts))
            case "or":
                self._doubt_constants(parts)
                alternatives = self._alternatives(parts, "number" if role == "float" else role)
                return _apply(lambda *columns: reduce(_either, columns), *alternatives)
            case "if":
                then, otherwise = self._alternatives(parts[1:], role)
                return _apply(choose, self._read(parts[0], truths), then, otherwise)
            case "call" if node.value == "coalesce" and parts:
                return _apply(lambda *columns: reduce(coalesce, columns), *self._alternatives(parts, role))
            case _:
                return self._call(node)

    def _doubt_constants(self, parts: Sequence[Node]) -> None:
        """Warn of `zone == 1 or 2`."""
        for before, part in pairwise(parts):
            if before.kind == "compare" and _is_constant(part) and type(part.value) is str:
                shown = part.value if part.kind == "number" else repr(part.value)
                self.doubts.append(f"`or {shown}` compares nothing; to test for one of several values, use `in [...]`")

    def _alternatives(self, parts: Sequence[Node], role: str) -> list[Step]:
        """Compile operands of which any may be the result. If one is a number, as in coalesce(tip, 0), so are all."""
        if role in ("any", "result", "compared") and any(map(self.is_number, parts)):
            role = "number"
        return [self.step(part, role) for part in parts]

    def _read(self, node: Node, read: Callable[[Column], Column], role: str = "any", remedy: str = "") -> Step:
        """Compile an operand, whose values `read` converts. A constant is converted now, once."""
        if not _is_constant(node):
            return self._once_each(_apply(read, self.step(node, role)), [node])
        (value,) = read(Column([self._constant(node)])).values
        if isinstance(value, BadEvent):
            raise Mistake(f"this {value.reason}{remedy}", node.at)
        types = {type(value)}
        return lambda inputs, size: Column([value] * size, types)

    def _constant(self, node: Node) -> Value:
        try:
            return arithmetic.number(node.value) if node.kind == "number" else node.value
        except BadEvent as error:
            raise Mistake(f"this {error.reason}", node.at) from None

    def _operand(self, node: Node, remedy: str, role: str) -> Step:
        if _is_condition(node):
            node = Node("call", node.at, "number", (node,))
        if node.kind != "number" and self.is_number(node) and not is_distance(node):
            return self.step(node, role)
        return self._read(node, arithmetic.numbers, "number", remedy)

    def _arithmetic(self, node: Node, role: str) -> Step:
        sign = str(node.value)
        remedy = "; `+` never joins text, but key(a, b) does" if sign == "+" else ""
        if sign in arithmetic.DIVISIONS and node.parts[1].kind == "number" and not self._constant(node.parts[1]):
            raise Mistake("this divides by zero", node.at)
        if role == "float" and self._is_inexact(node):
            self.rounds = True
            operands = [self._float_operand(part, remedy) for part in node.parts]
            return _apply(partial(arithmetic.compute_floats, sign), *operands)
        for_float = role == "float" and sign not in ("//", "%")
        left = self._operand(node.parts[0], remedy, "float" if for_float else "number")
        right = self._operand(node.parts[1], remedy, "float" if for_float and sign != "/" else "number")
        if for_float and sign == "/":
            self.rounds = True
            return _apply(arithmetic.divide_for_float, left, right)
        return _apply(partial(arithmetic.compute, sign), left, right)

    def _is_inexact(self, node: Node) -> bool:
        """Whether it is a distance, or arithmetic on one. Exact arithmetic would add nothing to that but time."""
        if node.kind == "arithmetic":
            return node.value not in ("//", "%") and any(map(self._is_inexact, node.parts))
        return is_distance(node) or (node.kind == "field" and node.value in self._distances)

    def _float_operand(self, node: Node, remedy: str) -> Step:
        if self._is_inexact(node):
            return self.step(node, "float")
        if _is_constant(node):
            return self._read(node, lambda column: arithmetic.floats(arithmetic.numbers(column)), remedy=remedy)
        return self._once_each(_apply(arithmetic.floats, self._operand(node, remedy, "number")), [node])

    def _comparison(self, node: Node) -> Step:
        signs = cast("tuple[str, ...]", node.value)
        first, *_, last = node.parts
        if signs in (("in",), ("not in",)) and last.kind == "list" and all(map(_is_constant, last.parts)):
            among = partial(conditions.among, [self._constant(part) for part in last.parts])
            found = _apply(among, self.step(first, "any" if all(map(_is_word, last.parts)) else "compared"))
            return found if signs == ("in",) else _apply(negate, found)
        if len(signs) == 1 and signs[0] in conditions.ORDERS and last.kind == "number":
            return _apply(partial(conditions.order_with, signs[0], self._constant(last)), self.step(first, "number"))
        roles = ["any"] * len(node.parts)
        for i, sign in enumerate(signs):
            pair = node.parts[i : i + 2]
            if sign in conditions.ORDERS and any(map(self.is_number, pair)):
                roles[i : i + 2] = "number", "number"
            elif not sign.endswith("in") and not any(map(_is_word, pair)):
                roles[i : i + 2] = ["compared" if role == "any" else role for role in roles[i : i + 2]]

        def compare(*columns: Column) -> Column:
            links = zip(signs, pairwise(columns), strict=True)
            return reduce(_both, (conditions.compare(sign, a, b) for sign, (a, b) in links))

        return _apply(compare, *map(self.step, node.parts, roles))

    def _call(self, node: Node) -> Step:
        function = self._function(node)
        parameters = function.parameters + function.parameters[-1:] * len(node.parts)
        arguments = [
            self._read(part, parameter.read, parameter.role)
            for part, parameter in zip(node.parts, parameters, strict=False)
        ]
        if is_distance(node):
            ends = [self._once_each(_apply(points, *arguments[n : n + 2]), node.parts[n : n + 2]) for n in (0, 2)]
            return _apply(function.body, *ends)
        is_text = gives_text(node)

        def call(*columns: Column) -> Column:
            result = each(function.body, *columns, blame="" if function.repeats else columns[0].field)
            result.is_text = is_text
            return arithmetic.numbers(result) if function.numeric else result

        step = _apply(call, *arguments)
        if all(map(_is_constant, node.parts)):
            (value,) = step((), 1).values
            if isinstance(value, BadEvent):
                raise Mistake(f"this {value.reason}", node.parts[0].at)
            if parameters[0].role == "time":  # its value depends on the zone, which is not yet known
                return lambda inputs, size: Column(step((), 1).values * size)
            if not is_text:
                return lambda inputs, size: Column([value] * size, {type(value)})
        return step

    def _function(self, node: Node) -> Function:
        name, count = str(node.value), len(node.parts)
        if name == "coalesce":
            raise Mistake("this is written coalesce(a, b, ...)", node.at)
        if name not in self.functions:
            known = sorted({"coalesce", "field", *filter(str.isidentifier, self.functions)})
            near = _OTHER_NAMES.get(name.lower()) or next(iter(difflib.get_close_matches(name.lower(), known)), None)
            remedy = f"did you mean `{near}`?" if near else f"there are {', '.join(known)}"
            raise Mistake(f"there is no function `{name}`; {remedy}", node.at)
        function = (count == 1 and self.functions.get(f"{name}(list)")) or self.functions[name]
        if count < function.min_arguments or (count > len(function.parameters) and not function.repeats):
            raise Mistake(f"this is written {function.usage}, and has {count} argument(s) here", node.at)
        return function

    def is_number(self, node: Node) -> bool:
        function = self.functions.get(str(node.value)) if node.kind == "call" else None
        return function.numeric if function else node.kind in ("number", "arithmetic")


def _is_constant(node: Node) -> bool:
    return node.kind in ("number", "constant")


def gives_text(node: Node) -> bool:
    return node.kind == "call" and node.value in TEXT_FUNCTIONS


def is_distance(node: Node) -> bool:
    return node.kind == "call" and node.value == "distance_km"


def _fields(nodes: Iterable[Node]) -> Iterator[str]:
    for node in nodes:
        yield from [str(node.value)] if node.kind == "field" else _fields(node.parts)


def _on_distinct(step: Step, places: list[int], inputs: Sequence[Column], size: int) -> Column:
    """`places` are those of the inputs that the step reads."""
    first = inputs[places[0]].values
    if not isinstance(first, Repeated):
        return step(inputs, size)
    distinct = list(inputs)
    for place in places:
        own = inputs[place].values
        if not (isinstance(own, Repeated) and own.repeats_like(first)):
            return step(inputs, size)
        distinct[place] = inputs[place].with_values(own.distinct)
    found = step(distinct, len(first.distinct))
    return found.with_values(Repeated(found.values, first.codes))


def _is_word(node: Node) -> bool:
    """Whether the node is true, false, null or plain text, so that what it is compared with is no number or time."""
    if node.kind != "constant":
        return gives_text(node)
    if not isinstance(node.value, str):
        return True
    return type(conditions.meaning(node.value)) is str and not conditions.MONTH.match(node.value)


def _is_condition(node: Node) -> bool:
    return node.kind in ("compare", "not") or (node.kind in ("and", "or") and all(map(_is_condition, node.parts)))


def _apply(function: Callable[..., Column], *steps: Step) -> Step:
    return lambda inputs, size: function(*[step(inputs, size) for step in steps])


def _both(a: Column, b: Column) -> Column:
    return choose(truths(a), b, a)


def _either(a: Column, b: Column) -> Column:
    return choose(truths(a), a, b)


def _index(whole: Column, index: Column) -> Column:
    found = each(item, whole, index, blame=index.field)
    found.field = whole.field
    return found
