"""Which agent waits for which."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from stream_agg.worker import turns as module
from stream_agg.worker.turns import Turns


@pytest.fixture
def start():
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit


@pytest.fixture
def turns(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_LEAD", 60)
    return Turns()


def is_held(call):
    return not wait([call], 0.05).done


def write(turns, ends):
    turns.begin_writing()
    turns.end_writing(ends)


def test_intake_gives_way_while_aggregate_computes(turns, start):
    with turns.computing():
        intake = start(turns.give_way)
        assert is_held(intake)
    intake.result(30)


def test_intake_waits_until_every_held_shard_has_stored_its_last_batch(turns, start):
    turns.note_stored({0: 5, 1: 5})
    write(turns, {0: 7, 1: 6, 2: 9})
    intake = start(turns.await_stored)
    assert is_held(intake)
    turns.note_stored({0: 7, 1: 5})
    assert is_held(intake)
    turns.note_stored({0: 8, 1: 6})
    intake.result(30)


def test_intake_does_not_wait_for_a_shard_that_was_lost(turns, start):
    turns.note_stored({0: 5})
    write(turns, {0: 7})
    intake = start(turns.await_stored)
    assert is_held(intake)
    turns.note_stored({})
    intake.result(30)


def test_intake_goes_on_when_aggregate_is_stuck(start):
    turns = Turns()
    turns.note_stored({0: 5})
    write(turns, {0: 7})
    start(turns.await_stored).result(30)


def test_aggregate_waits_for_the_batch_that_intake_has_in_hand(turns, start):
    write(turns, {0: 1})
    turns.begin_writing()
    assert turns.await_written(0.01) == {0: 1}
    aggregate = start(turns.await_written, 60)
    assert is_held(aggregate)
    turns.end_writing({0: 2, 3: 1})
    assert aggregate.result(30) == {0: 2, 3: 1}
