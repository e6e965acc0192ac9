"""A stand-in for the worker that computes and stores nothing: the floor under its latency.

Records take the worker's way through Kafka, from the input topics over the shard topic to the
consensus topic. It is started as a worker is, and answers on the port that its last argument names.
"""

import json
import sys
import threading
from collections import Counter

from confluent_kafka import Consumer, Producer, TopicPartition
from prometheus_client import start_http_server

from stream_agg.demo.services import HOST
from stream_agg.settings import load_settings


def forward(settings, sources, target, translate):
    """Pass each record on as soon as it comes, in a thread."""
    client = {"bootstrap.servers": settings.broker}
    consumer = Consumer(client | {"group.id": "relay", "enable.auto.commit": False})
    producer = Producer(client | {"enable.idempotence": True})
    producer.list_topics(target, timeout=60)
    for topic in sources:
        numbers = consumer.list_topics(topic, timeout=60).topics[topic].partitions
        consumer.incremental_assign([TopicPartition(topic, number, 0) for number in numbers])

    def run():
        while True:
            for record in (consumer.poll(), *consumer.consume(2000, 0)):
                producer.produce(target, translate(record.value()), record.key())
            producer.flush()

    threading.Thread(target=run).start()


def main():
    settings, forecasts = load_settings(), Counter()

    def as_consensus(value):
        event = json.loads(value)
        name, is_forecast = event["question"], event["type"] == "forecast"
        forecasts[name] += is_forecast
        status = "open" if is_forecast else "resolved"
        return json.dumps({"question": name, "status": status, "forecasters": forecasts[name]})

    forward(settings, settings.input_topics(), settings.topic("shards"), bytes)
    forward(settings, [settings.topic("shards")], settings.topic("consensus"), as_consensus)
    start_http_server(int(sys.argv[-1]), HOST)


if __name__ == "__main__":
    main()
