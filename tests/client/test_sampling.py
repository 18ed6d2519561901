"""`kextd check --sample` on a live topic."""

import json

import pytest

from kextd.client.preflight import last_records
from kextd.config import Kafka
from kextd.kafka.topics import connected

PROBLEM = """
[problem]
where = "kind == 'offer'"
weight = "fare"
[[problem.constraints]]
type = "capacity"
fields = ["driver.id"]
limit = 1
"""
OFFER = {"kind": "offer", "fare": 5, "driver": {"id": "d1"}}


def test_a_sample_is_reported_and_leaves_no_trace(new_rig):
    rig = new_rig(PROBLEM, partitions=3)
    assert "no records" in rig.run("check", "--sample", "5").stdout
    rig.send([b"too old to be read"], timestamp=1000)
    rig.send([OFFER, OFFER, {"kind": "ping"}, OFFER | {"fare": "n/a"}], partition=lambda n: 1 + n % 2)
    ends = rig.ends(rig.input)
    done = rig.run("check", "--sample", "4", ok=False)
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert 'input.format = "json"' in done.stdout
    assert "driver.id text 3 'd1'" in lines
    assert "4 records: 2 elements, 0 ignored, 0 markers, 1 bad, 1 filtered." in lines
    assert "1:1 'ping'" in lines
    assert "record 2:1: fare: must be a finite number" in done.stderr
    assert rig.ends(rig.input) == ends
    assert not [name for name in rig.admin.list_topics(timeout=30).topics if name.startswith(rig.group)]
    assert rig.group not in [group.group_id for group in rig.admin.list_consumer_groups().result(30).valid]


@pytest.mark.parametrize(
    ("value", "right"),
    [
        (b"\x00\x00\x00\x00\x07\x0aoffer\x0a\x04d1", '"registry"'),
        (json.dumps({"schema": None, "payload": OFFER}).encode(), '"connect"'),
    ],
    ids=["framed", "wrapped"],
)
def test_the_right_format_is_named(new_rig, value, right):
    rig = new_rig(PROBLEM)
    rig.send([value] * 3)
    assert f"set input.format = {right}" in rig.run("check", "--sample", "10", ok=False).stderr.splitlines()[-1]


def test_a_sample_is_decoded_in_the_configured_format(new_rig, tmp_path):
    fields = [{"name": "kind", "type": "string"}, {"name": "fare", "type": "int"}]
    (schema := tmp_path / "offer.avsc").write_text(json.dumps({"type": "record", "name": "Offer", "fields": fields}))
    rig = new_rig(PROBLEM.replace("driver.id", "kind"), input__format="avro", input__schema=schema)
    rig.send([b"\x0aoffer\x0e", {"kextd": "end"}])
    lines = [" ".join(line.split()) for line in rig.run("check", "--sample", "9").stdout.splitlines()]
    assert lines[lines.index("field holds records such as") + 1 :][:3] == ["kind text 1 'offer'", "fare number 1 7", ""]
    assert "2 records: 1 elements, 0 ignored, 1 markers, 0 bad." in lines


def test_the_last_records_are_committed_ones_however_sparse(rig):
    producer = rig.new_producer(**{"transactional.id": rig.group})
    producer.init_transactions(30)
    for values, end in (
        ([b"0", b"1", b"2", b"3"], producer.commit_transaction),
        ([b"x"] * 30, producer.abort_transaction),
    ):
        producer.begin_transaction()
        rig.send(values, producer=producer)
        end(30)
    producer.begin_transaction()
    rig.send([b"open"], producer=producer)
    with connected(Kafka(bootstrap_servers=rig.servers, input_topic=rig.input)) as topics:
        assert [record.value() for record in last_records(topics, 3)] == [b"1", b"2", b"3"]
    producer.abort_transaction(30)
