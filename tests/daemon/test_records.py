"""Records that are odd, bad, huge or too many."""

import json
import resource
import subprocess

import pytest

from tests.support.instances import matching
from tests.support.rig import MATCHING, essence

HEAD = MATCHING.split("[[")[0] + "[[problem.constraints]]\n"


def cap_memory(daemon, more_megabytes):
    cap = daemon.memory("VmData") + more_megabytes * 2**20
    resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (cap, cap))


def test_odd_records_are_read_and_bad_ones_are_dead_lettered_whole(rig):
    good, headers = [json.dumps(event).encode() for event in matching(4)], [("trace", b"\xff"), ("empty", None)]
    for key, value in zip([None, b"", b"\xff\x00", b"k"], [*good[:3], b"\xef\xbb\xbf" + good[3]], strict=True):
        rig.send([value], key=key, headers=headers)
    bad = [b"", b"\xff\x00", b'{"id":9,"s":"x","w":1e999,"a":1,"b":2}', b"[" * 10_000, b'{"id":9,"s":"x","w":1,"a":1}']
    rig.send([None, *bad], key=b"\xfe", headers=headers)
    rig.mark()
    rig.start()
    stats = rig.solutions()[0]["stats"]
    assert stats["seen"] - stats["rejected"] == 4

    letters = rig.dead_letters()
    assert [(record.key(), record.value(), record.headers()[:2]) for record, _ in letters] == [
        (b"\xfe", v, headers) for v in bad
    ]
    assert [(told["kextd.offset"], told["kextd.field"]) for _, told in letters] == list(
        zip([b"5", b"6", b"7", b"8", b"9"], [b"", b"", b"w", b"", b"b"], strict=True)
    )
    assert letters[-1][1]["kextd.reason"] == b"b: is missing or null"
    assert {(told["kextd.topic"], told["kextd.partition"]) for _, told in letters} == {(rig.input.encode(), b"0")}


@pytest.mark.tools
@pytest.mark.parametrize("reads_headers", [{}, {"problem__where": "kextd.headers.a == kextd.headers.b"}])
def test_a_header_whose_name_is_not_utf8(new_rig, reads_headers):
    rig = new_rig(**reads_headers)
    subprocess.run(["kcat", "-P", "-b", rig.servers, "-t", rig.input, "-H", b"\xff=v"], input=b"{}", check=True)
    rig.start().has_read(1).checkpointed()
    ((record, told),) = rig.dead_letters()
    assert (record.value(), told["kextd.cut"]) == (b"{}", b"headers")


def test_what_exceeds_the_record_limit_is_chunked_or_cut_and_a_full_queue_is_waited_for(new_rig):
    rig = new_rig(kafka__client__queue_buffering_max_messages=2, solver__mode="paper")
    rig.create(rig.output, config={"max.message.bytes": "20000"})
    events = [
        *matching(2000, nodes=10**6),
        {"id": "huge", "s": "x", "w": 1e4, "a": "a", "b": "b", "pad": "." * 900_000},
    ]
    rig.send([*events, b"!" * 900_000])
    rig.start().has_read(2002).stop()
    rig.mark()
    rig.start()
    (solution,), (expected,) = rig.solutions(), rig.solve(events)
    assert solution["parts"] > 10
    next(element for element in expected["elements"] if element["id"] == "huge")["event"] = None
    assert (
        essence(solution) == essence(expected) == essence(json.loads(rig.run("result", "--stream=x", "--json").stdout))
    )
    ((record, told),) = rig.dead_letters()
    assert (told["kextd.cut"], told["kextd.offset"], set(record.value())) == (b"value", b"2001", {ord("!")})


def test_a_flood_of_bad_events_is_logged_sparingly_and_can_stop_the_daemon(rig):
    rig.send(matching(10) + [{"s": "x", "id": n, "price": 1} for n in range(5000)])
    rig.mark()
    assert "limits.max_rejected_in_a_row = 3000" in rig.start(limits__max_rejected_in_a_row=3000).refusal()
    before, daemon = len(rig.dead_letters()), rig.start()
    assert rig.solutions()[0]["stats"]["rejected"] == 5000
    assert sorted(int(told["kextd.offset"]) for _, told in rig.dead_letters()) == list(range(10, 5010))
    assert daemon.metric("kextd_events_total", outcome="rejected") == 5000 - before
    assert 1 <= len(daemon.logged("event rejected")) <= 10


def test_an_event_that_makes_the_oracle_raise_is_dead_lettered(new_rig):
    rig, events = new_rig(HEAD + 'type="python"\nfactory="tests.support.oracles:touchy"\nk=1'), matching(9)
    rig.send([events[0], {"id": "bad", "s": "x", "w": 1e9, "boom": True}, *events[1:]])
    rig.mark()
    daemon = rig.start()
    assert rig.solutions()[0]["elements"] == rig.solve(events)[0]["elements"]
    assert b"ZeroDivisionError" in rig.dead_letters()[0][1]["kextd.reason"]
    assert "\x1b" not in daemon.text()


@pytest.mark.parametrize(
    ("limit", "value", "count", "event"),
    [
        ("max_open_streams", 1000, 5000, lambda n: {"s": n}),
        ("max_held_elements", 1000, 5000, lambda n: {"s": "x"}),
        ("max_state_bytes", 20_000_000, 1500, lambda n: {"s": "x", "pad": "." * 300_000}),
        pytest.param("max_open_streams", 250_000, 10**6, lambda n: {"s": n}, marks=pytest.mark.slow),
    ],
    ids=["streams", "elements", "bytes", "a million names"],
)
def test_a_limit_refuses_by_name_before_memory_runs_out(new_rig, limit, value, count, event):
    rig = new_rig(**{f"limits__{limit}": value})
    daemon = rig.start().active()
    cap_memory(daemon, 1000 if count == 10**6 else 350)  # less than the events of the third case weigh
    rig.send({"id": n, "w": 1, "a": n, "b": n} | event(n) for n in range(count))
    daemon.has_read(count).checkpointed()
    kept, refused = daemon.metric("kextd_events_total", outcome="kept"), daemon.metric("kextd_dead_letters_total")
    assert 0 < kept == count - refused < count
    assert f"limits.{limit} = {value:,}" in daemon.logged("event rejected")[0]["reason"]
    assert 1 <= daemon.metric("kextd_limit_usage_ratio", limit=limit) < 1.1


def test_a_backlog_of_peeks_does_not_multiply_a_stream_in_memory(new_rig):
    rig = new_rig(solver__mode="paper", limits__max_state_bytes=100_000_000)
    daemon = rig.start().active()
    cap_memory(daemon, 350)
    rivals = {"s": "x", "a": "a", "b": "b"}  # both are held, and the small one is chosen
    rig.send([rivals | {"id": "large", "w": 1, "pad": "." * 900_000}, rivals | {"id": "small", "w": 4}])
    rig.send([{"kextd": "peek", "stream": "x"}] * 900 + [{"kextd": "end", "stream": "x"}])
    assert [(s["final"], s["stats"]["held"]) for s in rig.solutions(901)] == [(False, 2)] * 900 + [(True, 2)]


def test_an_idle_stream_is_published_as_such(new_rig):
    rig = new_rig(limits__idle_timeout_seconds=1)
    rig.send(matching(10))
    rig.start()
    (solution,) = rig.solutions()
    assert (solution["trigger"], solution["final"], solution["stats"]["seen"]) == ("idle", True, 10)
    rig.mark()
    assert rig.solutions() == [solution]


def test_a_number_with_a_control_character_and_half_a_surrogate_stop_nothing(rig):
    odd = [b'{"id":1,"s":"x","w":"1\\u001f","a":1,"b":2}', b'{"id":2,"s":"x","w":1,"a":3,"b":4,"note":"\\ud83d"}']
    rig.send([*odd, *matching(3, first=5)])
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] >= 4
    assert [b"surrogate" in told["kextd.reason"] for _, told in rig.dead_letters()] == [True]
