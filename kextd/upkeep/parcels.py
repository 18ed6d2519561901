"""Cutting what the ledgers are to get into parcels, each of which fits in a record."""

import hashlib
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from msgspec import Raw

from kextd.errors import KextdError
from kextd.ledger.amendment import Amendment, OfName
from kextd.problem.markers import Parcel
from kextd.solver import state
from kextd.upkeep.importing import ForName, Import

T = TypeVar("T")

MOST_BYTES = 500_000
"""Of a parcel before it is compressed."""
ENVELOPE_BYTES = 2000
"""What a record has beyond its parcel's data."""


def parcels(
    found: Import, shard_of: Mapping[str, int], shards: int, record_bytes: int, *, is_repeatable: bool = False
) -> list[list[Parcel]]:
    """For each shard that gets any, its parcels in order. Unless it `is_repeatable`, a second one does nothing."""
    most = min((record_bytes - ENVELOPE_BYTES) * 3 // 4, MOST_BYTES)  # JSON has bytes in base 64
    names: defaultdict[int, dict[str, ForName]] = defaultdict(dict)
    for name in sorted(found.names):
        names[shard_of[name]][name] = found.names[name]
    id = uuid.uuid4().hex
    result = []
    for shard in range(shards) if found.rows else sorted(names):
        data = [amendment.packed() for amendment in _amendments(found, names[shard], most)]
        if max(map(len, data)) * 4 // 3 + ENVELOPE_BYTES > record_bytes:
            raise KextdError(f"an event does not fit in a record of {record_bytes:,} bytes. Nothing was sent")
        digest = id if is_repeatable else hashlib.blake2b(b"".join(data), digest_size=16).hexdigest()
        result.append([Parcel(id, digest, found.plan.key, shard, n, len(data), one) for n, one in enumerate(data)])
    return result


def _amendments(found: Import, names: Mapping[str, ForName], most: int) -> Iterator[Amendment]:
    yield from (Amendment(schemas={hash: data}) for hash, data in found.schemas.items())
    yield from (Amendment(rows=rows) for rows, _ in _portions(found.rows, most))
    gathered: list[OfName] = []
    nbytes = 0
    for name, own in names.items():
        for one, size in _of_name(name, own, most):
            if gathered and nbytes + size > most:
                yield Amendment(gathered)
                gathered = []
                nbytes = 0
            gathered.append(one)
            nbytes += size + len(name.encode()) + 30
    yield Amendment(gathered)


def _of_name(name: str, own: ForName, most: int) -> Iterator[tuple[OfName, int]]:
    """Each with its size."""
    yield from ((OfName(name, pins=some), size) for some, size in _portions(own.pins, most))
    for some, size in _portions(own.elements, most):
        yield OfName(name, own.settled, elements=Raw(state.encode(some))), size
    yield from ((OfName(name, releases=some), size) for some, size in _portions(own.releases, most))


def _portions(items: Sequence[T], most: int) -> Iterator[tuple[list[T], int]]:
    portion: list[T] = []
    nbytes = 0
    for item in items:
        size = len(state.encode(item))
        if portion and nbytes + size > most:
            yield portion, nbytes
            portion = []
            nbytes = 0
        portion.append(item)
        nbytes += size
    if portion:
        yield portion, nbytes
