"""Every Kafka client that kextd makes, and what their errors mean."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar, cast

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, ThrottleEvent
from confluent_kafka.admin import AdminClient

from kextd.config import Kafka
from kextd.errors import KextdError
from kextd.kafka import msk
from kextd.kafka.reader import Reader
from kextd.kafka.watchdog import Watched
from kextd.logs import Throttle
from kextd.timeouts import DEFAULT, Timeouts

log = structlog.get_logger()
C = TypeVar("C")

Properties = Mapping[str, object]
"""None takes a property out."""
QUEUE_KBYTES = 32768
LONGEST_TRANSACTION_SECONDS = 900
"""What brokers allow by default."""
THROTTLED_SECONDS = 10.0
"""A client counts as throttled for so long after the pause that a broker has imposed on it."""
READING_THROTTLED = (
    "the broker throttles kextd's reading. To read faster, raise the consumer_byte_rate of its quota. Ten seconds of "
    "that rate have to hold the largest batch that producers write"
)

_FIXED = {
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.idempotence": "true",
    "acks": "all",
    "allow.auto.create.topics": "false",
}
"""Exactly-once rests on these. A user may repeat them, and no more."""
_OURS = {
    "bootstrap.servers": "set kafka.bootstrap_servers",
    "metadata.broker.list": "set kafka.bootstrap_servers",
    "group.id": "set kafka.group",
    "transactional.id": "kextd derives one for each shard from kafka.group",
    "enable.partition.eof": "kextd needs to see where partitions end",
    "partition.assignment.strategy": "kextd uses cooperative-sticky",
}
_SECURITY = "security.", "ssl.", "sasl.", "https."
_ALIASES = {"request.required.acks": "acks", "auto.commit.enable": "enable.auto.commit"}
_SPELLINGS = {"t": "true", "1": "true", "f": "false", "0": "false", "-1": "all"}

DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
_MISCONFIGURED = {
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.FENCED_INSTANCE_ID,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError.INVALID_RECORD,
}


COORDINATORS_NEED = (
    "a coordinator needs as many brokers as offsets.topic.replication.factor, "
    "transaction.state.log.replication.factor and transaction.state.log.min.isr say"
)


@contextmanager
def asking_coordinator(kind: str) -> Iterator[None]:
    """Say whose answer it is that timed out."""
    try:
        yield
    except KafkaException as exception:
        if (error := error_of(exception)).code() != KafkaError._TIMED_OUT:
            raise
        cause = f"the {kind} coordinator does not answer ({error.str()}); {COORDINATORS_NEED}"
        raise type(exception)(KafkaError(error.code(), cause)) from None


def member_epoch(group_metadata: object) -> int | None:
    """A member's epoch under KIP-848, which is positive once it has joined. None if the client hides it."""
    if isinstance(group_metadata, bytes) and group_metadata.startswith(magic := b"CGMDv2:"):
        return int.from_bytes(group_metadata[len(magic) :][:4], sys.byteorder, signed=True)
    return None


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


class Clients:
    """Makes clients from the user's properties and kextd's own, and remembers the trouble that they report."""

    def __init__(self, kafka: Kafka, timeouts: Timeouts = DEFAULT) -> None:
        self.kafka = kafka
        self.timeouts = timeouts
        self.trouble: KafkaError | None = None
        """The latest error that a client reported in passing, which often explains a time-out."""
        self.reached = False
        """Whether the broker has ever answered."""
        self._throttle = Throttle(log)
        self._throttled_until = -math.inf
        self._reading_throttled_until = -math.inf
        self._transaction_seconds = timeouts.transaction
        self.properties = {name: value.get_secret_value() for name, value in kafka.client.items()}
        for name, path in kafka.client_files.items():
            try:
                self.properties[name] = path.read_text("utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeDecodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
                raise KextdError(f"kafka.client_files: cannot read {name} from {path}: {cause}") from None
        for name, value in self.properties.items():
            _vet(name, value)
        self.most_bytes = int(self.properties.get("message.max.bytes", 1_000_000))
        if queue := self.properties.get("queue.buffering.max.kbytes"):
            self.most_bytes = min(self.most_bytes, 1024 * int(queue))
        self.kip_848 = self.properties.get("group.protocol", "").strip().lower() == "consumer"
        self._login = msk.login(kafka.msk_region, self.properties, self._note_login_failure) if kafka.msk_region else {}

    def vet(self) -> None:
        """Raise if a client of the daemon would refuse the properties. Connects to nothing."""
        offline = Clients(Kafka.model_construct(bootstrap_servers=""))
        offline.properties = {name: value for name, value in self.properties.items() if not name.startswith(_SECURITY)}
        offline.kip_848 = self.kip_848
        offline.member().close()
        offline.reader().close()
        offline.producer("vetting")

    def admin(self) -> AdminClient:
        return self._watched(self._make(AdminClient, {}, {"enable.idempotence": None}))

    def reader(self, *, prefetches: bool = True, one_of: int = 1) -> Reader:
        """A consumer for partitions that are assigned by hand. It never joins the group.

        If it is `one_of` many that work side by side, it fetches less far ahead, and less often when idle.
        """
        defaults = {
            "fetch.queue.backoff.ms": min(max(5, one_of), 50),  # the default of a second leaves the loop starved
            "fetch.wait.max.ms": min(max(100, 40 * one_of), 1000),
            "max.partition.fetch.bytes": max(2**20 // one_of, 2**15),
            "queued.min.messages": 30_000 // one_of,
            "queued.max.messages.kbytes": max(8192 // one_of, 64),
        }
        if not prefetches:  # it still gets a whole batch
            defaults |= {"queued.min.messages": 1, "max.partition.fetch.bytes": 2**16, "fetch.wait.max.ms": 10}
        no_identity = dict.fromkeys(("group.instance.id", "group.protocol", "group.remote.assignor"))
        ours = {"group.id": self.kafka.group, "enable.partition.eof": True, **no_identity}

        def make(overrides: Properties) -> Consumer:
            return self._make(Consumer, defaults, {**ours, **overrides})

        return Reader(make, self.timeouts.overdue_call, self._note_throttled_reading)

    def member(self) -> Consumer:
        """The consumer that joins the group. It reads nothing. Its callbacks may take long, so it is not `Watched`."""
        classic = {
            "partition.assignment.strategy": "cooperative-sticky",
            "session.timeout.ms": min(8000, int(self.properties.get("max.poll.interval.ms", 8000))),
            "heartbeat.interval.ms": 500,
        }
        defaults = {} if self.kip_848 else classic  # under KIP-848 these are settings of the broker
        ours = {"group.id": self.kafka.group, "topic.metadata.refresh.interval.ms": 3000}
        return self._make(Consumer, defaults, ours)

    def producer(
        self, transactional_id: str | None = None, most_bytes: int | None = None, batch_bytes: int | None = None
    ) -> Producer:
        """`most_bytes` bounds a record. `batch_bytes` bounds a batch of several."""
        defaults: dict[str, object] = {"compression.type": "lz4", "retry.backoff.ms": 20}
        defaults["queue.buffering.max.kbytes"] = max(QUEUE_KBYTES, self.most_bytes // 512)
        ours: dict[str, object] = {"transactional.id": transactional_id}
        if most_bytes:
            ours["message.max.bytes"] = most_bytes
        if batch_bytes:
            ours["batch.size"] = min(batch_bytes, int(self.properties.get("batch.size", batch_bytes)))
        if self.properties.get("partitioner", "random") in ("random", "consistent_random"):
            ours["partitioner"] = "consistent"  # the same hash, but the empty key too stays on one partition
        if transactional_id:
            defaults["transaction.timeout.ms"] = 1000 * self._transaction_seconds
            ours["throttle_cb"] = self._note_throttling
            # When all connections drop, librdkafka by default retires its brokers and bootstraps again. A retired one
            # stays in its cache as the group's coordinator, and send_offsets_to_transaction waits for it with no
            # time-out. This producer need not bootstrap again: after an error it is replaced.
            defaults["metadata.recovery.strategy"] = "none"
        return self._watched(self._make(Producer, defaults, ours))

    def _watched(self, client: C) -> C:
        return cast(C, Watched(client, self.timeouts.overdue_call))

    def _make(self, kind: Callable[..., C], defaults: Properties, ours: Properties) -> C:
        common = {"client.id": "kextd", "reconnect.backoff.max.ms": 2000, "log_level": 2}
        if "debug" in self.properties:
            del common["log_level"]
        merged = {**common, **defaults, **self.properties, **self._login, **_FIXED, **ours}
        merged["bootstrap.servers"] = self.kafka.bootstrap_servers or None
        config = {name: value for name, value in merged.items() if value is not None}
        try:
            return kind(config | {"error_cb": self._note, "logger": _Forward("librdkafka")})
        except KafkaException as exception:
            if self._login and (error := self.trouble) and error.code() == KafkaError._AUTHENTICATION:
                if self.reached:  # the source of credentials may be back soon
                    raise KafkaException(error) from None
                raise KextdError(self.describe(error)) from None
            raise KextdError(f"kafka.client: {self.describe(error_of(exception))}") from None
        except (TypeError, ValueError) as error:
            raise KextdError(f"kafka.client: {error}") from None

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.trouble = error
            log.debug("kafka client error", error=self.describe(error))
            if self.reached and error.code() == KafkaError._AUTHENTICATION:  # open connections may last a while yet
                self._throttle.warn("login", "cannot log in to the broker", error=self.describe(error))

    def _note_throttling(self, event: ThrottleEvent) -> None:
        if event.throttle_time > 0:
            self._throttled_until = max(self._throttled_until, time.monotonic() + event.throttle_time)

    def is_throttled(self) -> bool:
        return time.monotonic() < self._throttled_until + THROTTLED_SECONDS

    def _note_throttled_reading(self, seconds: float) -> None:
        self._reading_throttled_until = max(self._reading_throttled_until, time.monotonic() + seconds)
        self._throttle.warn("quota", READING_THROTTLED, seconds=seconds)

    def is_reading_throttled(self) -> bool:
        return time.monotonic() < self._reading_throttled_until + THROTTLED_SECONDS

    def allow_for_throttling(self, seconds: float) -> None:
        """After a transaction that failed in so long: if a quota made it run out of time, later ones get more."""
        is_ours = "transaction.timeout.ms" not in self.properties
        if is_ours and self.is_throttled() and seconds > self._transaction_seconds / 2:
            self._transaction_seconds = min(5 * self._transaction_seconds, LONGEST_TRANSACTION_SECONDS)
            log.warning(
                "a throttled commit timed out; transaction.timeout.ms is raised", seconds=self._transaction_seconds
            )

    def _note_login_failure(self, cause: str) -> None:
        self.trouble = KafkaError(KafkaError._AUTHENTICATION, cause)
        if self.reached:
            self._throttle.warn("login", cause)

    def describe(self, error: KafkaError) -> str:
        """An error's text, without any secret that the client or the broker may have echoed."""
        text = error.str().strip()
        if not text or text.endswith(":"):  # the broker gave only a code
            text = f"{text} {KafkaError(error.code()).str()}".strip()
        for name, value in self.properties.items():
            if len(value) > 3 and any(
                word in name for word in ("password", "secret", "key.pem", ".config", "passphrase")
            ):
                text = text.replace(value, "***")
        return text

    def last_error(self) -> str | None:
        return self.describe(self.trouble) if self.trouble else None

    def details(self, error: KafkaError) -> dict[str, str | None]:
        return {"error": self.describe(error), "last_client_error": self.last_error()}

    def raise_if_lasting(self, error: KafkaError) -> None:
        """Stop at an error that no retry will cure."""
        if error.code() in DENIED:
            kafka = self.kafka
            raise KextdError(
                f"the broker denied access ({self.describe(error)}). The daemon needs ACLs to read "
                f"{kafka.input_topic}, write {kafka.solution_topic} and {kafka.dead_letter_topic}, read and write "
                f"{', '.join([kafka.checkpoint_topic, *kafka.internal_topics])}, read group {kafka.group}, and write "
                f"transactional ids {kafka.group}-*"
            )
        if error.code() in _MISCONFIGURED:
            raise KextdError(f"the broker refused: {self.describe(error)}. Check [kafka.client] and the topics")

    def raise_if_locked_out(self) -> None:
        """Stop at a failed login. Only for first contact: a broker that is restarting can look the same."""
        if (error := self.trouble) is not None and not self.reached:
            text = self.describe(error)
            if error.code() == KafkaError._AUTHENTICATION and "transport failure" not in text:
                raise KextdError(f"authentication failed: {text}. Check the sasl settings in [kafka.client]")
            if error.code() == KafkaError._SSL and "verify failed" in text:
                raise KextdError(f"TLS failed: {text}. Check the ssl settings in [kafka.client]")

    def warn(self, message: str, error: KafkaError, **details: object) -> None:
        """Log an error that is worth a retry, or raise one that is not."""
        self.raise_if_lasting(error)
        self._throttle.warn(message, message, **self.details(error), **details)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """For commands that do not retry: any Kafka error becomes one message."""
        try:
            yield
        except KafkaException as exception:
            self.raise_if_locked_out()
            self.raise_if_lasting(error_of(exception))
            last = f" ({self.describe(self.trouble)})" if self.trouble else ""
            advice = "Check that a broker runs there, or set kafka.bootstrap_servers and [kafka.client]"
            if self.reached:
                advice = "It did answer at first. Check the brokers' health and advertised addresses"
            cause = self.describe(error_of(exception))
            raise KextdError(f"Kafka at {self.kafka.bootstrap_servers} failed: {cause}{last}. {advice}") from None


def _vet(name: str, value: str) -> None:
    plain = name.removeprefix("topic.")
    plain = _ALIASES.get(plain, plain)
    if plain in _OURS:
        raise KextdError(f"kafka.client: {name} is refused: {_OURS[plain]}")
    spelled = value.strip().lower()
    if plain in _FIXED and _FIXED[plain] not in (spelled, _SPELLINGS.get(spelled)):
        raise KextdError(f"kafka.client: {name} is refused: exactly-once needs it to be {_FIXED[plain]}")
    if (
        name in ("max.poll.interval.ms", "message.max.bytes", "queue.buffering.max.kbytes", "batch.size")
        and not value.isdecimal()
    ):
        raise KextdError(f"kafka.client: {name} must be a whole number")


class _Forward(logging.Logger):
    """Hands librdkafka's own log lines to structlog."""

    def log(self, level: int, msg: object, *args: object, **kwargs: object) -> None:
        log.log(level, "librdkafka", line=str(msg) % args)
