"""The solver for Python programs. It needs no Kafka."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count, islice, takewhile
from typing import Any, Literal, Self, cast

from kextd.codecs import SchemaCatalog
from kextd.codecs.json import Json, encode
from kextd.constraints import AnyConstraint, Budget, Capacity, NoOverlap
from kextd.engine import format1, snapshots
from kextd.engine.cursor import Cursor
from kextd.engine.engine import Engine
from kextd.engine.plans import Plans
from kextd.engine.solutions import Solution
from kextd.engine.stream import Outcome, Stream
from kextd.errors import BadEvent, KextdError
from kextd.problem.lines import Line
from kextd.problem.options import DEFAULT_STREAM, Limits, Mode, SolverOptions
from kextd.problem.plan import Plan, Setup
from kextd.problem.problem import Problem
from kextd.solver import Packed
from kextd.solver import reserve as reserves

BATCH = 1000
_UNLIMITED = Limits(max_held_elements=2**62, max_state_bytes=2**62)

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
        effort: float = 1.0,
        explain: bool = False,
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
        setup = Setup(
            format=Json(),
            catalog=SchemaCatalog(),
            max_record_bytes=_UNLIMITED.max_record_bytes,
            explains=explain,
            markers=False,
            has_ledgers=False,
        )
        self._plan = Plan(problem, setup)
        self._options = SolverOptions(mode=mode, reserve=reserve, hold_elements=hold_elements, effort=effort)
        self._memory = self._options.memory()
        if mode == "paper" and not any(map(_has_open_range, problem.constraints)):
            self._memory = self._memory._replace(youth=0)  # so that `add` says what the published algorithm does
        self._interrupted: object = None
        """An iterator that `extend` stopped in."""
        self._read_ahead: list[bytes | BadEvent] = []
        """What it had read of that and not taken."""
        self._begin(Stream(self._plan, Packed.or_selection(self._plan.stored, self._memory), DEFAULT_STREAM), 0)

    def _begin(self, stream: Stream, taken: int) -> None:
        self._stream = stream
        self._count = taken
        self._start_engine()

    def _start_engine(self) -> None:
        self._engine = Engine(Plans(self._plan), self._memory, _UNLIMITED, Cursor())
        self._engine.adopt(self._stream)

    def add(self, event: Event) -> Outcome:
        """Add an event, as a mapping or as JSON. One that cannot be read is counted, and raises BadEvent."""
        value = encoded(event)
        if type(value) is bytes and (outcome := self._add_element(Line(value, self._count + 1))):
            self._count += 1
            return outcome
        (other_outcome,) = self._take([value])
        return cast("Outcome", other_outcome)

    def _add_element(self, line: Line) -> Outcome | None:
        """A sound element needs nothing of the engine, unless an oracle may fail on it. Otherwise nothing changes."""
        offer = None if self._plan.system.has_oracle else self._plan.read_element(line)
        try:
            return offer and self._stream.add(*offer)
        except BadEvent:
            return None

    def extend(self, events: Iterable[Event]) -> Self:
        """Add events, up to the first that raises BadEvent.

        They are taken in batches, which is many times as fast as `add`. So a long iterator is read a little ahead;
        if it is passed again after a BadEvent, nothing is lost.
        """
        source = iter(events)
        if self._interrupted is not source:
            self._read_ahead = []
        self._interrupted = source
        ahead = self._read_ahead
        began = self._count
        while True:
            # The caller's own iterator is read ahead by only a sixteenth of what it has given.
            size = BATCH if source is not events else min(1 + (self._count - began) // 16, BATCH)
            try:
                if not ahead:
                    _read_into(ahead, islice(source, size), is_lazy=not isinstance(events, list | tuple))
                if not ahead:
                    self._interrupted = None
                    return self
            finally:  # what came before the iterator failed still counts
                while ahead:
                    self._take(ahead)

    def _take(self, values: list[bytes | BadEvent]) -> Iterable[str]:
        """Take values off the front of the list, up to and with the first that is bad. Returns their outcomes."""
        first = values[0]
        if isinstance(first, BadEvent):
            del values[0]
            self._count += 1
            self._stream.count_rejection()
            raise first
        sound = values if BadEvent not in map(type, values) else takewhile(lambda value: type(value) is bytes, values)
        lines = list(map(Line, cast("Iterable[bytes]", sound), count(self._count + 1)))
        processed = self._engine.process(lines, stop_at_rejection=True)
        taken = processed.counts.total()
        self._count += taken
        del values[:taken]
        if processed.rejected:
            raise processed.rejected[0][1]
        return processed.counts

    def solution(self) -> Solution:
        """The best set of the events so far. More can be added afterwards."""
        return self._stream.result().solution

    def merge(self, other: "Solver") -> Self:
        """Take in another solver's share of the same stream. That solver is left as it is."""
        if other is self or other._plan.key != self._plan.key:
            raise KextdError("only another solver for the same problem can be merged")
        if not self._stream.seen and not self._count and other._options == self._options:
            return self.resume(other.snapshot())
        self._stream.merge(other._stream, 0 if self._plan.problem.id else self._count)
        self._count += other._count
        self._start_engine()  # the stream has changed behind the old one's back
        return self

    def snapshot(self) -> bytes:
        """The whole state, for `resume`."""
        return self._header(2) + self._count.to_bytes(8) + snapshots.whole(self._stream)

    def resume(self, snapshot: bytes) -> Self:
        """Replace the state with a snapshot that was taken for the same problem."""
        body = snapshot[len(self._header(2)) :]
        if snapshot.startswith(self._header(2)):
            self._begin(snapshots.resume(body[8:], lambda _: self._plan, self._memory), int.from_bytes(body[:8]))
        elif snapshot.startswith(self._header(1)):
            stream = format1.Migration(self._plan).resume(body, self._memory)
            self._begin(stream, stream.seen)
        else:
            raise KextdError("this is not a snapshot of the same problem, or it comes from a newer kextd")
        return self

    def _header(self, format: int) -> bytes:
        return f"kextd{format}{self._plan.key}".encode()


def _read_into(values: list[bytes | BadEvent], events: Iterable[Event], *, is_lazy: bool) -> None:
    """What a lazy source has given stays in `values`, should it fail; and it may give one mapping again and again."""
    if not is_lazy:
        events = list(events)
        if set(map(type, events)) == {bytes}:
            values += cast("list[bytes]", events)
            return
    values.extend(map(encoded, events))


def encoded(event: Event) -> bytes | BadEvent:
    if type(event) is bytes:
        return event
    try:
        return bytes(event) if isinstance(event, bytes) else encode(dict(event))
    except (TypeError, ValueError, RecursionError) as error:
        return BadEvent(f"cannot be written as JSON ({error})")


def _has_open_range(constraint: AnyConstraint) -> bool:
    if isinstance(constraint, Capacity):
        return bool(constraint.separator) and not constraint.max_keys
    return isinstance(constraint, Budget | NoOverlap) and constraint.open_ended
