"""Protobuf's defaults, common types, message indexes and limits."""

import pytest
from google.protobuf import timestamp_pb2, wrappers_pb2
from hypothesis import given
from hypothesis import strategies as st

from stream_agg.events.limits import MAX_NESTING
from stream_agg.inputs.topics import protobuf
from tests.inputs.topics.reading import Read
from tests.inputs.topics.schemas import File, message
from tests.streams import Replayed

WHO = {"type": "forecast", "question": "q", "forecaster": "f"}
ENTRY = message("QuantilesEntry", key="string", value="float") + " options {map_entry: true}"
FILE = File(
    "rows.proto",
    message(
        "Row",
        ENTRY,
        domain="string",
        type="optional .Type",
        time=".google.protobuf.Timestamp",
        probability="optional double",
        value=".google.protobuf.DoubleValue",
        quantiles="repeated .Row.QuantilesEntry",
        samples="repeated double",
        next=".Row",
    ),
    message("Outer", message("Other"), message("Plain", probability="double", time="int64")),
    message(
        "Wide",
        more="repeated .Wide",
        left=".Wide",
        right=".Wide",
        value="int32",
        **{f"f{at}": "int32" for at in range(1000)},
    ),
    message("Listed", message("Entry", key="float", value="int32"), cdf="repeated .Listed.Entry"),
    imports=[timestamp_pb2.DESCRIPTOR, wrappers_pb2.DESCRIPTOR],
    more='enum_type {name: "Type" value {name: "FORECAST" number: 0}}',
)
DECODER, Row = protobuf.decoder(FILE.text, {}), FILE["Row"]


def read(*bodies, decoder=DECODER, values=WHO, **options):
    return Read(*bodies, decoder=decoder, format="protobuf", values=values, **options)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"probability": 0, "type": "FORECAST"}, {"probability": 0}),
        ({"value": {}, "domain": "d"}, {"value": 0, "domain": "d"}),
        ({"quantiles": {"0.9": 0.7, "0.1": 0}}, {"quantiles": {"0.1": 0, "0.9": 0.7}}),
        (
            {"samples": [1, 2], "time": {"seconds": 1_700_000_000, "nanos": 5000}},
            {"samples": [1, 2], "time": "2023-11-14T22:13:20.000005Z"},
        ),
    ],
)
def test_what_is_not_set_is_absent(fields, expected):
    assert read(b"\0" + Row(**fields).SerializeToString()).event == WHO | expected


def test_indexes_choose_a_nested_type_whose_zero_is_a_probability_but_no_time():
    assert read(b"\4\2\2").event == WHO | {"probability": 0}


def test_an_unset_number_is_zero_only_where_the_event_needs_one():
    numbers = ("lower_bound", "upper_bound", "prior", "baseline", "crowd_probability")
    fields = dict.fromkeys((*numbers, "value", "outcome", "low", "high"), "double")
    file = File("flat.proto", message("Flat", **fields, void="bool", thresholds="repeated double"))
    decoder = protobuf.decoder(file.text, {})

    def event(kind, mapped=None, **given):
        body = b"\0" + file["Flat"](**given).SerializeToString()
        return read(body, decoder=decoder, values=WHO | {"type": kind}, fields=mapped or {}).event

    declared = event("question")
    assert declared.keys().isdisjoint(numbers)
    assert Replayed([declared, event("forecast", value=120)]).final["value"] == 120
    assert event("question", upper_bound=5).keys() & set(numbers) == {"upper_bound"}
    assert (event("forecast")["value"], event("resolution")["outcome"]) == (0, 0)
    assert "outcome" not in event("resolution", void=True)
    quantiles = {"quantiles": {"0.1": "low", "0.9": "high"}}
    assert event("forecast", quantiles, high=3)["quantiles"] == {"0.1": 0, "0.9": 3}
    assert "quantiles" not in event("forecast", quantiles, value=3)


@pytest.mark.parametrize("envelope", ["none", "debezium"])
@pytest.mark.parametrize("kind", ["double", "bool"])
def test_an_unset_outcome_does_not_resolve_an_open_market(envelope, kind):
    sources = [{"values": {"type": each, "question": "q"}} for each in ("question", "resolution")]

    def read_market(outcome_type, **given):
        marks = {"__op": "string", "__source_ts_ms": "int64", "__deleted": "bool"}
        file = File("m.proto", message("Market", closes="int64", outcome=outcome_type, **marks))
        row = file["Market"](closes=5, **{"__op": "c", "__source_ts_ms": 1}, **given)
        options = {"format": "protobuf", "envelope": envelope, "source": sources}
        found = Read(
            b"\0" + row.SerializeToString(), decoder=protobuf.decoder(file.text, {}), **options
        )
        assert found.events[0]["closes"] == 5
        return [each["outcome"] for each in found.events[1:]], [x.reason for x in found.rejections]

    assert read_market(kind) == ([], ["incomplete"])
    assert read_market(kind, outcome=1) == ([1], [])
    assert read_market(f"optional {kind}") == ([], [])
    assert read_market(f"optional {kind}", outcome=0) == ([0], [])


def chain(depth):
    row = inner = Row(probability=0.5)
    for _ in range(depth - 1):
        inner = inner.next
        inner.SetInParent()
    return b"\0" + row.SerializeToString()


def test_recursion_is_read_up_to_the_limit():
    assert read(chain(MAX_NESTING)).event
    assert "limit: the record is nested" in read(chain(MAX_NESTING + 1)).refusal
    assert "nested far too deeply" in read(chain(500)).refusal


def test_a_few_bytes_cannot_stand_for_many_values():
    def tree(levels):
        return {"left": tree(levels - 1), "right": tree(levels - 1)} if levels else {}

    small, large = (b"\2\4" + FILE["Wide"](**tree(n)).SerializeToString() for n in (2, 3))
    assert read(small).event == WHO | {"value": 0}
    assert "limit: the record holds too many values" in read(large).refusal


def test_a_wide_schema_lowers_the_limit_on_size():
    assert "limit: a record of a schema" in read(b"\2\4" + b"\n\0" * 400_000).refusal
    narrow = File("narrow.proto", message("Row", note="string", value="int32"))
    body = b"\0" + narrow["Row"](note="x" * 999_000).SerializeToString()
    assert read(body, decoder=protobuf.decoder(narrow.text, {})).event["value"] == 0


def test_in_a_list_only_entries_have_zeros():
    assert DECODER(b"\2\4" + b"\n\0" * 5000)["more"] == [{}] * 5000
    listed = FILE["Listed"](cdf=[{"key": 0, "value": 0}, {"key": 0.7, "value": 1}])
    assert read(b"\2\6" + listed.SerializeToString()).event["cdf"] == {"0.0": 0, "0.7": 1}


def test_a_key_that_is_not_utf_8_is_refused_in_proto2_too():
    row = message("Row", ENTRY, quantiles="repeated .Row.QuantilesEntry")
    decoder = protobuf.decoder(File("old.proto", row, syntax="proto2").text, {})
    body = b"\0" + b"\n\3\n\1\xff" + b"\n\3\n\1a"
    assert Read(body, decoder=decoder).refusal.startswith("malformed: ")


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"\1",
        b"\2\x7e",
        b"\xfe\xff\xff\xff\7",
        b"\0\x3a\xff\xff\xff\xff\7",
        b"\0" + b"{" * 9999,
    ],
    ids=["empty", "negative", "no such type", "many indexes", "huge array", "nested groups"],
)
def test_a_record_that_claims_too_much_is_refused(body):
    assert "malformed: not Protobuf" in read(body).refusal


@given(st.lists(st.binary(max_size=20), min_size=1))
def test_no_bytes_make_reading_fail(bodies):
    result = read(*bodies, *(b"\0" + body for body in bodies))
    assert len(result.events) + len(result.rejections) == 2 * len(bodies)


def test_a_schema_in_text_is_named_as_the_cause():
    with pytest.raises(ValueError, match="format=serialized"):
        protobuf.decoder('syntax = "proto3";', {})
