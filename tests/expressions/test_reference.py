import math
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from kextd.expressions import Expression, composite
from kextd.expressions.columns import Repeated
from tests.support import fuzz_expressions
from tests.support.reference_expressions import Failure, Reference

INTS = st.integers(-9, 9) | st.sampled_from([2**53 + 1, 10**30])
FLOATS = st.sampled_from([0.0, 0.1, -2.5, 7.0, 1e-7, 1e22])
DECIMALS = st.decimals(-9, 9, places=2)
WORDS = st.sampled_from(["", "x", "X|y", "a/b", "true", " No", "7", "07", "7.0", "-2.5", "0", "10"])
ODD = st.sampled_from([None, True, False, float("inf"), 10**400, [], [7, "x"], [[7]], {"x": 1}])
KINDS = [INTS, FLOATS, DECIMALS, INTS | FLOATS | st.none(), WORDS, st.booleans(), INTS | DECIMALS | WORDS | ODD]
COLUMN = st.sampled_from(KINDS).flatmap(lambda kind: st.lists(kind, min_size=4, max_size=4))
"""Most columns are of one kind, as only those take the fast paths."""

SIGNS = ["+", "-", "*", "/", "//", "%", "==", "!=", "<", "<=", ">", ">=", "and", "or", "in", "not in"]
SHAPES = [
    *(f"{{}} {sign} {{}}" for sign in SIGNS),
    *(f"({{}} {sign} {{}})" for sign in SIGNS),
    *(f"{name}({{}})" for name in ("abs", "round", "floor", "ceil", "len", "text", "lower", "upper", "-")),
    *(f"{name}({{}}, {{}})" for name in ("min", "max", "coalesce", "key")),
    *("(not {})", "({} if ({}) else {})", "[{}, {}]", "({})[0]", "({})[-1]", "round({}, 1)", "split({}, '|')"),
    *("({} in ['x', 'true', null])", "({} not in [7, '-2.5', 0.1])", "({} in [true, 'x'])"),
]
LEAVES = st.sampled_from([*"aaabbbccc", "2", "7", "0.1", "'7'", "'x'", "true", "null"])


@st.composite
def texts(draw, depth=3):
    shape = draw(st.sampled_from(SHAPES))
    parts = (texts(depth - 1) if depth and draw(st.booleans()) else LEAVES for _ in range(shape.count("{}")))
    return shape.format(*map(draw, parts))


def as_float(value):
    return float(value) if type(value) in (Decimal, Fraction, int) and abs(value) < 1e308 else str(value)


def by_value(value):
    if isinstance(value, list):
        return [by_value(item) for item in value]
    return Fraction(value) if isinstance(value, Decimal) else value


@settings(max_examples=max(600, settings().max_examples))
@given(texts(), st.fixed_dictionaries(dict.fromkeys("abc", COLUMN)))
def test_a_batch_has_the_values_of_the_reference(text, table):
    try:
        expression = Expression(text)
    except ValueError:
        assume(False)  # such as 'x' * a
    values, failures = expression.evaluate([table[name] for name in expression.inputs], 4)
    for row, value in enumerate(values):
        expected = Reference({name: column[row] for name, column in table.items()})(text)
        assert (Failure if row in failures else by_value(value)) == by_value(expected)
        assert isinstance(value, bool) == isinstance(expected, bool)
    floats, float_failures = expression.evaluate_for_float([table[name] for name in expression.inputs], 4)
    assert float_failures.keys() == failures.keys()
    assert list(map(as_float, floats)) == list(map(as_float, values))


@given(
    texts(), st.fixed_dictionaries(dict.fromkeys("abc", COLUMN)), st.lists(st.integers(0, 3), min_size=6, max_size=6)
)
def test_values_that_repeat_give_what_they_would_one_by_one(text, table, codes):
    try:
        expression = Expression(text)
    except ValueError:
        assume(False)
    columns = [Repeated(table[name], codes[::-1] if name == "c" else codes) for name in expression.inputs]
    for evaluate in expression.evaluate, expression.test:
        values, failures = evaluate(columns, 6)
        plain_values, plain_failures = evaluate(list(map(list, columns)), 6)
        assert repr(list(values)) == repr(list(plain_values))
        assert repr(failures) == repr(plain_failures)


@given(st.floats(-90, 90), st.floats(-180, 180), st.floats(-90, 90), st.floats(-180, 180), DECIMALS)
def test_a_weight_from_a_distance_is_nearly_exact(a, b, c, d, fee):
    expression = Expression("fee / 3 - 0.4 * distance_km(a, b, c, d) + distance_km(a, b, -a, b + 180)")
    columns = [[fee], [a], [b], [c], [d]]
    (exact,), (quick,) = expression.evaluate(columns, 1)[0], expression.evaluate_for_float(columns, 1)[0]
    north, east = math.sin(math.radians(c - a) / 2), math.sin(math.radians(d - b) / 2)
    sine = math.sqrt(north**2 + math.cos(math.radians(a)) * math.cos(math.radians(c)) * east**2)
    by_haversine = float(fee) / 3 + 6371.0088 * (math.pi - 0.8 * math.asin(min(sine, 1)))
    assert quick == pytest.approx(float(exact), rel=1e-12, abs=1e-9)
    assert quick == pytest.approx(by_haversine, rel=1e-12, abs=1e-2)


@given(st.sampled_from(["a / b", "c - a / b * b", "a / 3 + b / 7 - c if b else 0"]), *[DECIMALS | INTS] * 2)
def test_a_weight_is_the_float_that_is_nearest_to_the_exact_value(text, a, b):
    expression = Expression(text)
    columns = [[b if name == "b" else a] for name in expression.inputs]
    (exact,), (quick,) = expression.evaluate(columns, 1)[0], expression.evaluate_for_float(columns, 1)[0]
    assert expression.has_float_shortcut
    assert as_float(quick) == as_float(exact)


@settings(max_examples=max(60, settings().max_examples // 5))
@given(texts(), st.integers(0, 40))
def test_wild_values_never_raise_or_depend_on_their_batch(text, padding):
    fuzz_expressions.expressions(text.encode() + b" " * padding)


@pytest.mark.parametrize("seed", fuzz_expressions.SEEDS)
def test_every_function_takes_wild_values(seed):
    for shift in range(len(fuzz_expressions.VALUES)):
        fuzz_expressions.agrees_with_itself(Expression(seed.decode()), shift)


@given(*[st.lists(st.text("a/\\", max_size=3), min_size=1, max_size=3)] * 2)
def test_only_equal_parts_give_one_composite(a, b):
    assert (composite(a) == composite(b)) == (a == b)
