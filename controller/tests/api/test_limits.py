"""Bodies as people send them, the stated limits, and how errors look."""

import json

import pytest

from api.idle import IdleBackend
from api.serving import finish, wait_until
from api.studio import REQUEST
from forestcast.api.app import create_app
from forestcast.api.config import ApiConfig
from forestcast.errors import InvalidPlan, StoreError

TEXT = json.dumps(REQUEST | {"source": "caméra", "algorithm": "PA", "delay_bound_ms": "1.2 s"}, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("content_type", ["application/x-www-form-urlencoded", "application/json"])
def test_a_body_is_read_as_a_file_would_be(serve, encoding, content_type):
    api = serve()
    assert api.ask("POST", "/v1/plans", TEXT.encode(encoding), {"Content-Type": content_type}).status == 200
    [request] = api.backend.requests
    assert (request.source, request.algorithm, request.delay_bound_ms) == ("caméra", "pa", 1200)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 400, "empty"),
        (b'{"source": }', 400, "line 1, column 12"),
        (b'{"source": "a", "source": "b"}', 400, "duplicate key 'source'"),
        (b"[" * 50_000, 400, "nested"),
        (json.dumps(json.dumps(REQUEST)), 422, "expected a mapping"),
        (REQUEST | {"recievers": []}, 422, "did you mean 'receivers'"),
        (REQUEST | {"receivers": [f"h{n}" for n in range(2001)]}, 422, "FORESTCAST_API_MAX_RECEIVERS"),
        (REQUEST | {"effort": 21}, 422, "FORESTCAST_API_MAX_EFFORT"),
        (REQUEST | {"algorithm": "exact", "time_limit_s": 301}, 422, "FORESTCAST_API_MAX_EXACT_TIME_S"),
        (b" " * 262_145, 413, "FORESTCAST_API_MAX_BODY_BYTES"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_body_gets_a_problem_that_names_the_cause(serve, body, status, cause):
    api = serve()
    answer = api.ask("POST", "/v1/plans", body)
    assert (answer.status, answer.json["status"]) == (status, status)
    assert answer.headers["Content-Type"] == "application/problem+json"
    assert cause in answer.json["detail"]
    assert api.backend.requests == []


def test_a_request_at_every_limit_is_taken(serve):
    receivers = [{"host": f"receiver-{n}", "delay_bound_ms": 20.5} for n in range(2000)]
    request = REQUEST | {"receivers": receivers, "effort": 20, "algorithm": "exact", "time_limit_s": 300}
    assert serve().ask("POST", "/v1/plans", json.dumps(request, indent=2).ljust(262_144)).status == 200


def test_a_large_body_is_refused_before_it_is_sent(serve):
    connection = serve().connect(b"POST /v1/plans HTTP/1.1\r\nContent-Length: 9999999999\r\n\r\n")
    assert connection.recv(12) == b"HTTP/1.1 413"


def test_chunked_bodies_work_and_are_limited_too(serve):
    api = serve(max_body_bytes=200)
    assert api.ask("POST", "/v1/plans", iter([b"  ", json.dumps(REQUEST).encode()])).status == 200
    assert api.ask("POST", "/v1/plans", iter([b" " * 150, json.dumps(REQUEST).encode()])).status == 413


def test_plans_beyond_the_limit_are_refused_and_exact_ones_counted_apart(serve):
    api = serve(max_concurrent_plans=2, max_concurrent_exact_plans=1)
    exact = REQUEST | {"algorithm": "exact"}
    api.backend.holding = True
    held = [api.begin("POST", "/v1/plans", request) for request in (exact, REQUEST, REQUEST)]
    wait_until(lambda: len(api.backend.requests) == 3)

    for path, request in [("/v1/plans", exact), ("/v1/plans", REQUEST), ("/v1/sessions", REQUEST)]:
        refused = api.ask("POST", path, request)
        assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    assert api.ask("GET", "/v1/topology").status == 200

    api.backend.holding = False
    assert [finish(client).status for client in held] == [200] * 3
    assert api.ask("POST", "/v1/plans", exact).status == 200


def test_a_failed_plan_frees_its_place(serve):
    api = serve(max_concurrent_plans=1)
    api.backend.failure = StoreError("the disk is full")
    answers = [api.ask("POST", "/v1/plans", REQUEST) for _ in range(2)]
    assert [(answer.status, answer.json["detail"]) for answer in answers] == [(503, "the disk is full")] * 2


def test_unknown_routes_methods_and_parameters_get_problems(serve):
    api = serve()
    assert "/openapi.json" in api.ask("GET", "/v1/session").json["detail"]
    wrong_method = api.ask("PUT", "/v1/topology")
    assert (wrong_method.json["status"], wrong_method.headers["Allow"]) == (405, "GET, HEAD, OPTIONS")
    assert api.ask("GET", "/v1/sessions?view=short").json["detail"].startswith("view: ")


@pytest.mark.parametrize("fault", [KeyError("inner detail"), InvalidPlan("inner detail")])
def test_a_fault_is_logged_but_not_shown(caplog, fault):
    backend = IdleBackend()
    backend.failure = fault
    answer = create_app(ApiConfig(), backend).test_client().get("/v1/topology")
    assert answer.json["status"] == 500
    assert "inner detail" not in answer.text
    assert "inner detail" in caplog.text


def test_health_follows_the_planner_and_the_store(serve):
    api = serve()
    api.backend.not_ready = "the planner is warming up"
    answer = api.ask("GET", "/healthz")
    assert (answer.status, answer.json["detail"]) == (503, "the planner is warming up")

    api.backend.not_ready, api.backend.store_error = None, "the disk is full"
    answer = api.ask("GET", "/healthz")
    assert (answer.status, answer.json["status"], answer.json["store_error"]) == (200, "degraded", "the disk is full")
    assert b"forestcast_store_ok 0.0" in api.ask("GET", "/metrics").body
