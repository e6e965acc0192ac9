"""Keys and schemas are what users have stored, so they are pinned here."""

import json
import re
import uuid
from types import SimpleNamespace

import pytest

from stream_agg.errors import StreamAggError
from stream_agg.outputs.sinks.layouts import LAYOUTS
from stream_agg.outputs.sinks.table import Attempts, RegistryAwayError, Table
from stream_agg.settings import Sink, load_settings
from tests.services.rig import wait_for

JSON_KEY = (
    b'{"schema":{"type":"struct","name":"stream_agg.ScoreKey","optional":false,"fields":['
    b'{"field":"domain","type":"string","optional":false},'
    b'{"field":"forecaster","type":"string","optional":false}]},'
    b'"payload":{"domain":"d","forecaster":"ada"}}'
)


def score_table(format, **settings):
    sent, sink = [], Sink(f"rows-{uuid.uuid4().hex[:8]}", "scores", format)
    publisher = SimpleNamespace(send=lambda topic, key, value, **options: sent.append(key))
    return Table(sink, load_settings(settings, {}), publisher), sent


def prepare(table):
    """A registry that has just started may be too slow for the first request."""
    attempts = Attempts(RegistryAwayError)
    wait_for(lambda: attempts.succeeds(lambda: table.prepare() or True))


def test_a_json_key_keeps_its_bytes_and_other_keys_are_passed_over():
    table, sent = score_table("json")
    table.delete("d", "ada")
    assert sent == [JSON_KEY]
    assert table.key_of(JSON_KEY) == ["d", "ada"]
    for other in (b"", b"\xff", JSON_KEY[:-9], JSON_KEY.replace(b'"domain":"d",', b"")):
        assert table.key_of(other) is None


def test_the_key_of_a_history_ends_with_the_version(registry):
    sink = Sink(f"rows-{uuid.uuid4().hex[:8]}", format="avro", history=True)
    table = Table(sink, load_settings({"schema_registry_url": registry.url}, {}), None)
    prepare(table)
    assert table.key("d", "q", "main", 7)[5:] == b"\x02d\x02q\x08main\x0e"


def test_an_avro_key_keeps_its_bytes_and_other_keys_are_passed_over(registry):
    table, sent = score_table("avro", schema_registry_url=registry.url)
    prepare(table)
    table.delete("d", "ada")
    schema_id = registry.client.get_latest_version(f"{table.topic}-key").schema_id
    assert sent == [b"\0" + schema_id.to_bytes(4) + b"\x02d\x06ada"]
    assert table.key_of(sent[0]) == ["d", "ada"]
    for other in (b"", JSON_KEY, sent[0][:-1], sent[0][:5], sent[0][:-1] + b"\xff"):
        assert table.key_of(other) is None


def test_a_subject_that_another_schema_has_is_refused(registry):
    from confluent_kafka.schema_registry import Schema

    table, _ = score_table("avro", schema_registry_url=registry.url)
    theirs = {"type": "record", "name": "Order", "fields": [{"name": "id", "type": "long"}]}
    registry.client.register_schema(f"{table.topic}-value", Schema(json.dumps(theirs), "AVRO"))
    registry.client.set_compatibility(f"{table.topic}-value", "BACKWARD")
    with pytest.raises(
        StreamAggError, match=r"cannot register rows-.*-value: the sink needs a topic"
    ):
        prepare(table)


def test_a_column_that_is_added_must_be_optional():
    required = {
        events: " ".join(c.name for c in layout.columns[len(layout.key) :] if not c.is_optional)
        for events, layout in LAYOUTS.items()
    }
    assert required == {
        "consensus": "kind status time version method model_version forecasters",
        "history": "kind status time method model_version forecasters",
        "scores": "resolved time version excluded",
    }


@pytest.mark.parametrize(
    ("sinks", "words"),
    [
        ([{"topic": "a", "format": "avro"}], "the sink a needs the setting schema_registry_url"),
        ([{"topic": "a"}, {"topic": "a", "events": "scores"}], "a is given two roles"),
        ([{"topic": "stream-agg.forecasts"}], "two roles"),
        ([{"topic": "a"}, {"topic": "b", "events": "score"}], "events in [[sinks]] number 2"),
        ([{"topic": "a", "formats": "avro"}], "unknown field `formats`. A sink has"),
        ([{"topic": "a", "events": "scores", "history": True}], "scores, which keep no history"),
        ([{}], "missing required field `topic`"),
        ({"topic": "a"}, "[[sinks]]"),
    ],
)
def test_a_wrong_sink_is_named(sinks, words):
    with pytest.raises(StreamAggError, match=re.escape(words)):
        load_settings({"sinks": sinks}, {})
