"""From an id to its schema, with as few requests to the registry as can be."""

import threading
import time
from decimal import Decimal
from typing import NamedTuple
from uuid import UUID

from kextd.codecs.base import WHOLE, NotOfEvents, Unavailable
from kextd.codecs.framing import ApicurioId, SchemaId
from kextd.codecs.json_schema import has_decimals
from kextd.codecs.registry.client import Client
from kextd.codecs.registry.sources import NotFound
from kextd.codecs.schemas import Schema
from kextd.errors import BadEvent, KextdError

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
        """Raises BadEvent if the id is the record's fault, and KextdError if the schema is beyond kextd."""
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
    """0 for a GUID, which has no order."""
    if isinstance(id, ApicurioId):
        return id.number
    return id if isinstance(id, int) else 0
