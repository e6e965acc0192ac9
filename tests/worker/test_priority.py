import threading
from types import SimpleNamespace

from stream_agg.worker import priority as module
from stream_agg.worker.priority import Priority


def test_the_time_of_the_last_computing_is_kept(monkeypatch):
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=iter([1, 5, 7, 9]).__next__))
    priority = Priority()
    for seconds in (4, 2):
        with priority.taken():
            pass
        assert priority.computing_seconds == seconds


def test_intake_gives_way_while_aggregate_computes():
    priority = Priority()
    intake = threading.Thread(target=priority.give_way)
    with priority.taken():
        intake.start()
        intake.join(0.05)
        assert intake.is_alive()
    intake.join(60)
    assert not intake.is_alive()
