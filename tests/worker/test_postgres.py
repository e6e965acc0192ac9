"""From tables in PostgreSQL, through Kafka Connect and Debezium, to the consensus and back."""

import json
import random
import re
import tomllib
import uuid
from collections import defaultdict
from datetime import UTC, datetime

import pytest
import tomli_w

from stream_agg.demo.services import HOST
from stream_agg.kafka.partitions import committed_offset, ends_of
from stream_agg.kafka.topics import find_topic
from tests.outputs.sinks.tables import assert_has_the_consensus, table
from tests.security.operating import run
from tests.services.connect import EXAMPLE, Connect, example
from tests.services.rig import wait_for
from tests.streams import forecast

pytestmark = [pytest.mark.usefixtures("apache_kafka"), pytest.mark.timeout(600)]

GUIDE = (EXAMPLE.parents[1] / "docs" / "guides" / "postgres.md").read_text()
_NO_SCHEMAS = {
    "value.converter": "org.apache.kafka.connect.json.JsonConverter",
    "value.converter.schemas.enable": "false",
    "value.converter.replace.null.with.default": "false",
    "decimal.handling.mode": "string",
    "time.precision.mode": "isostring",
}
_FLATTEN = {"transforms": "f", "transforms.f.type": "io.debezium.transforms.ExtractNewRecordState"}
_MARKS = {
    "transforms.f.add.fields": "op,source.ts_ms",
    "transforms.f.delete.tombstone.handling.mode": "rewrite",
}
SHAPES = {"wrapped": {}, "bare": _NO_SCHEMAS, "flat": _FLATTEN | _MARKS, "unmarked": _FLATTEN}
KEYS = {"whole": ("id",), "partial": ("id",), "paired": ("market", "who")}
"""The tables' primary keys. Only the first has REPLICA IDENTITY FULL."""
EXACT = {"wrapped.whole", "bare.whole", "wrapped.paired", "bare.paired", "flat.paired"}
"""These show every change, so they must give no dead letter."""


class Database:
    """One of the test's own, whose name also starts the names of its topics."""

    def __init__(self, postgres):
        self._server, self.name = postgres, f"db{uuid.uuid4().hex[:8]}"
        postgres.run(f"CREATE DATABASE {self.name}")

    def run(self, sql):
        return self._server.run(sql, self.name)

    def rows(self, query):
        return self._server.rows(query, self.name)

    def source(self, name="pg", **options):
        place = {"hostname": HOST, "port": self._server.port, "dbname": self.name}
        own = {"slot.name": f"{self.name}_{name}", "publication.name": name}
        own["topic.prefix"] = f"{self.name}.{name}"
        return example("source") | {f"database.{k}": v for k, v in place.items()} | own | options

    def sink(self, topic, name="consensus"):
        url = f"jdbc:postgresql://{HOST}:{self._server.port}/{self.name}"
        own = {"connection.url": url, "topics": topic, "collection.name.format": name, "name": name}
        return example("sink") | own

    def await_streaming(self, connect, count):
        query = f"SELECT 1 FROM pg_replication_slots WHERE active AND database = '{self.name}'"
        wait_for(lambda: connect.assert_runs() or len(self.rows(query)) == count, every=0.5)


@pytest.fixture
def database(postgres):
    yield (made := Database(postgres))
    postgres.run(f"DROP DATABASE {made.name} WITH (FORCE)")


def drain(rig):
    """Wait until the workers have dealt with all that the sources hold now."""
    for name in {source.topic for source in rig.settings.sources}:
        topic = find_topic(rig.settings, name)
        for number, end in enumerate(ends_of(rig.settings, topic)):
            wait_for(lambda: committed_offset(rig.settings, topic, number) >= end)  # noqa: B023
    rig.drain()


def test_the_guide(make_rig, postgres, database, tmp_path):
    database.run((EXAMPLE / "tables.sql").read_text())
    settings = tomllib.loads((EXAMPLE / "stream-agg.toml").read_text())
    settings["sinks"].append({"topic": "history", "history": True})
    for each in (*settings["sources"], *settings["sinks"]):
        each["topic"] = f"{database.name}.{each['topic']}"
    (config := tmp_path / "settings.toml").write_text(tomli_w.dumps(settings))
    rig = make_rig(config=config, shards=2, partitions=2)
    sink, history = rig.settings.sinks
    connectors = (
        database.source(),
        database.sink(sink.topic),
        database.sink(history.topic, "history"),
    )

    def await_shown(query, printed):
        def is_shown():
            connect.assert_runs()
            return (
                database.run("SELECT to_regclass('consensus')") and database.run(query) == printed
            )

        wait_for(is_shown, every=0.3)

    with Connect(
        tmp_path / "connect", rig.broker, *connectors, plugin=postgres.debezium
    ) as connect:
        rig.start()
        [query] = re.findall(r"^SELECT .* FROM consensus;", GUIDE, re.M)
        steps = re.findall(r"^\| (?:`(.*)`|Nothing yet) \| `(.*)` \|", GUIDE, re.M)
        assert len(steps) == 7
        for sql, shown in steps:
            database.run(sql)
            await_shown(query, shown.replace(", ", "|"))

        database.run("INSERT INTO markets (id) VALUES ('snow'), ('hail')")
        votes = "('snow', 'gone', 0.2), ('hail', 'gone', 0.2), ('snow', 'bo', 0.4)"
        database.run(f"INSERT INTO predictions (market_id, user_id, p) VALUES {votes}")
        await_shown("SELECT sum(forecasters) FROM consensus WHERE status = 'open'", "3")
        drain(rig)
        assert rig.scores()["default", "ada"]["brier"] == pytest.approx(2 * 0.4**2)
        assert rig.dead_letters() == []

        run(rig, "state", "erase", "--forecaster", "gone")
        database.run("DELETE FROM predictions WHERE user_id = 'gone'; TRUNCATE predictions")
        [letter] = wait_for(rig.dead_letters, every=0.5)
        assert "the table was truncated" in letter["detail"]
        drain(rig)
        again = run(rig, "state", "erase", "--forecaster", "gone")
        assert "removed the id from 0 questions" in again.stdout

        levels = [{"0.1": 1e-300, "0.5": 2}, {"0.5": 3, "0.9": 1e100}]
        for second, each in enumerate(levels):  # The second deletes a row of the first.
            rig.send([forecast("a", second, "é'" * 128, quantiles=each)])
            rig.drain()
        assert_has_the_consensus(rig, sink)
        topic = sorted(table(rig, sink).items())
        assert len(topic) == 5
        wait_for(lambda: connect.assert_runs() or sorted(sunk(database)) == topic, every=0.3)
        versions = table(rig, history)
        assert {key[1::2] for key in versions} == {
            (each["question"], each["version"]) for each in rig.events("consensus")
        }
        await_shown("SELECT count(*) FROM history", str(len(versions)))


def sunk(database):
    """The consensus table in the form of `table`."""
    for row in database.rows("SELECT * FROM consensus"):
        row["time"] = round(1000 * datetime.fromisoformat(row["time"] + "Z").timestamp())
        key = row["domain"], row["question"], row["part"]
        yield key, {name: cell for name, cell in row.items() if cell is not None}


class RandomTables:
    """Makes changes to three tables, and remembers the markets that each key has been on."""

    def __init__(self, database, seed, markets):
        self._database, self._chance, self._markets = database, random.Random(seed), markets
        self._tables = {name: {} for name in KEYS}
        self._times = iter(self._chance.sample(range(10**7), 10**6))
        self.visited = defaultdict(set)
        for name, key in KEYS.items():
            database.run(
                f"""CREATE TABLE {name} (
                    id int, market int NOT NULL, who int NOT NULL, card text DEFAULT '4111-1111',
                    p numeric(4, 3) NOT NULL DEFAULT 0.5, at timestamp NOT NULL DEFAULT now(),
                    withdrawn boolean NOT NULL DEFAULT false, PRIMARY KEY ({", ".join(key)}))"""
            )
        database.run("ALTER TABLE whole REPLICA IDENTITY FULL")

    def change(self, count):
        """Make so many changes to each table, a few to a transaction."""
        statements = ["BEGIN"]
        for name in [*KEYS] * count:
            statements += self._change(name)
            statements += ["COMMIT", "BEGIN"] if self._chance.random() < 0.2 else []
        self._database.run(";\n".join([*statements, "COMMIT"]))

    def means(self, name):
        """Each market's count and mean of the forecasts that should stand."""
        newest = f"SELECT DISTINCT ON (market, who) * FROM {name} ORDER BY market, who, at DESC"
        query = f"SELECT market, count(*), avg(p) FROM ({newest}) x WHERE NOT withdrawn GROUP BY 1"
        return {
            x["market"]: (x["count"], pytest.approx(x["avg"])) for x in self._database.rows(query)
        }

    def _change(self, name):
        """Every third market's rows are only inserted and edited, which any record can show."""
        chance, table = self._chance, self._tables[name]
        moment = datetime.fromtimestamp(1.7e9 + next(self._times), UTC)
        row = {"id": next(self._times), "market": chance.randrange(self._markets)}
        row |= {"who": chance.randrange(4), "p": chance.randrange(9) / 8, "at": f"'{moment}'"}
        if not table or (kind := chance.random()) < 0.4:
            insert = f"({', '.join(row)}) VALUES ({', '.join(map(str, row.values()))})"
            return [f"INSERT INTO {name} {insert}"] if self._put(name, row) else []
        old = table.pop(key := chance.choice(list(table)))
        where = " AND ".join(f"{column} = {old[column]}" for column in KEYS[name])
        if kind > 0.8 and old["market"] % 3:
            delete = [f"DELETE FROM {name} WHERE {where}"]
            if kind > 0.95 and self._put(name, old):
                again = f"({', '.join(old)}) VALUES ({', '.join(map(str, old.values()))})"
                return [*delete, f"INSERT INTO {name} {again}"]
            return delete
        row |= {"withdrawn": not old.get("withdrawn"), "card": "'4111-2222'"}
        may_move = old["market"] % 3 > 0 and row["market"] % 3 > 0
        [column] = chance.choices(list(row), [3 * may_move] * 3 + [4, 2, 1, 1])
        if self._put(name, old | {column: row[column]}):
            return [f"UPDATE {name} SET {column} = {row[column]} WHERE {where}"]
        table[key] = old
        return []

    def _put(self, name, row):
        key = tuple(row[column] for column in KEYS[name])
        if is_free := key not in self._tables[name]:
            self._tables[name][key] = row
            self.visited[name, key].add((row["market"], row["who"]))
        return is_free


@pytest.mark.parametrize(
    ("seed", "markets", "changes"),
    [(0, 30, 100), pytest.param(1, 600, 3000, marks=pytest.mark.chaos)],
)
def test_random_changes_end_with_the_tables_consensus_or_with_dead_letters(
    make_rig, postgres, database, tmp_path, seed, markets, changes
):
    """A third of the changes come before the snapshot, and a third after half the markets end."""
    tables = RandomTables(database, seed, markets)
    tables.change(changes)
    domains = {f"{database.name}.{x}.public.{y}": f"{x}.{y}" for x in SHAPES for y in KEYS}
    fields = {"question": "market", "forecaster": "who", "probability": "p", "time": "at"}
    common = {"envelope": "debezium", "fields": fields}
    sources = [
        common | {"topic": topic, "values": {"type": "forecast", "domain": domain}}
        for topic, domain in domains.items()
    ]
    (config := tmp_path / "settings.toml").write_text(tomli_w.dumps({"sources": sources}))
    rig = make_rig(config=config, method="mean", shards=2, partitions=1)
    listed = {"table.include.list": ",".join(f"public.{name}" for name in KEYS)}
    listed["topic.creation.default.partitions"] = 2
    connectors = [database.source(shape, **listed, **options) for shape, options in SHAPES.items()]

    def catch_up(last):
        """A last row in each table shows when all before it has been published."""
        for name in KEYS:
            database.run(f"INSERT INTO {name} (id, market, who) VALUES ({last}, {last}, 1)")
        wanted = {(domain, str(last)) for domain in domains.values()}
        wait_for(lambda: connect.assert_runs() or wanted <= rig.consensus().keys(), 300, 1)
        drain(rig)
        return {name: tables.means(name) for name in KEYS}

    with Connect(
        tmp_path / "connect", rig.broker, *connectors, plugin=postgres.debezium
    ) as connect:
        database.await_streaming(connect, len(SHAPES))
        worker = rig.start()
        tables.change(changes)
        at_cutoff = catch_up(-1)
        ended = {"type": "resolution", "outcome": True}
        halves = range(0, markets, 2)
        rig.send(ended | {"domain": x, "question": n} for x in domains.values() for n in halves)
        rig.drain()
        ends = rig.ends("shards")
        tables.change(changes // 2)
        if changes > 1000:
            wait_for(lambda: rig.ends("shards") != ends, every=0.01)
            worker.kill()
            rig.start()
        tables.change(changes // 2)
        at_end = catch_up(-2)

    doubted = defaultdict(set)
    for letter in rig.dead_letters():
        domain = domains[letter["topic"]]
        assert (letter["reason"], domain in EXACT) == ("incomplete", False), letter
        assert re.search("REPLICA IDENTITY FULL|add.fields=op", letter["detail"])
        assert b"4111-" not in letter["value"]
        name, key = domain.split(".")[1], tuple(json.loads(letter["key"])["payload"].values())
        if "only once" in letter["detail"]:  # A moved or late row has then left no other sign.
            moved = (seen for (x, _), seen in tables.visited.items() if x == name and len(seen) > 1)
            doubted[domain].update(halves, (market for seen in moved for market, _ in seen))
        else:
            doubted[domain].update(market for market, _ in tables.visited[name, key])
    assert doubted["wrapped.partial"]
    consensus = rig.consensus()
    assert {domain for domain, _ in consensus} == set(domains.values())
    for domain in domains.values():
        name = domain.split(".")[1]
        sure = sorted(set(range(markets)) - doubted[domain])
        print(domain, len(sure), "of", markets, "markets have no dead letter")
        assert len(sure) >= markets // 6
        for market in sure:
            event = consensus.get((domain, str(market)), {})
            found = event.get("forecasters", 0), event.get("probability")
            expected = (at_end if market % 2 else at_cutoff)[name].get(market, (0, None))
            assert found == expected, (domain, market)


def test_large_columns_and_dates(make_rig, postgres, database, tmp_path):
    """PostgreSQL stores a large value apart, and logs it only when it changes."""
    draws = "(SELECT array_agg(50000 + n * 7919 % 1009) FROM generate_series(1, 3000) n)"
    padding = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) n)"
    meta = f"jsonb_build_object('domain', 'sales', 'padding', {padding})"
    database.run(
        f"""CREATE TABLE draws (id int PRIMARY KEY, question text, forecaster text, note text,
            time timestamp DEFAULT '2025-01-01', closes date, samples int[], meta jsonb);
        INSERT INTO draws (id, question, forecaster, closes, samples, meta)
            VALUES (1, 'q', 'ann', '2099-01-15', {draws}, {meta})"""
    )
    source = {"topic": f"{database.name}.pg.public.draws", "envelope": "debezium"}
    source |= {"fields": {"domain": "meta.domain"}, "time_unit": "us"}
    sources = [source | {"values": {"type": kind}} for kind in ("forecast", "question")]
    (config := tmp_path / "settings.toml").write_text(tomli_w.dumps({"sources": sources}))
    rig = make_rig(method="median", shards=1, partitions=1)
    options = {"table.include.list": "public.draws", "time.precision.mode": "adaptive"}
    connector = database.source(**_NO_SCHEMAS | options)

    with Connect(tmp_path / "connect", rig.broker, connector, plugin=postgres.debezium) as connect:
        database.await_streaming(connect, 1)
        shown = wait_for(
            lambda: (
                find_topic(rig.settings, source["topic"])
                and run(rig, "preview", config=config).stdout
            )
        )
        assert re.search(r'rejected .* set time_unit = { closes = "days" }', shown)
        mended = [each | {"time_unit": {"time": "us", "closes": "days"}} for each in sources]
        config.write_text(tomli_w.dumps({"sources": mended}))
        rig.start(config=config)
        database.run("UPDATE draws SET note = 'x'")
        [letter] = wait_for(rig.dead_letters, every=0.5)
        assert "large column" in letter["detail"]
        assert "REPLICA IDENTITY FULL" in letter["detail"]
        database.run("ALTER TABLE draws REPLICA IDENTITY FULL; UPDATE draws SET question = 'r'")
        wait_for(lambda: ("sales", "r") in rig.consensus(), every=0.5)
        rig.drain()

    assert {(each["domain"], each["status"]) for each in rig.events("consensus")} == {
        ("sales", "open")
    }
    medians = [each["quantiles"]["0.5"] for each in rig.events("consensus") if each["forecasters"]]
    assert medians == pytest.approx([50_504] * len(medians), abs=5)
    assert rig.consensus()["sales", "q"]["forecasters"] == 0
