"""Amazon MSK's IAM tokens, signed with invented keys. No broker here can verify one, and none is asked to."""

import base64
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import botocore.credentials
import pytest

from kextd import KextdError
from kextd.config import Kafka
from kextd.kafka import msk
from kextd.kafka.clients import Clients
from tests.support.brokers import free_port
from tests.support.waiting import until

KEY, SECRET = "AKIAINVENTEDFORTESTS", "an-invented-secret-key"
ROLE = "arn:aws:iam::000000000000:role/invented"
WHOLE_CHAIN = botocore.credentials.create_credential_resolver


@pytest.fixture(autouse=True)
def only_invented_keys(monkeypatch):
    """Of the default credential chain, only the environment is left."""
    for name in list(os.environ):
        if name.startswith("AWS_"):
            monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG":
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    environment = botocore.credentials.CredentialResolver([botocore.credentials.EnvProvider()])
    monkeypatch.setattr(botocore.credentials, "create_credential_resolver", lambda *_, **__: environment)


def clients(**properties):
    return Clients(Kafka(bootstrap_servers=f"127.0.0.1:{free_port()}", msk_region="eu-west-1", client=properties))


def test_a_token_is_a_signed_request_that_lasts_a_quarter_of_an_hour():
    token, expiry = msk.Tokens("eu-west-1", pytest.fail)(None)
    query = parse_qs(urlparse(url := base64.urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].split("/")[::2] == [KEY, "eu-west-1", "aws4_request"]
    assert SECRET not in url
    assert expiry == pytest.approx(time.time() + 900, abs=60)


def test_clients_share_a_token_until_a_tenth_of_its_life_has_passed(monkeypatch):
    tokens = msk.Tokens("eu-west-1", pytest.fail)
    first = tokens(None)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY[::-1])
    assert tokens(None) == first
    monkeypatch.setattr(time, "time", lambda: first[1] - 800)
    assert tokens(None)[0] != first[0]


class TokenService(BaseHTTPRequestHandler):
    """Stands in for STS, and notes the name of each session that is asked for."""

    def do_POST(self):
        asked = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.server.names += asked["RoleSessionName"]
        (action,) = asked["Action"]
        keys = f"<AccessKeyId>{KEY}</AccessKeyId><SecretAccessKey>{SECRET}</SecretAccessKey>"
        rest = "<SessionToken>invented</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration>"
        result = f"<{action}Result><Credentials>{keys}{rest}</Credentials></{action}Result>"
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"<{action}Response>{result}</{action}Response>".encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def session_names(monkeypatch):
    """Of the default credential chain, only roles are left, and they are assumed on loopback."""

    def only_roles(*args, **kwargs):
        roles = [one for one in WHOLE_CHAIN(*args, **kwargs).providers if one.METHOD.startswith("assume-role")]
        return botocore.credentials.CredentialResolver(roles)

    monkeypatch.setattr(botocore.credentials, "create_credential_resolver", only_roles)
    with HTTPServer(("127.0.0.1", 0), TokenService) as server:
        server.names = []
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server.names
        server.shutdown()


@pytest.mark.parametrize(
    ("role_of", "chosen"), [("pod", None), ("pod", "mine"), ("profile", None), ("profile", "mine")]
)
def test_every_token_of_a_role_has_the_same_session_name(session_names, monkeypatch, tmp_path, role_of, chosen):
    if role_of == "pod":
        (tmp_path / "token").write_text("an-invented-token")
        monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(tmp_path / "token"))
        monkeypatch.setenv("AWS_ROLE_ARN", ROLE)
        if chosen:
            monkeypatch.setenv("AWS_ROLE_SESSION_NAME", chosen)
    else:
        keys = f"[profile keys]\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
        role = f"[profile role]\nrole_arn = {ROLE}\nsource_profile = keys\n"
        (tmp_path / "config").write_text(keys + role + (f"role_session_name = {chosen}\n" if chosen else ""))
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_PROFILE", "role")
    for _ in range(2):
        msk.Tokens("eu-west-1", pytest.fail)(None)
    assert session_names == [chosen or "kextd"] * 2


@pytest.mark.parametrize("kind", ["admin", "reader", "member", "producer"])
def test_every_client_renews_its_token_without_being_polled(monkeypatch, kind):
    signed, sign = [], msk.Tokens.__call__

    def short_lived(self, config):
        signed.append(sign(self, config)[0])
        return signed[-1], time.time() + 1

    monkeypatch.setattr(msk.Tokens, "__call__", short_lived)
    client = getattr(clients(), kind)()
    until(lambda: len(signed) >= 2, 10)
    if kind in ("reader", "member"):
        client.close()


@pytest.mark.parametrize(
    ("unset", "cause"),
    [("AWS_ACCESS_KEY_ID", "no AWS credentials were found"), ("AWS_SECRET_ACCESS_KEY", "PartialCredentialsError")],
)
def test_a_failure_to_sign_names_its_cause(monkeypatch, unset, cause):
    monkeypatch.delenv(unset)
    with pytest.raises(KextdError, match=f"MSK IAM: {cause}") as raised:
        clients().admin()
    assert SECRET not in str(raised.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(KextdError, match=r"kextd\[msk\]"):
        clients()


def test_another_way_to_log_in_is_refused():
    with pytest.raises(KextdError, match=r"kafka\.msk_region needs"):
        clients(**{"sasl.mechanisms": "PLAIN"})
