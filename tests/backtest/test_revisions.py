import pytest

from tests.streams import forecast, resolution


def test_revising_is_judged_on_those_who_stayed(backtest):
    events = [
        forecast("a", 1, probability=0.2),
        forecast("a", 2, probability=0.1),
        forecast("a", 3, probability=0.8),
        forecast("b", 1, probability=0.8),
        forecast("b", 2, probability=0.7),
        forecast("gone", 1, probability=0),
        forecast("gone", 2, withdrawn=True),
        resolution(5, outcome=True),
        forecast("b", 6, probability=1),
        forecast("a", 1, "unrevised", probability=0.5),
        resolution(5, "unrevised", outcome=True),
    ]
    found = backtest(events, "mean").result.revisions
    assert (found.questions, found.revised, found.improved, found.worsened) == (1, 2, 1, 1)
    assert found.last_vs_first.value == pytest.approx(0.25**2 / 0.5**2)
