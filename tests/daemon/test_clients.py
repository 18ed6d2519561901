"""How the Kafka client's properties are read, and how its errors are shown."""

import pytest
from confluent_kafka import KafkaError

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
