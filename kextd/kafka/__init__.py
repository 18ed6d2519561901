"""The only package that talks to Kafka: the loop, ownership, checkpoints, topics and the embedded broker."""
