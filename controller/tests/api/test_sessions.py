"""The routes for sessions and plans, on the real core. What the fake switches deliver is the judge."""

import pytest

from api.serving import finish, next_event
from api.studio import GROUP, REQUEST

KEY = {"Idempotency-Key": "try-1"}


def reached(api):
    return api.backend.plane.reached("cam", GROUP)


def test_a_session_is_created_read_listed_and_deleted(api):
    answer = api.ask("POST", "/v1/sessions", REQUEST)
    session = answer.json
    assert (answer.status, session["state"], session["request"]) == (201, "active", REQUEST)
    assert (session["plan"]["cost"], sorted(session["plan"]["servers"])) == (10, ["nfv1", "nfv2"])
    [tv1] = [receiver for receiver in session["plan"]["receivers"] if receiver["name"] == "tv1"]
    assert tv1["path"] == ["cam", "studio", "west", "nfv1", "west", "north", "tv1"]
    assert (tv1["delay_ms"], tv1["bound_ms"]) == (pytest.approx(9.5, abs=0.1), 40)
    assert reached(api) == ["tv1", "tv2"]

    address = answer.headers["Location"]
    assert api.get(address) == session
    assert api.get("/v1/sessions") == {"sessions": [session]}
    [summary] = api.get("/v1/sessions?view=summary")["sessions"]
    assert (summary["id"], summary["receivers"], summary["cost"]) == (session["id"], 2, 10)
    assert api.get("/healthz") == {"status": "ok", "switches": 5, "links": 6, "sessions": 1, "store_error": None}

    deleted = api.ask("DELETE", address)
    assert (deleted.status, deleted.body) == (204, b"")
    assert api.backend.plane.is_empty()
    assert [api.ask(method, address).status for method in ("GET", "DELETE")] == [404, 404]
    assert api.get("/v1/sessions") == {"sessions": []}


def test_a_list_longer_than_a_batch_is_whole_and_in_order(api):
    ids = [api.create(REQUEST, group=f"239.2.0.{number}", algorithm="ca")["id"] for number in range(27)]
    assert [session["id"] for session in api.get("/v1/sessions")["sessions"]] == ids


@pytest.mark.parametrize("view", ["full", "summary"])
def test_the_list_is_filtered_and_paged(api, view):
    for group in "239.2.0.1", "ff3e::1", "239.2.0.2", "239.2.0.3", "239.2.0.4":
        api.create(REQUEST, group=group, algorithm="ca")

    def pages(address):
        while address:
            answer = api.get(address)
            yield "".join(session["id"] for session in answer["sessions"])
            address = answer.get("next")

    listed = f"/v1/sessions?view={view}"
    assert list(pages(f"{listed}&limit=2&source=cam&state=active")) == ["12", "34", "5"]
    assert list(pages(f"{listed}&limit=2&after=1")) == ["23", "45"]
    assert list(pages(f"{listed}&group=FF3E:0::1")) == ["2"]
    assert list(pages(f"{listed}&state=down&limit=1")) == list(pages(f"{listed}&source=tv1")) == [""]
    for wrong in "limit=0", "state=up", "group=10.0.0.1", "after=x":
        answer = api.ask("GET", f"{listed}&{wrong}")
        assert (answer.status, wrong.partition("=")[0] in answer.json["detail"]) == (422, True)


def test_a_retry_with_the_same_key_gets_the_same_session(api):
    tries = [api.begin("POST", "/v1/sessions", REQUEST, KEY) for _ in range(3)]
    answers = {(answer.status, answer.json["id"], answer.headers["Location"]) for answer in map(finish, tries)}
    assert answers == {(201, "1", "/v1/sessions/1")}
    assert api.get("/healthz")["sessions"] == 1


@pytest.mark.parametrize(
    ("changes", "headers"), [({}, {}), ({}, {"Idempotency-Key": "try-2"}), ({"group": "239.1.1.2"}, KEY)]
)
def test_any_other_repeat_is_a_conflict_that_names_the_session(api, changes, headers):
    api.ask("POST", "/v1/sessions", REQUEST, KEY)
    answer = api.ask("POST", "/v1/sessions", REQUEST | changes, headers)
    assert answer.status == 409
    assert "session 1" in answer.json["detail"]
    assert api.get("/healthz")["sessions"] == 1


def test_a_preview_is_the_plan_of_a_create_and_installs_nothing(api):
    preview = api.ask("POST", "/v1/plans", REQUEST)
    assert preview.status == 200
    assert api.backend.plane.is_empty()
    assert preview.json["links"] == api.create(REQUEST)["plan"]["links"]


@pytest.mark.parametrize("path", ["/v1/sessions", "/v1/plans"])
def test_an_infeasible_request_names_each_receiver_and_its_least_delay(api, path):
    answer = api.ask("POST", path, REQUEST | {"receivers": ["tv1", "tv3"], "delay_bound_ms": "8ms"})
    assert (answer.status, answer.headers["Content-Type"]) == (422, "application/problem+json")
    assert answer.json["receivers"] == [{"name": "tv1", "bound_ms": 8, "least_delay_ms": pytest.approx(9.5, abs=0.1)}]


def test_a_refusal_for_capacity_names_the_bottleneck(api):
    answer = api.ask("POST", "/v1/sessions", REQUEST | {"servers": ["nfv2"], "bandwidth_mbps": 900})
    assert answer.status == 422
    assert "nfv2" in " ".join(answer.json["bottlenecks"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"receivers": ["tv11"]}, "did you mean 'tv1'"),
        ({"receivers": ["99:1"]}, "dpid 99"),
        ({"servers": ["nfv9"]}, "nfv9"),
        ({"chain": ["firewal", "marker"]}, "firewal"),
        ({"group": None}, "group"),
        ({"source": None}, "source"),
        ({"algorithm": "emcf"}, "ignores delay"),
    ],
)
def test_a_request_that_does_not_fit_the_network_says_why(api, changes, cause):
    answer = api.ask("POST", "/v1/sessions", REQUEST | changes)
    assert answer.status == 422
    assert cause in answer.json["detail"]


def test_a_switch_that_refuses_is_named_and_nothing_stays(api):
    api.backend.refusing.add(api.backend.plane.dpids["north"])
    answer = api.ask("POST", "/v1/sessions", REQUEST)
    assert answer.status == 503
    assert "north" in answer.json["detail"]
    assert "TABLE_FULL" in answer.json["detail"]
    assert api.backend.plane.is_empty()


@pytest.mark.parametrize(("host", "in_path"), [("tv3", "tv3"), ("10.0.0.13", "10.0.0.13"), ("3:10", "3%3A10")])
def test_a_receiver_joins_and_leaves_however_it_is_spelt(api, host, in_path):
    api.create(REQUEST)
    joined = api.ask("POST", "/v1/sessions/1/receivers", {"host": host, "delay_bound_ms": 20})
    assert joined.status == 200
    assert {r["name"]: r["bound_ms"] for r in joined.json["plan"]["receivers"]} == {"tv1": 40, "tv2": 40, host: 20}
    assert reached(api) == ["tv1", "tv2", "tv3"]
    assert api.ask("POST", "/v1/sessions/1/receivers", {"host": host}).status == 409

    assert [api.ask("DELETE", f"/v1/sessions/1/receivers/{in_path}").status for _ in range(2)] == [204, 404]
    assert reached(api) == ["tv1", "tv2"]


def test_a_change_replans_and_a_refused_one_leaves_the_session_alone(api):
    api.create(REQUEST)
    changed = api.ask("PATCH", "/v1/sessions/1", {"servers": ["nfv2"], "algorithm": "PA"})
    assert (changed.status, changed.json["plan"]["servers"], changed.json["plan"]["algorithm"]) == (200, ["nfv2"], "pa")

    for body in [{"delay_bound_ms": 1}, {"group": "239.9.9.9"}, {"delay_bound_ms": None}]:
        assert api.ask("PATCH", "/v1/sessions/1", body).status == 422
    assert api.get("/v1/sessions/1")["request"] == changed.json["request"]
    assert reached(api) == ["tv1", "tv2"]


def test_limits_hold_for_joins_and_changes_too(simulate):
    api = simulate(max_receivers=2, max_exact_time_s=10)
    api.create(REQUEST)
    for method, path, body, setting in [
        ("POST", "/v1/sessions/1/receivers", {"host": "tv3"}, "MAX_RECEIVERS"),
        ("PATCH", "/v1/sessions/1", {"receivers": ["tv1", "tv2", "tv3"]}, "MAX_RECEIVERS"),
        ("PATCH", "/v1/sessions/1", {"algorithm": "exact", "time_limit_s": 11}, "MAX_EXACT_TIME_S"),
    ]:
        assert setting in api.ask(method, path, body).json["detail"]


def test_events_follow_a_session_through_a_failure(api):
    stream = api.events()

    def await_event(kind, wanted):
        assert any(name == kind and wanted(data) for name, data in iter(lambda: next_event(stream), None))

    api.create(REQUEST)
    api.set_link("west", "north", up=False)
    await_event("topology", lambda data: "north" in data["message"])
    await_event("session", lambda data: any(hop["from"] == "south" for hop in data["plan"]["links"]))
    api.ask("DELETE", "/v1/sessions/1")
    await_event("session_deleted", lambda data: data == {"id": "1"})
