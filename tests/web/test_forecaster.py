"""Leaderboards for a period or a tag, and one forecaster's record, in the API."""

import random

import pytest

from tests.streams import at, forecast, question, resolution
from tests.web.test_api import within

DAY = 86_400


@pytest.fixture(scope="module", autouse=True)
def _events(rig):
    draw, events = random.Random(0), []
    for day in range(40):
        shared, time = draw.gauss(0, 1), day * DAY
        said = {"ada": shared, "twin": shared + draw.gauss(0, 0.1), "ben": draw.gauss(0, 1)}
        events.append(question(time, day, title=f"Day {day}", tags=["odd"] * (day % 2)))
        events += [forecast(name, time, day, value=value) for name, value in said.items()]
        events.append(resolution(time + 1, day, outcome=0))
    for number in range(4):
        events += [forecast(x, -DAY, f"b{number}", probability=0.75) for x in ("ada", "ben")]
        events.append(resolution(-DAY, f"b{number}", outcome=number > 0))
    rig.send([within("league", events)])
    rig.drain()


def test_a_leaderboard_says_what_it_covers_and_is_sorted_as_asked(api):
    period = {"domain": "league", "from": at(10 * DAY), "to": "2023-12-05", "tag": "odd"}
    answer = api.get("forecasters", **period, sort="mae")
    span = {"from": "2023-11-25T22:13:21Z", "to": "2023-12-03T22:13:21Z"}
    assert (answer["covers"], answer["sort"]) == (span | {"questions": 5}, "mae")
    errors = [each["mae"] for each in answer["forecasters"]]
    assert errors == sorted(errors)
    assert api.all("forecasters", **period, sort="mae", limit=1) == answer["forecasters"]
    for wrong in ({"sort": "best"}, {"from": "April"}, {"since": "2023"}):
        assert api.ask("forecasters", domain="league", **wrong)[0] == 400


@pytest.mark.parametrize(
    ("sort", "expected"),
    [
        ("forecaster", [(3, "twin"), (2, "ben"), (1, "ada")]),
        ("brier", [(2, "ben"), (1, "ada"), (3, "twin")]),
    ],
)
def test_a_reversed_leaderboard_keeps_its_ranks_and_ends_with_the_unscored(api, sort, expected):
    found = api.all("forecasters", domain="league", sort=sort, reverse="true", limit=2)
    assert [(each["rank"], each["forecaster"]) for each in found] == expected


def test_a_forecaster_has_months_calibration_recent_questions_and_their_like(api, public):
    answer = api.get("forecaster", domain="league", forecaster="ada")
    months = [(each["month"], each["resolved"]) for each in answer["months"]]
    assert months == [("2023-11", 21), ("2023-12", 23)]
    assert answer["calibration"] == [{"count": 4, "probability": 0.75, "frequency": 0.75}]
    twin, ben = answer["similar"]
    assert (twin["forecaster"], twin["questions"], ben["forecaster"]) == ("twin", 40, "ben")
    assert twin["correlation"] > 0.9 > 0.4 > ben["correlation"]

    newest, shown = answer["questions"][0], api.get("question", domain="league", question="39")
    values = {each["forecaster"]: each["value"] for each in shown["forecasts"]}
    whole, without = abs(sum(values.values()) / 3), abs(values["twin"] + values["ben"]) / 2
    expected = {"loss": abs(values["ada"]), "contribution": (without - whole) / whole}
    for found in (newest, shown["forecasts"][0]):
        assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert (newest["title"], len(answer["questions"])) == ("Day 39", 20)
    assert api.ask("forecaster", domain="league", forecaster="nobody")[0] == 404
    assert public.ask("forecaster", domain="league", forecaster="ada")[0] == 401
