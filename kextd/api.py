"""The solver for Python programs. It needs no Kafka."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count, islice, repeat, takewhile
from types import CodeType, FunctionType, MethodType
from typing import Any, Literal, Self, cast

from kextd import frames
from kextd.codecs import SchemaCatalog
from kextd.codecs.json import Json
from kextd.constraints import AnyConstraint, Oracle
from kextd.decisions.outcomes import Counts, Output
from kextd.engine import snapshots
from kextd.engine.cursor import Cursor
from kextd.engine.engine import Engine
from kextd.engine.plans import Plans
from kextd.engine.settle import solve_alone
from kextd.engine.solutions import Solution
from kextd.engine.stream import Stream, offer
from kextd.engine.upgrade import format1
from kextd.errors import BadEvent, KextdError
from kextd.problem.lines import Line
from kextd.problem.options import DEFAULT_STREAM, Limits, Mode, SolverOptions
from kextd.problem.plan import Plan, Setup
from kextd.problem.problem import Problem
from kextd.solver import reserve as reserves

BATCH = 1000
_UNLIMITED = Limits(max_held_elements=2**62, max_state_bytes=2**62)

Event = Mapping[str, Any] | bytes
Events = Iterable[Event] | Any
"""Or a frame of pandas, Polars or Arrow, which has no type that could be named without importing those."""
Outcome = Literal["kept", "passed_over", "ignored", "duplicate", "filtered", "withdrawn"]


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
        if mode == "paper" and not any(constraint.has_open_range() for constraint in problem.constraints):
            self._memory = self._memory._replace(buffer=0)  # so that `add` says what the published algorithm does
        self._interrupted: object = None
        """An iterator that `extend` stopped in."""
        self._read_ahead: list[bytes | BadEvent] = []
        """What it had read of that and not taken."""
        self._begin(Stream.new(self._plan, self._memory, DEFAULT_STREAM), 0)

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
        """A sound element needs nothing of the engine. With any other event, nothing changes."""
        element = self._plan.read_element(line)
        try:
            return offer(self._stream, element) if element else None
        except BadEvent:
            return None

    def extend(self, events: Events) -> Self:
        """Add events, or the rows of a frame, up to the first that raises BadEvent.

        They are taken in batches, which is many times as fast as `add`. So a long iterator is read a little ahead;
        if it is passed again after a BadEvent, nothing is lost.
        """
        is_own_iterator = isinstance(events, Iterator)
        source = iter(frames.events_of(events))
        if self._interrupted is not source:
            self._read_ahead = []
        self._interrupted = source
        ahead = self._read_ahead
        began = self._count
        while True:
            # The caller's own iterator is read ahead by only a sixteenth of what it has given.
            size = min(1 + (self._count - began) // 16, BATCH) if is_own_iterator else BATCH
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
            self._stream.counts.add(Counts(seen=1, rejected=1))
            raise first
        sound = values if BadEvent not in map(type, values) else takewhile(lambda value: type(value) is bytes, values)
        lines = list(map(Line, cast("Iterable[bytes]", sound), count(self._count + 1)))
        processed = self._engine.process(lines, stop_at_rejection=True)
        taken = processed.rejected[0][0] + 1 if processed.rejected else len(lines)
        self._count += taken
        del values[:taken]
        if processed.rejected:
            raise processed.rejected[0][1]
        return processed.counts

    def solution(self) -> Solution:
        """The best set of the events so far. More can be added afterwards."""
        return solve_alone(self._stream, "end", "", Output(decides=False)).solution

    def merge(self, other: "Solver") -> Self:
        """Take in another solver's share of the same stream. That solver is left as it is."""
        if other is self or other._plan.key != self._plan.key or not _have_same_oracles(self._plan, other._plan):
            raise KextdError("only another solver for the same problem can be merged")
        if not self._stream.counts.seen and not self._count and other._options == self._options:
            return self.resume(other.snapshot())
        shift = 0 if self._plan.problem.id else self._count  # such ids are positions
        selection = self._stream.selection
        duplicates, rejected = selection.merge(
            other._stream.selection, lambda id: id + shift if type(id) is int else id
        )
        self._stream.counts.add(other._stream.counts)
        self._stream.counts.add(Counts(duplicates=duplicates, rejected=rejected))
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
            stream = snapshots.resume(body[8:], lambda _: self._plan, self._memory)
            taken = int.from_bytes(body[:8])
        elif snapshot.startswith(self._header(1)):
            stream = format1.resume(body, self._plan, self._memory)
            taken = stream.counts.seen
        else:
            raise KextdError("this is not a snapshot of the same problem, or it comes from a newer kextd")
        if self._plan.system.has_oracle and not stream.selection.is_sound():
            raise KextdError("this snapshot was taken under another oracle, though that has the same name")
        self._begin(stream, taken)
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
    if type(event) is not dict and frames.is_frame(event):
        raise KextdError("this takes one event, and was given a whole frame; give that to `extend`")
    try:
        return bytes(event) if isinstance(event, bytes) else frames.encode(dict(event))
    except (TypeError, ValueError, RecursionError) as error:
        return BadEvent(f"cannot be written as JSON ({error})")


def _have_same_oracles(one: Plan, other: Plan) -> bool:
    """A problem's key has only the names of its functions, and all lambdas of a scope have one name."""
    pairs = zip(one.problem.constraints, other.problem.constraints, strict=True)
    return all(_is_same(a.factory, b.factory) for a, b in pairs if isinstance(a, Oracle) and isinstance(b, Oracle))


def _is_same(one: object, other: object, depth: int = 8) -> bool:
    """Whether two values are equal, or are functions or classes that were made alike from the same."""
    if one is other or type(one) is not type(other) or not depth:
        return one is other or not depth
    parts = _made_from(one)
    if parts is None:
        return bool(one == other)
    others = _made_from(other) or []
    return len(parts) == len(others) and all(map(_is_same, parts, others, repeat(depth - 1)))


def _made_from(value: object) -> list[object] | None:
    match value:
        case FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
        case CodeType():
            return [value.co_code, value.co_names, *value.co_consts]
        case partial():
            return [value.func, value.args, value.keywords]
        case MethodType():
            return [value.__func__, getattr(value.__self__, "__dict__", value.__self__)]
        case type():
            return [item for item in vars(value).values() if isinstance(item, FunctionType)]
    return None
