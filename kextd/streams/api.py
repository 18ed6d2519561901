"""The solver for Python programs. It needs no Kafka."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, Literal, Self, cast

import msgspec

from kextd.constraints import AnyConstraint, Budget, Capacity, NoOverlap
from kextd.errors import BadEvent, KextdError
from kextd.formats import Catalog
from kextd.formats.json import Json
from kextd.solver import reserve as reserves
from kextd.streams import format1, snapshots
from kextd.streams.cuts import Cuts
from kextd.streams.intake import Intake, Taken
from kextd.streams.log import Line, Log
from kextd.streams.options import DEFAULT_STREAM, Limits, Mode, SolverOptions
from kextd.streams.plan import Plan, Setup
from kextd.streams.problem import Problem
from kextd.streams.solutions import Solution
from kextd.streams.stream import Outcome, Stream
from kextd.streams.table import Table

BATCH = 1000
_UNLIMITED = Limits(max_held_elements=2**62, max_state_bytes=2**62)
_encode = msgspec.json.Encoder(decimal_format="number").encode

Event = Mapping[str, Any] | bytes


class Solver:
    """One stream. Add events, and ask for the solution whenever you like."""

    def __init__(
        self,
        constraints: Sequence[AnyConstraint],
        *,
        weight: str | float = "weight",
        id: str | list[str] | None = None,
        fields: Mapping[str, str] | None = None,
        where: str | None = None,
        withdraw_when: str | None = None,
        on_repeat: Literal["reject", "replace"] = "reject",
        mode: Mode = "refined",
        reserve: float = reserves.DEFAULT,
        hold_elements: int | None = None,
    ) -> None:
        problem = Problem(
            constraints=list(constraints),
            weight=weight,
            id=id,
            fields=dict(fields or {}),
            where=where,
            withdraw_when=withdraw_when,
            on_repeat=on_repeat,
        )
        setup = Setup(format=Json(), catalog=Catalog(), max_record_bytes=_UNLIMITED.max_record_bytes, markers=False)
        self._plan = Plan(problem, setup)
        self._options = SolverOptions(mode=mode, reserve=reserve, hold_elements=hold_elements)
        self._begin(None, 0)

    def _begin(self, stream: Stream | None, count: int) -> None:
        table = Table(self._plan, self._options, _UNLIMITED, Log())
        if self._options.mode == "paper" and not any(map(_has_open_range, self._plan.problem.constraints)):
            table.memory = table.memory._replace(youth=0)  # so that `add` says what the published algorithm does
        if stream:
            table.enter(stream)
        self._stream = table.put(stream or table.new(DEFAULT_STREAM))
        self._intake, self._count = Intake(table, Cuts(table), strict=True), count

    def add(self, event: Event) -> Outcome:
        """Add an event, as a mapping or as JSON. One that cannot be read is counted, and raises BadEvent."""
        return cast(Outcome, next(iter(self._take([event]).counts)))

    def extend(self, events: Iterable[Event]) -> Self:
        """Add events, up to the first that raises BadEvent.

        A list is taken in batches, which is several times as fast. An iterator is never read ahead.
        """
        remaining = iter(events)
        while some := list(islice(remaining, 1 if remaining is events else BATCH)):
            self._take(some)
        return self

    def _take(self, events: list[Event]) -> Taken:
        lines: list[Line] = []
        try:
            for number, event in enumerate(events, self._count + 1):
                lines.append(Line(event if isinstance(event, bytes) else _encode(dict(event)), number))
        except (TypeError, ValueError, RecursionError) as error:
            if lines:
                self._take(events[: len(lines)])
            self._count += 1
            self._stream.reject()
            raise BadEvent(f"cannot be written as JSON ({error})") from None
        try:
            taken = self._intake.take(lines)
        except BadEvent:
            self._count += self._intake.taken.counts.total()
            raise
        self._count += len(lines)
        return taken

    def solution(self) -> Solution:
        """The best set of the events so far. More can be added afterwards."""
        return self._stream.solution()

    def merge(self, other: "Solver") -> Self:
        """Take in another solver's share of the same stream. That solver is left as it is."""
        if other is self or other._plan.key != self._plan.key:
            raise KextdError("only another solver for the same problem can be merged")
        if not self._stream.seen and not self._count and other._options == self._options:
            return self.resume(other.snapshot())
        self._stream.merge(other._stream, 0 if self._plan.problem.id else self._count)
        self._count += other._count
        return self

    def snapshot(self) -> bytes:
        """The whole state, for `resume`."""
        return self._header(2) + self._count.to_bytes(8) + snapshots.whole(self._stream)

    def resume(self, snapshot: bytes) -> Self:
        """Replace the state with a snapshot that was taken for the same problem."""
        memory, body = self._stream.selection.memory, snapshot[len(self._header(2)) :]
        if snapshot.startswith(self._header(2)):
            self._begin(snapshots.resume(body[8:], lambda _: self._plan, memory), int.from_bytes(body[:8]))
        elif snapshot.startswith(self._header(1)):
            stream = format1.Migration(self._plan).resume(body, memory)
            self._begin(stream, stream.seen)
        else:
            raise KextdError("this is not a snapshot of the same problem, or it comes from a newer kextd")
        return self

    def _header(self, format: int) -> bytes:
        return f"kextd{format}{self._plan.key}".encode()


def _has_open_range(constraint: AnyConstraint) -> bool:
    if isinstance(constraint, Capacity):
        return bool(constraint.separator) and not constraint.max_keys
    return isinstance(constraint, Budget | NoOverlap) and constraint.open_ended
