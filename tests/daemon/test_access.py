"""TLS, SASL, ACLs, missing topics and a port in use."""

import json
import socket
import subprocess

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.support.brokers import Cluster, free_port
from tests.support.instances import matching

pytestmark = pytest.mark.xdist_group("secured-broker")
PASSWORD = "correct-horse-battery"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A node whose second listener wants SASL_SSL and SCRAM. The first is the tests' own, with all rights."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    key, certificate, both = folder / "key.pem", folder / "cert.pem", folder / "both.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=kafka -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())

    def secure(properties):
        return {
            "listeners": f"{properties['listeners']},SASL_SSL://127.0.0.1:{port}",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": both,
            "sasl.enabled.mechanisms": "SCRAM-SHA-256",
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }

    with Cluster(tweak=secure) as cluster:
        yield cluster.servers, f"127.0.0.1:{port}", certificate


@pytest.fixture
def guarded(new_rig, secured):
    """A rig whose kextd logs in as a user of its own, who has no rights yet."""
    plain, tls, certificate = secured
    rig = new_rig(on=plain)
    credential = UserScramCredentialUpsertion(
        rig.group, ScramCredentialInfo(ScramMechanism.SCRAM_SHA_256, 4096), PASSWORD.encode()
    )
    rig.admin.alter_user_scram_credentials([credential])[rig.group].result(30)
    rig.config.write_text(
        rig.config.read_text()
        + f"""
        [kafka.client]
        "security.protocol" = "SASL_SSL"
        sasl.mechanism = "SCRAM-SHA-256"
        sasl.username = "{rig.group}"
        ssl.ca.location = "{certificate}"
        """
    )
    rig.settings["kafka__bootstrap_servers"] = tls
    return rig


def allow(rig, *, without=None):
    """The ACLs that docs/operations.md lists."""
    rights = {
        (ResourceType.TOPIC, rig.input): "READ WRITE",
        (ResourceType.TOPIC, rig.group): "READ WRITE CREATE DESCRIBE_CONFIGS",
        (ResourceType.GROUP, rig.group): "READ",
        (ResourceType.TRANSACTIONAL_ID, f"{rig.group}-"): "WRITE",
    }
    bindings = [
        AclBinding(
            kind,
            name,
            ResourcePatternType.PREFIXED,
            f"User:{rig.group}",
            "*",
            AclOperation[right],
            AclPermissionType.ALLOW,
        )
        for (kind, name), some in rights.items()
        for right in some.split()
        if without not in (kind.name, right, f"{kind.name} {right}")
    ]
    for future in rig.admin.create_acls(bindings).values():
        future.result(30)


def test_every_command_works_over_sasl_ssl_with_the_password_in_a_file(guarded, tmp_path):
    allow(guarded)
    (secret := tmp_path / "password").write_text(PASSWORD + "\n")
    guarded.settings |= {"kafka__client_files__sasl_password": secret, "log__level": "debug"}
    daemon = guarded.start().ready()
    guarded.run("send", "-", input="\n".join(map(json.dumps, matching(20))).encode())
    for command in "check", "inspect", "peek --stream x", "end --stream x":
        guarded.run(*command.split())
    assert "20 events seen" in guarded.run("result", "--stream", "x", "--wait", 30).stdout
    daemon.stop()
    guarded.run("reset", "--start-over", "--yes")
    assert PASSWORD not in daemon.text()


def test_a_wrong_password_or_an_unknown_certificate(guarded):
    guarded.settings |= {"kafka__client__sasl_password": "wrong-password", "log__level": "debug"}
    daemon, command = guarded.start(), guarded.run("end", "--stream", "x", ok=False)
    assert "authentication failed" in daemon.refusal()
    assert "authentication failed" in command.stderr
    assert "wrong-password" not in daemon.text() + command.stderr
    assert "TLS failed" in guarded.start(kafka__client__ssl_ca_location="probe").refusal()


@pytest.mark.parametrize(
    ("without", "cause"),
    [
        ("TOPIC", "Topic authorization failed"),
        ("TOPIC WRITE", "Topic authorization failed"),
        ("GROUP", "Group authorization failed"),
        ("TRANSACTIONAL_ID", "Transactional Id authorization failed"),
        ("CREATE", "kafka-topics.sh"),
    ],
)
def test_a_missing_acl(guarded, without, cause):
    allow(guarded, without=without)
    assert cause in guarded.start(kafka__client__sasl_password=PASSWORD).refusal()


def test_missing_topics_are_spelled_out(guarded):
    allow(guarded)
    message = guarded.start(kafka__client__sasl_password=PASSWORD, kafka__create_topics="false").refusal()
    assert f"--create --topic {guarded.checkpoints} --partitions 1 --config cleanup.policy=compact" in message
    assert guarded.output in message
    assert guarded.input not in message


def test_a_port_in_use(guarded):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        daemon = guarded.start(http__port=port, kafka__client__sasl_password=PASSWORD)
        assert f"cannot listen on 127.0.0.1:{port}" in daemon.refusal()
