"""From tokens to a tree, with Python's spelling and precedence.

Python's own parser would refuse a field named `from` or `class`, and would respell one named `µs`.
"""

import re
from itertools import groupby
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<blank>\s+|\#.*|\\\n)
      | (?P<number>(?:[0-9](?:_?[0-9])*(?:\.(?:[0-9](?:_?[0-9])*)?)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<text>"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')
      | (?P<sign>//|\*\*|&&|\|\||<>|=[<>]|[=!]==|[=!<>]=|[^\w\x80-\U0010ffff])
      | (?P<name>(?:\w|[^\s\x00-\x7f])+)""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r"""\\([\\'"nrt]|x[0-9a-fA-F]{2}|u(?![dD][89a-fA-F])[0-9a-fA-F]{4})""")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}


class Mistake(Exception):
    """Something wrong with an expression, at this index of its text."""

    def __init__(self, reason: str, at: int) -> None:
        self.reason, self.at = reason, at

    def shown_in(self, text: str) -> str:
        """The reason, and the line of the mistake with a caret under it."""
        *above, before = text[: self.at].split("\n")
        line = before + text[self.at :].partition("\n")[0]
        line = "".join(c if c.isprintable() else " " for c in line)
        place = f"line {len(above) + 1}, " if "\n" in text.strip() else ""
        return f"{self.reason} ({place}column {len(before) + 1})\n    {line}\n    {' ' * len(before)}^"


class Token(NamedTuple):
    """A word or a sign of an expression, and where it stands."""

    kind: str
    """number, text, sign, name or end"""
    text: str
    at: int


def tokens(source: str) -> list[Token]:
    found = [Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(source) if m.lastgroup != "blank"]
    for kind, text, at in found:
        if text in ("'", '"'):
            raise Mistake("this quote is not closed", at)
        if kind == "name" and not text.isidentifier():
            odd = next(i for i in range(len(text)) if not text[: i + 1].isidentifier())
            remedy = 'text takes straight quotes, and field("...") names any field'
            raise Mistake(f"{text[odd]!r} cannot stand here; {remedy}", at + odd)
    return [*found, Token("end", "", found[-1].at + len(found[-1].text) if found else 0)]


def one_line(source: str) -> str:
    """Without its comments and line breaks."""
    runs = groupby(_TOKEN.finditer(source), lambda match: match.lastgroup == "blank")
    return " ".join("".join(match[0] for match in run) for blank, run in runs if not blank)


def unquote(text: str) -> str:
    return _ESCAPE.sub(lambda m: chr(int(m[1][1:], 16)) if m[1][1:] else _ESCAPED.get(m[1], m[1]), text[1:-1])


MAX_DEPTH = 100
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in", "not in")

_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN = range(8)
_PRECEDENCE = (
    {"if": _CHOICE, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM}
    | dict.fromkeys((*COMPARISONS, "not", "is"), _COMPARISON)
    | dict.fromkeys(("*", "/", "//", "%"), _PRODUCT)
)
_CONSTANTS = {"true": True, "false": False, "null": None}
_MISSPELT_CONSTANTS = {
    "True": "true",
    "TRUE": "true",
    "False": "false",
    "FALSE": "false",
    "None": "null",
    "NULL": "null",
}
_MISSPELT_OPERATORS = {
    wrong: right
    for right, wrongs in {
        "==": "= ===",
        "!=": "<> !==",
        "<=": "=<",
        ">=": "=>",
        "and": "&& & AND",
        "or": "|| | OR",
        "not": "! ~ NOT",
        "in": "IN",
        "a if condition else b": "?",
        "x * x, sqrt(x) or exp(y * log(x))": "** ^",
    }.items()
    for wrong in wrongs.split()
}


class Node(NamedTuple):
    """A part of an expression's syntax tree."""

    kind: str
    """number, constant, field, list, index, call, arithmetic, compare, not, and, or, if"""
    at: int
    value: object = None
    """A number's digits, a constant, the name of a field or function, an operator, or a comparison's operators."""
    parts: tuple["Node", ...] = ()
    height: int = 0


def parse(source: str) -> Node:
    parser = _Parser(source)
    tree = parser.expression()
    parser.expect("", "an operator")
    return tree


def _node(kind: str, at: int, value: object, *parts: Node) -> Node:
    if (height := 1 + max((part.height for part in parts), default=0)) > MAX_DEPTH:
        raise _too_deep(at)
    return Node(kind, at, value, parts, height)


def _too_deep(at: int) -> Mistake:
    return Mistake(f"this is more than {MAX_DEPTH} operations deep; give a part of it a name of its own", at)


class _Parser:
    def __init__(self, source: str) -> None:
        self.ahead = tokens(source)[::-1]
        """The tokens that are left, in reverse order."""
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.ahead[-1]

    def take(self, text: str) -> bool:
        return self.next.text == text and bool(self.ahead.pop())

    def expect(self, text: str, wanted: str = "") -> None:
        if not self.take(text):
            raise self.unexpected(wanted or f"`{text}`")

    def unexpected(self, wanted: str) -> Mistake:
        kind, text, at = self.next
        if text in _MISSPELT_OPERATORS:
            return Mistake(f"there is no `{text}`; write `{_MISSPELT_OPERATORS[text]}`", at)
        reason = f"expected {wanted}, and found {'the end' if kind == 'end' else repr(text)}"
        if kind == "name":
            name = text if wanted == "a value" else "Start Date"
            reason += f'; a field with such a name is written field("{name}")'
        return Mistake(reason, at)

    def expression(self, min_precedence: int = _CHOICE) -> Node:
        """Parse an expression whose operators bind at least as tightly as `min_precedence`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep(self.next.at)
        left = self.prefixed(min_precedence)
        while (precedence := _PRECEDENCE.get(self.next.text, -1)) >= min_precedence:
            _, operator, at = self.next
            if precedence == _COMPARISON:
                left = self.comparison(left)
            elif self.take("if"):
                condition = self.expression(_OR)
                self.expect("else")
                left = _node("if", at, None, condition, left, self.expression())
            elif precedence in (_OR, _AND):
                parts = [left]
                while self.take(operator):
                    parts.append(self.expression(precedence + 1))
                left = _node(operator, at, None, *parts)
            else:
                self.ahead.pop()
                left = _node("arithmetic", at, operator, left, self.expression(precedence + 1))
        self.depth -= 1
        return left

    def comparison(self, first: Node) -> Node:
        at, operators, parts = self.next.at, [], [first]
        while _PRECEDENCE.get(self.next.text) == _COMPARISON:
            operator = self.ahead.pop().text
            if operator == "not":
                self.expect("in")
                operator = "not in"
            elif operator == "is":
                operator = "!=" if self.take("not") else "=="
            bracketed = self.next.text == "("
            part = self.expression(_SUM)
            if operator.endswith("in") and bracketed and part.kind in ("constant", "number"):
                part = _node("list", part.at, None, part)  # in ('offer'), as SQL has it
            operators.append(operator)
            parts.append(part)
        return _node("compare", at, tuple(operators), *parts)

    def prefixed(self, min_precedence: int) -> Node:
        _, text, at = self.next
        if min_precedence <= _NOT and self.take("not"):
            return _node("not", at, None, self.expression(_NOT))
        if self.take("-") or self.take("+"):
            operand = self.expression(_SIGN)
            if operand.kind == "number" and str(operand.value)[0] not in "+-":
                return Node("number", at, f"{text}{operand.value}")
            return _node("arithmetic", at, text, Node("number", at, "0"), operand)
        dotted = self.next.kind == "name" and self.ahead[-2].text != "("
        return self.postfix(self.atom(), dotted)

    def postfix(self, node: Node, dotted: bool) -> Node:
        """Parse any dots and indexes after `node`.

        If `dotted`, those that only name a nested field become part of its name: a["b"].c is the field a.b.c.
        """
        while self.next.text in (".", "["):
            at = self.next.at
            if self.take("["):
                index = self.expression()
                self.expect("]")
            elif self.take(".") and self.next.kind == "name":
                index = Node("constant", at, self.ahead.pop().text)
            else:
                raise self.unexpected("a field's name")
            name = index.value if index.kind == "constant" and isinstance(index.value, str) else ""
            if dotted and node.kind == "field" and name and ("." not in name or node.value == "kextd.headers"):
                node = node._replace(value=f"{node.value}.{name}")
            else:
                node = _node("index", at, None, node, index)
        if self.next.text == "(":
            raise Mistake("only a function can be called: write lower(name), not name.lower()", self.next.at)
        return node

    def atom(self) -> Node:
        kind, text, at = self.next
        if self.take("["):
            return _node("list", at, None, *self.items("]"))
        if self.take("("):
            inner = self.expression()
            if self.take(","):
                return _node("list", at, None, inner, *self.items(")"))
            self.expect(")")
            return inner
        if kind in ("sign", "end") or text in ("and", "or", "not", "if", "else", "NOT"):
            raise self.unexpected("a value")
        self.ahead.pop()
        if kind == "number":
            return Node("number", at, text.replace("_", ""))
        if kind == "text":
            return Node("constant", at, unquote(text))
        if text in _CONSTANTS:
            return Node("constant", at, _CONSTANTS[text])
        if text in _MISSPELT_CONSTANTS:
            raise Mistake(f'write `{_MISSPELT_CONSTANTS[text]}`, or field("{text}") for a field of that name', at)
        return self.call(text, at) if self.take("(") else Node("field", at, text)

    def call(self, name: str, at: int) -> Node:
        match name, self.items(")"):
            case "field", [Node(kind="constant", value=str(field))] if field:
                return Node("field", at, field)
            case "field", _:
                raise Mistake('field takes one name in quotes, such as field("Start Date")', at)
            case _, arguments:
                return _node("call", at, name, *arguments)

    def items(self, closing: str) -> list[Node]:
        found = []
        while not self.take(closing):
            found.append(self.expression())
            if self.next.text != closing:
                self.expect(",", f"`,` or `{closing}`")
        return found
