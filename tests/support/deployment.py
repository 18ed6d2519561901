"""The daemon's own shard loop, with a clock that the test sets and lists for topics.

It is for what the loop decides, under orders and pauses that a broker cannot be made to give. Whatever depends on
how Kafka behaves is tested on Kafka, in tests/daemon.
"""

import json
import time
from functools import partial

import msgspec
import structlog
from msgspec.structs import replace
from structlog.testing import CapturingLogger

import kextd
from kextd.checkpoints.records import FORGET, Checkpoint, Head, OtherInput, SpreadOffsets
from kextd.config import Kafka, Settings
from kextd.daemon.connections import Fetched
from kextd.daemon.context import Context
from kextd.daemon.local import LocalCoordinator
from kextd.daemon.progress import Progress
from kextd.daemon.shard import Connections, Shard, Start
from kextd.daemon.siblings import Siblings
from kextd.engine.cursor import INPUT, MARKERS, Partition
from kextd.files import Row
from kextd.metrics import Metrics
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.windows import WindowOptions
from kextd.spread.coordinator import SpreadCoordinator
from kextd.spread.transport import Received
from kextd.timeouts import DEFAULT
from kextd.upkeep import importing, lines
from kextd.upkeep.parcels import parcels
from kextd.upkeep.stored import StoredShard
from tests.support.shards import ANYTHING, NOW, record

METRICS = Metrics(Limits(), list, bool)
ALL = 10**6
SMALL_RECORDS = 300
"""So small that notes are split and parcels sliced."""


class Clock:
    def __init__(self, now):
        self.now = now

    def time(self):
        return self.now

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Restless(Siblings):
    """Its shards behave as at rest, but do not sleep: the test says when each takes a step."""

    def rest(self, seconds, has_news):
        pass


class Source:
    """A `RecordSource`. A fetch gives up to `most` records, of the partitions in `only` or of all."""

    def __init__(self, role, logs, open_transactions):
        self.role, self.logs, self.open_transactions = role, logs, open_transactions
        self.offsets, self.most, self.only = {}, ALL, None

    def partitions(self):
        return [Partition(self.role, number) for number in range(len(self.logs))]

    def ends(self, partitions):
        return {partition: len(self.logs[partition.number]) for partition in partitions}

    def stable_ends(self, partitions):
        return {p: self.open_transactions.get(p.number, end) for p, end in self.ends(partitions).items()}

    def start(self, offsets):
        self.offsets |= offsets

    def stop(self, offsets):
        self.offsets = {partition: at for partition, at in self.offsets.items() if partition not in offsets}

    def fetch(self, most, seconds):
        for partition, end in self.stable_ends(self.offsets).items():
            if self.only is None or partition.number in self.only:
                at = self.offsets[partition]
                if records := self.logs[partition.number][at : min(end, at + most, at + self.most)]:
                    self.offsets[partition] += len(records)
                    most -= len(records)
                    yield Fetched(partition, records)
                if self.offsets[partition] == end:
                    yield Fetched(partition, [], end)

    def positions(self, partitions):
        return {partition: self.offsets[partition] for partition in partitions}

    def epochs(self, positions):
        return {}

    def last_error(self):
        return None

    def is_throttled(self):
        return False


class Link:
    """One shard's `Transport` and `Committer`. A poll gives up to `most` records of each topic."""

    max_record_bytes = SMALL_RECORDS

    def __init__(self, deployment, number, places):
        self.deployment, self.number, self.most = deployment, number, ALL
        self.read = {True: places.notes, False: places.shares} if places else {}

    def notes_end(self):
        return len(self.deployment.notes)

    def shares_end(self):
        return len(self.deployment.shares[self.number])

    def poll(self, seconds, has_shares=True):
        logs, found = {True: self.deployment.notes}, []
        if has_shares:
            logs[False] = self.deployment.shares.get(self.number, [])
        for is_note, log in logs.items():
            at = self.read[is_note]
            found += [Received(is_note, n, value) for n, value in enumerate(log[at : at + self.most], at)]
            self.read[is_note] = min(at + self.most, len(log))
        return found

    def send_note(self, value):
        self.deployment.notes.append(value)

    def share(self, merger, value):
        return "shares", {"partition": merger, "value": value}


class Committer:
    max_record_bytes = 10**6

    def __init__(self, deployment, number):
        self.deployment, self.number = deployment, number

    def check(self):
        pass

    def commit(self, records, writes, offsets):
        deployment, kafka = self.deployment, self.deployment.settings.kafka
        stored = deployment.checkpoints.get(self.number, {}) | dict(writes)
        deployment.checkpoints[self.number] = {key: value for key, value in stored.items() if value is not None}
        deployment.committed |= offsets
        for topic, sent in records:
            if topic == "shares":
                deployment.shares[sent["partition"]].append(sent["value"])
            elif topic == kafka.solution_topic:
                deployment.solutions += kextd.read_solutions([sent["value"]])
            elif topic == kafka.decision_topic:
                decisions = list(map(json.loads, sent.values))
                assert [key.decode() for key in sent.keys] == [decision["id"] for decision in decisions]
                deployment.decisions += decisions
            else:
                assert topic == kafka.dead_letter_topic
                deployment.dead_letters.append({name: value.decode() for name, value in sent["headers"]})


class Deployment:
    """`solutions`, `decisions` and `dead_letters` have what was committed. Shards start when first stepped."""

    def __init__(self, problem=ANYTHING, layout="topic", partitions=3, window=None, reserve=4, now=NOW, **more):
        solver = SolverOptions(reserve=reserve) if reserve else SolverOptions(mode="paper")
        topics = {name: more.pop(name, None) for name in ("marker_topic", "decision_topic")}
        self.settings = Settings.model_construct(
            problem=problem,
            window=window and WindowOptions(**window),
            solver=more.pop("solver", solver),
            kafka=Kafka(layout=layout, **topics),
            limits=Limits(**more.pop("limits", {})),
            **more,
        )
        self.plan, self.layout, self.clock, self.log = self.settings.plan(), layout, Clock(now), CapturingLogger()
        self.input, self.markers, self.open_transactions = [[] for _ in range(partitions)], [[]], {}
        self.tables = {name: [[] for _ in range(2)] for name in self.settings.table_topics()}
        self.notes, self.shares = [], {n: [] for n in range(partitions)}
        self.checkpoints, self.committed, self.solutions, self.dead_letters = {}, {}, [], []
        self.began_at = {}
        self.decisions, self.running, self.links, self.siblings = [], {}, {}, Restless(1)

    def reconfigure(self, **sections):
        self.settings = self.settings.model_copy(update=sections)
        self.plan, self.running = self.settings.plan(), {}

    def write(self, *values, partition=0, stamp=None, **more):
        """The timestamp is the clock's, unless it is given in milliseconds."""
        log = self.input[partition]
        for value in values:
            log.append(record(value, partition, len(log), stamp=stamp or round(self.clock.now * 1000), **more))
        return self

    def write_row(self, table, value, partition=0, stamp=None, **more):
        log = self.tables[table][partition]
        log.append(record(value, partition, len(log), stamp=stamp or round(self.clock.now * 1000), **more))
        return self

    def write_marker(self, value):
        self.markers[0].append(record(value, 0, len(self.markers[0]), stamp=round(self.clock.now * 1000)))
        return self

    def grow(self):
        self.input.append([])

    @property
    def numbers(self):
        return range(1 if self.layout == "topic" else len(self.input))

    def new_head(self, number):
        partitions = range(len(self.input)) if self.layout == "topic" else [number]
        places = SpreadOffsets(topic_ids=("", ""), mergers=len(self.shares), notes=0, shares=0, first_note=0)
        return Head(
            problem="",
            layout=self.layout,
            input_topic="input",
            input_id="input",
            origin="",
            offsets={n: self.began_at.get(n, 0) for n in partitions},
            marker_offsets={0: 0} if self.settings.kafka.marker_topic else {},
            exchange=places if self.layout == "spread" else None,
        )

    def stored(self, number=0):
        return Checkpoint().load(dict(self.checkpoints[number]))

    def stored_shards(self):
        """As `kextd ledger` reads them."""
        found = []
        for number, records in self.checkpoints.items():
            entries = (checkpoint := Checkpoint()).load(dict(records))
            found.append(
                StoredShard(self.settings, number, checkpoint.head, checkpoint.contents(entries, checkpoint.head))
            )
        return found

    def export(self):
        return b"".join(map(lines.written, lines.exported(self.stored_shards())))

    def parcels_of(self, text, record_bytes=3000):
        """Of an export, or of events as JSON lines."""

        def reject(line, error):
            raise kextd.KextdError(f"line {line}: {error}")

        rows = (Row(number, line) for number, line in enumerate(text.splitlines(), 1))
        now = round(self.clock.now * 10**6)
        found = importing.read(self.settings, rows, reject, now=now, stream=None, is_keyed=self.layout == "keyed")
        return [one for own in parcels(found, dict.fromkeys(found.names, 0), 1, record_bytes) for one in own]

    def send_parcels(self, some):
        """As to running replicas."""
        for parcel in some:
            (self.write_marker if self.settings.kafka.marker_topic else self.write)(msgspec.json.encode(parcel))
        return self

    def release(self, id):
        held = [one for shard in self.stored_shards() for one in shard.with_id(id, None)]
        found = importing.release(self.settings, held)
        return self.send_parcels(parcels(found, {held[0].name: 0}, 1, 3000, is_repeatable=True)[0])

    def move(self, text=None, **sections):
        """Export; start over from the committed offsets, with other settings; and import while no replica runs."""
        text = text or self.export()
        self.checkpoints, self.began_at = {}, {n: offset for n, (offset, _) in self.committed.items()}
        self.reconfigure(**sections)
        for parcel in self.parcels_of(text):
            self.shard().amend(parcel)
        return self.commit().crash()

    def forget(self, title):
        self.checkpoints[0][FORGET + title.encode()] = title.encode()

    def shard(self, number=0):
        if number not in self.running:
            checkpoint, new = Checkpoint(), self.new_head(number)
            entries = checkpoint.load(dict(self.checkpoints.get(number, {})))
            head = replace(checkpoint.head, offsets=new.offsets | checkpoint.head.offsets) if checkpoint.head else new
            markers = Source(MARKERS, self.markers, {}) if self.settings.kafka.marker_topic else None
            coordinate = LocalCoordinator
            if head.exchange:
                self.links[number] = Link(self, number, head.exchange)
                coordinate = partial(SpreadCoordinator, self.links[number], markers)
                markers = None if number else markers
            input = Source(INPUT, self.input, self.open_transactions)
            roles = {name: self.settings.table_role(name) for name in self.settings.table_topics()}
            unread = {role: OtherInput(role=role, topic="", id="", offsets={0: 0, 1: 0}) for role in roles.values()}
            head = replace(head, other_inputs=[*(unread | {one.role: one for one in head.other_inputs}).values()])
            tables = {name: Source(role, self.tables[name], {}) for name, role in roles.items()}
            connections = Connections(input, Committer(self, number), markers, coordinate, tables)
            log = structlog.wrap_logger(self.log, processors=[])
            context = Context(
                number, self.settings, self.plan, self.clock, Progress(DEFAULT), METRICS, log, self.siblings, DEFAULT
            )
            self.running[number] = Shard(context, Start(checkpoint, head, entries), connections), connections, context
        return self.running[number][0]

    def step(self, number=0, most=ALL, only=None, heard=ALL, rows=ALL):
        """One turn of a shard's loop, in which its source and the other shards' topics give only so much."""
        number %= len(self.numbers)
        shard = self.shard(number)
        connections = self.running[number][1]
        connections.input.most, connections.input.only = most, only
        for source in connections.tables.values():
            source.most = rows
        if number in self.links:
            self.links[number].most = heard
        shard.step()
        return self

    def commit(self, number=0):
        self.shard(number % len(self.numbers)).commit()
        return self

    def crash(self, number=0):
        self.running.pop(number % len(self.numbers), None)
        return self

    def is_ready(self):
        return all(context.progress.going() for _, _, context in self.running.values())

    def warnings(self):
        return [" ".join(map(str, call.kwargs.values())) for call in self.log.calls if call.method_name == "warning"]

    def wait(self, seconds, tick=0.5):
        """Let time pass, with all shards at work."""
        end = self.clock.now + seconds
        while self.clock.now < end:
            self.clock.now = min(self.clock.now + tick, end)
            for number in self.numbers:
                self.step(number)
        return self

    def finish(self, tick=0.25):
        """Let all work until nothing changes any more. Returns the solutions."""
        states = []
        while len(states) < 4 or states[-1] != states[-4]:
            assert len(states) < 5000, "it does not come to rest"
            self.clock.now += tick
            for number in self.numbers:
                while self.step(number).shard(number).reading().finishing_streams:
                    time.sleep(0.001)  # for a thread
                self.commit(number)
            written = len(self.notes), *map(len, self.shares.values()), len(self.solutions), len(self.decisions)
            states.append((written, [offset for offset, _ in self.committed.values()]))
        return self.solutions

    def is_read(self):
        return [self.committed[number][0] for number in range(len(self.input))] == list(map(len, self.input))
