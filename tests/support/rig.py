"""Real `kextd` processes on topics of their own, and clients that share no code with them."""

import json
import os
import subprocess
import sys
import time
import uuid
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic, OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, forks
from tests.support.waiting import frozen, until

PYTHON = os.environ.get("OTHER_KEXTD_PYTHON")
"""The interpreter of another installation, such as a release, to put through the same tests."""
MAY_FORK = False
"""Whether kextd may be started by `forks`. The quick tests set it."""
MATCHING = """
[problem]
id = "id"
weight = "w"
stream = "s"
[[problem.constraints]]
type = "capacity"
fields = ["a", "b"]
limit = 1
"""


def environment(**settings):
    """The process's environment, with `section__key=value` as kextd's variables."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("KEXTD_")}
    ours = {f"KEXTD_{name.upper()}": str(value) for name, value in settings.items()}
    return inherited | ours | {"PYTHONPATH": str(ROOT)}


def command_line(module, *args):
    """Another installation runs isolated, so that it does not import this tree's kextd."""
    if not PYTHON:
        return [sys.executable, "-m", module, *map(str, args)]
    start = ["-m", module] if module == "kextd" else [ROOT / f"{module.replace('.', '/')}.py"]
    return [PYTHON, "-I", *start, *map(str, args)]


def is_forked(env):
    """Python's own variables take effect only in a new interpreter."""
    usual = environment()
    return MAY_FORK and not PYTHON and all(env[name] == usual.get(name) for name in env if name.startswith("PYTHON"))


def kextd(*args, env=None, ok=True, input=None, cwd=None):
    """Run a command to its end. With `ok` None, it may fail or not."""
    how = {"env": env or environment(), "input": input, "cwd": cwd, "timeout": 280}
    if is_forked(how["env"]):
        done = forks.run("kextd", args, **how)
    else:
        done = subprocess.run(command_line("kextd", *args), capture_output=True, **how)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert ok in (None, done.returncode == 0), done.stderr
    return done


class Daemon:
    def __init__(self, command, env, log):
        self.log = log
        with log.open("wb") as stderr:
            if command[:2] == [sys.executable, "-m"] and is_forked(env):
                self.process = forks.Fork(command[2], command[3:], env, log, log)
            else:
                self.process = subprocess.Popen(command, env=env, stderr=stderr, stdout=stderr)

    def text(self):
        return self.log.read_text()

    def logged(self, event=None):
        lines = [json.loads(line) for line in self.text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if event in (None, line["event"])]

    def until(self, condition, seconds=60):
        def alive_and_true():
            assert (found := condition()) or self.process.poll() is None, f"it exited:\n{self.text()}"
            return found

        return until(alive_and_true, seconds, lambda: self.text()[-3000:])

    @property
    def port(self):
        if "_port" not in vars(self):
            self._port = self.until(lambda: self.logged("starting"))[0]["port"]
        return self._port

    def get(self, path):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [s for family in families for s in family.samples if s.name == name]
        assert samples, f"no metric {name}"
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    def memory(self, field):
        """In bytes, from the process's status."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024

    def ready(self):
        self.until(lambda: self.get("/readyz")[0] == 200)
        return self

    def active(self, shards=1):
        self.until(lambda: self.metric("kextd_active_shards") == shards)
        return self

    def has_read(self, events):
        self.until(lambda: self.metric("kextd_events_total") >= events, max(60, events // 5000))
        return self

    def checkpointed(self):
        """Wait for a checkpoint that begins after now."""
        now = time.time()
        self.until(lambda: self.metric("kextd_checkpoint_timestamp_seconds") > now)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.text()

    def frozen(self):
        return frozen(self.process)

    def refusal(self):
        """The one message that it stopped with."""
        until(lambda: self.process.poll() is not None, what=self.text)
        assert self.process.returncode == 1, self.text()
        assert "Traceback" not in self.text()
        (error,) = [line["event"] for line in self.logged() if line["level"] == "error"]
        return error


class Rig:
    def __init__(self, servers, folder, problem=MATCHING, partitions=1, **settings):
        self.servers, self.folder, self.daemons = servers, folder, []
        self.admin = AdminClient({"bootstrap.servers": servers, "log_level": 0})
        self.input, self.config = f"in-{uuid.uuid4().hex[:12]}", folder / "kextd.toml"
        self.config.write_text(problem)
        self.settings = {"config": self.config, "kafka__bootstrap_servers": servers, "http__port": 0} | settings
        self.new_group()
        if partitions:
            self.create(self.input, partitions)
        self.producer = self.new_producer()

    def new_group(self):
        """Start afresh on the same input."""
        self.group = f"g-{uuid.uuid4().hex[:12]}"
        self.output, self.dead, self.checkpoints = (f"{self.group}.{s}" for s in ("out", "dead", "checkpoints"))
        self.settings |= {
            "kafka__group": self.group,
            "kafka__input_topic": self.input,
            "kafka__solution_topic": self.output,
            "kafka__dead_letter_topic": self.dead,
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self.daemons:
            daemon.kill()
        self.producer.purge()

    def create(self, topic, partitions=1, config=None, replicas=None):
        """`replicas` are the brokers of each partition, the leader first."""
        placed = {"replica_assignment": [replicas] * partitions} if replicas else {}
        self.admin.create_topics([NewTopic(topic, partitions, config=config or {}, **placed)])[topic].result(30)
        until(lambda: self.partitions(topic) == partitions)

    def grow(self, partitions):
        self.admin.create_partitions([NewPartitions(self.input, partitions)])[self.input].result(30)
        until(lambda: self.partitions(self.input) == partitions)

    def expire(self, offset):
        """Delete the input below this offset, as retention would."""
        for future in self.admin.delete_records([TopicPartition(self.input, 0, offset)]).values():
            future.result(30)

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result(30)
        until(lambda: not self.partitions(topic))

    def partitions(self, topic):
        return len(self.admin.list_topics(topic, timeout=30).topics[topic].partitions)

    def new_producer(self, **properties):
        common = {"bootstrap.servers": self.servers, "enable.idempotence": True, "log_level": 0}
        return Producer(common | {"reconnect.backoff.max.ms": 500} | properties)

    def start(self, module="kextd", *args, **settings):
        log = self.folder / f"daemon-{len(self.daemons)}.log"
        command = command_line(module, *args, "run")
        self.daemons.append(Daemon(command, environment(**self.settings | settings), log))
        return self.daemons[-1]

    def run(self, *args, ok=True, input=None, **settings):
        return kextd(*args, env=environment(**self.settings | settings), ok=ok, input=input)

    def send(self, events, partition=0, producer=None, topic=None, **record):
        """Produce dicts as JSON, and anything else as it is. `partition` may be a function of the index."""
        producer, failures = producer or self.producer, []
        for n, event in enumerate(events):
            value = json.dumps(event).encode() if isinstance(event, dict) else event
            where = partition(n) if callable(partition) else partition
            while len(producer) > (50_000 if len(value or b"") < 10_000 else 100):
                producer.poll(0.01)
            note = lambda error, _: error and failures.append(error)  # noqa: E731 - it is a callback
            producer.produce(topic or self.input, value, partition=where, on_delivery=note, **record)
        assert producer.flush(120) == 0
        assert not failures

    def mark(self, stream="x", kind="end", partition=0):
        self.send([{"kextd": kind, "stream": stream}], partition, key=stream)

    def solve(self, events, **settings):
        """What `kextd solve` makes of these events, with another hash seed than the daemon's."""
        lines = "\n".join(map(json.dumps, events)).encode()
        env = environment(**self.settings | settings) | {"PYTHONHASHSEED": "random"}
        return list(
            map(json.loads, kextd("solve", "-", "--json", "--skip-bad-rows", env=env, input=lines).stdout.splitlines())
        )

    def ends(self, topic):
        def ask():
            asked = {TopicPartition(topic, p): OffsetSpec.latest() for p in range(self.partitions(topic))}
            found = self.admin.list_offsets(asked, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=5)
            with suppress(KafkaException):  # a leader may just have been killed
                return {where.partition: future.result().offset for where, future in found.items()}

        return until(ask, 120)

    def read(self, topic):
        """All committed records of a topic, as of now."""
        config = {"bootstrap.servers": self.servers, "group.id": "checker", "isolation.level": "read_committed"}
        config |= {"enable.partition.eof": True, "enable.auto.commit": False, "fetch.wait.max.ms": 10, "log_level": 0}
        records, unread, deadline = [], set(range(self.partitions(topic))), time.monotonic() + 120
        with closing(Consumer(config)) as consumer:
            consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unread])
            while unread:
                assert time.monotonic() < deadline, f"could not read {topic}"
                for record in consumer.consume(1000, 0.02):
                    if not record.error():
                        records.append(record)
                    elif record.error().code() == KafkaError._PARTITION_EOF:
                        unread.discard(record.partition())
        return records

    def published(self):
        """The solutions so far, their parts joined."""
        whole = []
        for record in self.read(self.output):
            part = json.loads(record.value())
            assert record.key().decode() == part["stream"]
            if part["part"] == 1:
                whole.append(part)
            else:
                (first,) = (s for s in whole if s["solution_id"] == part["solution_id"])
                assert part["part"] == first["part"] + 1
                first |= {"part": part["part"], "elements": first["elements"] + part["elements"]}
        assert all(len(s["elements"]) == s["size"] for s in whole)
        return whole

    def solutions(self, count=1, seconds=90):
        """Wait for `count` solutions and for the whole input to be checkpointed. There must be no more."""
        logs = lambda: "\n".join(daemon.text()[-2000:] for daemon in self.daemons)  # noqa: E731 - only on failure
        until(lambda: len(self.published()) >= count and self.caught_up(), seconds, logs)
        assert len(found := self.published()) == count
        return found

    def caught_up(self):
        """Whether the group's offsets, which lag tools read, are at the end of the input."""
        ends = self.ends(self.input)
        config = {"bootstrap.servers": self.servers, "group.id": self.group, "isolation.level": "read_uncommitted"}
        config |= {"enable.auto.commit": False, "log_level": 0}

        def ask():
            with closing(Consumer(config)) as consumer, suppress(KafkaException):  # the coordinator may be moving
                return consumer.committed([TopicPartition(self.input, p) for p in ends], 30)

        return all(where.offset == ends[where.partition] for where in until(ask, 120))

    def with_decisions(self):
        self.settings["kafka__decision_topic"] = f"{self.group}.decisions"
        return self

    def decisions(self):
        records = self.read(self.settings["kafka__decision_topic"])
        decisions = [json.loads(record.value()) for record in records]
        assert [record.key().decode() for record in records] == [decision["id"] for decision in decisions]
        return decisions

    def dead_letters(self):
        """Each as its record, and its headers as a dict."""
        return [(record, dict(record.headers())) for record in self.read(self.dead)]


def essence(solution):
    """A solution without what depends on how it was delivered."""
    return {name: value for name, value in solution.items() if name not in ("solution_id", "part", "parts")}
