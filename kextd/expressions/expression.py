"""An expression, as the rest of kextd sees it."""

from collections.abc import Sequence
from decimal import localcontext

from kextd.errors import BadEvent
from kextd.expressions.arithmetic import CONTEXT, DECIMALS, FLOATS
from kextd.expressions.columns import Column, Value
from kextd.expressions.compiler import Compiler
from kextd.expressions.conditions import truths
from kextd.expressions.syntax import parse
from kextd.expressions.tokens import Mistake, one_line


class Expression:
    def __init__(self, text: str) -> None:
        """Raises ValueError, with a message that shows the place of the mistake."""
        compiler = Compiler(FLOATS)
        try:
            tree = parse(text)
            with localcontext(CONTEXT):
                self._inexact, self._exact = compiler.step(tree, "result"), Compiler(DECIMALS).step(tree)
        except Mistake as mistake:
            raise ValueError(mistake.shown_in(text)) from None
        self.text = text
        self.inputs = tuple(compiler.inputs)
        """The fields that it reads, as dotted names."""
        self.numeric_inputs = frozenset(compiler.roles["number"])
        """Those that are plainly used as numbers."""
        self.time_inputs = frozenset(compiler.roles["time"])
        """Those that are plainly used as times."""
        self.passed_inputs = frozenset(compiler.roles["result"])
        """Those that may be its value as they are, and so are used as whatever it is used as."""

    def evaluate(
        self, columns: Sequence[list[object]], size: int, *, exact: bool
    ) -> tuple[list[object], dict[int, BadEvent]]:
        """The value for each of `size` events, from a column for each input, and the failures by place.

        Where an event fails, its value is None. Fractions are computed as decimals if `exact`, and otherwise as
        floats. The list of values may be one of `columns` itself.
        """
        return _settle(self._run(columns, size, exact), None)

    def test(
        self, columns: Sequence[list[object]], size: int, *, exact: bool
    ) -> tuple[list[bool], dict[int, BadEvent]]:
        """The same, as a condition. Null is false, and so is the value of an event that fails."""
        return _settle(truths(self._run(columns, size, exact)), False)

    def _run(self, columns: Sequence[list[object]], size: int, exact: bool) -> Column:
        inputs = [Column(values, None, name) for name, values in zip(self.inputs, columns, strict=True)]
        with localcontext(CONTEXT):
            return (self._exact if exact else self._inexact)(inputs, size)

    def __str__(self) -> str:
        return one_line(self.text)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _settle(column: Column, blank: Value) -> tuple[list[Value], dict[int, BadEvent]]:
    if BadEvent not in column.types:
        return column.values, {}
    failures = {place: value for place, value in enumerate(column.values) if type(value) is BadEvent}
    return [blank if type(value) is BadEvent else value for value in column.values], failures
