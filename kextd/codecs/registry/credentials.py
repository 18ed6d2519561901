"""Keeping the secrets of `[input.registry]` out of messages."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

from pydantic import SecretStr

from kextd.errors import KextdError, quote

_NEXT_URL = re.compile(r",(?=\s*https?://)")
_USER_INFO = re.compile(r"\s*(?:[a-z0-9]+://)?+([^/@]*:.*|[^/]*)@", re.IGNORECASE | re.DOTALL)
"""Up to the last @, since people do not escape the / or @ in a password."""
_SECRET = re.compile(r"info|secret|password|token$")


class Credentials:
    """The client's properties, with any password moved out of the URL, which gets logged."""

    def __init__(self, settings: Mapping[str, SecretStr]) -> None:
        # A secret that is read from a file often ends in a line break, which no HTTP header may hold.
        given = {name: value.get_secret_value().strip("\r\n") for name, value in settings.items()}
        urls = []
        for url in _NEXT_URL.split(given["url"]):
            if user := _USER_INFO.match(url):
                given.setdefault("basic.auth.user.info", unquote(user[1]))
                url = url[: user.start(1)] + url[user.end() :]
            urls.append(url)
        given["url"] = ",".join(urls)
        given.pop("basic.auth.credentials.source", None)  # Java's client needs it, and Confluent Cloud hands it out
        if token := given.get("bearer.auth.token"):
            given["bearer.auth.token"] = token.strip()
            if not (token.strip().isascii() and token.strip().isprintable()):
                raise KextdError("bad [input.registry]: bearer.auth.token holds a character that no token has")
        self.properties = given
        secrets = [value for name, value in given.items() if _SECRET.search(name)]
        if proxy_user := _USER_INFO.match(given.get("proxy", "")):
            secrets.append(proxy_user[1])
        passwords = [secret.partition(":")[2] for secret in secrets]
        self._secrets = secrets + passwords
        if proxy_user:  # a URL parser takes the password up to a /, ? or # for a port, and quotes it in its error
            self._secrets.append(re.split(r"[/?#]", passwords[-1])[0])

    def redacted(self, error: Exception) -> str:
        """An error's text, short and with no secret."""
        text = str(error)
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "***").replace(repr(secret)[1:-1], "***")
        return quote(text, 200)
