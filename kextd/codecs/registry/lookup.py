"""From a record's frame to the hash of its schema, with as few requests to the registry as can be."""

import threading
import time
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple
from uuid import UUID

from msgspec.structs import replace

from kextd.codecs import framing
from kextd.codecs.base import WHOLE, Behind, NotOfEvents, Record, Unavailable, headers_of
from kextd.codecs.connect import has_decimals
from kextd.codecs.framing import ApicurioId, SchemaId
from kextd.codecs.registry.client import Client
from kextd.codecs.registry.sources import NotFound
from kextd.codecs.schemas import Schema, SchemaCatalog
from kextd.errors import BadEvent, KextdError, quote

BATCH_SECONDS = 3
"""After this long a batch starts no more look-ups, and is put off. What it has learned is kept."""
MAX_FRAMES = 10_000

FrameHeaders = tuple[tuple[str, bytes | None], ...]
"""The headers of a record that tell its schema."""

PATIENCE_SECONDS = 10
"""How long to wait for a plausible id. The node that answers may lag behind the one that issued it."""
GIVEN_UP_SECONDS = 600
"""For this long after its first miss, an id is not waited for a second time."""
MISS_SECONDS = 5
"""How long a miss is cached once the waiting is over."""
FLOOD = 50
"""With this many misses in memory, ids far above any that the registry has given are not looked up."""
LOW_IDS = 200_000
"""Registries count from 1, and Confluent Cloud from 100,001: an id below this is always looked up."""
NEAR_IDS = 100
"""In a flood, only ids that are at most this far above a known one are waited for."""


class Lookup:
    """Remembers the hash for each frame, so that most records cost one look in a dict. Shared by all shards."""

    def __init__(self, client: Client, catalog: SchemaCatalog, envelope: Literal["debezium"] | None) -> None:
        self._cache = SchemaCache(client)
        self._is_apicurio = client.is_apicurio
        self._catalog = catalog
        self._envelope = envelope
        self._put_off = False
        self._hashes: dict[Hashable, bytes] = {}
        """The hashes of schemas, by a value's prefix or by `FrameHeaders`."""
        self._usual_size = 5

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> list[bytes | BadEvent]:
        if not self._put_off:  # a batch that is tried again must not lose its progress
            self._cache.forget_misses()
        deadline = time.monotonic() + BATCH_SECONDS
        try:
            found = self._each(values, records, deadline)
        except Unavailable:
            self._put_off = time.monotonic() > deadline
            raise
        self._put_off = False
        if self._cache.lacks_any() and Awaited in map(type, found):
            raise Behind(next(str(failure) for failure in found if type(failure) is Awaited))
        return found

    def _each(self, values: list[bytes], records: Sequence[Record], deadline: float) -> list[bytes | BadEvent]:
        known = self._hashes.get
        size = self._usual_size
        all_headers = list(map(headers_of, records))
        if not any(all_headers):
            return [known(value[:size]) or self._identify(value, (), deadline) for value in values]
        wanted = framing.HEADERS
        frames = [tuple([header for header in headers if header[0] in wanted]) for headers in all_headers]
        return [
            known(frame or value[:size]) or self._identify(value, frame, deadline)
            for value, frame in zip(values, frames, strict=True)
        ]

    def _identify(self, value: bytes, headers: FrameHeaders, deadline: float) -> bytes | BadEvent:
        frame: Hashable
        try:
            if framing.ID_HEADERS.isdisjoint(dict(headers)):
                schema = self._by_prefix(value, deadline)
                frame = value[: schema.start]
                self._usual_size = schema.start
            else:
                schema = self._by_headers(dict(headers), deadline)
                frame = headers
            if not (schema_hash := self._hashes.get(frame)):
                schema_hash = self._catalog.enter(replace(schema, envelope=self._envelope))
                if len(self._hashes) < MAX_FRAMES:
                    self._hashes[frame] = schema_hash
        except BadEvent as failure:
            return failure.with_traceback(None)
        return schema_hash

    def _by_prefix(self, value: bytes, deadline: float) -> Schema:
        named = (self._is_apicurio and framing.apicurio_prefix(value)) or framing.schema_id(value)
        if not named:
            reason = 'is not framed for a schema registry, though input.format is "registry"'
            if other := framing.foreign(value):
                raise BadEvent(f"{reason}. It looks like {other[0]}")
            raise BadEvent(reason + ('. For JSON, set it to "json"' if value.startswith(b"{") else ""))
        return _with_message(self._cache.schema(named[0], deadline), value, named[1])

    def _by_headers(self, headers: dict[str, bytes | None], deadline: float) -> Schema:
        if framing.HEADER in headers:
            frame = headers[framing.HEADER] or b""
            if not (named := framing.schema_id(frame)):
                raise BadEvent(f"has a header {framing.HEADER} that is no schema id: {quote(frame)}")
            return replace(_with_message(self._cache.schema(named[0], deadline), frame, named[1]), start=0)
        id, name = framing.apicurio_headers(headers)
        schema = self._cache.schema(id, deadline)
        if schema.kind != "protobuf":
            return schema
        from kextd.codecs.protobuf.descriptors import message_at, outermost_message

        message = outermost_message(schema.definition, name) if name else message_at(schema.definition, (0,))
        if not message:
            raise BadEvent(f"names the Protobuf message {quote(name)}, which its schema lacks")
        return replace(schema, message=message)


def _with_message(schema: Schema, frame: bytes, start: int) -> Schema:
    """The schema, completed with where the frame ends and with the Protobuf message that it names at `start`."""
    if schema.kind != "protobuf":
        return replace(schema, start=start)
    from kextd.codecs.protobuf.descriptors import message_at, outermost_message

    named = framing.message_name(frame, start)
    if named and (message := outermost_message(schema.definition, named[0])):
        return replace(schema, message=message, start=named[1])
    indexes, end = framing.message_indexes(frame, start)
    return replace(schema, message=message_at(schema.definition, tuple(indexes)), start=end)


class Awaited(BadEvent):
    """The registry lacks the record's schema, but may only be behind."""


class _Miss(NamedTuple):
    expiry: float
    failure: type[BadEvent]
    reason: str


class SchemaCache:
    """The schemas that the registry has, and the ids that it lacks. One request is under way at a time."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._schemas: dict[SchemaId, Schema] = {}
        self._misses: dict[SchemaId, _Miss] = {}
        self._first_missed: dict[SchemaId, float] = {}
        self._highest = 0

    def lacks_any(self) -> bool:
        return bool(self._first_missed)

    def forget_misses(self) -> None:
        now = time.monotonic()
        for id, miss in self._misses.copy().items():
            if miss.expiry <= now:
                self._misses.pop(id, None)
        for id, since in self._first_missed.copy().items():
            if since + GIVEN_UP_SECONDS < now:
                self._first_missed.pop(id, None)

    def schema(self, id: SchemaId, deadline: float) -> Schema:
        """The schema with this id. Raises BadEvent if the record is at fault, and KextdError if kextd cannot use it."""
        if schema := self._schemas.get(id):
            return schema
        if miss := self._misses.get(id):
            raise miss.failure(miss.reason)
        if _number(id) >= 2**31 or (self._is_far(id) and len(self._misses) >= FLOOD):
            raise BadEvent(f"names the unknown schema id {id}, far above those that the registry gives")
        left = deadline - time.monotonic()
        if left <= 0 or not self._lock.acquire(timeout=left):
            raise Unavailable(f"still looking up schemas in the schema registry at {self._client.url}")
        try:
            return self._fetch(id)
        except NotFound:
            miss = self._lacking(id)
        except NotOfEvents as error:
            miss = _Miss(time.monotonic() + MISS_SECONDS, BadEvent, f"names schema id {id}, but {error}")
        except (ValueError, RecursionError) as error:
            raise KextdError(
                f"a record names schema id {id}, which kextd cannot use: {error}. The record may be sound, so it "
                "is not dead-lettered. Mend the schema, or move past the record with `kextd reset`"
            ) from None
        finally:
            self._lock.release()
        self._misses[id] = miss
        raise miss.failure(miss.reason)

    def _fetch(self, id: SchemaId) -> Schema:
        if id not in self._schemas:  # another shard may have fetched it
            schema = self._client.schema(id)
            if schema.kind == "avro":
                schema.reader({WHOLE: Decimal})
            if schema.kind == "json" and not has_decimals(schema.definition):
                schema = Schema("json")  # JSON can be read without its schema
            self._schemas[id] = schema
            self._highest = max(self._highest, _number(id))
            self._first_missed.pop(id, None)
        return self._schemas[id]

    def _is_far(self, id: SchemaId) -> bool:
        return _number(id) > max(LOW_IDS, 2 * self._highest)

    def _is_plausible(self, id: SchemaId) -> bool:
        if len(self._first_missed) >= FLOOD and id not in self._first_missed:
            return 0 < _number(id) <= self._highest + NEAR_IDS
        return isinstance(id, UUID) or (_number(id) > 0 and not self._is_far(id))

    def _lacking(self, id: SchemaId) -> _Miss:
        now = time.monotonic()
        if self._is_plausible(id):
            lacks = f"the schema registry at {self._client.url} lacks schema id {id}"
            if now < self._first_missed.setdefault(id, now) + PATIENCE_SECONDS:
                return _Miss(now, Awaited, f"{lacks}, and may be behind")
            if isinstance(id, int) and not self._schemas and self._client.seems_empty():
                return _Miss(now, Awaited, f"{lacks}, and shows no subject at all: check its URL and its ACLs")
        reason = f"names the unknown schema id {id}: the schema registry does not have it, or its ACLs hide it"
        if id == 0:
            reason += ". For Apicurio's ids of 8 bytes, input.registry.url must end in /apis/ccompat/v7"
        return _Miss(now + MISS_SECONDS, BadEvent, reason)


def _number(id: SchemaId) -> int:
    """The id as a number. It is 0 for a GUID, which has no order."""
    if isinstance(id, ApicurioId):
        return id.number
    return id if isinstance(id, int) else 0
