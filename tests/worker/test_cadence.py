"""The pause between batches of input, on a made-up clock."""

import pytest

from stream_agg.worker.cadence import LONGEST_PAUSE, Cadence


def pause_after(cadence, rate, since):
    """The pause after three seconds of batches at so many records a second."""
    for step in range(1, 301):
        cadence.note_batch(rate // 100, now := since + step / 100)
    return cadence.pause(now)


def test_the_pause_follows_the_rate_up_and_down():
    cadence = Cadence()
    assert pause_after(cadence, 100, since=0) == pytest.approx(LONGEST_PAUSE)
    assert pause_after(cadence, 2000, since=3) == pytest.approx(0.007)
    assert pause_after(cadence, 100, since=6) == pytest.approx(LONGEST_PAUSE)


def test_a_stream_that_starts_after_a_silence_soon_waits_less():
    cadence = Cadence()
    pause_after(cadence, 100, since=0)
    cadence.note_batch(5, now=60)
    assert cadence.pause(60) == pytest.approx(LONGEST_PAUSE)
    for now in (60.07, 60.14, 60.21):
        cadence.note_batch(100, now)
    assert cadence.pause(now) < 0.2 * LONGEST_PAUSE


def test_an_empty_batch_holds_nothing_up():
    cadence = Cadence()
    cadence.note_batch(0, now=5)
    assert cadence.pause(5) == 0


def test_the_time_that_a_batch_took_counts_towards_the_pause():
    cadence = Cadence()
    cadence.note_batch(1, now=5)
    assert cadence.pause(5.01) == pytest.approx(LONGEST_PAUSE - 0.01)
    assert cadence.pause(6) == 0
