import asyncio

from stream_agg.worker.feed import Feed, Fetched


class Rebalancing:
    """aiokafka's consumer gives no records until it has its new assignment."""

    async def getmany(self, *partitions, **options):
        await asyncio.Future()

    def last_stable_offset(self, partition):
        return 0


def test_a_round_does_not_wait_for_the_rebalance_that_waits_for_it():
    feed, fetched = Feed(Rebalancing(), "shards", [("shards", 0)]), Fetched([0], shards={0: []})
    asyncio.run(asyncio.wait_for(feed.top_up(fetched), 10))
    assert fetched.shards == {0: []}
