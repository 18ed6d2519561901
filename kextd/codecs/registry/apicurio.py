"""Apicurio's own API. Its serializers name schemas by ids that its Confluent-compatible API does not know."""

import json
import re
from collections.abc import Callable
from functools import partial
from urllib.parse import quote

from kextd.codecs.avro.types import without_comments
from kextd.codecs.framing import ApicurioId
from kextd.codecs.registry.sources import Source

COMPATIBLE_API = re.compile(r"/apis/ccompat/v\d+/?$")
OWN_API = "/apis/registry/v2"


def source(id: ApicurioId, get: Callable[[str], str]) -> Source:
    """`get` gives the body at a path below `OWN_API`."""
    return _at(f"ids/{id.kind}s/{id.number}", get)


def _at(path: str, get: Callable[[str], str]) -> Source:
    text = get(path)
    references = {}
    for reference in json.loads(get(f"{path}/references")):
        parts = reference.get("groupId") or "default", reference["artifactId"], reference.get("version") or "latest"
        place = "groups/{}/artifacts/{}/versions/{}".format(*(quote(part, safe="") for part in parts))
        references[reference["name"]] = partial(_at, place, get)
    return Source(_kind(text), text, references)


def _kind(text: str) -> str:
    """The schema's type, guessed from its text, since the API does not give it."""
    try:
        schema = json.loads(without_comments(text))
    except ValueError:
        return "PROTOBUF"
    is_avro = not isinstance(schema, dict) or ("name" in schema and "properties" not in schema)
    return "AVRO" if is_avro else "JSON"
