"""The operators' procedures that span Redis, Kafka and the workers, each safe to run again."""
