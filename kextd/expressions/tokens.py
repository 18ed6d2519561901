"""From an expression's text to its tokens."""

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
