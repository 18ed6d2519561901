"""The thin layer on confluent_kafka: clients, topics, bounded reads, and the embedded broker."""
