"""Tables on Apache Kafka, and through the commands."""

import json
import time
from random import Random

import pytest

from tests.support import table_model as model
from tests.support.rig import environment, kextd
from tests.support.table_model import Features, is_courier
from tests.support.waiting import until

DISPATCH = """
[tables]
couriers = { topic = "couriers", key = "courier" }
done = { where = "type == 'delivered'", key = "order" }
[problem]
where = "type == 'created'"
id = "order"
pair = "couriers"
weight = "worth"
fields.worth = "fee - abs(couriers.x - x)"
constraints = [{ type = "capacity", fields = ["courier"], limit = 1, lasts_while = "done == null" }]
[window]
time = "at"
size = "1s"
grace = "0s"
idle = "1s"
wait = "1m"
"""


def with_couriers(rig, partitions=2):
    topic = rig.settings["tables__couriers__topic"] = f"{rig.input}.couriers"
    rig.create(topic, partitions, {"cleanup.policy": "compact"})
    return topic


def created(order, x=0):
    return {"type": "created", "order": order, "at": time.time(), "fee": 9, "x": x}


@pytest.mark.parametrize("seed", [3, 5])
def test_a_backlog_on_two_topics_keeps_the_rules_through_kills_and_a_standby(new_rig, seed):
    draw = Random(seed)
    features = Features(pair=seed == 3, now=seed == 3, wait=50, streams=seed == 5, replaces=False)
    events = model.history(draw, features, count=600)
    settings = model.settings(features)
    rig = new_rig("", partitions=2).with_decisions()
    settings["tables"]["couriers"]["topic"] = topic = f"{rig.input}.couriers"
    rig.create(topic, 3)
    rig.settings |= {section: json.dumps(value) for section, value in settings.items()}
    last = {"type": "tick", "at": events[-1]["at"] + 1000}
    daemons = []
    for first in range(0, len(events), 200):
        part = events[first : first + 200]
        rig.send(filter(is_courier, part), lambda _: draw.randrange(3), topic=topic)
        rig.send([event for event in part if not is_courier(event)], lambda _: draw.randrange(2))
        daemons.append(rig.start())
        if first:
            daemons[-2].kill()
        count = len(rig.published()) if first else 0
        daemons[-1].active().until(lambda count=count: len(rig.published()) > count)
    rig.send([last, last], lambda n: n)
    orders = {event["order"] for event in events if event["type"] == "order"}
    daemons[-1].until(lambda: daemons[-1].metric("kextd_watermark_timestamp_seconds") >= last["at"])
    daemons[-1].until(lambda: {decision["id"] for decision in rig.decisions()} == orders)
    daemons[-1].checkpointed().checkpointed()
    assert model.audit(features, events, rig.published(), rig.decisions())["chosen"] > 20
    assert not rig.dead_letters()


@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_live_a_delivery_frees_its_courier_and_a_tombstone_removes_one(new_rig, layout):
    rig = new_rig(DISPATCH, partitions=2, kafka__layout=layout).with_decisions()
    chosen = rig.settings["kafka__chosen_topic"] = f"{rig.group}.chosen"
    topic = with_couriers(rig)
    rig.send([{"courier": "ann", "x": 1}], topic=topic, key="ann")
    rig.send([{"courier": "bob", "x": 0}, None], 1, topic=topic, key="bob")
    rig.send([{"courier": "ann", "x": "here"}], topic=topic, key="ann")
    daemon = rig.start().active(1 if layout == "topic" else 2)
    rig.send([created("a"), created("b", x=5)], key="city")
    until(rig.decisions)
    assert daemon.metric("kextd_table_rows", table="couriers") == daemon.metric("kextd_waiting_elements") == 1
    assert daemon.metric("kextd_table_lag") == 0
    rig.send([{"type": "delivered", "order": "a", "at": time.time()}], key="city")
    until(lambda: len(rig.decisions()) == 2)
    assert [(d["id"], d["decision"], d["row"]) for d in rig.decisions()] == [(id, "chosen", "ann") for id in "ab"]
    assert [dict(record.headers())["kextd.row"] for record in rig.read(chosen)] == [b"ann", b"ann"]
    assert [e["row"] for s in rig.published() for e in s["elements"]] == [{"courier": "ann", "x": 1}] * 2
    said = " ".join(rig.run("check", "--sample", "10", ok=False).stdout.split())
    assert "Table done: 1 of" in said
    ((_, headers),) = rig.dead_letters()
    assert (headers["kextd.topic"].decode(), headers["kextd.field"]) == (topic, b"x")


def test_send_fills_a_tables_topic_in_avro(new_rig, registry, tmp_path):
    rig = new_rig(DISPATCH).with_decisions()
    with_couriers(rig)
    rig.settings["tables__couriers__input"] = json.dumps({"format": "registry", "registry": {"url": registry}})
    (tmp_path / "couriers.csv").write_text("courier,x\nann,4\nbob,1\n,2\n")
    assert "line 4 is no row" in rig.run("send", tmp_path / "couriers.csv", "--table", "couriers", ok=False).stderr
    (tmp_path / "couriers.csv").write_text("courier,x\nann,4\nbob,1\n")
    assert "Sent 2 rows" in rig.run("send", tmp_path / "couriers.csv", "--table", "couriers").stdout
    rig.start().active().until(lambda: rig.daemons[0].metric("kextd_table_rows") == 2)
    rig.send([created("a")])
    assert until(rig.decisions)[0]["row"] == "bob"


def test_a_table_may_come_from_debezium_and_a_key_that_no_element_has_is_refused(new_rig):
    rig = new_rig(DISPATCH).with_decisions()
    topic = with_couriers(rig)
    rig.settings["tables__couriers__input"] = json.dumps({"envelope": "debezium"})
    for courier, x in ("ann", 4), ("bob", 0):
        rig.send(
            [{"op": "r", "after": {"courier": courier, "x": x}}], topic=topic, key=json.dumps({"courier": courier})
        )
    rig.send([{"op": "d", "before": {"courier": "bob"}}, None], topic=topic, key=json.dumps({"courier": "bob"}))
    rig.send([created(f"o{n}", x=n) for n in range(20)])
    assert "no element has ref" in rig.start(tables__done__on="ref", problem__eligible="done == null").refusal()
    assert not rig.published()
    rig.start()
    assert [(one["id"], one["row"]) for one in until(rig.decisions)] == [("o4", "ann")]


def test_a_missing_or_recreated_topic_is_refused_by_check_and_run(new_rig):
    rig = new_rig(DISPATCH)
    rig.settings["tables__couriers__topic"] = f"{rig.input}.couriers"
    assert "mend tables.couriers.topic" in rig.start().refusal()
    assert "mend tables.couriers.topic" in " ".join(rig.run("check", ok=False).stderr.split())
    topic = with_couriers(rig)
    daemon = rig.start().active().checkpointed()
    daemon.stop()
    rig.delete(topic)
    with_couriers(rig)
    assert "deleted and recreated" in rig.start().refusal()


def test_solve_and_check_take_a_tables_records_from_a_file(tmp_path):
    (tmp_path / "kextd.toml").write_text(DISPATCH)
    (tmp_path / "orders.csv").write_text("type,order,at,fee,x\ncreated,a,0,9,0\ncreated,b,0,9,5\ndelivered,a,3,,\n")
    (tmp_path / "couriers.csv").write_text("courier,x\nann,1\n")

    def run(*args, ok=True):
        done = kextd(*args, cwd=tmp_path, env=environment(), ok=ok)
        return " ".join((done.stdout + done.stderr).split())

    table = "--table", "couriers=couriers.csv"
    rows = kextd("solve", "orders.csv", *table, "--csv", cwd=tmp_path).stdout.splitlines()
    assert [row.split(",")[-2] for row in rows] == ['"row.courier"', '"ann"', '"ann"']
    assert "total weight 13" in run("solve", "orders.csv", *table, "--report", "report.html")
    assert "--table couriers=FILE" in run("solve", "orders.csv", ok=False)
    said = run("check", "orders.csv", *table)
    assert "Table couriers has the latest row of each courier in topic couriers." in said
    assert "A chosen event goes on counting while done == null" in said
    assert "Note:" not in said
    (tmp_path / "orders.jsonl").write_text('{"type": "created", "order": "a", "at": 0, "fee": 9, "x": 0}')
    (tmp_path / "other.toml").write_text(DISPATCH.replace('key = "order"', 'key = "order", on = "ref"'))
    assert "no element has ref" in run("check", "orders.jsonl", "-c", "other.toml", *table, ok=False)
    assert "no element has ref" in run("solve", "orders.jsonl", "-c", "other.toml", *table)
    (tmp_path / "couriers.csv").write_text("courier,x\nann,1\nbob,here\n")
    assert "couriers.csv, line 3" in run("solve", "orders.csv", *table, ok=False)
    assert "couriers.csv, line 3" in run("check", "orders.csv", *table, ok=False)


def test_rows_are_read_from_a_file_as_people_save_it(tmp_path):
    config = DISPATCH.replace("fee - abs", "fee + coalesce(done.tip, 0) - abs").replace('size = "1s"', 'size = "1m"')
    (tmp_path / "kextd.toml").write_text(config)
    orders = "Type;Order;At;Fee;X;Tip\ndelivered;a;25.03.2026 10:00;;;0,50\ncreated;a;25.03.2026 10:00;9,25;0;\n"
    (tmp_path / "orders.csv").write_text(orders)
    (tmp_path / "couriers.csv").write_text("Courier;X;At\nann;1,5;25.03.2026 09:00\nann;0;25.03.2026 11:00\n")
    done = kextd("solve", "orders.csv", "--table", "couriers=couriers.csv", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["weight"] == 9.25 + 0.5 - 1.5
