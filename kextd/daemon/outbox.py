"""What a shard has to publish with its next checkpoint."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, repeat
from operator import attrgetter
from typing import cast

import msgspec
from confluent_kafka import Message

from kextd.changes import Change
from kextd.checkpoints.store import Outgoing
from kextd.codecs import base
from kextd.codecs.base import LOST_HEADERS, headers_of
from kextd.config import GROUP_HEADER
from kextd.daemon.context import Context
from kextd.daemon.finisher import FinishedStream
from kextd.decisions.outcomes import Output
from kextd.decisions.records import Kind, Page, Reason
from kextd.engine.entries import DECISIONS
from kextd.engine.solutions import Solution
from kextd.errors import BadEvent, KextdError, blamed
from kextd.kafka.io import Header, ProducerRecord, Records
from kextd.logs import Throttle
from kextd.problem import payloads
from kextd.solver import Element

MOST_BYTES = 16 * 2**20
"""For all of a replica's shards. One that has its part of this to send commits."""
RECORD_OVERHEAD = 600
_TOLD = "stream", "trigger", "size", "weight", "certified", "method"
_told_of = attrgetter(*_TOLD)


class Outbox:
    """Solutions, chosen records, decisions and dead letters. They are counted and logged once they are committed."""

    def __init__(self, context: Context, max_record_bytes: int) -> None:
        settings = context.settings
        self._kafka = settings.kafka
        self._signature: Header = GROUP_HEADER, settings.kafka.group.encode()
        self._limits = settings.limits
        self._metrics = context.metrics
        self._max_record_bytes = max_record_bytes
        self._siblings = context.siblings
        self._log = context.log
        self._throttle = Throttle(context.log)
        self._records: list[Outgoing] = []
        self._nbytes = 0
        self.decisions = DecisionQueue()
        self._solutions: list[dict[str, object]] = []
        """What is logged of each."""
        self._certified = 0.0
        self._chosen_elements = 0
        self._chosen_weight = 0.0
        self._due_times: list[float] = []
        """By the wall clock, in seconds."""
        self._dead_letters = 0
        self._rejected_in_a_row = 0

    def restore(self, stored: Mapping[str, bytes]) -> None:
        """Take in the decisions that a checkpoint has yet to publish."""
        self.decisions.restore(stored)
        if self.decisions.has_left_over and not self._kafka.decision_topic:
            raise KextdError(
                f"{len(self.decisions):,} decisions are yet to be published, and kafka.decision_topic is gone. "
                "Nothing was overwritten. Put it back for one run"
            )

    def __bool__(self) -> bool:
        return bool(self._records or self.decisions.nbytes)

    def is_full(self, more_bytes: int) -> bool:
        """Whether it is time for a commit, however recent the last one is, if so much more goes out with it."""
        most = self._siblings.part_of(MOST_BYTES, least=2**20)
        return self._nbytes + 2 * self.decisions.nbytes + more_bytes >= most or self.decisions.has_left_over

    def take(self) -> tuple[Iterable[Outgoing], list[Change]]:
        """What goes into the next transaction: records, and changes to the checkpoint."""
        decisions, changes = self.decisions.take()
        return chain(self._records, zip(repeat(self._kafka.decision_topic or ""), decisions)), changes

    def add_output(self, output: Output) -> None:
        """Take the decisions, and the events that were taken and have turned out to be duplicates or dead letters."""
        self.decisions.add(output.take_decisions())
        if output.candidates is not None:
            self._metrics.candidates.set(output.candidates)
        if duplicates := output.take_duplicates():
            self._metrics.events.labels("duplicate").inc(duplicates)
        for payload, error, (_, partition, offset) in output.take_rejections():
            original = payloads.unpack(payload)
            record = Message(
                self._kafka.input_topic, partition, offset, original.key, original.value, [*original.headers]
            )
            self._reject(record, error)
            self._metrics.events.labels("rejected").inc()

    def add_solutions(self, finished: FinishedStream) -> None:
        due, results, output, _ = finished.settled
        self.add_output(output)
        key = due.stream.name.encode()
        for part in finished.parts:
            self._add(self._kafka.solution_topic, {"key": key, "value": part, "headers": [self._signature]}, len(part))
        for solution, chosen in results:
            told = dict(zip(_TOLD, _told_of(solution), strict=True))
            self._solutions.append(told | {"window": solution.window.start} if solution.window else told)
            self._certified = solution.certified
            self._due_times.append(due.stream.due_at)
            if solution.final:
                self._chosen_elements += solution.size
                self._chosen_weight += min(solution.weight, sys.float_info.max)
            if self._kafka.chosen_topic and solution.final:
                self._add_chosen(self._kafka.chosen_topic, solution, chosen)

    def _add_chosen(self, topic: str, solution: Solution, chosen: Sequence[Element]) -> None:
        ours = [("kextd.solution_id", solution.solution_id.encode()), ("kextd.stream", solution.stream.encode())]
        if solution.window:
            ours.append(("kextd.window_start", solution.window.start.encode()))
        for original in [payloads.unpack(element.event) for element in chosen]:
            headers: list[Header] = [*original.headers, *ours]
            if (binding := original.lifetime and original.lifetime.binding) and binding.paired is not None:
                headers.append(("kextd.row", binding.paired.encode()))
            record = ProducerRecord(key=original.key, value=original.value, headers=headers)
            size = size_of(record)
            most = self._max_record_bytes
            if size <= most:
                self._add(topic, record, size)
            else:
                error = BadEvent(f"was chosen, but has {size:,} bytes, and a record in {topic} may have {most:,}")
                self._reject(Message(self._kafka.input_topic, -1, -1, **record), error)  # type: ignore[misc]

    def _add(self, topic: str, record: ProducerRecord, size: int) -> None:
        self._records.append((topic, record))
        self._nbytes += size + RECORD_OVERHEAD

    def _reject(self, record: Message, error: BadEvent) -> None:
        letter = dead_letter(record, error, self._kafka.group, self._max_record_bytes)
        self._add(self._kafka.dead_letter_topic, letter, size_of(letter))
        self._dead_letters += 1
        where = {"partition": record.partition(), "offset": record.offset()}
        self._throttle.warn((error.field, error.reason[:12]), "event rejected", reason=str(error), **where)

    def add_rejected(self, batch: Sequence[base.Record], rejected: list[tuple[int, BadEvent]]) -> None:
        """Raises past the limit on rejections in a row. Nothing is then committed, so nothing is dropped."""
        for index, error in rejected:
            self._reject(cast(Message, batch[index]), error)
        most = self._limits.max_rejected_in_a_row
        if not most:
            return
        errors = dict(rejected)
        for index, record in enumerate(batch if errors else batch[:1]):
            self._rejected_in_a_row = self._rejected_in_a_row + 1 if index in errors else 0
            if self._rejected_in_a_row > most:
                raise KextdError(
                    f"more than limits.max_rejected_in_a_row = {most} events in a row were rejected, the last at "
                    f"partition {record.partition()} offset {record.offset()} ({errors[index]}). Nothing "
                    "was dropped. Raise or remove the limit to send them to the dead-letter topic and go on"
                )

    def add_bad_marker(self, record: base.Record, error: BadEvent) -> None:
        """Dead-letter a record of the marker topic."""
        self._metrics.events.labels("rejected").inc()
        self.add_rejected([record], [(0, blamed(error))])

    def add_bad_rows(self, batch: Sequence[base.Record], rejected: list[tuple[int, BadEvent]]) -> None:
        """Dead-letter some records of a table's topic."""
        for index, error in rejected:
            self._reject(cast(Message, batch[index]), blamed(error))

    def committed(self, now: float) -> None:
        self._metrics.chosen_elements.inc(self._chosen_elements)
        self._metrics.chosen_weight.inc(self._chosen_weight)
        for due_at in self._due_times:
            self._metrics.solution_delay.observe(max(now - due_at, 0.0))
        for (kind, reason), number in self.decisions.taken.items():
            self._metrics.decisions.labels(kind, reason or "").inc(number)
        self._metrics.dead_letters.inc(self._dead_letters)
        self._metrics.solutions.inc(len(self._solutions))
        if self._solutions:
            self._metrics.certified.set(self._certified)
        for told in self._solutions:
            self._log.info("solution published", **told)
        self._chosen_elements = 0
        self._chosen_weight = 0.0
        self._due_times = []
        self._records = []
        self._nbytes = 0
        self._solutions = []
        self._dead_letters = 0


_HEADER_FRAMING = 10


def dead_letter(record: Message, error: BadEvent, group: str, max_bytes: int) -> ProducerRecord:
    """What has to be cut to fit `max_bytes` is named in a header."""
    ours = {
        "kextd.reason": str(error)[:1000],
        "kextd.field": error.field[:250],
        "kextd.topic": record.topic(),
        "kextd.partition": record.partition(),
        "kextd.offset": record.offset(),
        GROUP_HEADER: group,
    }
    added = [(name, str(value).encode(errors="replace")) for name, value in ours.items()]
    key = record.key()
    value = record.value() or b""
    cut = []
    theirs = cast(list[Header], headers_of(cast(base.Record, record)))
    if theirs == LOST_HEADERS:
        theirs = []
        cut = ["headers"]

    left = max_bytes - _size(added) - 100
    if len(key or b"") + len(value) + _size(theirs) > left:
        if _size(theirs) > left // 4:
            theirs = []
            cut = ["headers"]
        if key and len(key) > left // 4:
            key = key[: left // 4]
            cut.append("key")
        fits = left - _size(theirs) - len(key or b"")
        if len(value) > fits:
            value = value[:fits]
            cut.append("value")
    headers = [*theirs, *added]
    if cut:
        headers.append(("kextd.cut", ",".join(cut).encode()))
    return {"key": key, "value": value, "headers": headers}


def size_of(record: ProducerRecord) -> int:
    return len(record["key"] or b"") + len(record["value"] or b"") + _size(record["headers"])


def _size(headers: Sequence[Header]) -> int:
    return sum(len(name.encode()) + len(value or b"") + _HEADER_FRAMING for name, value in headers)


REFUSAL_BYTES = 16 * 2**20
"""The most that one transaction takes."""


class DecisionQueue:
    """Pages of decisions, in order. Each is in the checkpoint if a commit has left it over."""

    def __init__(self) -> None:
        self._stored: dict[int, Page] = {}
        self._numbers = count(1)
        self._fresh: list[Page] = []
        self.nbytes = 0
        self.taken: Counter[tuple[Kind, Reason | None]] = Counter()
        """What the last `take` gave."""

    def restore(self, stored: Mapping[str, bytes]) -> None:
        entries = {entry: data for entry, data in stored.items() if entry.startswith(DECISIONS)}
        numbered = {int(entry.removeprefix(DECISIONS), 16): data for entry, data in entries.items()}
        self._stored = {n: msgspec.msgpack.decode(numbered[n], type=Page) for n in sorted(numbered)}
        self._numbers = count(max(numbered, default=0) + 1)
        self.nbytes = sum([page.nbytes for page in self._stored.values()])

    def __len__(self) -> int:
        return sum([page.count for page in [*self._stored.values(), *self._fresh]])

    @property
    def has_left_over(self) -> bool:
        return bool(self._stored)

    def add(self, pages: list[Page]) -> None:
        self._fresh += pages
        self.nbytes += sum([page.nbytes for page in pages])

    def take(self) -> tuple[Iterator[Records], list[Change]]:
        """What goes into the next transaction: records, and changes to the checkpoint."""
        going = []
        changes = []
        bytes_left = REFUSAL_BYTES
        for number in list(self._stored):
            if bytes_left > 0:
                going.append(self._stored.pop(number))
                changes.append(Change(f"{DECISIONS}{number:x}", None))
                bytes_left -= going[-1].nbytes
        for page in self._fresh:
            if bytes_left > 0 or not page.has_only_refusals:
                going.append(page)
                bytes_left -= page.nbytes
            else:
                number = next(self._numbers)
                self._stored[number] = page.compressed()
                changes.append(Change(f"{DECISIONS}{number:x}", msgspec.msgpack.encode(self._stored[number])))
        self._fresh = []
        self.nbytes = sum([page.nbytes for page in self._stored.values()])
        self.taken = Counter()
        for page in going:
            self.taken.update({(kind, reason): number for kind, reason, number in page.tally})
        return (Records(*page.records()) for page in going), changes
