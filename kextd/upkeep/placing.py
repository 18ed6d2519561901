"""In layout keyed: the partition on which a stream name's next records will lie, and so the shard of its ledger.

Kafka does not say how producers place keys. It is told from where keys have lain, unless it is configured.
"""

import struct
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from kextd.client import preflight
from kextd.errors import KextdError, quote
from kextd.kafka.topics import Topics
from kextd.upkeep.delivery import KEY_PREFIX
from kextd.upkeep.lines import Header

SAMPLE = 1000
"""How many of the input's last records are looked at."""


def murmur2(key: bytes) -> int:
    """The hash of Kafka's Java producer, without its sign."""
    mask, factor = 0xFFFFFFFF, 0x5BD1E995
    whole = len(key) // 4 * 4
    state = 0x9747B28C ^ len(key)
    for (word,) in struct.iter_unpack("<I", key[:whole]):
        word = word * factor & mask
        state = (state * factor ^ (word ^ word >> 24) * factor) & mask
    if key[whole:]:
        state = (state ^ int.from_bytes(key[whole:], "little")) * factor & mask
    state = (state ^ state >> 13) * factor & mask
    return (state ^ state >> 15) & 0x7FFFFFFF


HASHES: dict[str, Callable[[bytes], int]] = {"consistent": zlib.crc32, "murmur2": murmur2}
"""By what librdkafka calls the partitioner. The first is its default, and the second is Java's."""


class Placement(NamedTuple):
    """The shard of each name."""

    shards: dict[str, int]
    assumed: str | None
    """The partitioner that was taken to be the producers', if any name had to be placed by one."""


def place(topics: Topics, names: Collection[str], in_use: Mapping[str, int], header: Header | None) -> Placement:
    """`in_use` has the shards that names have now, and `header` those that they had when they were exported."""
    count = topics.shards()
    known = {name: in_use[name] for name in names if name in in_use}
    if count == 1 or len(known) == len(names):
        return Placement(dict.fromkeys(names, 0) | known, None)
    records = preflight.last_records(topics, SAMPLE)
    seen = {
        key: record.partition() or 0 for record in records if (key := record.key()) and not key.startswith(KEY_PREFIX)
    }
    seen = {name.encode(): shard for name, shard in (header.shards if header else {}).items()} | seen
    seen |= {name.encode(): shard for name, shard in in_use.items()}
    counts = {count, header.keyed_over if header and header.keyed_over else count}
    configured = topics.clients.properties.get("partitioner", "").removesuffix("_random")
    fitting = [
        name for name, hash in HASHES.items() if all(p in {hash(key) % n for n in counts} for key, p in seen.items())
    ]
    if partitioner := configured if configured in HASHES else next(iter(fitting), None):
        return Placement({name: HASHES[partitioner](name.encode()) % count for name in names} | known, partitioner)
    if unseen := [name for name in names if seen.get(name.encode(), count) >= count]:
        raise KextdError(
            f"the producers place keys neither as librdkafka nor as Java does, and stream {quote(unseen[0])} has not "
            'been seen, so its partition is not known. Nothing was sent. Write {"kextd": "peek"} with its key first, '
            'or set "partitioner" in [kafka.client] to "consistent" or "murmur2"'
        )
    return Placement({name: seen[name.encode()] for name in names}, None)
