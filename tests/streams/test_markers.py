from hypothesis import given
from hypothesis import strategies as st

from kextd import marker
from kextd.streams import ended
from tests.support.shards import Streams

END, PEEK = marker("end", "x"), marker("peek", "x")


def event(id, stream="x"):
    return {"id": id, "s": stream, "weight": 1}


def test_a_plain_marker_waits_for_the_other_partitions():
    streams = Streams().write(event(1), END, event(4)).write(event(2), partition=1).write(partition=2).read()
    assert streams.chosen() == []
    streams.write(event(3), partition=1).read(1)
    assert streams.chosen() == [[1, 2]]
    assert streams.write(END).read().chosen() == [[1, 2], [3, 4]]


def test_a_repeated_marker_gives_no_second_solution():
    streams = Streams().write(event(1), END, END).write(END, partition=1).read().restart().read(1)
    assert streams.restart().write(END).read().chosen() == [[1]]


def test_a_stream_that_never_was_gives_one_empty_solution():
    assert Streams().write(END, END).read().chosen() == [[]]


def test_a_late_copy_of_a_marker_does_not_end_the_next_stream():
    end = marker("end", "x", "m")
    streams = Streams().write(event(1), end, event(2)).read().restart().write(end, partition=1).read(1)
    assert streams.chosen() == [[1]]


def test_a_peek_changes_nothing():
    streams = Streams().write(event(1), PEEK, event(2), END).read()
    assert streams.chosen() == [[1], [1, 2]]
    assert [(solution.final, solution.stats.seen) for solution in streams.solutions] == [(False, 1), (True, 2)]
    assert len({solution.solution_id for solution in streams.solutions}) == 2


def test_a_peek_waits_too_and_comes_before_a_later_end():
    streams = Streams().write(PEEK, END).write(event(1), partition=1).read().restart().read(1)
    assert streams.chosen() == [[1], [1]]
    assert [solution.trigger for solution in streams.solutions] == ["peek", "end"]


def test_with_no_room_for_copies_a_peek_waits_for_the_one_before_and_holds_up_no_other_stream():
    large = event(1) | {"pad": "." * 200_000}
    streams = Streams(max_state_bytes=1_000_000).write(large, PEEK, PEEK, event(2), END, event(3))
    streams.write(event(4, "y"), marker("peek", "y")).read().restart()
    assert [stream.name for stream in streams.registry.due] == ["x", "y"]
    assert streams.chosen() == [[1], [4], [1, 2], [1, 2]]
    assert [solution.final for solution in streams.solutions] == [False, False, False, True]


@given(
    st.lists(st.tuples(st.sampled_from("xy"), st.sampled_from([0, 1, 2, 0, 1, 2, "end"])), max_size=40),
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 9), st.booleans(), st.booleans())),
)
def test_markers_with_an_id_cut_a_backlog_exactly_through_any_restart(writes, reads):
    streams, running, expected = Streams(), {"x": [], "y": []}, {"x": [], "y": []}
    for n, (name, where) in enumerate([*writes, ("x", "end"), ("y", "end")]):
        if where != "end":
            streams.write(event(n, name), partition=where)
            running[name].append(n)
            continue
        for partition in range(3):
            streams.write(marker("end", name, str(n)), partition=partition)
        if running[name] or not expected[name]:
            expected[name].append(running[name])
        running[name] = []
    for partition, most, publish, restart in [*reads, *((p, None, False, False) for p in range(3))]:
        streams.read(partition, most)
        if publish:
            streams.publish()
        if restart:
            streams.restart()
    published = list(zip(streams.chosen(), streams.solutions, strict=True))
    assert {name: [ids for ids, s in published if s.stream == name] for name in "xy"} == expected
    assert streams.checkpoint().keys() == {-1}
    assert streams.registry.ledger.held == streams.registry.ledger.nbytes == 0


def test_in_layout_keyed_the_key_names_the_stream():
    streams = Streams(keyed=True).write(event(1, "other"), {"kextd": "end"}, marker("end", "y"), key=b"x")
    streams.write(event(2)).write(event(3), key=b"\xff").read()
    assert (streams.chosen(), streams.solutions[0].stream) == ([[1]], "x")
    assert [error.reason[:12] for error in streams.rejected] == ["is 'y', but ", "has no key, ", "has a key th"]


def test_ended_names_are_forgotten_oldest_first(monkeypatch):
    monkeypatch.setattr(ended, "PAGE", 2)
    monkeypatch.setattr(ended, "PAGES", 2)
    streams = Streams()
    for name in "abcdecda":
        streams.write(marker("end", name)).read().restart().publish()
    assert [solution.stream for solution in streams.solutions] == list("abcdea")
    assert streams.checkpoint().keys() == {-2, -3}


def test_only_changed_streams_are_written():
    streams = Streams().write(event(1, "x"), event(2, "y")).read()
    streams.checkpoint()
    assert [serial for serial, _ in streams.write(event(3, "y")).read().registry.changes()] == [2]


def test_an_idle_stream_ends_only_when_the_input_is_read():
    streams = Streams().write(event(1, "x"), event(2, "y")).read()
    streams.registry.end_idle(0, 10, caught_up=True)
    streams.write(event(3, "y")).read().registry.end_idle(11, 10, caught_up=False)
    assert streams.chosen() == []
    streams.registry.end_idle(12, 10, caught_up=True)
    assert streams.chosen() == [[1]]
    assert (streams.solutions[0].trigger, streams.solutions[0].final) == ("idle", True)
