"""Packing events into runs and records changes nothing about what they do."""

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_agg.engine.applying import advance
from stream_agg.engine.log import Packet, clocks_of, shard_of
from stream_agg.engine.shard import Shard
from stream_agg.events.output import encode
from stream_agg.events.reader import Reader
from stream_agg.kafka import shard_log
from stream_agg.kafka.packing import Packer
from stream_agg.kafka.shard_writer import PACKET_BYTES
from stream_agg.settings import Settings
from tests.engine.test_order import histories
from tests.services.rig import as_bytes
from tests.streams import START, forecast

NOW = 2.0 * START


def read(events):
    reader = Reader("input", 0, NOW)
    for offset, event in enumerate(events):
        reader.read(as_bytes(event), b"key %d" % offset, offset, offset % 3)
    assert not reader.rejections
    return reader.events


def records(events, shards=1, limit=PACKET_BYTES):
    packer = Packer(Packet("input", "", 0, NOW, [], {}), shards)
    packer.add(events)
    return list(map(list, packer.records(limit)))


def packed(events):
    [[record]] = records(events)
    return shard_log.unpack(record, 0, 0)


def plain(events):
    return Packet("input", "", 0, NOW, events, clocks_of(events, NOW))


def effects(batches, packet_of, **options):
    shard, found = Shard(Settings(method="mean", **options)), []
    for version, batch in enumerate(batches, 1):
        advance({shard: [(version, packet_of(read(batch)))]})
        changes = shard.take_changes()
        consensus = sorted(map(encode, changes.consensus.values()))
        found.append((consensus, sorted(map(repr, changes.rejections)), changes.events))
    return (
        found,
        shard.summaries,
        {key: list(state.forecasts) for key, state in shard.states.items()},
    )


@settings(max_examples=300)
@given(st.lists(histories(ties=True), min_size=1, max_size=3), st.sampled_from([2, 100]))
def test_runs_do_what_their_events_would_do_singly(batches, limit):
    batches = [sorted(batch, key=lambda event: event["time"]) for batch in batches]
    assert effects(batches, packed, max_forecasters=limit) == effects(
        batches, plain, max_forecasters=limit
    )


def test_runs_from_several_partitions_interleave():
    stream = [forecast(f"f{at % 50}", at // 3, value=at) for at in range(2000)]
    batches = [stream[start::4] for start in range(4)]
    assert len(packed(read(batches[0])).events) < len(batches[0]) / 20
    assert effects(batches, packed) == effects(batches, plain)


@given(histories(ties=True))
def test_a_packet_gives_back_its_events(history):
    events = read(sorted(history, key=lambda event: event["time"]))
    packet = packed(events)
    assert packet.unfolded() == events
    assert packet.count() == len(events)
    assert packet.last_position() == events[-1].position
    assert packet.newest_stamp() == max(event.body.stamp for event in events)


def test_each_shard_gets_its_own_questions_and_all_clocks():
    events = read([forecast("a", at, f"q{at}", value=1, domain=f"d{at}") for at in range(3)])
    for shard, [record] in enumerate(records(events, shards=8)):
        packet = shard_log.unpack(record, shard, 0)
        assert packet.events == [e for e in events if shard_of(e.domain, e.question, 8) == shard]
        assert packet.clocks == {f"d{at}": START + at for at in range(3)}


def test_a_large_packet_is_cut_in_order_and_no_clock_runs_ahead():
    padding = "x" * 20_000
    events = read([forecast("a", at, f"q{at % 3}", value=1, note=padding) for at in range(150)])
    [parts] = records(events)
    packets = [shard_log.unpack(part, 0, 0) for part in parts]
    assert len(parts) == 4
    assert max(map(len, parts)) <= PACKET_BYTES
    assert [event for packet in packets for event in packet.unfolded()] == events
    for packet in packets:
        assert packet.clocks == {"default": packet.unfolded()[-1].body.time}
