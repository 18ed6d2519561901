"""An input that belongs to someone else: markers beside it, a start within it, and its records written back."""

import json
import time
from datetime import UTC, datetime

import pytest

from tests.support.instances import matching
from tests.support.rig import essence
from tests.support.waiting import until


def beside(new_rig, **settings):
    rig = new_rig(**settings)
    rig.markers, rig.chosen = f"{rig.group}.markers", f"{rig.group}.chosen"
    rig.settings |= {"kafka__marker_topic": rig.markers, "kafka__chosen_topic": rig.chosen}
    return rig


@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_markers_cut_a_backlog_where_the_input_ended_when_they_were_written(new_rig, layout):
    rig = beside(new_rig, partitions=3, kafka__layout=layout)
    for count, command in (1500, "end"), (20, "peek"), (2500, "end"), (40, None):
        rig.send(matching(count, first=count), (lambda n: n % 3) if layout == "topic" else 1, key="x")
        assert not command or rig.run(command, "--stream", "x")
    rig.start().has_read(4060).checkpointed().kill()
    rig.start()
    found = [(s["trigger"], s["stats"]["seen"]) for s in rig.solutions(3)]
    assert found == [("end", 1500), ("peek", 20), ("end", 2520)]
    assert sum(rig.ends(rig.input).values()) == 4060

    rig.send([b"junk", {"kextd": "end", "stream": "x"}], topic=rig.markers)
    assert json.loads(rig.run("result", "--stream", "x", "--wait", 30, "--json").stdout)["stats"]["seen"] == 40
    assert len(rig.solutions(4)) == 4
    assert [told["kextd.topic"].decode() for _, told in rig.dead_letters()] == [rig.markers]


def test_events_that_follow_a_marker_at_once_are_of_the_next_stream(new_rig):
    rig = beside(new_rig, partitions=2)
    daemon = rig.start().active()
    with daemon.frozen():
        rig.send(matching(10))
        rig.run("end", "--stream", "x")
        rig.send(matching(7), 1)
    until(rig.published)
    rig.run("end", "--stream", "x")
    assert [solution["stats"]["seen"] for solution in rig.solutions(2)] == [10, 7]


def test_chosen_records_are_written_once_byte_for_byte_through_a_crash(new_rig):
    rig, events = beside(new_rig), matching(400)
    headers = [("trace", b"\xff"), ("empty", None)]
    values = {str(e["id"]): b"\xef\xbb\xbf " + json.dumps(e, indent=1).encode() for e in events}
    for id, value in values.items():
        rig.producer.produce(rig.input, value, id.encode() + b"\xfe" if int(id) % 2 else None, headers=headers)
    rig.producer.flush(30)
    rig.start().has_read(400).stop()
    rig.run("peek", "--stream", "x")
    rig.run("end", "--stream", "x")
    rig.start("tests.support.sabotage", "before:commit_transaction").process.wait(60)
    rig.start()
    final = rig.solutions(2)[1]
    assert essence(final) == essence(rig.solve(events)[0])
    ours = [("kextd.solution_id", final["solution_id"].encode()), ("kextd.stream", b"x")]
    assert [(r.key(), r.value(), r.headers()) for r in rig.read(rig.chosen)] == [
        (e["id"].encode() + b"\xfe" if int(e["id"]) % 2 else None, values[e["id"]], headers + ours)
        for e in final["elements"]
    ]


def test_a_chosen_record_that_does_not_fit_is_dead_lettered(new_rig):
    rig = beside(new_rig)
    rig.create(rig.chosen, config={"max.message.bytes": "20000"})
    rig.send([{"id": n, "s": "x", "w": 1, "a": n, "b": n, "pad": "." * (30_000 * n)} for n in (0, 1)])
    rig.run("end", "--stream", "x")
    rig.start()
    assert (rig.solutions()[0]["size"], len(rig.read(rig.chosen))) == (2, 1)
    assert b"was chosen, but" in rig.dead_letters()[0][1]["kextd.reason"]


@pytest.mark.parametrize(("start", "seen"), [("latest", 5), ("an hour ago", 25)])
def test_reading_starts_where_it_is_told_but_only_the_first_time(new_rig, start, seen):
    hour_ago = time.time() - 3600
    rig = new_rig(kafka__start=start.replace("an hour ago", datetime.fromtimestamp(hour_ago, UTC).isoformat()))
    rig.send(matching(100), timestamp=int(hour_ago - 1) * 1000)
    rig.send(matching(20, first=100))
    rig.start().active().stop()
    rig.send(matching(5, first=200))
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] == seen


def test_a_partition_that_is_added_later_is_read_from_its_beginning(new_rig):
    rig = new_rig(kafka__start="latest", kafka__layout="keyed")
    rig.start().active().stop()
    rig.grow(2)
    rig.send([*matching(20), {"kextd": "end"}], 1, rig.new_producer(), key="x")
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] == 20
