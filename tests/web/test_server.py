import pytest

from tests.web.client import TOKEN, Client


@pytest.mark.parametrize("token", [None, "wrong", TOKEN[:-1], TOKEN + "0"])
@pytest.mark.parametrize(
    "route", ["domains", "questions", "questions.csv", "question", "forecasters", "methods", "feed"]
)
def test_every_route_needs_the_token(api, route, token):
    with Client(api.port, token).open(f"/api/v1/{route}") as response:
        assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_a_token_in_the_address_does_not_count(api):
    assert Client(api.port).ask("domains", access_token=TOKEN)[0] == 401


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics", "/", "/page/app.js"])
def test_probes_metrics_and_the_page_stay_open(api, path):
    with Client(api.port).open(path) as response:
        assert response.status == 200
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]


def test_the_token_reaches_no_log_even_from_a_header_that_is_too_long(api, rig):
    with Client(api.port, TOKEN + "x" * 10_000).open("/api/v1/domains") as response:
        assert response.status == 400
    api.get("domains")
    assert TOKEN[-10:] not in rig.workers[0].log
