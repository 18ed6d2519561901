"""On a real registry, with records that Confluent's serializers wrote."""

import json
import random
import sys
import uuid
from contextlib import suppress
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.message_factory import GetMessageClass

from kextd.client.writing import Writer
from kextd.client.writing.subjects import prefix
from kextd.codecs import detect, framing
from kextd.codecs.base import Unavailable
from kextd.codecs.options import InputOptions
from kextd.codecs.protobuf import descriptors
from kextd.codecs.registry import lookup
from kextd.errors import KextdError
from tests.support import serializers
from tests.support.records import Reading, Record
from tests.support.serializers import BY_TOPIC, KINDS, Serde
from tests.support.waiting import until

EVENT = {"id": 7, "who": "Zürich", "price": 0.1}
SHOWN = EVENT | {"price": Decimal("0.1")}
UNKNOWN_GUID = b"\1" + uuid.UUID(int=199_999).bytes + b"\2"


def reading(url, **more):
    return Reading(format="registry", registry={"url": url, **more})


def unique():
    return f"t{uuid.uuid4().hex[:12]}"


def patiently(read, values):
    """On a busy machine even a sound registry may put a batch off."""

    def attempt():
        with suppress(Unavailable):
            return read.decode(values, ["id"])

    return until(attempt)


def unknown(id):
    return b"\0" + id.to_bytes(4) + b"\2"


@pytest.mark.parametrize("kind", KINDS)
def test_the_id_may_be_in_the_prefix_or_a_header_and_may_be_a_guid(registry, front, kind):
    value = Serde(registry, kind, EVENT).write(EVENT)
    end = 6 if kind == "protobuf" else 5
    guid = b"\1" + bytes(12) + value[1:end]
    records = [Record(value), Record(guid + value[end:], [("trace", None)])]
    records += [Record(value[end:], [(framing.HEADER, frame)]) for frame in (value[:end], guid)]
    read = reading(front.url)
    assert read.decode(records, ["id", "price", "lacking"], kind=float)[:2] == (
        {"id": [7] * 4, "price": [0.1] * 4, "lacking": [None] * 4},
        {},
    )
    front.fault = "down"
    assert [read.rendered(record) for record in records] == [SHOWN] * 4
    assert {str(detect([record])) for record in records} == {'input.format = "registry"'}


def test_one_batch_holds_versions_kinds_markers_and_junk(registry):
    newer = {"extra": "x", "price": 2.5, "id": 8}
    values = [Serde(registry, kind, event).write(event) for kind in KINDS for event in (EVENT, newer)]
    bad_header = Record(values[0], [(framing.HEADER, b"7")])
    junk = [b"", b'{"id":1}', values[0][:-1], values[2][:5] + b"\2\x10", values[2][:5] + b"\1", bad_header]
    columns, failures, schemas = reading(registry).decode([*values, b' {"kextd":"end"}', *junk], ["id", "who", "kextd"])
    assert columns["id"] == [7, 8] * 3 + [None] * 7
    assert columns["who"][:6] == ["Zürich", None] * 3
    assert (columns["kextd"][6], schemas[6]) == ("end", b"")
    causes = ["not framed", 'set it to "json"', "too soon", "[8]", "no Protobuf message indexes", "is no schema id"]
    assert [cause in failures[n].reason for n, cause in enumerate(causes, 7)] == [True] * 6


def test_avro_references_in_a_diamond(registry):
    client, space = SchemaRegistryClient({"url": registry}), unique()

    def schema(name, uses, **fields):
        fields = [{"name": field, "type": kind} for field, kind in fields.items()]
        text = json.dumps({"type": "record", "name": name, "namespace": space, "fields": fields})
        made = Schema(text, "AVRO", [SchemaReference(f"{space}.{n}", f"{space}.{n}", 1) for n in uses])
        client.register_schema(f"{space}.{name}", made)
        return made

    schema("Place", [], lat="long")
    schema("Driver", ["Place"], at="Place")
    schema("Rider", ["Place"], at=f"{space}.Place")
    serialize = AvroSerializer(client, schema("Offer", ["Driver", "Rider"], d="Driver", r="Rider"), conf=BY_TOPIC)
    event = {"d": {"at": {"lat": 1}}, "r": {"at": {"lat": 2}}}
    value = serialize(event, SerializationContext(space, MessageField.VALUE))
    assert reading(registry).rendered(value) == event
    assert Writer(reading(registry).input, space)(json.dumps(event).encode()) == value


def test_protobuf_references_and_nested_messages_as_descriptors_and_as_text(registry, tmp_path):
    client, name = SchemaRegistryClient({"url": registry}), unique()
    place = 'syntax = "proto3"; package geo; message Place { int32 lat = 1; }'
    offer = f"""syntax = "proto3"; import "{name}.proto"; import "google/protobuf/timestamp.proto";
        message First {{}}
        message Outer {{ map<string, int32> m = 1;
            message Offer {{ geo.Place at = 1; google.protobuf.Timestamp t = 2; }} }}"""
    (tmp_path / f"{name}.proto").write_text(place)
    (tmp_path / "offer.proto").write_text(offer)
    kind = GetMessageClass(descriptors.descriptor(descriptors.from_file(tmp_path / "offer.proto"), "Outer.Offer"))
    context = SerializationContext(name, MessageField.VALUE)
    value = ProtobufSerializer(kind, client, conf=BY_TOPIC)(kind(at={"lat": 3}, t={"seconds": 1}), context)
    event = {"at": {"lat": 3}, "t": "1970-01-01T00:00:01Z"}
    assert reading(registry).rendered(value) == event
    input = InputOptions(
        format="registry", registry={"url": registry}, schema=tmp_path / "offer.proto", message="Offer"
    )
    assert Writer(input, name)(json.dumps(event).encode())[5:] == value[5:]

    client.register_schema(f"{name}-text", Schema(place, "PROTOBUF"))
    reference = SchemaReference(f"{name}.proto", f"{name}-text", 1)
    id = client.register_schema(unique(), Schema(offer, "PROTOBUF", [reference]))
    assert reading(registry).rendered(b"\0" + id.to_bytes(4) + value[5:]) == event


@pytest.mark.parametrize("fault", ["down", "slow", 404, 408, 429, 500, 503, 200])
def test_a_failing_registry_puts_the_batch_off(registry, front, fault):
    value = Serde(registry, "avro", EVENT).write(EVENT)
    front.fault = fault
    read = reading(front.url, timeout=0.3)
    with pytest.raises(Unavailable, match=f"schema registry at {front.url}"):
        read.decode([value])
    assert len(front.requests) == 2  # the check of the credentials, and one try
    front.fault = None
    assert patiently(read, [value]).columns == {"id": [7]}


@pytest.mark.parametrize("status", [400, 404, 409, 422])
@pytest.mark.parametrize("frame", [unknown(7), unknown(300_000), UNKNOWN_GUID], ids=["id", "far id", "guid"])
def test_a_proxys_page_condemns_no_record(front, clock, status, frame):
    front.fault = status
    read = reading(front.url)
    for _ in range(2):
        with pytest.raises(Unavailable, match=rf"HTTP {status} as no registry does: check input\.registry\.url"):
            read.decode([frame])
        clock.now += lookup.PATIENCE_SECONDS


def test_a_wrong_path_on_the_registry_condemns_no_guid(registry, clock):
    read = reading(f"{registry}/elsewhere")
    for _ in range(2):
        with pytest.raises(Unavailable, match="as no registry does"):
            read.decode([UNKNOWN_GUID])
        clock.now += lookup.PATIENCE_SECONDS


def test_a_registry_that_has_no_guids_condemns_a_record_that_names_one(registry, clock):
    read = reading(registry)
    with pytest.raises(Unavailable, match="may be behind"):
        read.decode([UNKNOWN_GUID])
    clock.now += lookup.PATIENCE_SECONDS
    assert "unknown schema id" in read.failure(UNKNOWN_GUID).reason


def test_credentials_stay_secret(registry, front):
    value, front.user_info = Serde(registry, "avro", EVENT).write(EVENT), b"ann:right/horse"
    assert reading(front.url, basic={"auth": {"user_info": "ann:right/horse"}}).rendered(value) == SHOWN
    read = reading(front.url.replace("//", "//ann:right%2Fhorse@"))
    front.user_info = b"ann:changed"
    for attempt in lambda: read.decode([value]), lambda: reading(front.url, basic_auth_user_info="ann:horse"):
        with pytest.raises(KextdError, match="refuses the credentials") as caught:
            attempt()
        assert "horse" not in str(caught.value)
    with pytest.raises(KextdError, match=r"bad \[input\.registry\].*pasword"):
        reading(front.url, pasword="horse")


@pytest.mark.parametrize(
    "settings",
    [
        {"url": "{}", "bearer_auth_token": "horse\n"},
        {"url": "{}", "bearer_auth_token": "hor\nhorse"},
        {"url": "http://ann:a/b@horse@{1}"},
        {"url": "http://ann:1/horse@{1},http://ann:horse,x@{1}"},
        {"url": "ann:horse@{1}"},
    ],
)
def test_no_secret_is_shown_however_it_is_spelled(front, settings):
    given = settings | {"url": settings["url"].format(front.url, front.url.removeprefix("http://"))}
    if "bearer_auth_token" in given:
        given |= {"bearer_auth_credentials_source": "STATIC_TOKEN", "bearer_auth_logical_cluster": "c"}
        given |= {"bearer_auth_identity_pool_id": "p"}
    front.fault = 503
    with pytest.raises((KextdError, Unavailable), match=r"HTTP 503|bad \[input") as caught:
        reading(**given).decode([unknown(1)])
    assert "horse" not in str(caught.value)


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(lookup, "time", Clock())
    return lookup.time


def test_a_registry_that_is_behind_costs_no_record(registry, front, clock):
    value, read = Serde(registry, "avro", EVENT).write(EVENT), reading(front.url)
    front.rewrite = lambda path: "/schemas/ids/199999"
    with pytest.raises(Unavailable, match="may be behind"):
        read.decode([value] * 100)
    front.rewrite = lambda path: path
    assert read.decode([value] * 100, ["id"])[:2] == ({"id": [7] * 100}, {})


def test_ids_are_waited_for_together_and_once_and_a_miss_is_remembered(registry, front, clock):
    def write():
        return Serde(registry, "avro", event := {unique(): 1}).write(event)

    id, read = int.from_bytes(write()[1:5]) + 1, reading(front.url)
    values = [unknown(id), unknown(id + 1000)] * 50
    with pytest.raises(Unavailable, match="may be behind"):
        read.decode(values)
    clock.now += lookup.PATIENCE_SECONDS
    assert f"unknown schema id {id}" in read.decode(values).failures[98].reason
    asked = len(front.requests)
    assert len(read.decode(values).failures) == 100
    assert len(front.requests) == asked
    assert write() == unknown(id)
    clock.now += lookup.MISS_SECONDS + 1
    assert list(read.decode(values[:2]).failures) == [1]


def test_a_registry_that_hides_all_is_not_believed(front, clock):
    front.rewrite = lambda path: b"[]" if path.startswith("/subjects") else path
    read = reading(front.url)
    for cause in "may be behind", "ACLs":
        with pytest.raises(Unavailable, match=cause):
            read.decode([unknown(199_999)])
        clock.now += lookup.PATIENCE_SECONDS


def test_a_schema_that_kextd_cannot_use_costs_no_record_but_one_of_no_events_does(registry, front):
    id = SchemaRegistryClient({"url": registry}).register_schema(unique(), Schema('"string"', "AVRO"))
    assert "must be an Avro record" in reading(front.url).failure(unknown(id)).reason
    front.rewrite = lambda path: b'{"schemaType": "THRIFT", "schema": "struct A {}"}'
    with pytest.raises(KextdError, match=r"cannot use.*THRIFT"):
        reading(front.url).decode([unknown(id)])


def test_ids_and_references_are_those_of_the_topics_context(registry, front):
    """Apicurio has no contexts, so the front answers as Confluent's registry does for a subject that is in one."""
    client, name = SchemaRegistryClient({"url": registry}), unique()

    def register(subject, schema, *references):
        return client.register_schema(subject, Schema(json.dumps(schema), "AVRO", list(references)))

    register(name, serializers.record(name, wrong="long"))
    register(f":.team:{name}", serializers.record(name, right="long"))
    ours = register(unique(), serializers.record(at=name), SchemaReference(name, name, 1))
    theirs = register(unique(), serializers.record(other="long"))
    answers = {
        f"/schemas/ids/{theirs}?subject=offers-value": f"/schemas/ids/{ours}",
        f"/schemas/ids/{theirs}/subjects?subject=offers-value": b'[":.team:offers-value"]',
    }
    front.rewrite = lambda path: answers.get(path, path)
    read = Reading("offers", format="registry", registry={"url": front.url})
    assert read.rendered(unknown(theirs)) == {"at": {"right": 1}}


def test_connects_decimals_under_a_json_schema_and_its_protobuf_options(registry):
    """As Confluent's converters write them. They are not on Maven Central."""
    client = SchemaRegistryClient({"url": registry})
    decimal = {"type": "number", "title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    schema = {"type": "object", "properties": {"price": {"oneOf": [{"type": "null"}, decimal]}}}
    id = client.register_schema(unique(), Schema(json.dumps(schema), "JSON"))
    assert reading(registry).rendered(prefix(id) + b'{"price":"BNI="}') == {"price": Decimal("12.34")}

    text = """syntax = "proto3"; message Value {
        int32 n = 1 [(confluent.field_meta) = { params: [ { value: "int16", key: "connect.type" } ] }]; }"""
    id = client.register_schema(unique(), Schema(text, "PROTOBUF"))
    assert reading(registry).rendered(prefix(id, [0]) + b"\x08\7") == {"n": 7}


def test_a_flood_of_ids_costs_few_look_ups_and_hides_no_schema(registry, front):
    flood = [unknown(id) for id in random.Random(0).sample(range(10**6, 2**32), 5000)]
    values, read = [*flood, Serde(registry, "avro", EVENT).write(EVENT)], reading(front.url)
    columns, failures, _ = patiently(read, values)
    assert (len(failures), columns["id"][-1]) == (5000, 7)
    assert len(front.requests) < 2 * lookup.FLOOD


def test_a_batch_that_is_put_off_keeps_its_progress(front, clock, monkeypatch):
    monkeypatch.setattr(lookup, "MISS_SECONDS", 0)
    clock.monotonic = lambda: 2 * len(front.requests)
    read, values = reading(front.url), [unknown(250_000 + n) for n in range(6)]
    for _ in range(2):
        with pytest.raises(Unavailable, match="still looking up"):
            read.decode(values)
    assert len(read.decode(values).failures) == 6


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "kextd.codecs.registry.client")
    monkeypatch.setitem(sys.modules, "confluent_kafka.schema_registry.error", None)
    with pytest.raises(KextdError, match=r"pip install 'kextd\[registry\]'"):
        reading("http://127.0.0.1:1")
