"""How the shards of one replica divide its buffers and its time."""

POLL_SECONDS = 0.02
"""How long a shard waits for records, if it has the replica to itself."""
TURNS = 400
"""How often in a second all shards together look for work, while they find some."""
RESTING_TURNS = 80
"""And while they find none."""
LONGEST_SECONDS = 0.5


class Crowd:
    """The shards that a replica runs. What each may use follows from how many there are."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        """The replica keeps it up to date."""

    def part_of(self, total: int, *, least: int) -> int:
        """One shard's part of a budget."""
        return max(total // self.size, least)

    def poll_seconds(self, *, is_resting: bool) -> float:
        return min(max(self.size / (RESTING_TURNS if is_resting else TURNS), POLL_SECONDS), LONGEST_SECONDS)
