"""From a schema's text, and the texts that it refers to, to a `Schema` that needs nothing else."""

import json
import re
import subprocess
import urllib.parse
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from kextd.codecs.avro.types import without_comments
from kextd.codecs.base import Unavailable
from kextd.codecs.framing import ApicurioId
from kextd.codecs.protobuf.descriptors import from_registry
from kextd.codecs.schemas import Schema
from kextd.errors import quote

MAX_REFERENCES = 200

APICURIO_COMPATIBLE_API = re.compile(r"/apis/ccompat/v\d+/?$")
APICURIO_OWN_API = "/apis/registry/v2"


class NotFound(Exception):
    """The registry has answered, and has no such thing or will not take it."""


class Source(NamedTuple):
    """A schema as a registry holds it."""

    kind: str
    text: str
    references: Mapping[str, Callable[[], "Source"]]
    """How to fetch each, by the name under which it is imported."""


def resolve(source: Source) -> Schema:
    """Fetch the source's references, and combine them with it. Raises ValueError for a schema that cannot be used."""
    if source.kind == "JSON":
        return Schema("json", source.text.encode())
    texts: dict[str, str] = {}
    _gather(source, texts, set())
    texts["kextd-schema.proto"] = source.text
    if source.kind == "PROTOBUF":
        try:
            return Schema("protobuf", from_registry(texts))
        except (OSError, subprocess.TimeoutExpired) as error:
            raise Unavailable(f"cannot run the Protobuf compiler ({type(error).__name__})") from None
    if source.kind != "AVRO":
        raise ValueError(f"its type is {quote(source.kind)}")
    schemas = [json.loads(without_comments(text)) for text in dict.fromkeys(texts.values())]
    return Schema("avro", json.dumps(schemas).encode())


def _gather(source: Source, texts: dict[str, str], seen: set[str]) -> None:
    """Adds what `source` refers to, each after what it refers to itself."""
    for name, fetch in source.references.items():
        if name in seen:
            continue
        seen.add(name)
        if len(seen) > MAX_REFERENCES:
            raise ValueError(f"it has more than {MAX_REFERENCES} references")
        try:
            found = fetch()
        except NotFound:
            raise Unavailable(f"the schema registry lacks {quote(name)}, which a schema refers to") from None
        _gather(found, texts, seen)
        texts[name] = found.text


def apicurio_source(id: ApicurioId, get: Callable[[str], str]) -> Source:
    """A schema from Apicurio's own API, since its Confluent-compatible API does not know the ids of its serializers.

    `get` gives the body at a path below `APICURIO_OWN_API`.
    """
    return _apicurio_source_at(f"ids/{id.kind}s/{id.number}", get)


def _apicurio_source_at(path: str, get: Callable[[str], str]) -> Source:
    text = get(path)
    references = {}
    for reference in json.loads(get(f"{path}/references")):
        parts = reference.get("groupId") or "default", reference["artifactId"], reference.get("version") or "latest"
        place = "groups/{}/artifacts/{}/versions/{}".format(*(urllib.parse.quote(part, safe="") for part in parts))
        references[reference["name"]] = partial(_apicurio_source_at, place, get)
    return Source(_kind(text), text, references)


def _kind(text: str) -> str:
    """The schema's type, guessed from its text, since the API does not give it."""
    try:
        schema = json.loads(without_comments(text))
    except ValueError:
        return "PROTOBUF"
    is_avro = not isinstance(schema, dict) or ("name" in schema and "properties" not in schema)
    return "AVRO" if is_avro else "JSON"
