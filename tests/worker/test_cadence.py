"""The pause between batches of input, on a made-up clock."""

import pytest

from stream_agg.worker.cadence import LONGEST_PAUSE, Cadence


def pause_after(cadence, rate, since):
    """The pause after three seconds of batches at so many records a second."""
    for step in range(1, 301):
        cadence.note_batch(rate // 100, now := since + step / 100)
    return cadence.pause(now, computing_seconds=0)


def test_the_pause_follows_the_rate_up_and_down():
    cadence = Cadence()
    assert pause_after(cadence, 100, since=0) == pytest.approx(LONGEST_PAUSE)
    assert pause_after(cadence, 2000, since=3) == pytest.approx(0.025)
    assert pause_after(cadence, 100, since=6) == pytest.approx(LONGEST_PAUSE)


def test_a_stream_that_starts_after_a_silence_soon_waits_less():
    cadence = Cadence()
    pause_after(cadence, 100, since=0)
    cadence.note_batch(20, now=60)
    assert cadence.pause(60, computing_seconds=0) == pytest.approx(LONGEST_PAUSE)
    for now in (60.05, 60.1, 60.15):
        cadence.note_batch(100, now)
    assert cadence.pause(now, computing_seconds=0) < 0.7 * LONGEST_PAUSE


def test_an_empty_batch_holds_nothing_up():
    cadence = Cadence()
    cadence.note_batch(0, now=5)
    assert cadence.pause(5, computing_seconds=9) == 0


@pytest.mark.parametrize(("computing", "gap"), [(0.02, 0.02), (9, LONGEST_PAUSE)])
def test_batches_are_as_far_apart_as_the_last_computing_took(computing, gap):
    cadence = Cadence()
    cadence.note_batch(100_000, now=5)
    assert cadence.pause(5.01, computing) == pytest.approx(gap - 0.01)
    assert cadence.pause(6, computing) == 0
