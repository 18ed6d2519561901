"""The long-running process: a replica, its shards, and what they publish."""
