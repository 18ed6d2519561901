"""Layout `spread`: each partition has a shard, which sums up its *share* of a stream for the shard that merges it.

The daemon knows it only as a `Layout`, and the commands only by the names below.

layout         what a replica is given; `offsets` says where a shard reads on, and `transport` has the two topics
coordinator    one shard's reading, in step with the others
exchange       all that a shard decides, with no I/O:
  notes          the control messages by which shards tell each other where markers lie, and how far each has come
  aligner        finding markers ahead, and barrier alignment: which records a shard may take
  shares         the sink that turns closed streams into shares, and the parcels that carry them
  merger         collecting the shares of a stream; `combiner` makes one stream of them
"""

from kextd.config import Kafka
from kextd.daemon.layout import Layout
from kextd.spread.layout import SpreadLayout
from kextd.spread.merger import merger_of, stored_shares

__all__ = ["layout_of", "merger_of", "stored_shares"]


def layout_of(kafka: Kafka) -> Layout:
    """The layout that some settings name."""
    return SpreadLayout() if kafka.layout == "spread" else Layout()
