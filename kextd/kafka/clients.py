"""Every Kafka client that kextd makes, and what their errors mean."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from kextd.config import Kafka
from kextd.errors import KextdError
from kextd.logs import Throttle

log = structlog.get_logger()

TIMEOUT = 10.0
"""Seconds that one request to the broker may take."""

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
_ALIASES = {"request.required.acks": "acks", "auto.commit.enable": "enable.auto.commit"}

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


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


class Clients:
    def __init__(self, kafka: Kafka) -> None:
        self.kafka = kafka
        self.trouble: KafkaError | None = None
        """The latest error that a client reported in passing, which often explains a time-out."""
        self._throttle = Throttle(log)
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
        self.kip_848 = self.properties.get("group.protocol") == "consumer"

    def admin(self) -> AdminClient:
        return self._make(AdminClient, {}, {"enable.idempotence": None})  # type: ignore[no-any-return]

    def reader(self) -> Consumer:
        """A consumer for partitions that are assigned by hand. It never joins the group."""
        defaults = {
            "fetch.queue.backoff.ms": 5,  # the default of a second leaves the loop starved
            "fetch.wait.max.ms": 100,
            "queued.min.messages": 30_000,
            "queued.max.messages.kbytes": 8192,
        }
        no_identity = dict.fromkeys(("group.instance.id", "group.protocol", "group.remote.assignor"))
        ours = {"group.id": self.kafka.group, "enable.partition.eof": True, **no_identity}
        return self._make(Consumer, defaults, ours)  # type: ignore[no-any-return]

    def member(self) -> Consumer:
        """The consumer that joins the group. It reads nothing."""
        classic = {
            "partition.assignment.strategy": "cooperative-sticky",
            "session.timeout.ms": min(8000, int(self.properties.get("max.poll.interval.ms", 8000))),
            "heartbeat.interval.ms": 500,
        }
        defaults = {} if self.kip_848 else classic  # under KIP-848 these are settings of the broker
        ours = {"group.id": self.kafka.group, "topic.metadata.refresh.interval.ms": 3000}
        return self._make(Consumer, defaults, ours)  # type: ignore[no-any-return]

    def producer(self, transactional_id: str | None = None, most_bytes: int | None = None) -> Producer:
        defaults = {"compression.type": "lz4", "queue.buffering.max.kbytes": 32768, "retry.backoff.ms": 20}
        ours = {"transactional.id": transactional_id} | ({"message.max.bytes": most_bytes} if most_bytes else {})
        return self._make(Producer, defaults, ours)  # type: ignore[no-any-return]

    def _make(self, kind: Any, defaults: dict[str, Any], ours: dict[str, Any]) -> Any:
        common = {"client.id": "kextd", "reconnect.backoff.max.ms": 2000, "log_level": 2}
        if "debug" in self.properties:
            del common["log_level"]
        ours = ours | {"bootstrap.servers": self.kafka.bootstrap_servers}
        merged = common | defaults | self.properties | _FIXED | ours  # None takes a property out
        config = {name: value for name, value in merged.items() if value is not None}
        try:
            return kind(config | {"error_cb": self._note, "logger": _Forward("librdkafka")})
        except KafkaException as exception:
            raise KextdError(f"kafka.client: {self.describe(error_of(exception))}") from None
        except (TypeError, ValueError) as error:
            raise KextdError(f"kafka.client: {error}") from None

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.trouble = error
            log.debug("kafka client error", error=self.describe(error))

    def describe(self, error: KafkaError) -> str:
        """An error's text, without any secret that the client or the broker may have echoed."""
        text = error.str()
        for name, value in self.properties.items():
            if len(value) > 3 and any(word in name for word in ("password", "secret", "key.pem", ".config")):
                text = text.replace(value, "***")
        return text

    def raise_if_lasting(self, error: KafkaError) -> None:
        """Stop at an error that no retry will cure."""
        if error.code() in DENIED:
            kafka = self.kafka
            raise KextdError(
                f"the broker denied access ({self.describe(error)}). The daemon needs ACLs to read "
                f"{kafka.input_topic}, write {kafka.solution_topic} and {kafka.dead_letter_topic}, read and write "
                f"{kafka.checkpoint_topic}, read group {kafka.group}, and write transactional ids {kafka.group}-*"
            )
        if error.code() in _MISCONFIGURED:
            raise KextdError(f"the broker refused: {self.describe(error)}. Check [kafka.client] and the topics")

    def raise_if_locked_out(self) -> None:
        """Stop at a failed login. Only for first contact: a broker that is restarting can look the same."""
        if (error := self.trouble) is not None:
            text = self.describe(error)
            if error.code() == KafkaError._AUTHENTICATION and "transport failure" not in text:
                raise KextdError(f"authentication failed: {text}. Check the sasl settings in [kafka.client]")
            if error.code() == KafkaError._SSL and "verify failed" in text:
                raise KextdError(f"TLS failed: {text}. Check the ssl settings in [kafka.client]")

    def warn(self, message: str, error: KafkaError, **details: object) -> None:
        """Log an error that is worth a retry, or raise one that is not."""
        self.raise_if_lasting(error)
        last = self.trouble and self.describe(self.trouble)
        self._throttle.warn(message, message, error=self.describe(error), last_client_error=last, **details)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """For commands that do not retry: any Kafka error becomes one message."""
        try:
            yield
        except KafkaException as exception:
            self.raise_if_locked_out()
            self.raise_if_lasting(error_of(exception))
            last = f" ({self.describe(self.trouble)})" if self.trouble else ""
            raise KextdError(
                f"Kafka at {self.kafka.bootstrap_servers} failed: {self.describe(error_of(exception))}{last}. "
                "Check that a broker runs there, or set kafka.bootstrap_servers and [kafka.client]"
            ) from None


def _vet(name: str, value: str) -> None:
    plain = name.removeprefix("topic.")
    plain = _ALIASES.get(plain, plain)
    if plain in _OURS:
        raise KextdError(f"kafka.client: {name} is refused: {_OURS[plain]}")
    if plain in _FIXED and value.lower() != _FIXED[plain] and (plain, value) != ("acks", "-1"):
        raise KextdError(f"kafka.client: {name} is refused: exactly-once needs it to be {_FIXED[plain]}")
    if name in ("max.poll.interval.ms", "message.max.bytes") and not value.isdecimal():
        raise KextdError(f"kafka.client: {name} must be a whole number")


class _Forward(logging.Logger):
    """Hands librdkafka's own log lines to structlog."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        log.log(level, "librdkafka", line=str(msg) % args)
