"""The solution message: its fields, its split into parts, and their joining."""

import json
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from kextd.decisions.limits import LimitUse
from kextd.errors import KextdError
from kextd.ledger.choice import PacedTotals
from kextd.problem.windows import Period
from kextd.solver import Total
from kextd.solver.finish import Method

FORMAT = 1
Trigger = Literal["end", "peek", "idle", "window"]


class Stats(msgspec.Struct, omit_defaults=True):
    """What a stream has had and holds: see docs/messages.md."""

    seen: int
    ignored: int
    duplicates: int
    rejected: int
    held: int
    levels: int
    paper_weight: Total
    withdrawn: int = 0


class Chosen(msgspec.Struct, gc=False):
    """An element of a solution."""

    id: str
    weight: float
    raw: msgspec.Raw = msgspec.field(name="event")
    """The event, byte for byte; `null` if it would not fit in a record."""
    raw_row: msgspec.Raw | msgspec.UnsetType = msgspec.field(default=msgspec.UNSET, name="row")
    """With `problem.pair`: the row that it is paired with, likewise."""

    @property
    def event(self) -> Any:
        return json.loads(bytes(self.raw))

    @property
    def row(self) -> Any:
        return json.loads(self.row_json())

    def row_json(self) -> bytes:
        return b"null" if self.raw_row is msgspec.UNSET else bytes(self.raw_row)


def _always(value: int) -> int:
    """A default that is written all the same."""
    return msgspec.field(default_factory=lambda: value)


class Solution(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A feasible set, with a proven bound on how much better any other can be."""

    format: int = _always(FORMAT)
    stream: str
    solution_id: str
    final: bool
    part: int = _always(1)
    parts: int = _always(1)
    weight: Total
    size: int
    upper_bound: Total
    k: int
    guarantee: int
    trigger: Trigger
    window: Period | None = None
    paced: PacedTotals | None = None
    method: Method
    stats: Stats
    limits: list[LimitUse] | None = None
    elements: list[Chosen]

    @property
    def certified(self) -> float:
        """The solution is at least this share of the best possible: by weight or, if it is paced, less the prices."""
        weight, bound = (self.paced.weight, self.paced.upper_bound) if self.paced else (self.weight, self.upper_bound)
        if isinstance(weight, float) and isinstance(bound, float) and bound:
            return weight / bound
        return float(Fraction(weight) / Fraction(bound)) if bound else 1.0

    def to_json(self) -> bytes:
        """One line. Inside an event a line break can only be spacing, so it becomes a space."""
        return msgspec.json.encode(self).replace(b"\n", b" ").replace(b"\r", b" ")


def split(solution: Solution, max_bytes: int) -> list[bytes]:
    """The solution as records of at most `max_bytes` bytes."""
    if len(solution.elements) < 1000 and len(whole := solution.to_json()) <= max_bytes:
        return [whole]
    if solution.limits and len(msgspec.json.encode(solution.limits)) > max_bytes // 4:  # each part repeats them
        solution = replace(solution, limits=None)
    max_bytes -= len(replace(solution, elements=[]).to_json()) + 20  # the numbers of the parts may be longer
    slices: list[list[Chosen]] = [[]]
    used = 0
    for element in solution.elements:
        if (size := len(msgspec.json.encode(element)) + 1) > max_bytes:
            element = replace(element, raw=msgspec.Raw(b"null"))
            if element.raw_row is not msgspec.UNSET and len(msgspec.json.encode(element)) >= max_bytes:
                element = replace(element, raw_row=msgspec.Raw(b"null"))
            size = len(msgspec.json.encode(element)) + 1
        if used + size > max_bytes:
            slices.append([])
            used = 0
        slices[-1].append(element)
        used += size
    numbered = enumerate(slices, 1)
    return [replace(solution, part=n, parts=len(slices), elements=some).to_json() for n, some in numbered]


class _Version(msgspec.Struct):
    format: int


def read_solutions(values: Iterable[bytes]) -> Iterator[Solution]:
    """Whole solutions, from the values of the solution topic's records in the order they were read."""
    begun: dict[str, list[Chosen]] = {}
    for value in values:
        try:
            if (version := msgspec.json.decode(value, type=_Version).format) > FORMAT:
                raise KextdError(f"a solution has format {version}, newer than this kextd reads; upgrade kextd")
            part = msgspec.json.decode(value, type=Solution)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise KextdError(f"a record on the solution topic is not a solution: {error}") from None
        if part.part == 1:
            begun[part.solution_id] = []
        if (elements := begun.get(part.solution_id)) is not None:  # else its first part was not read
            elements += part.elements
            if part.part == part.parts:
                yield replace(part, part=1, parts=1, elements=begun.pop(part.solution_id))
