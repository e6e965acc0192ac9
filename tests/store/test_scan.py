"""Reading all questions while their shard's owner goes on."""

from collections import Counter

import pytest

from stream_agg.store import scan
from stream_agg.store.scan import NotWholeError, scan_states, whole_shards
from tests.store.test_questions import Owner
from tests.streams import forecast

NAMES = [f"q{number}" for number in range(600)]


@pytest.fixture
def owner(redis):
    owner = Owner(redis)
    owner.commit([forecast("a", at, name, value=1) for at, name in enumerate(NAMES)])
    return owner


def test_no_question_is_missed_while_all_change_and_more_come(owner, monkeypatch):
    monkeypatch.setattr(scan, "_PAGE_QUESTIONS", 50)
    seen = Counter()
    with whole_shards(owner.overview):
        for turn, states in enumerate(scan_states(owner.overview, "default"), 1):
            seen.update(state.question for state in states)
            if turn <= 6:  # The order in time is turned round, and Redis must grow its table.
                names = [*NAMES[:: (-1) ** turn], *(f"new{turn}-{n}" for n in range(100))]
                owner.commit(
                    [forecast("a", 1000 * turn + at, x, value=turn) for at, x in enumerate(names)]
                )
    assert turn > 6
    assert seen.keys() >= set(NAMES)


def test_a_page_ends_early_at_its_size(owner, monkeypatch):
    size = owner.client.hstrlen(owner.claim.keys.states("default"), NAMES[-1])
    monkeypatch.setattr(scan, "_PAGE_BYTES", 9.5 * size)
    pages = list(scan_states(owner.overview, "default"))
    assert max(map(len, pages)) == 10
    assert sorted(state.question for page in pages for state in page) == sorted(NAMES)


@pytest.mark.parametrize("fault", ["a flush", "a lost key", "a new owner", "a new server"])
def test_a_shard_that_was_disturbed_meanwhile_is_noticed(owner, redis, fault):
    def restart():
        owner.client.save()
        redis.stop()
        redis.start()

    faults = {"a flush": owner.client.flushall, "a new owner": owner.claim_again}
    faults["a lost key"] = lambda: owner.client.delete(owner.claim.keys.questions("default"))
    with pytest.raises(NotWholeError), whole_shards(owner.overview):
        (faults | {"a new server": restart})[fault]()


def test_a_shard_is_whole_only_once_its_owner_has_caught_up(owner):
    token, offset, _ = owner.store.take_over(0)
    owner.claim = owner.store.load(0, token, log_end=offset + 2)
    for second in (1, 2):
        with pytest.raises(NotWholeError, match=r"shard 0 .* not caught up"):
            whole_shards(owner.overview).__enter__()
        owner.commit([forecast("b", second, value=second)])
    with whole_shards(owner.overview):
        assert sum(map(len, scan_states(owner.overview, "default"))) == len(NAMES) + 1
