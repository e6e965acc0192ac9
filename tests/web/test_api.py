import pytest

from stream_agg.store import search
from tests.services.rig import wait_for
from tests.streams import at, forecast, question, resolution

ODD_IDS = ["a/b", ".", "..", "{0}", "a b+c&d=e#f?%2F", "06", "<b>\n\1", "é", "Z", "😀" * 256]
ERRORS = {"sharp": 1, "fair": -4, "wild": 20}


def within(domain, events):
    return [event | {"domain": domain} for event in events]


@pytest.fixture(scope="module", autouse=True)
def _events(rig):
    tied = [forecast("a", 5, name, probability=0.5) for name in [*ODD_IDS, *map(str, range(30))]]
    others = [forecast("a", time, f"at-{time}", probability=0.5) for time in (1, 9)]
    rig.send(within("paged", [*tied, *others, question(0, "never forecast")]))
    rig.send(forecast(name, 0, name, value=1, domain=name) for name in ODD_IDS)
    for day in range(30):
        said = [forecast(who, day, day, value=day + error) for who, error in ERRORS.items()]
        rig.send(within("learned", [*said, resolution(day + 0.5, day, outcome=day)]))
    rig.send(within("learned", [forecast("lucky", 0, 0, value=0)]))
    rig.send(within("learned", [forecast(who, 40, value=e) for who, e in ERRORS.items()]))
    whole = [
        question(thresholds=[0, 2.5]),
        forecast("draws", 1, samples=[3, 1, 2, 4]),
        forecast("points", 2, cdf={"0": 0, "10": 1}),
        forecast("levels", 3, quantiles={"0.5": 2.5}),
        *(forecast(f"f{n}", n, "large", samples=list(range(1000))) for n in range(101)),
    ]
    rig.send(within("whole", whole))
    rig.drain()


def test_whole_distributions_come_back_as_given_or_as_quantiles(api, rig):
    answer = api.get("question", domain="whole", question="q")
    assert answer["consensus"] == rig.consensus()["whole", "q"]
    assert answer["consensus"]["quantiles"]["0.5"] == pytest.approx((2 + 5 + 2.5) / 3)
    assert list(answer["consensus"]["cdf"]) == ["0", "2.5"]
    levels, points, draws = answer["forecasts"]
    assert (points["cdf"], draws["samples"]) == ({"0": 0, "10": 1}, [1, 2, 3, 4])
    brief = api.get("question", domain="whole", question="q", as_quantiles="true")["forecasts"]
    assert brief[0] == levels
    assert [each["quantiles"]["0.8"] for each in brief[1:]] == pytest.approx([8, 4])
    assert [(each["standing"], "samples" in each) for each in brief] == [(True, False)] * 3
    status, error = api.ask("question", domain="whole", question="q", as_quantiles="perhaps")
    assert (status, "true or false" in error["message"]) == (400, True)


def test_a_page_of_large_distributions_ends_early(api):
    query = {"domain": "whole", "question": "large", "limit": 1000}
    assert [len(page["forecasts"]) for page in api.pages("question", **query)] == [100, 1]
    assert len(api.get("question", **query, as_quantiles="true")["forecasts"]) == 101


def test_questions_are_the_published_events_newest_first(api, rig):
    listed = api.get("questions", domain="paged")["questions"]
    published = {key[1]: event for key, event in rig.consensus().items() if key[0] == "paged"}
    assert {event["question"]: event for event in listed} == published
    assert (listed[0]["question"], listed[-1]["question"], len(listed)) == ("at-9", "at-1", 42)


@pytest.mark.parametrize("limit", [1, 7, 42])
def test_pages_neither_skip_nor_repeat_questions_that_have_one_time(api, limit):
    pages = api.pages("questions", domain="paged", limit=limit)
    assert len(pages) == 42 // limit
    paged = [event for page in pages for event in page["questions"]]
    assert paged == api.get("questions", domain="paged")["questions"]


def test_a_page_of_large_questions_ends_early_and_the_next_goes_on(rig, monkeypatch):
    whole, _ = search.newest_states(rig.overview, "paged", None, 100)
    monkeypatch.setattr(search, "PAGE_BYTES", 1)
    first, place = search.newest_states(rig.overview, "paged", None, 100)
    second, _ = search.newest_states(rig.overview, "paged", place, 100)
    assert [state.question for state in first + second] == [state.question for state in whole[:2]]


def test_domains_are_paged_by_name(api):
    domains = api.all("domains", limit=3)
    names = [each["domain"] for each in domains]
    assert names == sorted({*names, *ODD_IDS})
    assert {"domain": "learned", "method": "inverse_mse", "questions": 31} in domains


@pytest.mark.parametrize("name", ODD_IDS, ids=range(len(ODD_IDS)))
def test_any_id_works(api, name):
    answer = api.get("question", domain=name, question=name)
    assert answer["consensus"]["domain"] == answer["forecasts"][0]["forecaster"] == name
    assert api.all("questions", domain=name) == [answer["consensus"]]


def test_a_question_shows_its_history_and_which_forecasts_stand(api, rig):
    events = [
        forecast("a", 1, probability=0.2),
        forecast("b", 2, probability=0.6),
        forecast("a", 3, probability=0.8),
        forecast("b", 4, withdrawn=True),
    ]
    for count, event in enumerate(within("story", events), 1):
        rig.send([event])
        wait_for(
            lambda n=count: (
                (state := rig.overview.state("story", "q")) and len(state.forecasts) == n
            )
        )
    pages = api.pages("question", domain="story", question="q", limit=3)
    history = [point["probability"] for point in pages[0]["history"]]
    assert history == pytest.approx([0.2, 0.4, 0.7, 0.8])
    forecasts = [each for page in pages for each in page["forecasts"]]
    assert [
        (f["forecaster"], f.get("probability"), f["standing"], f["weight"]) for f in forecasts
    ] == [
        ("b", None, False, None),
        ("a", 0.8, True, 1),
        ("b", 0.6, False, None),
        ("a", 0.2, False, None),
    ]

    then = api.get("question", domain="story", question="q", at=at(2.5))
    assert then["consensus"] in rig.events("consensus")
    assert then["consensus"]["probability"] == then["history"][-1]["probability"] == 0.4
    standing = [(f["forecaster"], f["probability"], f["standing"]) for f in then["forecasts"]]
    assert (standing, then["explanation"]) == ([("b", 0.6, True), ("a", 0.2, True)], [])
    now = api.get("question", domain="story", question="q")
    assert api.get("question", domain="story", question="q", at="2030-01-01") == now


def test_the_history_of_each_kind_names_its_numbers(api, rig):
    options, quantiles = {"x": 0.25, "y": 0.75}, {"0.05": 1, "0.25": 2, "0.5": 3, "0.95": 9}
    cases = {
        "choice": ({"probabilities": options}, {"probabilities": options}),
        "numeric": ({"value": 7}, {"value": 7}),
        "quantile": ({"quantiles": quantiles}, {"value": 3, "lower": 1, "upper": 9}),
    }
    rig.send(forecast("a", 0, kind, domain="kinds", **given) for kind, (given, _) in cases.items())
    wait_for(lambda: all(rig.overview.state("kinds", kind) for kind in cases))
    for kind, (_, point) in cases.items():
        answer = api.get("question", domain="kinds", question=kind)
        assert answer["history"] == [{"time": "2023-11-14T22:13:20Z", **point}]


def test_the_weights_of_a_fitted_model_give_the_consensus(api):
    def fitted():
        answer = api.get("question", domain="learned", question="q")
        return answer if answer["consensus"]["model_version"] else None

    answer = wait_for(fitted)
    weights = {each["forecaster"]: each["weight"] for each in answer["forecasts"]}
    assert weights["sharp"] > weights["fair"] > weights["wild"]
    pooled = sum(weights[who] * value for who, value in ERRORS.items())
    assert pooled == pytest.approx(answer["consensus"]["value"])
    median, value = sorted(ERRORS.values())[1], answer["consensus"]["value"]
    assert answer["explanation"] == [
        {"step": "The median of the forecasts", "value": median, "change": None},
        {"step": "The result of inverse_mse", "value": value, "change": value - median},
    ]


def test_the_ranking_is_by_rating_and_one_lucky_guess_does_not_win(api):
    wait_for(lambda: api.all("forecasters", domain="learned")[0]["resolved"] == 30)
    ranking = api.all("forecasters", domain="learned", limit=3)
    assert [each["forecaster"] for each in ranking] == ["sharp", "fair", "lucky", "wild"]
    assert [each["rank"] for each in ranking] == [1, 2, 3, 4]
    assert ranking[2]["skill"] > ranking[0]["skill"]
    assert ranking[0]["mae"] == pytest.approx(1)


def test_method_scores_are_a_published_metrics_event(api, rig):
    metrics = api.get("methods", domain="learned")["metrics"]
    assert metrics in rig.events("metrics")
    assert metrics["kinds"]["numeric"]["methods"]["mean"]["resolved"] == 30


@pytest.mark.parametrize(
    ("route", "query", "status", "words"),
    [
        ("questions", {"domain": "nowhere"}, 404, "no domain 'nowhere'"),
        ("forecasters", {"domain": "nowhere"}, 404, "no domain 'nowhere'"),
        ("question", {"domain": "paged", "question": "never forecast"}, 404, "no consensus yet"),
        ("question", {"domain": "paged"}, 400, "question: it is required"),
        ("question", {"question": "x" * 257}, 400, "question: an id has 1 to 256"),
        ("question", {"domain": "learned", "question": "q", "at": "2001-01-01"}, 404, "on record"),
        ("question", {"domain": "learned", "question": "q", "at": "last week"}, 400, "'last week'"),
        ("domains", {"limit": 1001}, 400, "limit: give a whole number from 1 to 1000"),
        ("domains", {"limit": "ten"}, 400, "limit: give a whole number"),
        ("domains", {"limit": [1, 2]}, 400, "given twice"),
        ("domains", {"cursor": "é"}, 400, "cursor"),
        ("questions", {"domain": "paged", "cursor": "e30"}, 400, "cursor"),
        ("domains", {"page": 2}, 400, "takes limit, cursor"),
        ("nothing", {}, 404, "no such route"),
    ],
)
def test_an_error_says_what_is_wrong(api, route, query, status, words):
    actual, answer = api.ask(route, **query)
    assert (actual, answer["error"]) == (status, {400: "bad_request", 404: "not_found"}[status])
    assert words in answer["message"]


def test_nothing_can_be_written(api):
    with api.open("/api/v1/questions", "POST") as response:
        assert response.status == 405


def test_redis_away_is_a_503_until_it_returns(site, redis):
    redis.stop()
    for route in ("domains", "feed"):
        status, answer = site.ask(route)
        assert (status, answer["error"]) == (503, "unavailable")
    redis.start()
    assert site.get("domains") == {"domains": [], "access": "all", "next": None}
