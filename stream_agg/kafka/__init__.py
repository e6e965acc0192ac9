"""Kafka, through librdkafka: clients, topics, the consumer group, fetching and publishing.

Apart from those that look things up or serve the pacing topic, a worker has four consumers, so that
none waits for another:

- `group` stays in the consumer group. It fetches nothing and always polls, so an idle or blocked
  agent cannot get the worker evicted.
- `input_reader` reads the input. A consumer has one queue, in which shard records would wait behind
  a backlog of input.
- `shard_reader` reads the shards. It stops while Redis is away, and intake goes on.
- `watchers` asks for the end offsets, so the lag stays true while an agent is held up.
"""
