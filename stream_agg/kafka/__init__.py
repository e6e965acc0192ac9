"""Kafka, through librdkafka: clients, topics, the consumer group, fetching and publishing."""
