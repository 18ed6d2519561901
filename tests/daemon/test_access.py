"""TLS, SASL, OIDC, ACLs, missing topics and a port in use."""

import json
import socket
import subprocess
import time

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

from tests.support import identity
from tests.support.brokers import Cluster, free_port
from tests.support.instances import matching

pytestmark = pytest.mark.xdist_group("secured-broker")
PASSWORD = "correct-horse-battery"
OAUTH_PACKAGE = "org.apache.kafka.common.security.oauthbearer"


@pytest.fixture(scope="module")
def provider():
    with identity.identity_provider() as server:
        yield server


@pytest.fixture(scope="module")
def secured(tmp_path_factory, provider):
    """A node whose second listener wants SASL_SSL, with SCRAM or OIDC. The first is the tests' own, with all rights."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    key, certificate, both = folder / "key.pem", folder / "cert.pem", folder / "both.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=kafka -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())

    def secure(properties):
        oauth = "listener.name.sasl_ssl.oauthbearer"
        return {
            "listeners": f"{properties['listeners']},SASL_SSL://127.0.0.1:{port}",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": both,
            "sasl.enabled.mechanisms": "SCRAM-SHA-256,OAUTHBEARER",
            f"{oauth}.sasl.jaas.config": f"{OAUTH_PACKAGE}.OAuthBearerLoginModule required;",
            f"{oauth}.sasl.server.callback.handler.class": f"{OAUTH_PACKAGE}.OAuthBearerValidatorCallbackHandler",
            f"{oauth}.connections.max.reauth.ms": 60_000,  # so that a session ends with its token
            "sasl.oauthbearer.jwks.endpoint.url": provider.url,
            "sasl.oauthbearer.expected.audience": identity.AUDIENCE,
            "sasl.oauthbearer.expected.issuer": identity.ISSUER,
            "sasl.oauthbearer.clock.skew.seconds": 1,
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:{identity.CLIENT}",
        }

    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={provider.url}"
    with Cluster(tweak=secure, java_options=[allowed]) as cluster:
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


def allow(rig, *, without=None, on_input="READ WRITE", only=None):
    """The ACLs that docs/security.md lists."""
    rights = only or {
        (ResourceType.TOPIC, rig.input): on_input,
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


def test_with_a_marker_topic_read_is_all_that_the_input_has_to_allow(guarded):
    allow(guarded, on_input="READ")
    guarded.settings |= {"kafka__client__sasl_password": PASSWORD, "kafka__chosen_topic": f"{guarded.group}.chosen"}
    guarded.send(matching(20))
    assert "authorization failed" in guarded.run("end", "--stream", "x", ok=False).stderr
    guarded.settings["kafka__marker_topic"] = f"{guarded.group}.markers"
    guarded.start().ready()
    for command in "check", "peek --stream x", "end --stream x":
        guarded.run(*command.split())
    solution = json.loads(guarded.run("result", "--stream", "x", "--wait", 30, "--json").stdout)
    assert (solution["final"], solution["stats"]["seen"]) == (True, 20)
    assert len(guarded.read(f"{guarded.group}.chosen")) == solution["size"]
    assert guarded.ends(guarded.input) == {0: 20}


def test_the_ledger_commands_need_the_rights_that_are_listed(guarded, tmp_path):
    lasting = {"type": "count", "limit": 9, "lasts": "forever", "name": "all"}
    guarded.with_decisions().settings |= {"problem__constraints": json.dumps([lasting])}
    guarded.settings |= {"kafka__client__sasl_password": PASSWORD, "kafka__marker_topic": f"{guarded.group}.markers"}
    (file := tmp_path / "sold.csv").write_text("id,w,s\na,1,x\n")
    operator = {"kafka__bootstrap_servers": guarded.servers, "kafka__client__security_protocol": "PLAINTEXT"}
    guarded.run("ledger", "import", file, **operator)

    allow(
        guarded, only={(ResourceType.TOPIC, guarded.checkpoints): "READ", (ResourceType.GROUP, guarded.group): "READ"}
    )
    for command in "list", "export":
        assert '"a"' in guarded.run("ledger", command, *["--json"] * (command == "list")).stdout
    allow(guarded, only={(ResourceType.TOPIC, guarded.settings["kafka__decision_topic"]): "READ"})
    assert "is pinned" in guarded.run("why", "a").stdout
    to_forget = (ResourceType.TOPIC, guarded.checkpoints), (ResourceType.TRANSACTIONAL_ID, f"{guarded.group}-")
    allow(guarded, only=dict.fromkeys(to_forget, "WRITE"))
    guarded.run("ledger", "forget", "--constraint", "all")
    allow(guarded, on_input="READ")
    guarded.run("ledger", "release", "a")
    guarded.start().active()
    file.write_text("id,w,s\nb,1,x\n")
    guarded.run("ledger", "import", file)
    assert json.loads(guarded.run("ledger", "list", "--json").stdout)["id"] == "b"


@pytest.fixture
def with_oidc(guarded, provider):
    properties = {"method": "oidc", "token_endpoint_url": provider.url, "client_id": identity.CLIENT}
    guarded.settings |= {f"kafka__client__sasl_oauthbearer_{name}": value for name, value in properties.items()}
    guarded.settings |= {"kafka__client__sasl_mechanism": "OAUTHBEARER", "log__level": "debug"}
    return guarded


def test_oidc_tokens_are_renewed_mid_stream(with_oidc, provider):
    rig = with_oidc
    rig.settings["kafka__client__sasl_oauthbearer_client_secret"] = identity.SECRET
    rig.send(matching(20))
    daemon = rig.start().has_read(20)
    first = len(provider.issued)
    time.sleep(2 * identity.LIFETIME)
    assert len(provider.issued) >= first + 4  # one for each of its clients
    rig.send(matching(20, first=20))
    rig.run("end", "--stream", "x")
    assert rig.solutions()[0]["stats"]["seen"] == 40
    assert not any(secret in daemon.text() for secret in (identity.SECRET, *provider.issued))


def test_a_wrong_oidc_secret(with_oidc):
    with_oidc.settings["kafka__client__sasl_oauthbearer_client_secret"] = "wrong-secret"
    daemon, command = with_oidc.start(), with_oidc.run("check", ok=False)
    for message in daemon.refusal(), command.stderr:
        assert "authentication failed" in message
        assert "invalid_client" in message
    assert "wrong-secret" not in daemon.text() + command.stderr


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
