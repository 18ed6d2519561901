"""How the Kafka client's properties are read, and how its errors are shown."""

import pytest
from confluent_kafka import KafkaError, KafkaException

from kextd import KextdError
from kextd.config import Kafka
from kextd.kafka.clients import Clients
from tests.support.rig import kextd


def clients(properties):
    return Clients(Kafka(client=properties))


@pytest.mark.parametrize("protocol", ["CONSUMER", "Consumer", " consumer", "CLASSIC"])
def test_the_group_protocol_may_have_capitals(protocol):
    made = clients({"group.protocol": protocol})
    made.vet()
    assert made.kip_848 == (protocol != "CLASSIC")


@pytest.mark.parametrize(
    ("name", "same", "other"),
    [
        ("acks", "ALL", "1"),
        ("isolation.level", "READ_COMMITTED", "READ_UNCOMMITTED"),
        ("enable.idempotence", "T", "F"),
        ("enable.auto.commit", "0", "1"),
    ],
)
def test_a_fixed_property_may_be_repeated_in_any_spelling_of_the_clients(name, same, other):
    clients({name: same}).vet()
    with pytest.raises(KextdError, match="exactly-once needs"):
        clients({name: other})


@pytest.mark.parametrize("text", ["ConsumerGroupDescribe: ", " "])
def test_an_error_is_never_shown_without_a_cause(text):
    assert "Not coordinator" in clients({}).describe(KafkaError(KafkaError.NOT_COORDINATOR, text))


@pytest.mark.parametrize("command", [[], ["reset"]])
def test_help_shows_a_flag_with_no_value(command):
    shown = kextd(*command, "--help").stdout
    assert ("--yes" if command else "--version") in shown
    assert "bool" not in shown.lower()


def test_a_fenced_producer_fails_with_a_kafka_error_even_if_it_logs_meanwhile(new_rig):
    rig = new_rig(partitions=12)
    clients = Clients(Kafka(bootstrap_servers=rig.servers, input_topic=rig.input))

    def write(producer):
        for partition in range(12):
            producer.produce(rig.input, b"x", partition=partition)
        producer.flush(10)

    for _ in range(3):  # the order of the error and the lines varies
        fenced = clients.producer(rig.group)
        fenced.init_transactions(30)
        fenced.begin_transaction()
        write(fenced)
        clients.producer(rig.group).init_transactions(30)
        with pytest.raises(KafkaException) as raised:
            write(fenced)
        assert raised.value.args[0].fatal()
