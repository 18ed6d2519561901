"""Noticing a partition that has records, and gives the shard none."""

from confluent_kafka import KafkaError, KafkaException

from kextd.daemon.context import Context
from kextd.daemon.input import Input
from kextd.engine.cursor import Partition, by_number
from kextd.kafka.clients import READING_THROTTLED

_UNDELIVERED = "records that the broker has and does not deliver"
_TRANSACTION = "a producer to commit or abort its open transaction"


class Starvation:
    """Tells a broker that does not deliver from a producer's open transaction, behind which nothing can be read."""

    def __init__(self, context: Context, input: Input) -> None:
        self._input = input
        self._topic = context.settings.kafka.input_topic
        self._clock = context.clock
        self._progress = context.progress
        self._timeouts = context.timeouts
        self._positions: dict[Partition, int] = {}
        self._undelivered: dict[Partition, float] = {}
        """For how many seconds each has been so."""
        self._blocked: dict[Partition, float] = {}
        self._checked = context.clock.monotonic()

    def check(self, *, is_starving: bool, holds_solutions: bool) -> None:
        """`is_starving` says that the last fetch brought nothing, and `holds_solutions` that some wait for time to
        pass or for a barrier to be reached.
        """
        now = self._clock.monotonic()
        if now - self._checked < 1:
            return
        elapsed = min(now - self._checked, 2)
        self._checked = now
        source = self._input.source
        behind = {
            partition: buffer.fetched
            for partition, buffer in self._input.group.buffers.items()
            if not buffer.is_paused and buffer.fetched < self._input.ends.get(partition, 0)
        }
        positions = {partition: max(at, behind[partition]) for partition, at in source.positions(behind).items()}
        still = [partition for partition, at in positions.items() if self._positions.get(partition) == at]
        self._positions = positions
        stable_ends = source.stable_ends(still) if still else {}
        blocked = [partition for partition in still if positions[partition] >= stable_ends[partition]]

        self._blocked = {partition: self._blocked.get(partition, 0) + elapsed for partition in blocked}
        self._report_transactions(holds_solutions)
        # While other partitions fill the client's queue, one may rightly wait long for its turn.
        waited = elapsed if is_starving else 0
        self._undelivered = {p: self._undelivered.get(p, 0) + waited for p in still if p not in blocked}
        self._report_undelivered()

    def _report_transactions(self, holds_solutions: bool) -> None:
        overdue = [
            partition for partition, seconds in self._blocked.items() if seconds >= self._timeouts.open_transaction
        ]
        if overdue and holds_solutions:
            self._progress.waiting_for(
                _TRANSACTION,
                topic=self._topic,
                partitions=[partition.number for partition in overdue],
                transaction_begins_at=by_number({partition: self._positions[partition] for partition in overdue}),
                remedy="`kafka-transactions.sh describe-producers` names the producer, and `abort` ends it",
            )
        else:
            self._progress.done_waiting(_TRANSACTION)

    def _report_undelivered(self) -> None:
        starved = [partition for partition, seconds in self._undelivered.items() if seconds >= self._timeouts.starved]
        offsets = by_number({partition: self._positions[partition] for partition in starved})
        if not starved:
            self._progress.done_waiting(_UNDELIVERED)
        elif self._input.source.is_throttled():  # a new client would be too
            self._progress.waiting_for(_UNDELIVERED, offsets=offsets, cause=READING_THROTTLED)
        elif max(self._undelivered.values()) < self._timeouts.hopeless:
            self._progress.waiting_for(_UNDELIVERED, offsets=offsets, last_client_error=self._input.source.last_error())
        else:
            error = KafkaError(KafkaError._TIMED_OUT, f"nothing came from {self._topic} at offsets {offsets}")
            raise KafkaException(error)
