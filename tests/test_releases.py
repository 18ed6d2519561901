"""What a release stored or published opens in every later one. Never regenerate these fixtures: add new ones."""

import json
import subprocess
from pathlib import Path

import msgspec
import pytest

import kextd
from kextd import config
from kextd.checkpoints.records import Checkpoint
from kextd.engine.barrier import Ticket
from kextd.engine.cursor import input_partition
from kextd.engine.upgrade import format2
from tests.support import instances, released
from tests.support.deployment import Deployment
from tests.support.shards import Streams

FIXTURES = Path(__file__).parent / "fixtures"
FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_5 = (FIXTURES / f"format-{number}" for number in range(1, 6))
LEDGER, DECISIONS = FORMAT_3 / "ledger", FORMAT_3 / "decisions"
SNAPSHOT_CONSTRAINTS = [kextd.Capacity(fields=["a", "b"], limit=1)]


class Configured(Streams):
    def __init__(self, settings):
        self.settings = settings
        super().__init__(reserve=settings.solver.reserve, partitions=2)

    def plan(self):
        return self.settings.plan()


def finish(folder):
    """The solutions of all that a stored checkpoint holds."""
    streams = Configured(config.load(folder / "kextd.toml"))
    checkpoint = Checkpoint()
    streams.stored = checkpoint.load(msgspec.msgpack.decode((folder / "checkpoint.msgpack").read_bytes()))
    streams._open(checkpoint.head.format)
    streams.restart().write(kextd.marker("end", "open"), kextd.marker("end", "newer")).read()
    return streams.publish()


def test_a_checkpoint_of_format_1_opens_whole():
    """It holds an open stream with prices, one that waits on a marker, a waiting peek, and an ended name."""
    settings, checkpoint = config.load(FORMAT_1 / "kextd.toml"), Checkpoint()
    entries = checkpoint.load(msgspec.msgpack.decode((FORMAT_1 / "checkpoint.msgpack").read_bytes()))
    assert checkpoint.head.problem == settings.problem.fingerprint()
    streams = Streams(settings.problem, settings.solver.reserve)
    streams.stored = entries
    streams._open(checkpoint.head.format)
    streams.restart().write(kextd.marker("end", "ended"), kextd.marker("end", "open")).read()

    published = list(kextd.read_solutions((FORMAT_1 / "solutions.jsonl").read_bytes().splitlines()))
    assert [(s.stream, s.trigger) for s in published] == [("waiting", "end"), ("open", "peek"), ("open", "end")]
    for now, then in zip(streams.publish(), published, strict=True):
        assert (now.stream, now.trigger, now.stats) == (then.stream, then.trigger, then.stats)
        assert now.weight == pytest.approx(then.weight, rel=0.01)
        assert now.upper_bound >= then.weight


def test_a_checkpoint_of_format_2_opens_whole():
    """Its Avro windows: one of an older problem, with prices, a withdrawal and appended changes; a peek at that,
    which is due; one of the newer problem; and one whose end waits."""
    published = list(kextd.read_solutions((FORMAT_2 / "solutions.jsonl").read_bytes().splitlines()))
    assert [s.stream for s in published] == ["open", "waiting", "open", "newer"]
    for now, then in zip(finish(FORMAT_2), published, strict=True):
        assert (now.stream, now.trigger, now.window, now.stats) == (then.stream, then.trigger, then.window, then.stats)
        assert now.upper_bound >= then.weight == pytest.approx(now.weight, rel=0.01)
        assert then.elements[0] in now.elements


def test_a_checkpoint_of_format_3_opens_whole():
    """It has an open window, and one whose end waits for partition 1. Partition 0's time is past the first window."""
    settings = config.load(FORMAT_3 / "kextd.toml")
    deployment = Deployment(settings.problem, partitions=2, window=settings.window.model_dump())
    deployment.checkpoints[0] = msgspec.msgpack.decode((FORMAT_3 / "checkpoint.msgpack").read_bytes())
    deployment.write(*[b"not to be read again"] * 5).write(b"nor this", partition=1)
    deployment.write({"id": 7, "s": "waiting", "weight": 7, "t": 3}, partition=1)
    deployment.write({"id": 8, "s": "open", "weight": 8, "t": 4}, kextd.marker("end", "open"))
    found = [(s.stream, s.window.start[11:16], [element.id for element in s.elements]) for s in deployment.finish()]
    assert found == [("waiting", "00:00", ["7", "5", "1"]), ("open", "00:00", ["2"]), ("open", "00:01", ["3"])]
    assert ["is late" in letter["kextd.reason"] for letter in deployment.dead_letters] == [True]


def test_a_barrier_of_format_2_that_was_in_doubt_still_is():
    barrier = format2.barrier_of(format2.Request("end", None, "7.0.2", 1, None, {1: 5, -1: 4, -2: 5}, by_stamp=True))
    first, second = input_partition(0), input_partition(1)
    assert (barrier.ticket, barrier.until, barrier.followed) == (Ticket(7, 0, 2), {second: 5}, False)
    assert barrier.awaited == {first: 4, second: 5}


def test_a_fast_clock_that_format_2_had_seen_is_capped_at_the_time_of_the_checkpoint():
    clock = format2.read_clock(msgspec.msgpack.encode(["shape", 5, {0: 2_000_000_000, 1: 7}]), written_at=800)
    assert [partition.time for partition in clock.partitions] == [800_000_000, 7]


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)
def test_a_stored_snapshot_of_a_solver_resumes(folder):
    best = kextd.Solver(SNAPSHOT_CONSTRAINTS, weight="w").extend(instances.matching(400, nodes=30)).solution()
    resumed = (
        kextd.Solver(SNAPSHOT_CONSTRAINTS, weight="w").resume((folder / "solver.snapshot").read_bytes()).solution()
    )
    assert (resumed.stats.seen, resumed.stats.paper_weight) == (400, best.stats.paper_weight)
    assert resumed.upper_bound >= best.weight == pytest.approx(resumed.weight, rel=0.03)


def test_a_solution_of_format_1_is_joined_and_a_newer_one_is_refused():
    parts = (FORMAT_1 / "solutions.jsonl").read_bytes().splitlines()
    solutions = list(kextd.read_solutions(parts))
    assert len(parts) > len(solutions)
    assert all(len(solution.elements) == solution.size > 0 for solution in solutions)
    assert list(kextd.read_solutions(parts[1:])) == solutions[1:]  # a reader that began mid-solution
    with pytest.raises(kextd.KextdError, match="format 2"):
        next(kextd.read_solutions([json.dumps({"format": 2}).encode()]))


@pytest.mark.parametrize("mode", ["paper", "refined"])
def test_a_snapshot_of_the_first_release_resumes(mode):
    script = f"""
import json, sys, kextd
solver = kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)], weight="w", mode={mode!r}, reserve=0.5)
sys.stdout.buffer.write(solver.extend(json.load(sys.stdin)).snapshot())
"""
    events = instances.matching(6000)
    old = subprocess.run(
        [released.python(), "-I", "-c", script], input=json.dumps(events[:4000]).encode(), stdout=-1, check=True
    )

    def solver():
        return kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)], weight="w", mode=mode, reserve=0.5)

    resumed, straight = solver().resume(old.stdout).extend(events[4000:]).solution(), solver().extend(events).solution()
    assert (resumed.stats.seen, resumed.stats.paper_weight) == (6000, straight.stats.paper_weight)
    assert resumed == straight if mode == "paper" else resumed.upper_bound >= straight.weight <= 1.01 * resumed.weight


def test_a_ledger_of_format_3_opens_whole():
    """It has pins, a waiting element, pacing's prices and samples, and a withdrawal in a window that is open."""
    settings = config.load(LEDGER / "kextd.toml")
    deployment = Deployment(settings.problem, partitions=1, window=settings.window.model_dump())
    deployment.checkpoints[0] = msgspec.msgpack.decode((LEDGER / "checkpoint.msgpack").read_bytes())
    deployment.write(*[b"not to be read again"] * 6)
    reading = deployment.shard().reading()
    assert (reading.pinned_elements, reading.waiting_elements) == (2, 3)
    offer = {"weight": 90, "cost": 1, "trip": 600, "t": 150}
    deployment.write(offer | {"id": "a", "order": 9, "courier": 9}, offer | {"id": "late", "order": 8, "courier": 2})
    (solution,) = deployment.write(offer | {"id": "next", "order": 7, "courier": 7, "t": 180}).finish()
    assert ([element.id for element in solution.elements], solution.stats.withdrawn) == (["a"], 1)
    assert solution.weight - solution.paced.weight > 40  # so `b`, whose courier is free now, is priced out
    reading = deployment.shard().reading()
    assert (reading.pinned_elements, reading.waiting_elements) == (2, 4)


def test_decisions_of_format_3_open_whole():
    """It has two refusals that a commit left over, an element that waits, and a deferred decision."""
    settings = config.load(DECISIONS / "kextd.toml")
    deployment = Deployment(settings.problem, partitions=1, window=settings.window.model_dump(), decision_topic="d")
    deployment.checkpoints[0] = msgspec.msgpack.decode((DECISIONS / "checkpoint.msgpack").read_bytes())
    deployment.write(*[b"not to be read again"] * 5).write({"id": "f", "weight": 1, "t": 600, "by": 0}).finish()
    found = [(d["id"], d.get("reason", d["decision"]), d.get("waited")) for d in deployment.decisions]
    assert found == [("b", "outweighed", None), ("c", "outweighed", None), ("e", "ignored", None), ("d", "chosen", 60)]


@pytest.mark.parametrize("folder", [FORMAT_4, FORMAT_5], ids=lambda folder: folder.name)
def test_a_checkpoint_of_format_4_or_5_opens_whole(folder):
    """It has a pin with its event, the trace of one that ran out, two waiting elements, a carried limit, pacing's
    sample, an element that is filed in an open window, and a withdrawal whose element has not come yet."""
    settings = config.load(folder / "kextd.toml")
    deployment = Deployment(settings.problem, partitions=1, window=settings.window.model_dump(), decision_topic="d")
    deployment.checkpoints[0] = msgspec.msgpack.decode((folder / "checkpoint.msgpack").read_bytes())
    deployment.write(*[b"not to be read again"] * 6).commit().crash()
    assert all(key == b"head" or key.startswith(b"#") for key in deployment.checkpoints[0])
    offers = [("gone", 195, 1, 5), ("overtaken", 196, 5, 1), ("pinned", 197, 6, 9), ("last", 900, 7, 1)]
    deployment.write(
        *[dict(zip(("id", "t", "seat", "weight"), offer, strict=True), s="x") for offer in offers]
    ).finish()
    found = [(d["id"], d.get("constraint", d["decision"])) for d in deployment.decisions]
    assert found == [("overtaken", "withdrawn"), ("filed", "chosen"), ("waits", "chosen"), ("short", "wallet")]
    assert ["already pinned, with other content" in letter["kextd.reason"] for letter in deployment.dead_letters] == [
        True
    ]
