"""Amazon MSK's IAM access control, whose OAUTHBEARER token is a request signed with AWS credentials."""

import os
import threading
import time
from collections.abc import Callable, Mapping

from kextd.errors import KextdError

SESSION_NAME = "kextd"
_NEEDED = {"security.protocol": "sasl_ssl", "sasl.mechanism": "OAUTHBEARER", "sasl.oauthbearer.method": "default"}


def login(region: str, properties: Mapping[str, str], on_failure: Callable[[str], None]) -> dict[str, object]:
    """What a client needs on top of the user's properties."""
    for name, value in properties.items():
        if (needed := _NEEDED.get(name.removesuffix("s"))) and value.lower() != needed.lower():
            raise KextdError(f"kafka.client: {name} is refused: kafka.msk_region needs it to be {needed}")
    return {"sasl.mechanisms": None, **_NEEDED, "oauth_cb": Tokens(region, on_failure)}


def _default_chain() -> object:
    """AWS's usual sources of credentials, but a role's session always has the same name, unless the user gave one.

    That name is part of the principal, and MSK refuses a connection's new token if its principal has changed.
    """
    from botocore.credentials import CredentialProvider
    from botocore.session import Session

    if "AWS_WEB_IDENTITY_TOKEN_FILE" in os.environ:
        os.environ.setdefault("AWS_ROLE_SESSION_NAME", SESSION_NAME)
    session = Session()
    for profile in session.full_config["profiles"].values():
        profile.setdefault("role_session_name", SESSION_NAME)
    provider = CredentialProvider(session)
    provider.load = session.get_credentials
    return provider


class Tokens:
    """An `oauth_cb`. Some releases of the client hide why a callback failed, so it also tells `on_failure`.

    Each token costs a request for credentials, so clients share one for the first tenth of its life.
    """

    def __init__(self, region: str, on_failure: Callable[[str], None]) -> None:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError as error:
            raise KextdError(f"kafka.msk_region needs the extra 'msk' ({error}): pip install 'kextd[msk]'") from None
        self._sign = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider
        self._region = region
        self._on_failure = on_failure
        self._lock = threading.Lock()
        self._latest = "", 0.0
        self._shared_until = 0.0

    def __call__(self, config: str | None) -> tuple[str, float]:
        """A token, and when it expires."""
        with self._lock:
            if (now := time.time()) >= self._shared_until:
                self._latest = self._new_token()
                self._shared_until = now + (self._latest[1] - now) / 10
            return self._latest

    def _new_token(self) -> tuple[str, float]:
        try:
            token, expiry_ms = self._sign(self._region, _default_chain())
        except Exception as error:  # noqa: BLE001 - each source of credentials has errors of its own
            # With no credentials, the signer trips on None.
            no_credentials = isinstance(error, AttributeError) and "access_key" in str(error)
            cause = "no AWS credentials were found" if no_credentials else f"{type(error).__name__}: {error}"
            self._on_failure(message := f"cannot sign a token for MSK IAM: {cause}")
            raise KextdError(message) from None
        return token, expiry_ms / 1000
