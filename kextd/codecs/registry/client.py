"""Confluent's registry client, with its failures sorted (wait, stop, or no such schema) and its secrets hidden."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import unquote
from uuid import UUID

from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.error import SchemaRegistryError
from pydantic import SecretStr

from kextd.codecs.base import Unavailable
from kextd.codecs.framing import ApicurioId, SchemaId
from kextd.codecs.registry.sources import (
    APICURIO_COMPATIBLE_API,
    APICURIO_OWN_API,
    NotFound,
    Source,
    apicurio_source,
    resolve,
)
from kextd.codecs.schemas import Schema
from kextd.errors import KextdError, quote

DEFAULTS = {"timeout": 5, "max.retries": 0}
"""The daemon does the retrying, and stays responsive meanwhile."""

_NOT_JSON = -1
"""The error code that Confluent's client gives an answer which it cannot parse."""
_NUMBERS = re.compile(r"timeout|max\.retries|retries\..*|cache\..*")
_CONTEXT = re.compile(r":\.[^:]*:")
"""How a subject's name starts if it is not in the default context."""

_NEXT_URL = re.compile(r",(?=\s*https?://)")
_USER_INFO = re.compile(r"\s*(?:[a-z0-9]+://)?+([^/@]*:.*|[^/]*)@", re.IGNORECASE | re.DOTALL)
"""Up to the last @, since people do not escape the / or @ in a password."""
_SECRET = re.compile(r"info|secret|password|token$")


class Forbidden(KextdError):
    """The credentials are good, but not for this request."""


class Client:
    """The registry, as one topic sees it."""

    def __init__(self, settings: Mapping[str, SecretStr], subject: str) -> None:
        """`subject` is the topic's. It selects the registry's context, since each context numbers its own ids."""
        self._credentials = Credentials(settings)
        given = self._credentials.properties
        self._subject = subject
        self.url = given["url"]
        self.is_apicurio = bool(APICURIO_COMPATIBLE_API.search(self.url))
        try:
            typed = {name: float(value) if _NUMBERS.fullmatch(name) else value for name, value in given.items()}
            self._client = confluent.SchemaRegistryClient(DEFAULTS | typed)
        except (ValueError, TypeError, OSError) as error:
            raise KextdError(f"bad [input.registry]: {self._credentials.redacted(error)}") from None
        self._rest = self._client._rest_client  # for requests that it has no method for, with the same credentials

    def check_credentials(self) -> None:
        """Make one request, so that a wrong password shows at the start, and not with the first record."""
        with suppress(Unavailable, NotFound, Forbidden), self._translating_errors():
            self._client.get_schema_types()

    def seems_empty(self) -> bool:
        """Whether it shows no subject. To a user with no ACL, Karapace answers as if it held nothing."""
        with suppress(NotFound, Forbidden), self._translating_errors():
            return not self._rest.get("subjects", {"limit": 1, "deleted": "true"})
        return False

    def schema(self, id: SchemaId) -> Schema:
        """Fetch a schema and all that it refers to. Raises ValueError for one that cannot be used."""
        if isinstance(id, ApicurioId):
            return resolve(apicurio_source(id, self._from_apicurio))
        if isinstance(id, UUID):
            with self._translating_errors(optional_endpoint=True):
                found = self._client.get_schema_by_guid(str(id))
            return resolve(self._source(found, ""))
        if self._subject:
            with suppress(NotFound, Forbidden):  # the schema may have a subject that is not the topic's
                return self._by_id(id, self._subject)
        return self._by_id(id, None)

    def _by_id(self, id: int, subject: str | None) -> Schema:
        with self._translating_errors():
            found = self._client.get_schema(id, subject)
        return resolve(self._source(found, self._context(id) if subject and found.references else ""))

    def _context(self, id: int) -> str:
        """The context in which the topic's subject has this id."""
        with suppress(NotFound, Forbidden), self._translating_errors(optional_endpoint=True):
            subjects = self._rest.get(f"schemas/ids/{id}/subjects", {"subject": self._subject})
            return _context_of(subjects[0]) if subjects else ""
        return ""

    def _source(self, schema: confluent.Schema, context: str) -> Source:
        """A reference that names no context is in its parent's."""
        references = {}
        for reference in schema.references or ():
            name = reference.name or ""
            subject = reference.subject or name
            qualified = subject if _context_of(subject) else context + subject
            references[name] = partial(self._version, qualified, reference.version or 1)
        return Source(schema.schema_type or "AVRO", schema.schema_str or "", references)

    def _version(self, subject: str, version: int) -> Source:
        with self._translating_errors():
            found = self._client.get_version(subject, version, True)
        return self._source(found.schema, _context_of(subject))

    def _from_apicurio(self, path: str) -> str:
        if not self.is_apicurio:
            raise KextdError("a record has Apicurio's headers, so input.registry.url must end in /apis/ccompat/v7")
        *spares, last = (APICURIO_COMPATIBLE_API.sub(APICURIO_OWN_API, url) for url in self._rest.base_urls)
        for url in spares:
            with suppress(Unavailable):
                return self._get_text(url, path)
        return self._get_text(last, path)

    def _get_text(self, url: str, path: str) -> str:
        with self._translating_errors():
            headers: dict[str, str] = {}
            if self._rest.bearer_auth_credentials_source:
                self._rest.handle_bearer_auth(headers)
            response = self._rest.send_http_request(url, path, "GET", headers)
            if response.status_code != 200:
                code = 40403 if "NotFoundException" in response.text and "error_code" in response.text else _NOT_JSON
                raise SchemaRegistryError(response.status_code, code, "")
            return str(response.text)

    def latest(self) -> tuple[int, Schema]:
        """The id and the schema of the latest version of the topic's subject."""
        with self._translating_errors():
            found = self._client.get_latest_version(self._subject)
        return found.schema_id or 0, resolve(self._source(found.schema, _context_of(found.subject or "")))

    def register(
        self, subject: str, kind: str, text: str, references: Sequence[tuple[str, int]] = ()
    ) -> tuple[int, int]:
        """Register a schema, and return its id and its version.

        A reference is an import's name, which is also its subject, and a version.
        """
        named = [confluent.SchemaReference(name, name, version) for name, version in references]
        schema = confluent.Schema(text, kind.upper(), named)
        with self._translating_errors():
            id = self._client.register_schema(subject, schema)
            return id, self._client.lookup_schema(subject, schema).version or 1

    @contextmanager
    def _translating_errors(self, optional_endpoint: bool = False) -> Iterator[None]:
        """Turn the client's errors into `Unavailable` (retry), `NotFound` or KextdError (stop).

        Only a registry's own answer is `NotFound`, since that can send a record to the dead-letter topic.
        Not every registry has an `optional_endpoint`, so there its plain "no such path" counts too.
        """
        registry = f"the schema registry at {self.url}"
        try:
            yield
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status == 401:
                raise KextdError(f"{registry} refuses the credentials (HTTP 401): check [input.registry]") from None
            if status == 403:
                raise Forbidden(f"{registry} denies access (HTTP 403): check [input.registry] and its ACLs") from None
            if status in (400, 404, 409, 422):
                if _is_a_registrys(error) or (optional_endpoint and self._lacks_endpoint(error)):
                    raise NotFound(self._credentials.redacted(error)) from None
                raise Unavailable(
                    f"{registry} answers HTTP {status} as no registry does: check input.registry.url"
                ) from None
            raise Unavailable(f"{registry} answers HTTP {status}") from None
        except Exception as error:  # noqa: BLE001 - of whichever HTTP and OAuth libraries this release of the client uses
            if re.search(r"invalid_client|unauthorized_client", str(error)):
                raise KextdError(
                    f"the token server refuses the credentials for {registry}: check [input.registry]"
                ) from None
            cause = f"{type(error).__name__}: {self._credentials.redacted(error)}"
            raise Unavailable(f"{registry} does not answer ({cause})") from None

    def _lacks_endpoint(self, error: SchemaRegistryError) -> bool:
        """Whether a 404 comes from a registry that lacks the endpoint, and not from a proxy or a wrong URL.

        Its answer is JSON, and the same URL serves an endpoint that every registry has.
        """
        if error.http_status_code != 404 or error.error_code == _NOT_JSON:
            return False
        with suppress(Forbidden), self._translating_errors():
            self._rest.get("subjects", {"limit": 1})
        return True


def _is_a_registrys(error: SchemaRegistryError) -> bool:
    """Whether the answer has a registry's error code. For 404 the code must say what is lacking, as 40403 does."""
    if error.http_status_code == 404:
        return error.error_code in range(40400, 40500)
    return isinstance(error.error_code, int) and error.error_code != _NOT_JSON


def _context_of(subject: str) -> str:
    found = _CONTEXT.match(subject)
    return found[0] if found else ""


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
