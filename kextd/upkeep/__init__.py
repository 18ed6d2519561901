"""Working a ledger from outside the daemon: `kextd ledger` and `kextd why`.

stored     what the checkpoints hold of pinned, waiting and open elements
usage      how much of each key's limit the pins take
lines      those elements as JSON lines, which is the format of an export
importing  from an export, or a file of events, to what the ledgers are to get
placing    in layout keyed, the shard of each stream name
parcels    that, cut into records
delivery   how those reach the shards, beside running replicas or in their stead
"""
