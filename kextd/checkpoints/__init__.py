"""A shard's durable state: its records in Kafka, the transaction that writes them, and the checks on them."""
