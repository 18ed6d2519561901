"""The solver for Python programs. It needs no Kafka."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import msgspec

from kextd.constraints import AnyConstraint
from kextd.errors import BadEvent, KextdError
from kextd.solver import reserve as reserves
from kextd.streams.decoding import Decoder
from kextd.streams.options import DEFAULT_STREAM, Limits, Mode, Problem, SolverOptions
from kextd.streams.solutions import Solution
from kextd.streams.stream import Outcome, Stream

_FORMAT = b"kextd1"
_encode = msgspec.json.Encoder(decimal_format="number").encode


class Solver:
    """One stream. Add events one at a time, and ask for the solution whenever you like."""

    def __init__(
        self,
        constraints: Sequence[AnyConstraint],
        *,
        weight: str = "weight",
        id: str | None = None,
        mode: Mode = "refined",
        reserve: float = reserves.DEFAULT,
    ) -> None:
        self._problem = Problem(weight=weight, id=id, constraints=list(constraints))
        self._places = SolverOptions(mode=mode, reserve=reserve).places
        self._decoder = Decoder(self._problem, Limits().max_record_bytes)
        self._stream = Stream(self._decoder, self._places, DEFAULT_STREAM)

    def add(self, event: Mapping[str, Any] | bytes) -> Outcome:
        """Add an event, as a mapping or as JSON. One that cannot be read is counted, and raises BadEvent."""
        stream, id_field = self._stream, self._problem.id
        try:
            value = self._decoder.vet(event if isinstance(event, bytes) else _json(event))
            fields = self._decoder.decode(value)
            return stream.add(fields, value, fields.get(id_field) if id_field else stream.seen + 1)
        except BadEvent:
            stream.reject()
            raise

    def extend(self, events: Iterable[Mapping[str, Any] | bytes]) -> Self:
        for event in events:
            self.add(event)
        return self

    def solution(self) -> Solution:
        """The best set of the events so far. More can be added afterwards."""
        return self._stream.solution()

    def snapshot(self) -> bytes:
        """The whole state, for `resume`."""
        return self._header() + self._stream.snapshot()

    def resume(self, snapshot: bytes) -> Self:
        """Replace the state with a snapshot that was taken for the same problem."""
        if not snapshot.startswith(self._header()):
            raise KextdError("this is not a snapshot of the same problem, or it comes from a newer kextd")
        self._stream = Stream.resume(self._decoder, self._places, snapshot.removeprefix(self._header()))
        return self

    def _header(self) -> bytes:
        return _FORMAT + self._problem.fingerprint().encode()


def _json(event: Mapping[str, Any]) -> bytes:
    try:
        return _encode(dict(event))
    except (TypeError, ValueError, RecursionError) as error:
        raise BadEvent(f"cannot be written as JSON ({error})") from None
