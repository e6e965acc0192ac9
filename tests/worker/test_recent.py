"""A history that came too fast to learn from is not held against the method."""

from tests.engine.test_recent import by_hand, recent_of, resolved, rounds, values_of
from tests.services.rig import wait_for
from tests.streams import Replayed


def test_after_a_full_topic_recent_tells_of_the_live_rounds(make_rig):
    rig = make_rig(shards=2)
    history, live = rounds(25), [rounds(1, start=at) for at in range(25, 28)]
    rig.send([history])  # One record, so that no refit can come in between.
    worker = rig.start()
    rig.settle()
    for events in live:
        rig.send(each for each in events if each["type"] != "resolution")
        rig.drain()
        rig.send(each for each in events if each["type"] == "resolution")
        rig.settle()

    later = [event for events in live for event in events]
    replayed = Replayed(history + later, method="auto")
    metrics = rig.events("metrics")[-1]["kinds"]["numeric"]
    recent, expected = metrics["recent"], by_hand(later, replayed.consensus, resolved(later), 0.03)
    assert (recent["questions"], recent["without_model"]) == (60, 440)
    assert values_of(recent) == expected
    assert metrics["methods"]["auto"]["loss_vs_median"] > 0.9 > values_of(recent)[1]
    assert recent_of(replayed)["without_model"] == 0
    labels = {"domain": "default", "kind": "numeric", "method": "auto", "pool": "median"}
    wait_for(
        lambda: (
            worker.metric("stream_agg_recent_loss_ratio", **labels, estimate="high")
            == recent["loss_vs_median"]["high"]
        )
    )
