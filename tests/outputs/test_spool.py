import pytest
from msgspec.structs import replace

from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent
from stream_agg.outputs.spool import spooling

ABOUT = {"kind": "binary", "status": "open", "time": "", "method": "mean", "model_version": 0}
EVENT = ConsensusEvent(domain="d", question="q", version=1, forecasters=1, outcome=True, **ABOUT)


def test_each_question_comes_once_in_the_order_of_replay():
    names = ["10", "9", "09", "Z", "a", "é", "\uffff", "😀"]
    events = [replace(EVENT, question=x, version=v) for v in (1, 2) for x in reversed(names)]
    with spooling() as spool:
        spool.add(events)
        assert list(spool.values()) == [
            replace(EVENT, question=x, version=2) for x in sorted(names)
        ]
        assert (len(spool), spool.get(("d", "other"))) == (len(names), None)


def test_a_full_disk_is_named():
    def overfill():
        with spooling() as spool:
            spool._database.execute("PRAGMA max_page_count = 4")
            spool.add(replace(EVENT, question=str(number)) for number in range(1000))

    with pytest.raises(StreamAggError, match="disk is full; set TMPDIR"):
        overfill()
