"""One stream: its elements, its counts and its snapshot."""

from math import isfinite
from typing import Any, Literal

import msgspec

from kextd.constraints import values
from kextd.errors import BadEvent, KextdError, quote
from kextd.solver import Selection
from kextd.solver.elements import Id
from kextd.solver.selection import State
from kextd.streams import markers
from kextd.streams.decoding import Decoder
from kextd.streams.solutions import Chosen, Solution, Stats, Trigger

Outcome = Literal["kept", "passed_over", "ignored", "duplicate"]
ID_LIMIT = 10**18


def compact(id: str) -> Id:
    """An id that spells a whole number is held as that number, which is smaller and faster to look up."""
    return int(id) if id.isdigit() and id.isascii() and len(id) <= 18 and (id[0] != "0" or id == "0") else id


class Request(msgspec.Struct, array_like=True):
    """A marker that has been met and whose solution is not yet published."""

    trigger: Trigger
    marker_id: str | None
    solution_id: str
    order: int
    position: tuple[int, int] | None
    """The partition and offset where it was met."""
    until: dict[int, int]
    """For each other partition, the offset that has to be reached first."""
    due: bool = False


class Snapshot(msgspec.Struct, array_like=True):
    """What changes with every event comes last, so that the bytes before it can stay as they were."""

    state: State
    name: str
    request: Request | None
    seen: int
    ignored: int
    duplicates: int
    rejected: int


def read_snapshot(data: bytes) -> Snapshot:
    try:
        return msgspec.msgpack.decode(data, type=Snapshot)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise KextdError(f"a stream's snapshot is damaged ({error})") from None


class Stream:
    __slots__ = (
        *("decoder", "id_field", "name", "request", "selection", "serial", "weight_field"),
        *("duplicates", "ignored", "rejected", "seen"),
    )

    def __init__(self, decoder: Decoder, reserve: float | None, name: str, serial: int = 0) -> None:
        self.decoder, self.name, self.serial = decoder, name, serial
        self.weight_field, self.id_field = decoder.problem.weight, decoder.problem.id
        self.selection = Selection(decoder.system, reserve)
        self.request: Request | None = None
        self.seen = self.ignored = self.duplicates = self.rejected = 0

    @classmethod
    def resume(cls, decoder: Decoder, reserve: float | None, data: bytes, serial: int = 0) -> "Stream":
        saved = read_snapshot(data)
        stream = cls(decoder, reserve, saved.name, serial)
        try:
            stream.selection = Selection(decoder.system, reserve, saved.state)
        except (BadEvent, LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            raise KextdError(f"stream {quote(saved.name)} cannot be rebuilt from its snapshot: {error!r}") from None
        stream.request, stream.seen, stream.ignored = saved.request, saved.seen, saved.ignored
        stream.duplicates, stream.rejected = saved.duplicates, saved.rejected
        return stream

    def snapshot(self) -> bytes:
        counts = self.seen, self.ignored, self.duplicates, self.rejected
        return msgspec.msgpack.encode(Snapshot(self.selection.state(), self.name, self.request, *counts))

    def add(self, event: dict[str, Any], value: bytes, id: Any) -> Outcome:
        """Take a decoded event. `id` is its id field, or its position. After BadEvent, call `reject`."""
        weight = event.get(self.weight_field)
        if type(weight) is not float or not isfinite(weight):
            weight = values.number(weight, self.weight_field)
        if type(id) is not int or not 0 <= id < ID_LIMIT:
            id = compact(markers.name(id, self.id_field or ""))
        footprint = self.decoder.constraint.read(event)

        selection = self.selection
        outcome: Outcome
        if id in selection.held:
            if not _same(selection.held[id].event, value):
                raise BadEvent(f"{quote(str(id))} is already held, with other content", self.id_field or "")
            self.duplicates += 1
            outcome = "duplicate"
        elif weight <= 0.0 or footprint is None:
            self.ignored += 1
            outcome = "ignored"
        else:
            outcome = "kept" if selection.offer(id, weight, footprint, value) else "passed_over"
        self.seen += 1
        return outcome

    def reject(self) -> None:
        self.seen += 1
        self.rejected += 1

    def answer(self) -> Solution:
        """The solution that its marker asks for."""
        assert self.request is not None
        return self.solution(self.request.trigger, self.request.solution_id)

    def solution(self, trigger: Trigger = "end", solution_id: str = "") -> Solution:
        """The best set so far. Changes nothing."""
        selection, system = self.selection, self.decoder.system
        answer = selection.answer()
        counts = self.seen, self.ignored, self.duplicates, self.rejected
        return Solution(
            stream=self.name,
            solution_id=solution_id,
            final=trigger != "peek",
            weight=answer.weight,
            size=len(answer.elements),
            upper_bound=answer.upper_bound,
            k=system.k,
            guarantee=system.guarantee,
            trigger=trigger,
            method=answer.method,
            stats=Stats(*counts, len(selection.held), selection.levels(), answer.paper_weight),
            elements=[Chosen(str(e.id), e.weight, msgspec.Raw(e.event)) for e in answer.elements],
        )


def _same(one: bytes, other: bytes) -> bool:
    """Whether two events say the same, whatever their spacing and their order of fields."""
    try:
        return one == other or bool(msgspec.json.decode(one) == msgspec.json.decode(other))
    except msgspec.DecodeError:
        return False


def validate(decoder: Decoder, event: dict[str, Any]) -> bool:
    """Raise BadEvent where any stream would. Returns False for an event that would be ignored."""
    problem = decoder.problem
    weight = values.number(event.get(problem.weight), problem.weight)
    for field in filter(None, (problem.id, problem.stream)):
        markers.name(event.get(field), field)
    return decoder.constraint.read(event) is not None and weight > 0
