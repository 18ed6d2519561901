"""What a chaos run sends, and a record of what the broker acknowledged."""

import io
import json
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import fastavro

from tests.support import table_model
from tests.support.instances import matching
from tests.support.rig import MATCHING


class Traffic:
    """Interleaved streams of JSON, dealt into steps. A stream's home is its one partition, or None if it has all."""

    problem = MATCHING
    partitions = 6
    reserve = 1

    def __init__(self, rig, draw, steps, small, large, large_size):
        self.rig, self.draw, self.keyed = rig, draw, rig.settings["kafka__layout"] == "keyed"
        self.steps, self.acknowledged, self.homes = defaultdict(list), defaultdict(list), {}
        self.step, self.peeks, self.failures = 0, Counter(), []
        for n, size in enumerate([draw.randint(1, 30) for _ in range(small)] + [large_size] * large):
            name, first = f"s{n}", draw.randrange(steps)
            last = min(first + draw.randrange(max(steps // 2, 1)), steps - 1)
            self.homes[name] = draw.randrange(self.partitions) if self.keyed or n % 2 else None
            events = [event | {"w": "bad"} if draw.random() < 0.002 else event for event in matching(size, name, n)]
            share = -(-size // (last - first + 1))
            for step in range(first, last + 1):
                self.steps[step].append((name, events[(step - first) * share :][:share], step == last))

    def encode(self, event):
        return json.dumps(event).encode()

    def result_of(self, event):
        """The stream, and the start of the window, whose solution counts this event."""
        return event["s"], None

    def send(self, step):
        self.step = step
        for name, events, ends in self.steps[step]:
            self.add(name, events)
            self.flush()
            self.follow_up(name, ends)
        self.flush()

    def follow_up(self, name, ends):
        where = self.homes[name] if self.keyed else self.draw.randrange(self.partitions)
        if ends:
            for _ in range(self.draw.choice([1, 1, 2])):  # some markers are retried
                self.mark(name, "end", where)
        elif self.draw.random() < 0.01:
            self.mark(name, "peek", where)
            self.peeks[name] += 1

    def short_streams(self, count):
        """Streams of one event and an end, dealt over the partitions. Returns their names."""
        names = [f"s{len(self.homes) + n}" for n in range(count)]
        for n, name in enumerate(names):
            self.homes[name] = n % self.partitions
            self.add(name, matching(1, name, n))
            self.mark(name, "end", self.homes[name])
        self.flush()
        return names

    def ballast(self):
        """An open stream on partition 0, all of which is held. Returns its bytes."""
        self.homes["ballast"] = 0
        self.add("ballast", [event | {"pad": "." * 100_000} for event in matching(300, "ballast", nodes=10**6)])
        self.flush()
        return 300 * 100_000

    def finish(self):
        if "ballast" in self.homes:
            self.mark("ballast", "end", 0)
            self.flush()

    def add(self, name, events):
        home = self.homes[name]
        for event in events:
            self._produce(name, self.encode(event), event["id"] % self.partitions if home is None else home)
        self.acknowledged[name] += events

    def mark(self, name, kind, partition):
        self._produce(name, json.dumps({"kextd": kind, "stream": name}).encode(), partition)

    def _produce(self, name, value, partition):
        self.rig.producer.produce(self.rig.input, value, name, partition, self._delivered)

    def _delivered(self, error, _):
        if error:
            self.failures.append(error)

    def flush(self):
        assert self.rig.producer.flush(120) == 0
        assert not self.failures


class Avro(Traffic):
    """The same streams, as bare Avro."""

    TYPES = (("id", "long"), ("s", "string"), ("w", ["double", "string"]), ("a", "long"), ("b", "long"))
    SCHEMA = {  # noqa: RUF012 - never changed
        "type": "record",
        "name": "Edge",
        "fields": [{"name": name, "type": kind} for name, kind in (*TYPES, ("pad", "string"))],
    }

    def __init__(self, rig, *args, **sizes):
        super().__init__(rig, *args, **sizes)
        (path := rig.folder / "edge.avsc").write_text(json.dumps(self.SCHEMA))
        rig.settings |= {"input__format": "avro", "input__schema": path}
        self.schema = fastavro.parse_schema(self.SCHEMA)

    def add(self, name, events):
        super().add(name, [{"pad": ""} | event for event in events])

    def encode(self, event):
        fastavro.schemaless_writer(value := io.BytesIO(), self.schema, event)
        return value.getvalue()


class Windows(Traffic):
    """Streams that windows end. A step is ten seconds of event time, and withdraws a tenth of its events."""

    START = 1_700_000_040
    problem = MATCHING.replace("[problem]", '[problem]\nwithdraw_when = "cancel"') + (
        '[window]\nsize = "30s"\ntime = "t"\ngrace = "10s"\nidle = "never"\n'
    )

    def result_of(self, event):
        return event["s"], event["t"] // 30 * 30

    def add(self, name, events):
        timed = [event | {"t": self.START + 10 * self.step + self.draw.randrange(10)} for event in events]
        super().add(name, timed + [{"id": e["id"], "s": name, "cancel": True} for e in timed if e["id"] % 10 == 9])

    def follow_up(self, name, ends):
        """No marker is needed."""

    def finish(self):
        self.step += 10
        self.short_streams(self.partitions)  # moves the watermark past every window before


class Wide(Windows):
    """So many partitions that each replica's shards rest between faults."""

    partitions = 12


class Dispatch(Windows):
    """Limits that last: an `a` is busy for its trip, a `b` has three an hour, and what is not chosen waits."""

    problem = """
        window = { size = "30s", time = "t", grace = "10s", idle = "never", wait = "90s" }
        [problem]
        id = "id"
        weight = "w"
        stream = "s"
        withdraw_when = "kind == 'cancel'"
        constraints = [{ name = "busy", type = "capacity", fields = ["a"], limit = 1, lasts_field = "trip" },
                       { name = "hourly", type = "capacity", fields = ["b"], limit = 3, period = "1h" }]
    """
    reserve = None
    """The default. The auditor has every element wait, which one that is let go does not."""
    wait = 90
    replaces = False

    def __init__(self, rig, draw, steps, small, large, large_size):
        super().__init__(rig, draw, steps, small, large, large_size // 20)
        self.logs = [[] for _ in range(self.partitions)]

    def add(self, name, events):
        """A tenth of a name's earlier offers are cancelled, whatever has become of them."""
        now = self.START + 10 * self.step
        offers = [
            event | {"kind": "offer", "t": now + self.draw.randrange(-3, 10), "trip": self.draw.randrange(120)}
            for event in events
        ]
        offers = [offer | {"a": offer["a"] % 40, "b": offer["b"] % 60, "weight": offer["w"]} for offer in offers]
        earlier = [event["id"] for event in self.acknowledged[name] if event["kind"] == "offer"]
        gone = self.draw.sample(earlier, min(len(events) // 10 + 1, len(earlier)))
        events = (
            offers + self.changes(name, now) + [{"id": id, "s": name, "kind": "cancel", "t": now + 5} for id in gone]
        )
        Traffic.add(self, name, events)
        for event in events:
            home = self.homes[name]
            self.logs[event["id"] % self.partitions if home is None else home].append((event, time.time()))

    def changes(self, name, now):
        return []

    def finish(self):
        self.step += 30
        self.short_streams(self.partitions)  # moves the watermark past every wait


class Changes(Dispatch):
    """Earlier offers come again with another `a` or another trip, whether they are pinned, wait or are gone."""

    problem = Dispatch.problem.replace("[problem]", '[problem]\non_repeat = "replace"')
    replaces = True

    def changes(self, name, now):
        recent = {event["id"]: event for event in self.acknowledged[name][-100:] if event.get("w") not in (None, "bad")}
        chosen = self.draw.sample(list(recent.values()), len(recent) // 4)
        return [event | {self.draw.choice(["a", "trip"]): self.draw.randrange(40), "t": now + 9} for event in chosen]


class Thinned(Dispatch):
    """Windows hold so little that they let go of elements, beside pins."""

    problem = Dispatch.problem.replace(', wait = "90s"', "")
    reserve = 0.01
    wait = 0


class Imports(Dispatch):
    """At every third fault, `kextd ledger import` pins the seats of a new hall. Then all are offered again."""

    SEATS = 1500

    def __init__(self, *args, **sizes):
        super().__init__(*args, **sizes)
        self.halls, self.importing, self.operator = [], None, ThreadPoolExecutor(1)

    def seat(self, hall, id, number):
        now = self.START + 10 * self.step
        return {"id": id, "s": hall, "kind": "offer", "t": now, "w": 1, "a": number, "b": number, "trip": 10**7}

    def send(self, step):
        super().send(step)
        self.offer_again()
        if step % 3 == 0:
            self.halls.append(hall := f"hall {step}")
            seats = [self.seat(hall, f"sold {n}", n) | {"pad": "." * 1000} for n in range(self.SEATS)]  # two parcels
            (file := self.rig.folder / "sold.jsonl").write_text("\n".join(map(json.dumps, seats)))
            self.importing = self.operator.submit(self.import_patiently, file)

    def import_patiently(self, file, tries=6):
        """A fault may fail the command. It is then run again, as its message says."""
        for _ in range(tries):
            if "Imported" in (done := self.rig.run("ledger", "import", file, ok=None)).stdout + done.stderr:
                return
        raise AssertionError(done.stderr)

    def offer_again(self):
        """The last hall's seats, and one more that is free."""
        if self.importing:
            self.importing = self.importing.result()
            offers = [self.seat(self.halls[-1], f"again {n}", n) for n in range(self.SEATS, -1, -10)]
            self.rig.send(offers, lambda n: n % self.partitions)

    def finish(self):
        self.offer_again()
        self.operator.shutdown()
        super().finish()


class Pairs(Traffic):
    """Dispatch from raw facts: couriers on a topic of their own, and budgets, declines and deliveries on the input."""

    problem = ""
    FEATURES = table_model.Features(pair=True, now=True, wait=50, streams=True, replaces=False)
    EVENTS_A_STEP = 120

    def __init__(self, rig, draw, steps, **_):
        super().__init__(rig, draw, steps, small=0, large=0, large_size=0)
        settings = table_model.settings(self.FEATURES)
        self.couriers = settings["tables"]["couriers"]["topic"] = f"{rig.input}.couriers"
        rig.create(self.couriers, 3)
        rig.settings |= {section: json.dumps(value) for section, value in settings.items()}
        self.unsent = table_model.history(draw, self.FEATURES, count=self.EVENTS_A_STEP * steps)
        self.sent, self.now, self.delay, self.probes = [], table_model.START, 0, 0

    def send(self, step):
        events = [event | {"at": event["at"] + self.delay} for event in self.unsent[: self.EVENTS_A_STEP]]
        del self.unsent[: self.EVENTS_A_STEP]
        self.rig.send(filter(table_model.is_courier, events), lambda _: self.draw.randrange(3), topic=self.couriers)
        others = [event for event in events if not table_model.is_courier(event)]
        self.rig.send(others, lambda _: self.draw.randrange(self.partitions))
        self.sent += events
        self.now = max([self.now, *(event["at"] for event in events)])

    def short_streams(self, count):
        """An order in each of some new cities, which no courier serves."""
        names = [f"s{self.probes + n}" for n in range(count)]
        self.probes += count
        for first in range(0, count, 500):
            order = {"type": "order", "order": "o", "at": self.now, "zone": "none", "lat": 0, "lon": 0}
            self.rig.send(
                [order | {"city": name} for name in names[first : first + 500]], lambda n: n % self.partitions
            )
            self.pass_time(table_model.SIZE)
        return names

    def pass_time(self, seconds):
        self.now += seconds
        self.delay += seconds
        self.rig.send([{"type": "tick", "at": self.now}] * self.partitions, lambda n: n)

    def ballast(self):
        rows = [{"courier": f"far {n}", "at": self.now, "zone": "far", "pad": "." * 100_000} for n in range(300)]
        self.rig.send(rows, topic=self.couriers)
        return 300 * 100_000

    def finish(self):
        self.pass_time(1000)
