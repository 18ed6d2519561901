"""A decision as it is published, and the pages in which many wait for that."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Literal, get_args

import msgspec

from kextd.problem.windows import Period, Window
from kextd.solver import Id

Kind = Literal["chosen", "refused", "withdrawn", "released", "changed"]
Reason = Literal["limit_used", "outweighed", "priced_out", "let_go", "ignored", "no_row"]
REASONS: tuple[Reason, ...] = get_args(Reason)

PAGE = 2048
"""About the most decisions of one page."""
PLAIN_BYTES = 4 * 2**20
"""Once so many bytes of decisions wait, further pages are compressed."""

_encode = msgspec.json.Encoder().encode
_decode_page = msgspec.msgpack.Decoder(tuple[list[bytes], list[bytes]]).decode
_outcome = attrgetter("decision", "reason")


class Decision(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """What became of one element: see docs/decisions.md."""

    id: str
    stream: str
    window: Period | None = None
    waited: float = 0.0
    decision: Kind
    reason: Reason | None = None
    constraint: str | None = None
    key: str | None = None
    by: tuple[str, ...] = ()
    price: float | None = None
    row: str | None = None


read_decision = msgspec.json.Decoder(Decision).decode


class Verdict(msgspec.Struct, frozen=True, eq=False, omit_defaults=True, gc=False):
    """The part of a decision that many elements may share."""

    decision: Kind
    reason: Reason | None = None
    constraint: str | None = None
    key: str | None = None
    by: tuple[str, ...] = ()
    price: float | None = None
    row: str | None = None


CHOSEN = Verdict("chosen")
WITHDRAWN = Verdict("withdrawn")
RELEASED = Verdict("released")
CHANGED = Verdict("changed")
IGNORED = Verdict("refused", "ignored")
NO_ROW = Verdict("refused", "no_row")
LET_GO = Verdict("refused", "let_go")


class Page(msgspec.Struct, array_like=True, gc=False):
    """Some decisions as the keys and the values of records. It may be stored."""

    tally: list[tuple[Kind, Reason | None, int]]
    nbytes: int
    """Before any compression."""
    data: bytes
    is_compressed: bool = False

    @property
    def count(self) -> int:
        return sum([count for _, _, count in self.tally])

    @property
    def has_only_refusals(self) -> bool:
        return all(kind == "refused" for kind, _, _ in self.tally)

    def compressed(self) -> "Page":
        return self if self.is_compressed else Page(self.tally, self.nbytes, zlib.compress(self.data, 1), True)

    def records(self) -> tuple[list[bytes], list[bytes]]:
        return _decode_page(zlib.decompress(self.data) if self.is_compressed else self.data)

    def decisions(self) -> Iterator[Decision]:
        return map(read_decision, self.records()[1])


class Decisions:
    """The decisions that have been made and not yet taken, in order."""

    def __init__(self) -> None:
        self._pages: list[Page] = []
        self._nbytes = 0
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._verdicts: list[Verdict] = []

    def add(
        self, name: str, window: Window | None, ids: Sequence[Id], verdicts: Sequence[Verdict], waited: float = 0.0
    ) -> None:
        """For elements of one stream, each with its verdict."""
        template = _template(name, window, waited)
        for first in range(0, len(ids), PAGE):
            texts = list(map(str, ids[first : first + PAGE]))
            own = verdicts[first : first + PAGE]
            endings = {verdict: _encode(verdict)[1:] for verdict in dict.fromkeys(own)}
            self._keys += map(str.encode, texts)
            self._values += map(template.__mod__, zip(map(_encode, texts), map(endings.__getitem__, own), strict=True))
            self._verdicts += own
            if len(self._keys) >= PAGE:
                self._end_page()

    def _end_page(self) -> None:
        tally = Counter(map(_outcome, self._verdicts))
        data = msgspec.msgpack.encode((self._keys, self._values))
        page = Page([(kind, reason, count) for (kind, reason), count in tally.items()], len(data), data)
        self._nbytes += page.nbytes
        self._pages.append(page if self._nbytes <= PLAIN_BYTES else page.compressed())
        self._keys = []
        self._values = []
        self._verdicts = []

    def take(self) -> list[Page]:
        if self._keys:
            self._end_page()
        pages = self._pages
        self._pages = []
        self._nbytes = 0
        return pages


@lru_cache(256)
def _template(name: str, window: Window | None, waited: float) -> bytes:
    """A decision's JSON, with gaps for its id and for the rest of its verdict."""
    fields = {"stream": name, "window": window and Period.of(window), "waited": waited or None}
    middle = _encode({field: value for field, value in fields.items() if value is not None})[1:-1]
    return b'{"id":%b,' + middle.replace(b"%", b"%%") + b",%b"
