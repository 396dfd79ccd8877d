"""The token, and what keeps other web pages out."""

import logging
import re

import pytest

from api.idle import IdleBackend
from api.studio import REQUEST
from forestcast.api.app import create_app
from forestcast.api.config import ApiConfig

BEARER = {"Authorization": "Bearer s3cret"}


def client(**settings):
    return create_app(ApiConfig(**settings), IdleBackend()).test_client()


def test_every_route_but_health_and_the_page_needs_the_token():
    locked = client(token="s3cret")
    opened = set()
    for rule in locked.application.url_map.iter_rules():
        path = "/static/main.js" if rule.endpoint == "static" else re.sub("<.*?>", "1", rule.rule)
        for method in rule.methods:
            with locked.open(path, method=method) as answer:
                if answer.status_code == 401:
                    assert answer.headers["WWW-Authenticate"].startswith("Bearer")
                else:
                    opened.add(path)
    assert opened == {"/", "/healthz", "/leader", "/static/main.js"}


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ("Bearer s3cret", 200),
        ("bearer  s3cret", 200),
        ("Bearer s3cre", 401),
        ("Bearer s3crett", 401),
        ("Bearer s3crét", 401),
        ("Bearer", 401),
        ("Basic s3cret", 401),
        ("s3cret", 401),
    ],
)
def test_only_the_whole_token_opens(header, status):
    assert client(token="s3cret").get("/v1/topology", headers={"Authorization": header}).status_code == status


def test_health_gives_details_only_with_the_token():
    locked = client(token="s3cret")
    assert locked.get("/healthz").json == {"status": "ok"}
    assert locked.get("/healthz", headers=BEARER).json["switches"] == 0


def test_static_files_are_only_those_of_the_page():
    assert client(token="s3cret").get("/static/..%2fconfig.py").status_code == 404


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8080"}, 200),
        ({"Host": "LOCALHOST."}, 200),
        ({"Host": "127.0.0.1:9000"}, 200),
        ({"Host": "[::1]:8080"}, 200),
        ({"Host": "noc.example:8443"}, 200),
        ({"Host": "other.example:8080"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "noc.example", "Origin": "https://noc.example"}, 200),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://["}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
)
def test_other_origins_and_host_names_are_refused(headers, status):
    answer = client(allowed_hosts=("NOC.example",)).post("/v1/plans", json=REQUEST, headers=headers)
    assert answer.status_code == status
    assert "Access-Control-Allow-Origin" not in answer.headers


def test_the_token_does_not_excuse_an_unknown_host_name():
    answer = client(token="s3cret").get("/v1/topology", headers=BEARER | {"Host": "other.example"})
    assert answer.status_code == 403
    assert "FORESTCAST_API_ALLOWED_HOSTS" in answer.json["detail"]


def test_the_page_may_be_linked_to_but_not_framed():
    with client().get("/", headers={"Sec-Fetch-Site": "cross-site"}) as answer:
        assert answer.status_code == 200
        assert "frame-ancestors 'none'" in answer.headers["Content-Security-Policy"]
        assert "default-src 'none'" in answer.headers["Content-Security-Policy"]


def test_a_refusal_is_logged_on_one_line_without_the_token(caplog):
    caplog.set_level(logging.INFO)
    client(token="s3cret").delete("/v1/sessions/a%0Afake%20line", headers={"Authorization": "Bearer guess"})
    [line] = caplog.messages
    assert line.startswith(r"refused DELETE /v1/sessions/a\nfake line from 127.0.0.1: the token is wrong")
    assert "guess" not in line
    assert "s3cret" not in line + repr(ApiConfig(token="s3cret"))
