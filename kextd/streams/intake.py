"""The path that every record takes, from Kafka or from a file: decode it, route it, count it."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple

from kextd.errors import BadEvent, quote
from kextd.streams import markers
from kextd.streams.decoding import MARK
from kextd.streams.options import DEFAULT_STREAM
from kextd.streams.registry import Ends, Registry
from kextd.streams.sieve import R, Record, Sieve
from kextd.streams.stream import Stream

OUTCOMES = ("kept", "passed_over", "ignored", "duplicate", "rejected", "tombstone")


class Taken(NamedTuple, Generic[R]):
    counts: dict[str, int]
    rejected: list[tuple[R, BadEvent]]


class Intake:
    def __init__(self, registry: Registry, position: Callable[[Any], str], *, keyed: bool = False) -> None:
        """`position` names an element that has no id field; `keyed` says that a key names the stream."""
        self.registry, self.position, self.keyed = registry, position, keyed
        self.decoder = registry.decoder
        self.sieve = Sieve(self.decoder, registry.warm, keyed=keyed)

    def take(self, records: Sequence[R], ends: Ends = dict) -> Taken[R]:
        """Take a batch. What is not counted otherwise was passed over."""
        ledger, warm, decoder = self.registry.ledger, self.registry.warm, self.decoder
        decode, plain_bytes, id_field = decoder.decode, decoder.plain_bytes, decoder.problem.id
        stream_field = decoder.problem.stream
        named = self.keyed or stream_field is not None
        counts = dict.fromkeys(OUTCOMES, 0)
        rejected: list[tuple[R, BadEvent]] = []
        others = 0
        for record in self.sieve.sift(records) if self.sieve.applies else records:
            value, event = record.value(), None
            if value is None:
                counts["tombstone"] += 1
                continue
            try:
                if len(value) > plain_bytes or not value.isascii():
                    value = decoder.vet(value)
                event = decode(value)
                if MARK in event:
                    self._mark(record, value, ends)
                    others += 1
                    continue
                name = self._name(record, event) if named else DEFAULT_STREAM
                stream = warm.get(name) or self._cold(name, record)
                outcome = stream.add(event, value, event.get(id_field) if id_field else self.position(record))
            except BadEvent as error:
                rejected.append((record, BadEvent(error.reason, error.field)))  # with no traceback to hold
                self._reject(record, event)
                continue
            if outcome != "passed_over":
                counts[outcome] += 1
                if outcome == "kept" and ledger.grew(stream, len(value)):
                    warm.clear()
        counts["rejected"] = len(rejected)
        counts["passed_over"] = len(records) - others - sum(counts.values())
        ledger.measure()
        return Taken(counts, rejected)

    def _name(self, record: Record, event: dict[str, Any] | None) -> str:
        if self.keyed:
            return markers.key_name(record.key())
        field = self.decoder.problem.stream
        return markers.name(event.get(field) if event else None, field) if field else DEFAULT_STREAM

    def _cold(self, name: str, record: Record) -> Stream:
        if self.registry.ledger.full():
            raise self.registry.ledger.refusal()
        return self.registry.route(name, record.partition(), record.offset())

    def _reject(self, record: Record, event: dict[str, Any] | None) -> None:
        """Count a rejected record in its stream, if it is known to have one and there is room for it."""
        try:
            name = self._name(record, event)
            if name in self.registry.open or name in self.registry.waiting or not self.registry.ledger.full():
                self.registry.route(name, record.partition(), record.offset()).reject()
        except BadEvent:
            pass

    def _mark(self, record: Record, value: bytes, ends: Ends) -> None:
        marker = markers.read_marker(value)
        name = DEFAULT_STREAM if marker.stream is None else marker.stream
        if self.keyed:
            name = markers.key_name(record.key())
            if marker.stream not in (None, name):
                raise BadEvent(f"is {quote(marker.stream)}, but the record's key is {quote(name)}", "stream")
        self.registry.mark(name, marker, record.partition(), record.offset(), ends)
