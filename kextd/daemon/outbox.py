"""What a shard has to publish with its next checkpoint."""

from collections.abc import Sequence

from confluent_kafka import Message
from structlog.typing import FilteringBoundLogger

from kextd.checkpoints.store import Outgoing
from kextd.config import Settings
from kextd.daemon.dead_letters import dead_letter
from kextd.daemon.finisher import Finished
from kextd.errors import BadEvent, KextdError
from kextd.logs import Throttle
from kextd.metrics import Metrics

MOST_BYTES = 16 * 2**20
RECORD_OVERHEAD = 600


class Outbox:
    def __init__(self, settings: Settings, metrics: Metrics, room: int, log: FilteringBoundLogger) -> None:
        self._kafka, self._limits = settings.kafka, settings.limits
        self._metrics, self._room, self._log = metrics, room, log
        self._throttle = Throttle(log)
        self.records: list[Outgoing] = []
        self._solutions: list[tuple[float, dict[str, object]]] = []
        self._nbytes = self._dead_letters = self._in_a_row = 0

    def add_solution(self, finished: Finished) -> None:
        solution = finished.solution
        for part in finished.parts:
            self.records.append((self._kafka.solution_topic, {"key": solution.stream.encode(), "value": part}))
            self._nbytes += len(part) + RECORD_OVERHEAD
        told = "stream", "trigger", "size", "weight", "certified", "method"
        self._solutions.append((solution.certified, {field: getattr(solution, field) for field in told}))

    def add_rejected(self, batch: Sequence[Message], rejected: list[tuple[Message, BadEvent]]) -> None:
        """Raises past the limit on rejections in a row. Nothing is then committed, so nothing is dropped."""
        for record, error in rejected:
            letter, size = dead_letter(record, error, self._room)
            self.records.append((self._kafka.dead_letter_topic, letter))
            self._nbytes += size + RECORD_OVERHEAD
            where = {"partition": record.partition(), "offset": record.offset()}
            self._throttle.warn((error.field, error.reason[:12]), "event rejected", reason=str(error), **where)
        self._dead_letters += len(rejected)
        if most := self._limits.max_rejected_in_a_row:
            errors = {id(record): error for record, error in rejected}
            for record in batch if errors else batch[:1]:
                self._in_a_row = self._in_a_row + 1 if id(record) in errors else 0
                if self._in_a_row > most:
                    raise KextdError(
                        f"more than limits.max_rejected_in_a_row = {most} events in a row were rejected, the last at "
                        f"partition {record.partition()} offset {record.offset()} ({errors[id(record)]}). Nothing "
                        "was dropped. Raise or remove the limit to send them to the dead-letter topic and go on"
                    )

    def full(self) -> bool:
        return self._nbytes >= MOST_BYTES

    def committed(self) -> None:
        self._metrics.dead_letters.inc(self._dead_letters)
        self._metrics.solutions.inc(len(self._solutions))
        for certified, told in self._solutions:
            self._metrics.certified.set(certified)
            self._log.info("solution published", **told)
        self.records, self._solutions = [], []
        self._nbytes = self._dead_letters = 0
