"""`stream-agg export` writes a deployment's consensus as `replay` writes a file's."""

import gzip
import json
from pathlib import Path

import pyarrow.parquet
import pytest

from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings
from stream_agg.store.connection import connect
from stream_agg.store.copies.backup import restore
from stream_agg.store.roster import Roster
from tests import hubs
from tests.security.operating import run, says
from tests.services.released import COMMITS
from tests.services.rig import as_bytes, wait_for
from tests.store.test_questions import Owner
from tests.streams import at, forecast, profile, question, resolution

SETTINGS = """
[domains.few]
min_forecasters = 2
[views.people]
without_tags = ["bot"]
domains = ["default", "few"]
"""
EVENTS = [
    profile("bot", 0, tags=["bot"]),
    *(forecast("a", 1, f"q{n}", value=n) for n in range(300)),
    forecast("a", 1, "alone", domain="few", probability=0.5),
    forecast("a", 1, "=é", domain="other", probabilities={"x": 0.25, "y": 0.75}),
    forecast("a", 1, "blind", probability=0.2),
    question(1, "wide", thresholds=[2]),
    forecast("a", 2, "wide", quantiles={"0.1": 1, "0.9": 3}),
    question(3, "blind", reveals=at(10**9)),
]
LATER = [
    forecast("b", 10, "blind", probability=0.8),
    *(forecast("bot", 10, f"q{n}", value=2 * n + 2) for n in range(250, 350)),
    resolution(20, "=é", domain="other", outcome="y"),
]


def table(path):
    return pyarrow.parquet.read_table(path).drop_columns("version").to_pylist()


def test_the_files_are_those_of_replay_now_and_then_and_after_a_lost_redis(make_rig, desk):
    desk.write("s.toml", SETTINGS)
    rig = make_rig(config=desk.folder / "s.toml", method="mean", shards=3, partitions=1)
    assert "holds no state under the prefix" in says(rig, "export", "--csv=out.csv")
    worker = rig.start()
    for events in (EVENTS, LATER):
        rig.send(events)
        rig.drain()

    def assert_as_replayed(events, *flags, view=()):
        desk.write("events.jsonl", b"\n".join(map(as_bytes, events)))
        run(rig, "replay", "events.jsonl", "--csv=file.csv", "--parquet=file.parquet", *view)
        done = run(
            rig, "export", "--csv=out.csv", "--parquet=out.parquet", *flags, *view, config=""
        )
        assert Path("out.csv").read_bytes() == Path("file.csv").read_bytes()
        assert table("out.parquet") == table("file.parquet")
        return done.stderr

    told = assert_as_replayed([*EVENTS, *LATER])
    assert told.endswith("352 questions to out.csv and out.parquet; that of 2 more is withheld\n")
    rows = {row["question"]: (row["withheld"], row["probability"]) for row in table("out.parquet")}
    assert (rows["blind"], rows["alone"]) == (("hidden", 0.2), ("quorum", None))
    assert_as_replayed([*EVENTS, *LATER], view=["--view=people"])
    assert_as_replayed(EVENTS, f"--at={at(5)}")
    assert_as_replayed([x for x in EVENTS if x.get("domain") == "few"], "--domain=few")
    for flags, words in (
        (["--domain=flu"], "no domain 'flu'; among the domains are 'default', 'few'"),
        (["--view=bots"], "no view 'bots'; the settings have people"),
        (["--view=people", "--domain=other"], "'other' has no view 'people'"),
    ):
        assert words in says(rig, "export", "--csv=none.csv", *flags)

    rig.overview.client.flushall()
    wait_for(lambda: rig.overview.models.shard_count() and worker_is_known(rig), every=0.01)
    assert_as_replayed([*EVENTS, *LATER])
    worker.stop()
    rig.overview.client.delete(rig.overview.keys[1].states("default"))
    assert "lost the key" in (refusal := says(rig, "export", "--csv=none.csv"))
    assert "start a worker" in refusal
    assert not Path("none.csv").exists()


def worker_is_known(rig):
    return Roster(rig.overview.client, rig.settings).running()


@pytest.mark.parametrize("format", COMMITS)
def test_the_state_of_a_release_is_exported_with_no_worker(redis, desk, project, format):
    folder = project / f"tests/store/format-{format}"
    restore(connect(Settings(redis_url=redis.url)), "stream-agg", folder / "backup.jsonl.gz")
    recorded = json.loads(gzip.decompress((folder / "topics.json.gz").read_bytes()))
    published = [x for x in recorded["at_backup"]["consensus"] if x["kind"] == "binary"]
    for flags in ("", "--at 2100-01-01"):
        desk.run(f"export --redis-url {redis.url} --domain binary --parquet out.parquet {flags}")
        assert {x["question"]: (x["status"], x["probability"]) for x in table("out.parquet")} == {
            x["question"]: (x["status"], x["probability"]) for x in published
        }


def test_the_start_of_a_long_record_is_exported(redis, desk):
    owner = Owner(redis)
    owner.overview.models.check_layout(1)
    for second in range(200):
        quantiles = {str(level / 20): second**2 / 7 + level for level in range(1, 20)}
        owner.commit([forecast("a", second, quantiles=quantiles)])
    assert owner.client.exists(owner.claim.keys.earlier_forecasts("default"))
    desk.run(f"export --redis-url {redis.url} --parquet out.parquet --at {at(7.5)}")
    assert [row["value"] for row in table("out.parquet")] == pytest.approx(range(8, 27))


def test_a_hub_gets_the_files_of_replay_for_the_rounds_that_are_chosen(redis, desk):
    days = ("2024-05-04", "2024-05-11")
    hubs.configure(hubs.tasks_json(rounds=days))
    for day in days:
        hubs.submit(hubs.QUANTILES, day=day)
    owner = Owner(redis)
    owner.overview.models.check_layout(1)
    owner.commit(desk.run("convert hub --domain-name us"))
    desk.run("replay hub --method mean --hub-output replayed")

    def export(flags):
        desk.run(f"export --redis-url {redis.url} {flags}")

    def files(folder):
        return {x.name: x.read_bytes() for x in Path(folder).glob("model-output/StreamAgg*/*")}

    first, last = sorted(files("replayed").items())
    export("--hub hub --hub-output all --domain-name us")
    assert files("all") == dict([first, last])
    export(f"--hub hub --hub-output one --domain-name us --round {days[0]} --domain us-visits-h1")
    assert files("one")[first[0]].splitlines() == first[1].splitlines()[:2]
    assert "1 more of the hub's have none" in desk.notes
    export("--hub-output hub --domain-name us --round latest")
    assert files("hub") == dict([last])
    for flags, words in (
        ("--hub hub --hub-output out", "with the same --domain-name"),
        ("--hub-output hub --round 2024-05-18", "its last rounds are 2024-05-04, 2024-05-11"),
        ("--hub-output out", "name the hub that was sent with --hub"),
        ("--hub-output all", "with other models' submissions"),
    ):
        with pytest.raises(StreamAggError, match=words):
            export(flags)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "say where to write"),
        ("--csv a --at yesterday", "neither ISO 8601"),
        ("--csv a --round latest", "needs --hub-output"),
        ("--csv a --domain-name flu", "--domain-name is only for --hub-output"),
        ("--csv a --parquet ./a", "a file each"),
    ],
)
def test_flags_that_make_no_sense_are_refused_at_once(desk, flags, words):
    desk.run(f"export {flags}", code=2)
    assert words in desk.notes
