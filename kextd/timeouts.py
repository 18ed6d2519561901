"""How long the daemon bears with each kind of trouble, before it says so or gives up."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Timeouts:
    """All are in seconds. They are no settings: only tests pass in others."""

    # The Kafka client

    overdue_call: float = 15.0
    """A call that takes this long has ignored its own time-out, and its client is dropped."""
    transaction: int = 60
    """The default of `transaction.timeout.ms`."""
    delivery: float = 30.0
    """For so long, the broker may take none of a transaction's records, unless it is known to throttle."""
    slow_delivery: float = 3.0
    """After this long, kextd asks why a delivery is slow."""

    # The cluster and the group

    out_of_touch: float = 6.0
    """The broker counts as away when it has not answered a probe for this long."""
    forming_cluster: float = 15.0
    """A cluster with too few brokers for its coordinators is taken to be still starting for this long."""
    outside_group: float = 10.0
    """Outside the group for this long, a replica says so."""
    rejoin: float = 60.0
    """After this long, it tries with a new client."""

    # Threads

    stalled: float = 20.0
    """A thread that shows no sign of life for this long is logged, and makes the replica not ready."""
    stuck: float = 300.0
    """After this long, the process exits."""
    stuck_in_client: float = 30.0
    """Or after this long, if it is the Kafka client that holds the thread: no work of ours can explain that."""

    # Shards

    recovered: float = 25.0
    """A shard has got over its failures once it has worked this long, or has committed more of the input."""
    failing: float = 300.0
    """A shard may keep failing for this long while the broker answers."""
    starved: float = 10.0
    """A partition that has records, and gives none for this long, makes the replica not ready."""
    hopeless: float = 20.0
    """After this long, its shard starts again with new clients."""
    open_transaction: float = 15.0
    """A producer's transaction that holds up solutions for this long makes the replica not ready."""
    open_marker_transaction: float = 10.0
    """The same, on the marker topic."""
    held_back: float = 20.0
    """A partition that is held back for this long, beyond any `window.idle`, makes the replica not ready."""


DEFAULT = Timeouts()
