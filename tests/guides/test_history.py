import json

from tests.guides.reader import Reader, steps
from tests.streams import Replayed, assert_same


def test_the_guide(make_rig, tmp_path):
    rig = make_rig(shards=2, partitions=1)
    *_, today = Reader(tmp_path, rig).follow(steps("docs/guides/history.md"))
    assert 100 < json.loads(f"{{{today}}}")["value"] < 120

    past = {key: each for key, each in rig.consensus().items() if key != ("bakery", "today")}
    history = (tmp_path / "history.jsonl").read_bytes().splitlines()
    assert_same(past, Replayed(history, method="auto").consensus)
