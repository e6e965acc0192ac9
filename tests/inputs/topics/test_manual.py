"""The example of `docs/reference/sources.md` gives what the page shows."""

import json
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

from stream_agg.inputs.topics import avro
from stream_agg.settings import load_settings
from tests.inputs.topics.reading import Read
from tests.inputs.topics.schemas import logical, record, written
from tests.streams import Replayed

ROOT = Path(__file__).parents[3]
EXAMPLE, PAGE = (
    ROOT / "examples" / "sources.toml",
    (ROOT / "docs" / "reference" / "sources.md").read_text(),
)


def test_the_example():
    assert re.search(r"```toml\n(.*?)```", PAGE, re.S)[1] in EXAMPLE.read_text()
    assert load_settings({"config": str(EXAMPLE)}, {}).sources
    predictions, settled = tomllib.loads(EXAMPLE.read_text())["sources"]
    time = logical("long", "timestamp-micros")
    value = record("Value", market_id="int", user_id="string", placed_at=time, p="double")
    source = record("Source", ts_ms="long")
    schema = record(before=["null", value], after=["null", "Value"], source=source, op="string")
    placed = datetime(2025, 1, 1, 9, 30, tzinfo=UTC)
    row = {"market_id": 7, "user_id": "u17", "placed_at": placed, "p": 0.7}
    changes = [{"op": "c", "after": row}, {"op": "d", "before": row}]
    bodies = [written(schema, each | {"source": {"ts_ms": 1735810200000}}) for each in changes]
    decoder = avro.decoder(json.dumps(schema), {})
    events = Read(*bodies, decoder=decoder, source=predictions, format="json").events
    shown = re.findall(r'  accepted  (.*),"_row":', PAGE)
    assert events == [json.loads(text + "}") for text in shown]

    data = json.loads(re.search(r"data like (.*)\.", EXAMPLE.read_text())[1])
    resolution = Read({"specversion": "1.0", "data": data}, source=settled).event
    assert Replayed([events[0], resolution]).consensus["politics", "7"]["status"] == "resolved"
