"""Layout spread, under any order of its shards' steps and crashes."""

import sys
from collections import Counter
from pathlib import Path

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

import kextd
from kextd.changes import Change
from kextd.checkpoints.records import Checkpoint
from kextd.problem.problem import Problem
from kextd.spread.merger import stored_shares
from tests.support.deployment import Deployment, Link
from tests.support.instances import matching
from tests.support.shards import ANYTHING, NOW

STAMP = (NOW - 1000) * 1000
MINUTE = {"size": "1m", "time": "t", "grace": "0s", "idle": "never"}
MATCHING = Problem(id="id", stream="s", weight="w", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)])

partitions, names = st.integers(0, 2), st.sampled_from("xy")
amounts = st.sampled_from([1, 2, 100])
CALM = [(n, what, 2, 5) for what in ("step", "step", "commit") for n in range(4)]
step = st.tuples(st.integers(0, 3), st.sampled_from(["step", "step", "step", "commit", "crash"]), amounts, amounts)
schedules = st.lists(st.one_of(step.map(lambda one: [one]), st.just(CALM), st.permutations(CALM)), max_size=20).map(
    lambda runs: [one for run in runs for one in run]
)
fewer = settings(max_examples=settings().max_examples // 4)


class Cluster(Deployment):
    def __init__(self, problem=ANYTHING, reserve=None, window=None, **limits):
        super().__init__(problem, "spread", 3, window, reserve, limits=limits)

    def play(self, steps):
        for number, what, most, heard in steps:
            self.clock.now += 0.03
            if what == "step":
                self.step(number, most, heard=heard)
            else:
                getattr(self, what)(number)
        return self

    @property
    def reasons(self):
        return [letter["kextd.reason"] for letter in self.dead_letters]


def scripts(*kinds):
    return st.lists(st.tuples(st.sampled_from(["event"] * 4 + list(kinds)), names, partitions), max_size=30)


def write(cluster, n, kind, name, partition, stamp=None, **more):
    stamp = stamp or STAMP + n
    if kind == "event":
        cluster.write({"id": n, "s": name, "weight": 1} | more, partition=partition, stamp=stamp)
    elif kind.endswith("copies"):
        for p in range(len(cluster.input)):
            cluster.write({"kextd": kind.split()[0], "stream": name, "id": f"m{n}"}, partition=p, stamp=stamp)
    else:
        cluster.write({"kextd": kind, "stream": name}, partition=partition, stamp=stamp)


def ids(solution):
    assert solution.stats.seen == solution.size
    return sorted(int(element.id) for element in solution.elements)


def assert_nothing_is_left(cluster):
    assert cluster.is_read()
    for number in cluster.numbers:
        reading = cluster.shard(number).reading()
        assert reading.waiting_streams == reading.finishing_streams == 0
        assert not stored_shares(cluster.stored(number))
        assert cluster.committed[number][1].merged.answered == len(cluster.notes)
    assert len({solution.solution_id for solution in cluster.solutions}) == len(cluster.solutions)


@pytest.mark.parametrize("kinds", [("end",), ("end copies", "peek copies"), ("end", "end copies")])
@fewer
@given(data=st.data(), schedule=schedules)
def test_a_backlog_is_cut_where_its_markers_were_written(kinds, data, schedule):
    script = [*data.draw(scripts(*kinds)), (kinds[0], "x", 1), (kinds[0], "y", 2)]
    cluster, expected, events = Cluster(), {"x": [], "y": []}, {"x": [], "y": []}
    for n, (kind, name, partition) in enumerate(script):
        write(cluster, n, kind, name, partition)
        if kind == "event":
            events[name].append(n)
        elif kind.startswith("peek"):
            expected[name].append((False, list(events[name])))
        elif events[name] or not any(final for final, _ in expected[name]):
            expected[name].append((True, events[name]))
            events[name] = []
    solutions = cluster.play(schedule).finish()
    for name, wanted in expected.items():
        assert [(s.final, ids(s)) for s in solutions if s.stream == name] == wanted
    assert_nothing_is_left(cluster)


@fewer
@given(scripts("end", "peek", "end copies", "peek copies", "grow"), schedules, st.booleans(), st.randoms())
def test_with_any_clocks_and_added_partitions_each_event_is_in_one_solution(script, schedule, behind, random):
    cluster, sent, steps = Cluster(), [], iter(schedule)
    cluster.wait(0 if behind else 1)
    for n, (kind, name, partition) in enumerate(script):
        if kind == "grow":
            cluster.grow()
        else:
            write(cluster, n, kind, name, partition + len(cluster.input) - 3, STAMP + random.randrange(30))
            sent += [(name, n)] * (kind == "event")
        cluster.play(one for _, one in zip(range(random.randrange(30)), steps, strict=False))
    cluster.finish()
    for n, name in enumerate("xy", 100):
        write(cluster, n, "end", name, 0)
    solutions = cluster.finish()
    assert sorted((s.stream, id) for s in solutions if s.final for id in ids(s)) == sorted(sent)
    assert sum(not s.final for s in solutions) == sum(kind.startswith("peek") for kind, _, _ in script)
    assert_nothing_is_left(cluster)


@fewer
@given(st.lists(partitions, min_size=2, max_size=4), schedules, st.booleans())
def test_a_marker_that_is_repeated_on_other_partitions_gives_one_whole_solution(marked, schedule, behind):
    cluster = Cluster().wait(0 if behind else 1)
    for n in range(6):
        write(cluster, n, "event", "x", n % 3)
    for partition in marked:
        write(cluster, 10, "end", "x", partition)
    assert list(map(ids, cluster.play(schedule).finish())) == [list(range(6))]


@fewer
@given(scripts(), schedules)
def test_windows_are_whole_and_in_order(script, schedule):
    cluster, expected = Cluster(window=MINUTE), {}
    for n, (_, name, partition) in enumerate(script):
        write(cluster, n, "event", name, partition, t=20 * n)
        expected.setdefault((name, n // 3), []).append(n)
    for partition in range(3):
        write(cluster, 100 + partition, "event", "z", partition, t=10_000)
    solutions = sorted(cluster.play(schedule).finish(), key=lambda solution: solution.stream)
    assert list(map(ids, solutions)) == [expected[key] for key in sorted(expected)]
    assert cluster.reasons == []
    assert_nothing_is_left(cluster)


@fewer
@given(scripts("end", "peek", "end copies"), schedules, st.randoms())
def test_a_window_is_published_once_and_each_event_is_in_it_or_late(script, schedule, random):
    cluster, steps = Cluster(window=MINUTE), iter(schedule)
    for n, (kind, name, partition) in enumerate(script):
        write(cluster, n, kind, name, partition, t=10 * n + random.randrange(100))
        cluster.play(one for _, one in zip(range(random.randrange(30)), steps, strict=False))
    for partition in range(3):
        write(cluster, 100 + partition, "event", "z", partition, t=10_000)
    finals = [solution for solution in cluster.finish() if solution.final]
    assert set(Counter((s.stream, s.window) for s in finals).values()) <= {1}
    chosen = [id for solution in finals for id in ids(solution)]
    assert len(set(chosen)) + len(cluster.reasons) == sum(kind == "event" for kind, _, _ in script)
    assert all("is late" in reason for reason in cluster.reasons)
    assert_nothing_is_left(cluster)


def test_a_note_that_overtakes_a_share_does_not_close_its_window(monkeypatch):
    cluster = Cluster(window=MINUTE).wait(2)
    poll = Link.poll
    with monkeypatch.context() as patch:
        patch.setattr(Link, "poll", lambda link, seconds: poll(link, seconds, has_shares=False))
        for partition in range(3):
            write(cluster, partition, "event", "x", partition, t=10)
            write(cluster, 10 + partition, "event", "z", partition, t=10_000)
        assert not cluster.finish()
    assert list(map(ids, cluster.finish())) == [[0, 1, 2]]


def test_the_records_for_a_window_grow_with_the_partitions_and_not_with_their_square():
    def exchanged(partitions, windows=10):
        deployment = Deployment(layout="spread", partitions=partitions, window=MINUTE).wait(2)
        for n in range(windows + 1):
            for partition in range(partitions):
                write(deployment, partitions * n + partition, "event", "x", partition, t=60 * n)
            deployment.wait(3)
        assert [solution.size for solution in deployment.finish()] == [partitions] * windows
        return len(deployment.notes) + sum(map(len, deployment.shares.values()))

    assert exchanged(12) < 5 * exchanged(3)


def test_a_name_is_idle_only_when_it_is_on_every_partition_and_an_event_can_end_a_stream():
    cluster = Cluster(ANYTHING.model_copy(update={"end_when": "done"}), idle_timeout_seconds=2).wait(1)
    for n in range(8):
        cluster.write({"id": n, "s": "x" if n < 3 else "y", "weight": 1}, partition=n % 3)
    cluster.write({"s": "y", "done": True}, partition=2)
    for n in range(8, 16):
        cluster.write({"id": n, "s": "x", "weight": 1}, partition=1).wait(0.5, 0.1)
    found = [(s.stream, s.trigger, s.stats.seen) for s in cluster.wait(5).solutions]
    assert found == [("y", "end", 5), ("x", "idle", 11)]


def test_a_backlog_of_many_short_streams_stays_within_the_limit_on_streams():
    cluster = Cluster(max_open_streams=40)
    for n in range(300):
        write(cluster, 2 * n, "event", f"s{n}", 2 if n % 100 == 99 else n % 2, STAMP + 3000 * n)
        write(cluster, 2 * n + 1, "end", f"s{n}", 0, STAMP + 3000 * n + 1)
    for _ in range(100):
        cluster.play((n, what, 5, 5) for what in ("step", "commit") for n in range(3))
        assert max(cluster.shard(n)._coordinator.merging_count() for n in range(3)) < 40
    assert sorted(map(ids, cluster.finish())) == [[2 * n] for n in range(300)]
    assert cluster.reasons == []


def dealt(cluster, events, partitions=3):
    for n, event in enumerate(events):
        cluster.write(event, partition=n % partitions)
    return cluster


def ended(cluster):
    (solution,) = cluster.write({"kextd": "end", "stream": "x"}).finish()
    nodes = [node for element in solution.elements for node in {element.event["a"], element.event["b"]}]
    assert len(nodes) == len(set(nodes))
    return solution


@pytest.mark.parametrize("reserve", [None, 0.1])
def test_shares_that_let_elements_go_give_a_true_bound_whatever_the_crashes(reserve):
    events = matching(3000, nodes=40)
    best = kextd.Solver(MATCHING.constraints, id="id", weight="w").extend(events).solution()
    calm = ended(dealt(Cluster(MATCHING, reserve), [*events, *events[:50]]))
    assert (calm.stats.seen, calm.stats.held < 1500) == (3050, True)
    assert best.weight <= calm.upper_bound <= calm.guarantee * calm.weight
    assert not reserve or calm.weight > 0.99 * best.weight

    rough = dealt(Cluster(MATCHING, reserve), [*events, *events[:50]]).write({"kextd": "end", "stream": "x"})
    for _ in range(8):
        rough.play((n, what, 200, 200) for n in (2, 0, 1) for what in ("step", "step", "commit", "step", "crash"))
    assert [replace(solution, solution_id=calm.solution_id) for solution in rough.finish()] == [calm]


def changed(first, then, problem, reserve=4):
    """Partition 0 begins under the old problem, and the others under the new."""
    cluster = dealt(Cluster(MATCHING, reserve), first, 1)
    cluster.finish()
    cluster.reconfigure(problem=MATCHING.model_copy(update=problem))
    return dealt(cluster, then)


def test_shares_that_began_under_another_problem_are_read_again_under_the_older():
    events = [event | {"v": 1} for event in matching(200, nodes=20)]
    unreadable = [{"id": n, "s": "x", "v": 1, "a": 1} for n in (-1, -2)]
    cluster = changed(events[:50], [*events[50:], *unreadable], {"weight": "v", "constraints": [kextd.Count(limit=9)]})
    solution = ended(cluster)
    best = kextd.Solver(MATCHING.constraints, id="id", weight="w").extend(events).solution()
    assert best.weight <= solution.upper_bound < 1.05 * solution.weight
    assert (solution.stats.seen, solution.stats.rejected, len(cluster.reasons)) == (202, 2, 2)


@pytest.mark.parametrize(("problem", "proven"), [({"weight": "v"}, False), ({"where": "w > 0"}, True)])
def test_no_bound_is_claimed_for_what_was_let_go_under_another_problem(problem, proven):
    events = [event | {"v": 1 / event["w"]} for event in matching(3000, nodes=40)]
    solution = ended(changed(events[:600], events[600:], problem, reserve=0.1))
    assert solution.stats.seen == 3000
    assert ((solution.upper_bound, solution.guarantee) != (sys.float_info.max, 0)) == proven


def test_stored_shards_notes_and_parcels_of_format_2_still_open():
    """They were taken while a merger had one share, and part of another."""
    sample = msgspec.msgpack.decode((Path(__file__).parents[1] / "fixtures/format-2/spread.msgpack").read_bytes())
    cluster = Cluster()
    cluster.notes, cluster.shares = sample["notes"], dict(enumerate(sample["shares"]))
    for number, (entries, position, heard, received) in enumerate(sample["shards"]):
        cluster.write(*[b"not to be read again"] * sample["ends"][number], partition=number)
        head = replace(cluster.new_head(number), format=2, offsets={number: position})
        head.exchange = replace(head.exchange, notes=heard, shares=received)
        cluster.checkpoints[number] = dict(Checkpoint().writes(head, map(Change, entries, entries.values()), 10**6))
    assert list(map(ids, cluster.finish())) == [list(range(60))]
    assert cluster.reasons == []
