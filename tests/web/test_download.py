"""The listed questions as a CSV file."""

import csv
import io
import json
from contextlib import ExitStack
from http.client import IncompleteRead
from urllib.parse import urlencode

import pytest
from redis import ConnectionError as RedisConnectionError

from stream_agg.store.labels import Search
from stream_agg.web import download
from tests.streams import forecast, question, resolution
from tests.web.test_api import within

NAMES = [f"q{number:02}" for number in range(70)]
EVENTS = [
    *(forecast("a", 70 - at, name, value=at) for at, name in enumerate(NAMES)),
    question(0, "=cmd", tags=["odd"], thresholds=[1]),
    forecast("a", 1, "=cmd", quantiles={"0.1": -2, "0.9": 3}),
    forecast("a", 1, "who", probabilities={"@ada": 0.75, "Zoë": 0.25}),
    resolution(2, "who", outcome="@ada"),
]


@pytest.fixture(scope="module", autouse=True)
def _events(rig):
    rig.send([within("sheet", EVENTS)])
    rig.drain()


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def fetched(client, **query):
    with client.open(f"/api/v1/questions.csv?{urlencode({'domain': 'sheet'} | query)}") as answer:
        assert (answer.status, answer.headers.get_content_type()) == (200, "text/csv")
        return rows_of(answer.read())


def test_the_file_is_that_of_replay(api, desk):
    desk.write("events.jsonl", "\n".join(map(json.dumps, within("sheet", EVENTS))))
    desk.run("replay events.jsonl --method mean --csv replayed.csv")
    replayed = rows_of((desk.folder / "replayed.csv").read_bytes())
    assert fetched(api) == [row | {"withheld": "", "view": ""} for row in replayed]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"search": " Q6"}, set(NAMES[60:])),
        ({"tag": "odd"}, {"'=cmd"}),
        ({"status": "resolved"}, {"who"}),
        ({"series": "none"}, set()),
    ],
)
def test_the_filters_apply(api, query, expected):
    assert {row["question"] for row in fetched(api, **query)} == expected


def test_a_wrong_request_is_refused_before_the_file_begins(api):
    for query, status in (({"domain": "shet"}, 404), ({"domain": "sheet", "limit": 5}, 400)):
        assert api.ask("questions.csv", **query)[0] == status


def test_a_question_that_is_updated_meanwhile_is_not_missed(rig):
    def send(time):
        rig.send([within("moving", [forecast("a", time, name, value=1) for name in NAMES])])
        rig.drain()

    send(0)
    parts = download.csv_parts(rig.overview, "moving", Search())
    first = next(parts)
    send(1)
    assert [row["question"] for row in rows_of(first + b"".join(parts))] == NAMES


def test_a_file_that_is_cut_short_does_not_look_whole(public, monkeypatch):
    def fail(*_):
        raise RedisConnectionError

    monkeypatch.setattr(download, "matching_states", fail)
    with pytest.raises((IncompleteRead, ConnectionError)):
        fetched(public)


def test_one_download_too_many_is_refused(public, monkeypatch):
    """The others cannot end, since their readers take nothing."""
    monkeypatch.setattr(download, "csv_rows", lambda event: bytes(300_000))
    with ExitStack() as stack:
        for _ in range(download.MAX_DOWNLOADS):
            stack.enter_context(public.open("/api/v1/questions.csv?domain=sheet"))
        status, answer = public.ask("questions.csv", domain="sheet")
    assert (status, answer["error"]) == (503, "busy")
