"""`kextd ledger` and `kextd why` on Apache Kafka, beside replicas and in their stead."""

import json
import signal
import time

import pytest

from tests.support.rig import kextd
from tests.support.waiting import until

SEATS = """
[problem]
id = "id"
withdraw_when = "cancel"
constraints = [{ name = "seats", type = "capacity", fields = ["seat"], limit = 1, lasts = "forever" }]
[window]
time = "at"
size = "1s"
grace = "0s"
idle = "1s"
"""
HALLS = [f"hall {n}" for n in range(8)]


def offer(id, seat, weight=1, hall="hall 0"):
    return {"id": id, "seat": seat, "weight": weight, "hall": hall, "at": time.time()}


def said(done):
    return " ".join((done.stdout + done.stderr).split())


def listed(rig, *args):
    lines = map(json.loads, rig.run("ledger", "list", "--json", *args).stdout.splitlines())
    return sorted((line["id"], line["state"]) for line in lines)


def decided(rig, count):
    until(lambda: len(rig.decisions()) >= count)
    return {decision["id"]: decision["decision"] for decision in rig.decisions()}


@pytest.mark.parametrize("has_marker_topic", [False, True])
def test_an_operator_sees_imports_and_releases_pins_beside_a_replica(new_rig, tmp_path, has_marker_topic):
    rig = new_rig(SEATS + 'wait = "10m"', partitions=2).with_decisions()
    if has_marker_topic:
        rig.settings["kafka__marker_topic"] = f"{rig.group}.markers"
    daemon = rig.start().active()
    file = tmp_path / "yesterday.csv"
    file.write_text("id,seat,weight,at\nold,2B,1,2026-01-01\nbad,,1,2026-01-01\n")
    assert "line 3" in said(rig.run("ledger", "import", file, ok=False))
    assert rig.ends(rig.input) == {0: 0, 1: 0}
    file.write_text("id,seat,weight,at\nold,2B,1,2026-01-01\n")
    for _ in range(2):
        assert said(rig.run("ledger", "import", file)).endswith(
            "Imported 1 pin(s) and 0 element(s) that may yet be chosen."
        )
    assert any(rig.ends(rig.input).values()) != has_marker_topic

    odd = "[red]a\x1b[2J"
    rig.send([offer(odd, "1A", 9), offer("b", "1A"), offer("c", "2B")])
    assert decided(rig, 1) == {odd: "chosen"}
    assert listed(rig) == [(odd, "pinned"), ("b", "waiting"), ("c", "waiting"), ("old", "pinned")]
    assert listed(rig, "--key", "2B") == [("c", "waiting"), ("old", "pinned")]
    assert listed(rig, "--id", "b") == [("b", "waiting")]
    assert not listed(rig, "--stream", "other")
    shown = said(rig.run("ledger", "list"))
    assert "[red]a" in shown
    assert "\x1b" not in shown
    assert "default seats 2B 1 1" in shown
    assert "b is waiting" in said(rig.run("why", "b"))
    assert "counts against seats (2B) until it is released" in said(rig.run("why", "old"))
    assert "is not pinned, does not wait" in said(rig.run("why", "nobody", ok=False))

    assert "no element with the id" in said(rig.run("ledger", "release", "nobody", ok=False))
    assert "Released 'old'" in said(rig.run("ledger", "release", "old"))
    assert decided(rig, 3) == {odd: "chosen", "old": "released", "c": "chosen"}
    assert "c was chosen, in the window that ended at" in said(rig.run("why", "c"))
    assert len(daemon.logged("restored")) == 1
    assert not rig.dead_letters()


def test_check_says_what_an_edit_will_do_and_refuses_as_the_daemon_does(new_rig):
    rig = new_rig(SEATS.replace("limit = 1", "limit = 2")).with_decisions()
    daemon = rig.start().active()
    rig.send([offer("a", "1A"), offer("b", "1A")])
    decided(rig, 2)
    rule = '{ name = "halls", type = "capacity", fields = ["hall"], limit = 5, lasts = "1h" }'
    rig.config.write_text(SEATS.replace('"forever" }', f'"forever" }}, {rule}'))
    told = said(rig.run("check"))
    assert "seats keeps its use: 2 pin(s)" in told
    assert "halls begins anew" in told
    assert "1 key(s) will be over their limits" in told

    rig.config.write_text(SEATS.replace('"seats"', '"rows"').replace('["seat"]', '["row"]').replace("forever", "1h"))
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.process.wait(60) == 0
    refusal = rig.start().refusal()
    assert "`kextd ledger forget --constraint seats`" in refusal
    assert refusal in said(rig.run("check", ok=False))
    assert "it has 'seats'" in said(rig.run("ledger", "forget", "--constraint", "sets", ok=False))
    rig.run("ledger", "forget", "--constraint", "seats")
    assert "What 2 pin(s) take up of seats is forgotten" in said(rig.run("check"))
    rig.start().active().checkpointed()
    assert not listed(rig)


def sell(rig, round, producer=None):
    """Offer one seat in each hall, under the hall's key."""
    for hall in HALLS:
        rig.send([offer(f"{round} {hall}", f"seat in {hall}", hall=hall)], -1, producer, key=hall)


@pytest.mark.parametrize("move", ["stream", "layout", "partitions", "java partitions", "cluster"])
def test_the_steps_of_a_move_sell_no_seat_twice(new_rig, tmp_path, move):
    is_keyed = "partitions" in move
    rig = new_rig(SEATS, partitions=2, kafka__layout="keyed" if is_keyed else "topic").with_decisions()
    producer = rig.new_producer(partitioner="murmur2") if "java" in move else None
    daemon = rig.start().active(2 if is_keyed else 1)
    sell(rig, "first", producer)
    assert set(decided(rig, 8).values()) == {"chosen"}
    if is_keyed:
        rig.grow(3)
        assert "kextd ledger export" in daemon.refusal()
    else:
        daemon.stop()
    rig.settings |= {
        "stream": {"problem__stream": "hall"},
        "layout": {"kafka__layout": "keyed", "problem__stream": "hall"},
    }.get(move, {})
    if move != "cluster":
        assert "kextd ledger export" in rig.start().refusal()
        assert "kextd ledger export" in said(rig.run("check", ok=False))

    (file := tmp_path / "ledger.jsonl").write_text(rig.run("ledger", "export").stdout)
    if move == "cluster":
        rig = new_rig(SEATS, partitions=3).with_decisions()
    else:
        rig.run("reset", "--start-over", "--from", "committed", "--yes")
    sell(rig, "second", rig.new_producer(partitioner="murmur2") if "java" in move else rig.new_producer())
    assert "Imported 8 pin(s)" in said(rig.run("ledger", "import", file))
    rig.start()
    found = decided(rig, 8 if move == "cluster" else 16)
    assert [found[f"second {hall}"] for hall in HALLS] == ["refused"] * 8
    assert not rig.dead_letters()


def test_a_long_import_shows_its_progress_and_survives_a_kill(new_rig, tmp_path):
    rig = new_rig(SEATS, limits__max_record_bytes=20_000)
    file = tmp_path / "sold.jsonl"
    file.write_text("\n".join(json.dumps(offer(n, n)) for n in range(10_000)))
    first, second = rig.start().active(), rig.start().ready()
    with first.frozen():
        assert "Importing: 50%" in rig.run("ledger", "import", file).stderr
        first.kill()
    second.until(lambda: second.metric("kextd_pinned_elements") == 10_000)


def test_solve_starts_from_pins(tmp_path):
    (tmp_path / "kextd.toml").write_text(SEATS)
    (tmp_path / "sold.csv").write_text("id;seat;weight;at\nold;1A;1,5;2026-01-01\n")
    (tmp_path / "new.csv").write_text("id,seat,weight,at,cancel\na,1A,9,2026-01-02,\nb,2B,1,2026-01-02,\n")
    done = kextd("solve", "new.csv", "--pinned", "sold.csv", "--json", cwd=tmp_path)
    assert [element["id"] for element in json.loads(done.stdout)["elements"]] == ["b"]
