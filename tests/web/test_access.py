"""What a caller without the token may read."""

import json
import re

import pytest
from aiohttp.test_utils import make_mocked_request

from stream_agg.errors import StreamAggError
from stream_agg.settings import ENV_PREFIX, load_settings
from stream_agg.web.access import Access
from stream_agg.web.requests import RequestError
from tests.deploy.validators import DEPLOY
from tests.security.operating import crowd
from tests.services.rig import wait_for
from tests.web.client import TOKEN, Client

ROUTES = ("domains", "questions", "questions.csv", "question", "forecasters", "methods", "feed")


def status(client, path):
    with client.open(path) as response:
        return response.status


def test_on_loopback_only_loopback_names_are_served(site):
    for host in ("localhost", "LOCALHOST.:80", "app.localhost:1", "127.0.0.1:6066", "[::1]:6066"):
        assert Client(site.port, host=host).ask("domains")[0] == 200, host
    for host in ("site.test", "site.test:6066", "localhost.site.test", "127.0.0.1.site.test"):
        stranger = Client(site.port, host=host)
        assert {status(stranger, f"/api/v1/{route}") for route in ROUTES} == {403}, host
        assert {status(stranger, path) for path in ("/healthz", "/readyz", "/metrics")} == {200}


def test_the_token_works_under_any_name(public):
    assert Client(public.port, TOKEN, "proxy.test").ask("domains")[0] == 200
    assert Client(public.port, None, "proxy.test").ask("domains")[0] == 401
    assert Client(public.port, "wrong").ask("domains")[0] == 401


def test_the_image_serves_nothing_until_it_is_told_to():
    """No socket is opened, since the image's settings bind every interface."""
    variables = dict(re.findall(rf"({ENV_PREFIX}\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    for host in ("localhost", "worker.test"):
        request = make_mocked_request("GET", "/", {"Host": host})
        with pytest.raises(RequestError, match="set http_token, or raise http_anonymous"):
            Access(load_settings({}, variables)).require(request, "consensus")
        opened = Access(load_settings({"http_anonymous": "all"}, variables))
        assert opened.require(request, "all") == "all"


def test_a_wrong_level_is_refused_with_the_right_ones():
    with pytest.raises(StreamAggError, match="choose one of all, consensus, none"):
        load_settings({"http_anonymous": "true"}, {})


def test_the_consensus_can_be_public_while_the_forecasters_are_not(public, api, rig):
    where = {"domain": "public"}
    rig.send(event | where for event in crowd(0, 40))

    def last_refit(client):
        metrics = client.ask("methods", **where)[1].get("metrics")
        return metrics and metrics["kinds"]["numeric"]["last_refit"]

    wait_for(lambda: last_refit(api))
    rig.settle()
    assert last_refit(api)["explanation"]
    assert last_refit(public) == last_refit(api) | {"explanation": {}}
    whole, shown = (client.get("question", question="q1", **where) for client in (api, public))
    assert len(whole["forecasts"]) == 6
    assert shown == whole | {"forecasts": []}
    assert public.get("questions", **where) == api.get("questions", **where)
    assert public.ask("forecasters", **where)[0] == 401
    assert [client.get("domains")["access"] for client in (api, public)] == ["all", "consensus"]
    answers = [shown, public.get("domains"), public.get("methods", **where)]
    assert not re.search(r'"f\d"', json.dumps(answers))
    with public.feed(**where) as frames:
        rig.send(event | where for event in crowd(40, 41))
        assert next(data for name, data in frames if name == "consensus")["question"] == "q40"
