"""Amazon MSK's IAM tokens, signed with invented keys. No broker here can verify one, and none is asked to."""

import base64
import os
import sys
import time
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
