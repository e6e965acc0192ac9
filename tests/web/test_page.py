"""The page in headless Chromium, on a real worker."""

import csv
import gzip
import json
import re
from itertools import pairwise, takewhile
from urllib.parse import urlencode

import pytest

from tests.services.rig import wait_for
from tests.streams import at, exclusion, forecast, profile, question, resolution
from tests.web.client import TOKEN
from tests.web.proxy import proxied

playwright = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
expect = playwright.expect
expect.set_options(timeout=30_000)

PHONE = {"width": 360, "height": 740}
FLU, LATER_FLU = "flu-hosp-h0", "flu-hosp-h1"
TEXAS, MIDWAY = "2023-11-18-TX", "2023-11-22T22:00"


@pytest.fixture(scope="module")
def flu(rig, data):
    """Two horizons of FluSight's first weeks. The last round comes in halves, after a refit."""
    with gzip.open(data / "streams" / "flusight_2023_26.jsonl.gz") as lines:
        events = takewhile(lambda event: event["time"] < "2023-11-29", map(json.loads, lines))
        kept = [event for event in events if event["domain"] in (FLU, LATER_FLU)]
    for start, end in pairwise(["", "2023-11-20", MIDWAY, "2024"]):
        rig.send(event for event in kept if start <= event["time"] < end)
        rig.settle()


@pytest.fixture
def page(browser):
    """It fails the test on a script error, a breach of policy or a request to anywhere else."""
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def visit(page, api):
    """Opens the page with these fields in its address, and enters the token."""

    def visit(domain, url=api.url, **fields):
        page.goto(f"{url}/#{urlencode({'domain': domain} | fields)}")
        enter(page, TOKEN)
        expect(page.locator("#state")).to_have_text("Live")

    return visit


@pytest.fixture
def watch(visit, rig):
    """Sends events to a domain, and opens the page on it."""

    def watch(domain, events, **fields):
        rig.send(event | {"domain": domain} for event in events)
        names = {event["question"] for event in events if "question" in event}
        wait_for(lambda: all(rig.overview.state(domain, name) for name in names))
        visit(domain, **fields)

    return watch


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def tab_to(page, target):
    """Press Tab until the focus is there."""
    expect(target).to_be_visible()
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    pytest.fail(f"Tab does not reach {target}")


def assert_fits(page):
    assert page.locator("html").evaluate("root => root.scrollWidth") == PHONE["width"]


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download as CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def enter(page, token):
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")


def test_a_forecast_sent_through_kafka_changes_the_page(page, watch, rig):
    watch("live", [forecast("a", 0, probability=0.2)])
    expect(page.locator("#figure")).to_have_text("20%")
    rig.send([forecast("b", 60, probability=0.8, domain="live")])
    expect(page.locator("#figure")).to_have_text("50%")
    expect(page.locator("#questions b")).to_have_text("50%")
    expect(page.locator("#chart .dot")).to_have_count(2)
    rig.send([resolution(120, outcome=True, domain="live")])
    expect(page.locator("#facts")).to_contain_text("resolved yes")
    expect(page.locator("#verdicts")).to_contain_text("1 resolved binary question")
    link(page, "Forecasters").click()
    expect(page.locator("#forecasters td.name")).to_have_text(["b", "a"])


def test_a_distribution_is_drawn_and_can_be_read_with_the_keys(page, watch, rig):
    counts = forecast("a", 1, samples=[0, 2, 2, 7])
    watch("counts", [question(thresholds=[0, 1, 2]), counts])
    expect(page.locator("#bins-title")).to_have_text("Chance of each count")
    expect(page.locator("#cumulative .threshold")).to_have_count(3)
    page.locator("#panels").press("ArrowRight")
    expect(page.locator("#distribution-readout")).to_have_text("About 50% at 2, and 75% up to 2")
    rig.send([forecast("a", 2, withdrawn=True, domain="counts")])
    expect(page.locator("#distribution")).to_be_hidden()


def test_users_text_stays_text_on_every_screen_and_in_the_download(page, watch):
    roles = ("domain", "id", "who", "option", "title", "tag", "series", "reason")
    texts = [f'=1+"><mark>{role}</mark>&amp;' for role in roles]
    domain, name, who, option, title, tag, series, reason = texts
    events = [
        question(0, name, title=title, tags=[tag], series=series),
        forecast(who, 0, name, probabilities={option: 0.75, "other": 0.25}, rationale=reason),
        resolution(1, name, outcome=option),
    ]

    def assert_shown(by_selector):
        for selector, text in by_selector.items():
            expect(page.locator(selector)).to_contain_text(text)
        expect(page.locator("mark")).to_have_count(0)

    watch(domain, events)
    page.get_by_text("Forecasts and their weights").click()
    assert_shown({"#domain option:checked": domain, "#questions": title, "#title": title})
    assert_shown({"#facts": name, "#tags": series, "#rationales": reason, "#forecasts": who})
    assert_shown(dict.fromkeys(["#figure", "#facts", "#legend", "#options", "#steps"], option))
    link(page, tag).click()
    expect(page.locator("#filters [name=tag]")).to_have_value(tag)
    row = downloaded(page)[0]
    cells = [row[column] for column in ("domain", "question", "option")]
    assert cells == [f"'{text}" for text in (domain, name, option)]
    link(page, "Forecasters").click()
    link(page, who).click()
    assert_shown({"#name": who, "#record": title})


def test_every_kind_is_drawn_and_its_figure_is_labelled(page, watch):
    shares = {"x": 0.3, "y": 0.4, "z": 0.1, "u": 0.08, "v": 0.07, "w": 0.05}
    events = [
        forecast("a", 6, "binary", probability=0.3),
        forecast("a", 5, "choice", probabilities=shares),
        *(forecast(who, 4, "numeric", value=x) for who, x in (("a", 5), ("b", 7))),
        forecast("a", 3, "interval", interval={"lower": 10, "upper": 30, "level": 0.8}),
        forecast("a", 2, "tail", quantiles={"0.9": 50, "0.99": 80}),
        forecast("a", 1, "median", quantiles={"0.05": 1, "0.5": 2, "0.95": 4}),
    ]
    watch("drawn", events)
    expect(page.locator("#questions button")).to_have_count(6)
    page.locator("#search").focus()
    page.keyboard.press("ArrowDown")
    for key, label, figure, lines, dots in (
        ("Home", "Chance of yes", "30%", 1, 1),
        ("ArrowDown", "Likeliest option", "40% y", 5, 5),
        ("ArrowDown", "Consensus value", "6", 1, 2),
        ("ArrowDown", "Middle of the 80% interval", "20", 1, 1),
        ("ArrowDown", "90% quantile", "50", 1, 1),
        ("End", "Median", "2", 1, 1),
    ):
        page.keyboard.press(key)
        expect(page.locator("#label, #figure")).to_have_text([label, figure])
        expect(page.locator("#chart .line")).to_have_count(lines)
        expect(page.locator("#chart .dot")).to_have_count(dots)
        if lines > 1:
            printed = ["y40%", "x30%", "z10%", "u8%", "v7%", "w5%"]
            expect(page.locator("#options li")).to_have_text(printed)
    tab_to(page, page.locator("#chart"))
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#readout")).to_contain_text("Consensus: 2 (1 to 4)")


def test_close_numbers_get_the_digits_that_tell_them_apart(page, watch):
    rates = {"a": 1.08391, "b": 1.08402, "c": 1.08445}
    events = [forecast(who, 0, "rate", value=value) for who, value in rates.items()]
    events += [forecast(who, 0, "rare", probability=p) for who, p in (("a", 2e-4), ("b", 6e-4))]
    watch("close", [*events, resolution(1, "rate", outcome=1.08419)], question="rate")
    page.get_by_text("Forecasts and their weights").click()
    expect(page.locator("#facts")).to_contain_text("resolved 1.08419")
    expect(page.locator("#figure")).to_have_text("1.08413")
    expect(page.locator("#forecasts td:nth-child(2)")).to_have_text(list(map(str, rates.values())))
    page.get_by_title("rare").click()
    expect(page.locator("#figure")).to_have_text("0.04%")


def test_views_stand_side_by_side_and_a_blind_round_hides_its_reasons(page, watch, rig):
    events = [
        profile("robot", 0, tags=["bot"]),
        *(forecast(who, 1, probability=p) for who, p in (("ada", 0.2), ("robot", 0.8))),
        question(60, reveals=at(86_400)),
    ]
    watch("delphi", events)
    expect(page.locator("#remarks")).to_contain_text("blind round is under way until 2023-11-15")
    rig.send([forecast("ada", 120, probability=0.4, rationale="A cold front.", domain="delphi")])
    rig.drain()
    page.locator("#views a", has_text="people").click()
    expect(page.locator("#figure")).to_have_text("20%")
    expect(page.locator("#views b")).to_have_text(["50%", "80%", "20%"])
    expect(page.locator("#reasons")).to_be_hidden()
    rig.send([question(86_400, "next", domain="delphi")])
    expect(page.locator("#rationales li")).to_have_text(["A cold front."])
    expect(page.locator("#views b")).to_have_text(["60%", "80%", "40%"])
    expect(page.locator("#questions b")).to_have_text("40%")
    assert [(row["view"], row["consensus"]) for row in downloaded(page)] == [("people", "0.4")]


def test_a_verdict_needs_enough_questions_and_a_missing_model_is_said(page, watch, rig):
    def won_by_the_median(day, domain):
        time, name, said = day * 86_400, f"q{day}", {"a": 10, "b": 11, "c": 15 + day % 3}
        events = [forecast(who, time, name, value=x) for who, x in said.items()]
        return [x | {"domain": domain} for x in [*events, resolution(time + 1, name, outcome=10)]]

    rig.send(won_by_the_median(0, "young"))
    watch("lucky", won_by_the_median(0, "lucky"), question="q0")
    expect(page.locator("#verdicts strong")).to_have_text("Too early to tell")
    expect(page.locator("#verdicts")).to_contain_text("50% less error")
    rig.send(event for day in range(1, 12) for event in won_by_the_median(day, "lucky"))
    expect(page.locator("#verdicts .good")).to_have_text("57% less error")
    expect(page.locator("#verdicts")).to_contain_text(
        re.compile(r"interval: 5\d% less to \d+% less")
    )
    expect(page.locator("#remarks")).to_be_empty()
    page.get_by_label("Domain").select_option("young")
    expect(page.locator("#remarks")).to_contain_text("No model went into this consensus")


@pytest.mark.usefixtures("flu")
def test_a_question_is_found_by_a_part_and_kept_across_domains_and_back(page, visit, api):
    visit(FLU)
    texas = [each["question"] for each in api.all("questions", domain=FLU, series="TX")]
    page.get_by_label("Search").fill("tx")
    expect(page.locator("#questions bdi")).to_have_text(texas)
    page.get_by_label("Status").select_option("resolved")
    resolved = api.all("questions", domain=FLU, series="TX", status="resolved")
    assert 0 < len(resolved) < len(texas)
    expect(page.locator("#questions li")).to_have_count(len(resolved))
    rows = [row for row in downloaded(page) if row["level"] == "0.5"]
    medians = sorted((each["question"], each["quantiles"]["0.5"]) for each in resolved)
    assert [(row["question"], float(row["consensus"])) for row in rows] == medians

    link(page, "Clear filters").click()
    page.get_by_label("Search").fill(f" {TEXAS.lower()} ")
    page.keyboard.press("Enter")
    expect(page).to_have_url(re.compile(f"question={TEXAS}"))
    expect(page.locator("#facts")).to_contain_text("method auto")
    page.get_by_label("Domain").select_option(LATER_FLU)
    expect(page.locator("#facts")).to_contain_text("method median")
    expect(page.locator("#title")).to_have_text(TEXAS)
    page.go_back()
    expect(page.locator("#facts")).to_contain_text("method auto")
    expect(page.get_by_label("Domain")).to_have_value(FLU)


@pytest.mark.usefixtures("flu")
def test_a_number_is_explained_and_can_be_seen_as_it_stood(page, visit, api):
    where = {"domain": FLU, "question": "2023-11-25-US"}
    now = api.get("question", **where)
    visit(**where)
    assert len(now["explanation"]) > 1
    steps = [re.compile(re.escape(each["step"]), re.IGNORECASE) for each in now["explanation"]]
    expect(page.locator("#steps td.text")).to_have_text(steps)
    expect(page.locator("#steps td.result").last).to_have_text(page.inner_text("#figure"))

    then = api.get("question", **where, at=MIDWAY)["consensus"]
    assert then["forecasters"] < now["consensus"]["forecasters"]
    page.get_by_label("As of").fill(MIDWAY)
    expect(page.locator("#remarks")).to_contain_text(f"as it stood on {MIDWAY.replace('T', ' ')}")
    expect(page.locator("#chart .dot:not(.revised)")).to_have_count(then["forecasters"])
    figure = float(page.inner_text("#figure").replace(",", ""))
    assert figure == pytest.approx(then["quantiles"]["0.5"], rel=1e-3)
    page.get_by_label("As of").fill("2020-01-01T00:00")
    expect(page.locator("#remarks")).to_contain_text("no consensus on record")
    page.go_back()
    expect(page.locator("#facts")).to_contain_text(f"{now['consensus']['forecasters']} forecasters")


@pytest.mark.usefixtures("flu")
def test_the_verdict_is_the_recent_figure_with_its_interval(page, visit, api):
    visit(LATER_FLU, tab="accuracy")
    recent = api.get("methods", domain=LATER_FLU)["metrics"]["kinds"]["quantile"]["recent"]
    value, low, high = (recent["loss_vs_mean"][end] for end in ("value", "low", "high"))
    verdict = page.locator("#methods .verdict")
    expect(verdict).to_contain_text(f"newest {recent['questions']} resolved quantile questions")
    assert low < 1 < high
    expect(verdict.locator("strong")).to_have_text("No clear difference")
    expect(page.locator("#methods")).to_contain_text(f"{value:.2f} {low:.2f} to {high:.2f}")


@pytest.mark.usefixtures("flu")
def test_the_ranking_is_sorted_and_cut_to_a_period_by_keyboard(page, visit, api):
    def assert_ranked(**query):
        names = [each["forecaster"] for each in api.all("forecasters", domain=FLU, **query)]
        expect(page.locator("#forecasters td.name")).to_have_text(names)
        return names

    visit(FLU)
    tab_to(page, link(page, "Forecasters"))
    page.keyboard.press("Enter")
    assert_ranked()
    best = api.get("forecasters", domain=FLU)["forecasters"][0]
    ends = [f"{best[name]:+.3f}" for name in ("rating", "rating_low", "rating_high")]
    shown = "{} {} to {}".format(*ends).replace("-", "−")
    expect(page.locator("#forecasters td.sorted").first).to_have_text(shown)
    expect(page.locator("#sorted-by")).to_contain_text("than the mean of the others")

    tab_to(page, link(page, "WIS"))
    for reverse, way in (("false", "ascending"), ("true", "descending")):
        page.keyboard.press("Enter")
        assert_ranked(sort="wis", reverse=reverse)
        expect(page.locator("th", has_text="WIS")).to_have_attribute("aria-sort", way)
    page.get_by_label("Period").select_option("Choose dates")
    page.get_by_label("From", exact=True).fill("2023-10-19")
    page.get_by_label("Through", exact=True).fill("2023-10-26")
    expect(page.locator("#covers")).to_contain_text("20 resolved questions, from 2023-10-19")
    period = {"from": "2023-10-19", "to": "2023-10-27"}
    name = assert_ranked(sort="wis", reverse="true", **period)[0]
    page.get_by_label("Period").select_option("Last 30 days")
    expect(page.locator("#covers")).to_contain_text("50 resolved questions, from 2023-10-19")

    link(page, name).press("Enter")
    expect(page.locator("#name")).to_have_text(name)
    expect(page.locator("#name")).to_be_focused()
    newest = api.get("forecaster", domain=FLU, forecaster=name)["questions"][0]["question"]
    tab_to(page, link(page, newest))
    page.keyboard.press("Enter")
    expect(page.locator("#title")).to_have_text(newest)


@pytest.mark.usefixtures("flu")
def test_on_a_phone_behind_a_proxy_the_answer_is_on_the_screen(page, visit, api):
    page.set_viewport_size(PHONE)
    with proxied(api.port, "/tools/forecasts") as (url, strays):
        visit(FLU, url)
        row = page.locator("#questions button").nth(30)
        name = row.get_attribute("value")
        row.click()
        expect(page.locator("#title")).to_have_text(name)
        expect(page.locator("#figure")).to_be_in_viewport(ratio=1)
        page.get_by_text("Forecasts and their weights").click()
        assert_fits(page)
        page.go_back()
        expect(row).to_be_focused()
        expect(row).to_be_in_viewport()

        page.get_by_label("Search").fill(TEXAS.lower())
        expect(page.locator("#questions li")).to_have_count(1)
        assert {each["question"] for each in downloaded(page)} == {TEXAS}
        page.get_by_label("Search").press("Enter")
        expect(page.locator("#title")).to_have_text(TEXAS)
        expect(page.locator("#figure")).to_be_in_viewport(ratio=1)

        link(page, "Forecasters").click()
        page.get_by_label("Sort by").select_option("Contribution")
        expect(page.locator("#forecasters th:visible").last).to_have_text("Contribution")
        boxes = page.locator("#forecasters, #forecasters td.name")
        assert boxes.evaluate_all("all => all.every((x) => x.scrollWidth <= x.clientWidth)")
        for way, heading in (
            (page.locator("#forecasters td a").first, "By month"),
            (link(page, "Accuracy"), "Over all time"),
        ):
            way.click()
            expect(page.get_by_role("heading", name=heading)).to_be_visible()
            assert_fits(page)
        page.goto("about:blank")
    assert not strays


def test_a_paused_page_stands_still_and_then_catches_up(page, watch, api, rig):
    watch("paused", [forecast("a", 0, value=1)])
    page.get_by_role("button", name="Pause").click()
    rig.send([forecast("a", 1, value=2, domain="paused")])
    wait_for(lambda: api.all("questions", domain="paused")[0]["value"] == 2)
    page.wait_for_timeout(1500)
    assert page.locator("#figure").inner_text() == "1"
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#figure")).to_have_text("2")


def test_a_wrong_token_is_asked_for_again_and_never_enters_an_address(page, api):
    addresses = []
    page.on("request", lambda request: addresses.append(request.url))
    page.goto(api.url)
    enter(page, "mistyped")
    expect(page.get_by_text("refused that token")).to_be_visible()
    assert not any("mistyped" in address for address in [*addresses, page.url])


def test_the_page_says_when_there_is_nothing_and_when_redis_is_away(page, site, redis):
    page.goto(site.url)
    expect(page.get_by_text("Waiting for the first forecast")).to_be_visible()
    redis.stop()
    expect(page.locator("#problem")).to_contain_text("Redis cannot be reached")
    redis.start()
    expect(page.locator("#problem")).to_be_hidden()


def test_an_excluded_forecaster_is_marked_and_left_out_of_the_chart(page, watch, rig):
    given = {"a": 0.2, "b": 0.4, "troll": 0.9}
    watch("banned", [forecast(name, 0, probability=p) for name, p in given.items()])
    expect(page.locator("#figure")).to_have_text("50%")
    rig.send([exclusion("troll", 1, domain="banned")])
    expect(page.locator("#figure")).to_have_text("30%")
    expect(page.locator("#facts")).to_contain_text("2 forecasters · 1 excluded")
    expect(page.locator("#chart .dot")).to_have_count(2)
    page.locator("#behind summary").click()
    expect(page.locator("#forecasts td.name")).to_have_text(["a", "b", "troll excluded"])
    rig.send([resolution(2, outcome=False, domain="banned")])
    link(page, "Forecasters").click()
    expect(page.locator("#forecasters td.name").last).to_have_text("troll excluded")


@pytest.mark.usefixtures("flu")
def test_a_public_page_names_nobody_and_is_never_refused(page, public, api):
    statuses = set()
    page.on("response", lambda response: statuses.add(response.status))
    names = [each["forecaster"] for each in api.all("forecasters", domain=FLU)]
    page.goto(f"{public.url}/#domain={FLU}&question={TEXAS}&tab=forecasters")
    expect(page.locator("#steps td.result").last).to_be_visible()
    expect(page.locator("#chart .dot")).to_have_count(0)
    assert downloaded(page)
    link(page, "Accuracy").click()
    expect(page.locator("#methods .verdict")).to_be_visible()
    expect(page.locator("#tabs a:visible")).to_have_text(["Questions", "Accuracy"])
    assert statuses == {200}
    assert not [name for name in names if name in page.content()]
    assert "token" not in page.inner_text("body")

    page.goto(f"{public.url}/#domain={FLU}&tab=forecasters&login")
    enter(page, TOKEN)
    expect(page.locator("#forecasters td.name")).to_have_text(names)


@pytest.mark.usefixtures("flu")
def test_a_paused_and_scrolled_page_still_shows_that_the_worker_is_away(page, public):
    page.set_viewport_size(PHONE)
    page.goto(f"{public.url}/#domain={FLU}")
    page.get_by_role("button", name="Pause").click()
    page.locator("#questions button").nth(40).scroll_into_view_if_needed()
    public.stop()
    expect(page.locator("#problem")).to_contain_text("the worker does not answer")
    expect(page.locator("#problem")).to_be_in_viewport(ratio=1)
    expect(page.locator("#search")).not_to_be_in_viewport()
