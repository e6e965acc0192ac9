"""A worker that holds one batch back from its agent until a rebalance has come and gone.

Run as: dawdling_worker.py TOPIC worker [FLAGS], where TOPIC ends the name of the batch's topic.
"""

import asyncio
import itertools
import sys

from stream_agg.cli.main import main
from stream_agg.worker.batching import BatchConsumer

HOLDING = "holding a batch back"


def program(topic):
    return [sys.executable, __file__, topic]


def _dawdle(topic):
    real_init, calls = BatchConsumer.__init__, itertools.count(1)

    def init(consumer, *arguments, **options):
        real_init(consumer, *arguments, **options)
        deliver = consumer.callback

        async def deliver_late(message):
            if message.topic.endswith(topic) and next(calls) == 10:
                print(HOLDING, flush=True)
                feed = consumer._thread.feed
                while consumer._thread.feed in (feed, None):
                    await asyncio.sleep(0.05)
            await deliver(message)

        consumer.callback = deliver_late

    BatchConsumer.__init__ = init


if __name__ == "__main__":
    _dawdle(sys.argv.pop(1))
    main()
