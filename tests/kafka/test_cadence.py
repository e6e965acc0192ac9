"""The pause between batches of input, on a made-up clock."""

import pytest

from stream_agg.kafka.cadence import LONGEST_PAUSE, Cadence


def pause_after(cadence, rate, since):
    """The pause after three seconds of batches at so many records a second."""
    for step in range(1, 301):
        cadence.note_batch(rate // 100, now := since + step / 100)
    return cadence.next_batch_at - now


def test_the_pause_follows_the_rate_up_and_down():
    cadence = Cadence()
    assert pause_after(cadence, 100, since=0) == pytest.approx(LONGEST_PAUSE)
    assert pause_after(cadence, 2000, since=3) == pytest.approx(0.025, rel=0.05)
    assert pause_after(cadence, 100, since=6) == pytest.approx(LONGEST_PAUSE)


def test_an_empty_batch_holds_nothing_up():
    cadence = Cadence()
    cadence.note_batch(0, now=5)
    assert cadence.next_batch_at < 5
