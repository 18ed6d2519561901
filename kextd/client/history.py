"""What a deployment has published over a span of time: solutions, and the decisions and dead letters beside them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import cast

from confluent_kafka import KafkaException, Message

from kextd.client.results import UNREADABLE, SolutionTopic
from kextd.codecs.base import Record, headers_of
from kextd.decisions.records import Decision, read_decision
from kextd.durations import SECOND
from kextd.engine.solutions import Solution
from kextd.kafka import io
from kextd.kafka.clients import DENIED, error_of
from kextd.kafka.topics import Topics
from kextd.problem.windows import Grid, Period

CLOCK_SKEW = 3600


class Published:
    """A window lies in the span if the two overlap. What has no window does if it was published in it."""

    def __init__(
        self, topics: Topics, grid: Grid | None, stream: str | None, since: datetime | None, until: datetime | None
    ) -> None:
        self._topics = topics
        self._stream = stream
        self._solutions = SolutionTopic(topics, stream)
        self._since = since.timestamp() if since else -math.inf
        self._until = until.timestamp() if until else math.inf
        # A marker can end a window early, but not before an event may be dated in it.
        ahead = (grid.size + grid.max_ahead) / SECOND + CLOCK_SKEW if grid else 0
        self._read_from = max(self._since - ahead, 0)
        self._collected = (self._read_from, math.inf)
        """From when the solution before the span was published, to when the span's last one was."""
        self.denied: list[str] = []
        """The topics that could not be read."""

    def solutions(self) -> Iterator[Solution]:
        before, last = self._read_from, None
        for published, solution in self._solutions.whole(self._records(self._topics.kafka.solution_topic)):
            if self._has(solution.window, published):
                last = published
                yield solution
            elif last is None and solution.final:
                before = published
        self._collected = (before, math.inf) if self._until == math.inf else (before, last or before)

    def decisions(self) -> Iterator[Decision]:
        for record in self._records_if_allowed(self._topics.kafka.decision_topic):
            with suppress(*UNREADABLE):
                decision = read_decision(record.value() or b"")
                if self._stream in (None, decision.stream) and self._has(decision.window, _seconds(record)):
                    yield decision

    def rejections(self) -> Iterator[tuple[str, str]]:
        """Why each dead letter is one, and where its record lay. Call it after `solutions`.

        A dead letter has no window and no stream. So these are all that were written while the span was collected.
        """
        first, last = self._collected
        for record in self._records_if_allowed(self._topics.kafka.dead_letter_topic):
            headers = dict(headers_of(cast(Record, record)))
            if first <= _seconds(record) <= last and "kextd.reason" in headers and self._solutions.is_ours(record):
                reason, partition, offset = (
                    (headers.get(f"kextd.{name}") or b"").decode(errors="replace")
                    for name in ("reason", "partition", "offset")
                )
                yield reason, "" if offset == "-1" else f"partition {partition}, offset {offset}"

    def _has(self, window: Period | None, published: float) -> bool:
        if not window:
            return self._since <= published < self._until
        start, end = (datetime.fromisoformat(time).timestamp() for time in (window.start, window.end))
        return start < self._until and end > self._since

    def _records_if_allowed(self, name: str | None) -> Iterator[Message]:
        """A reader of solutions need not have the right to read anything else."""
        try:
            yield from self._records(name)
        except KafkaException as exception:
            if error_of(exception).code() not in DENIED:
                raise
            self.denied.append(str(name))

    def _records(self, name: str | None) -> Iterator[Message]:
        topics = self._topics
        if name and (topic := topics.find(name)):
            partitions = range(topic.partitions)
            starts = topics.offsets_at(name, partitions, datetime.fromtimestamp(self._read_from, UTC))
            yield from io.scan(topics.clients, name, starts, {})


def decisions_of(topics: Topics, id: str) -> list[Decision]:
    """All that the decision topic has of an id, the earliest first. Its key may have moved between partitions."""
    name = topics.kafka.decision_topic
    if not name or not (topic := topics.find(name)):
        return []
    key = id.encode(errors="replace")
    records = io.scan(topics.clients, name, topics.starts(name, range(topic.partitions)), {})
    found = []
    for record in sorted([record for record in records if record.key() == key], key=_seconds):
        with suppress(*UNREADABLE):
            found.append(read_decision(record.value() or b""))
    return found


def _seconds(record: Message) -> float:
    return record.timestamp()[1] / 1000
