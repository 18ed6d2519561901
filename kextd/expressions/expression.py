"""An expression, as the rest of kextd sees it."""

from collections.abc import Container, Sequence
from datetime import UTC, tzinfo
from decimal import Decimal, localcontext

from kextd.errors import BadEvent
from kextd.expressions.arithmetic import CONTEXT
from kextd.expressions.columns import Column, Repeated, Value
from kextd.expressions.compiler import Compiler, Step, gives_text, is_distance
from kextd.expressions.conditions import truths
from kextd.expressions.syntax import Mistake, one_line, parse
from kextd.expressions.values import ZONE

_CANCELLED = -15
"""A result with a lower exponent may be only rounding error, as in 1 - 1 / 3 * 3, and is computed again exactly."""


class Expression:
    """A compiled expression, which is evaluated on a batch of events at once."""

    def __init__(self, text: str, distances: Container[str] = ()) -> None:
        """`distances` are the fields that are computed by an expression which `gives_distance`.

        Raises ValueError, with a message that shows the place of the mistake.
        """
        self._distances = distances
        self._steps: dict[tuple[str, bool], Step] = {}
        """By the role of its value, and by whether some inputs are `Repeated`."""
        try:
            self._tree = tree = parse(text)
            compiler = self._compile("result", has_repeats=False)
            for_float = self._compile("float", has_repeats=False)
        except Mistake as mistake:
            raise ValueError(mistake.shown_in(text)) from None
        roles = compiler.roles
        self.text = text
        self.inputs = tuple(compiler.inputs)
        """The fields that it reads, as dotted names."""
        self.numeric_inputs = frozenset(roles["number"] | roles["float"])
        """Those that are plainly used as numbers."""
        in_other_roles = {name for role, names in roles.items() if role != "float" for name in names}
        self.float_inputs = frozenset(roles["float"] - in_other_roles)
        """Those of which it needs no more digits than a float has."""
        self.time_inputs = frozenset(roles["time"])
        """Those that are plainly used as times."""
        self.compared_inputs = frozenset(roles["compared"])
        """Those that are compared with what may be a number or a time."""
        self.passed_inputs = frozenset(roles["result"])
        """Those that may become its result unchanged, as `a` does in coalesce(a, b). They are used as the result is."""
        self.gives_text = gives_text(tree)
        """Whether its value is compared by its characters, even if it spells a number."""
        self.gives_number = compiler.is_number(tree)
        """Whether its value is plainly a number, so that 20260301 is no date."""
        self.gives_distance = is_distance(tree)
        self.has_float_shortcut = for_float.rounds
        """Whether `evaluate_for_float` is faster than `evaluate`."""
        self.doubts = tuple(compiler.doubts)
        """Warnings about what is valid, but probably not what was meant."""

    def _compile(self, role: str, *, has_repeats: bool) -> Compiler:
        compiler = Compiler(self._distances, has_repeats=has_repeats)
        with localcontext(CONTEXT):
            self._steps[role, has_repeats] = compiler.step(self._tree, role)
        return compiler

    def evaluate(
        self, columns: Sequence[list[object]], size: int, texts: Container[str] = (), zone: tzinfo = UTC
    ) -> tuple[list[object], dict[int, BadEvent]]:
        """The value for each of `size` events, from a column for each input, and the failures by place.

        `texts` are the inputs that were computed by an expression that `gives_text`. A date, or a time with no zone,
        lies in `zone`.
        Where an event fails, its value is None. The list of values may be one of `columns` itself.
        """
        return _split_failures(self._run("result", columns, size, texts, zone), None)

    def evaluate_for_float(
        self, columns: Sequence[list[object]], size: int, texts: Container[str] = (), zone: tzinfo = UTC
    ) -> tuple[list[object], dict[int, BadEvent]]:
        """The same floats as `evaluate` would lead to, without the cost of fractions.

        Only arithmetic on a distance is done in floats, and so may differ in its last digits.
        """
        found = self._run("float", columns, size, texts, zone)
        if Decimal in found.types and any(type(v) is Decimal and v.adjusted() < _CANCELLED for v in found.values):
            return self.evaluate(columns, size, texts, zone)
        return _split_failures(found, None)

    def test(
        self, columns: Sequence[list[object]], size: int, texts: Container[str] = (), zone: tzinfo = UTC
    ) -> tuple[list[bool], dict[int, BadEvent]]:
        """The same, as a condition. Null is false, and so is the value of an event that fails."""
        return _split_failures(truths(self._run("result", columns, size, texts, zone)), False)

    def _run(
        self, role: str, columns: Sequence[list[object]], size: int, texts: Container[str], zone: tzinfo
    ) -> Column:
        inputs = [Column(values, None, name) for name, values in zip(self.inputs, columns, strict=True)]
        for column in inputs:
            column.is_text = column.field in texts
        has_repeats = size > 1 and Repeated in map(type, columns)
        if (role, has_repeats) not in self._steps:
            self._compile(role, has_repeats=has_repeats)
        token = ZONE.set(zone)
        try:
            with localcontext(CONTEXT):
                return self._steps[role, has_repeats](inputs, size)
        finally:
            ZONE.reset(token)

    def __str__(self) -> str:
        return one_line(self.text)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _split_failures(column: Column, blank: Value) -> tuple[list[Value], dict[int, BadEvent]]:
    if BadEvent not in column.types:
        return column.values, {}
    failures = {place: value for place, value in enumerate(column.values) if type(value) is BadEvent}
    return [blank if type(value) is BadEvent else value for value in column.values], failures
