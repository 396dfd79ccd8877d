"""The routes for the topology and the inventory, and the metrics, on the real core."""

from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from api.studio import GROUP, REQUEST, link_between
from support.stream import Stream


def scrape(api):
    """A function that gives the values of a metric's samples with these labels."""
    families = text_string_to_metric_families(api.ask("GET", "/metrics").body.decode())
    samples = [sample for family in families for sample in family.samples]
    return lambda name, **labels: [
        sample.value
        for sample in samples
        if sample.name == f"forestcast_{name}" and labels.items() <= sample.labels.items()
    ]


def test_the_topology_has_each_live_link_once_with_its_measured_delay(api):
    topology = api.get("/v1/topology")
    assert {switch["name"]: switch["dpid"] for switch in topology["switches"]} == api.backend.plane.dpids
    assert [len(topology[kind]) for kind in ("links", "hosts", "servers")] == [6, 4, 2]
    link = link_between(topology, "west", "east")
    near, far = api.backend.plane.ends(link["a"], link["b"])
    assert (link["a_dpid"], link["a_port"], link["b_dpid"], link["b_port"]) == (*near, *far)
    assert (link["delay_ms"], link["jitter_ms"], link["cost"]) == pytest.approx((8, 0, 9), abs=0.1)

    api.set_link("west", "east", up=False)
    assert link["id"] not in [other["id"] for other in api.get("/v1/topology")["links"]]


def test_a_link_that_is_down_is_listed_with_its_cause_until_it_returns(api):
    link_id = link_between(api.get("/v1/topology"), "west", "east")["id"]
    api.set_link("west", "east", up=False)
    (lost,) = api.get("/v1/topology")["lost_links"]
    assert (lost["id"], lost["a"], lost["b"], lost["cause"]) == (link_id, "west", "east", "port down")
    assert (scrape(api)("link_up", link=link_id), sum(scrape(api)("link_up"))) == ([0], 5)
    api.set_link("west", "east", up=True)
    assert (api.get("/v1/topology")["lost_links"], scrape(api)("link_up", link=link_id)) == ([], [1])


@pytest.mark.parametrize("kind", ["hosts", "servers"])
@pytest.mark.parametrize("name", ["caméra 2", "rack/7?#%", 'a"b\\<c>'])
def test_an_item_is_declared_replaced_and_removed_under_any_name(api, kind, name):
    def declared():
        return [(item["switch"], item["port"]) for item in api.get("/v1/topology")[kind] if item["name"] == name]

    path = f"/v1/{kind}/{quote(name, safe='')}"
    assert [api.ask("PUT", path, {"switch": "west", "port": port}).status for port in (20, 21)] == [201, 200]
    assert declared() == [("west", 21)]
    assert len(scrape(api)("server_up", server=name)) == (kind == "servers")
    assert [api.ask("DELETE", path).status for _ in range(2)] == [204, 404]
    assert declared() == []


def test_a_name_in_a_path_is_read_as_one_in_a_body(api):
    assert api.ask("PUT", f"/v1/hosts/{quote('télé')}", {"switch": "west", "port": 20}).status == 201
    assert api.ask("DELETE", "/v1/hosts/te%CC%81le%CC%81").status == 204
    assert api.ask("PUT", "/v1/hosts/a%0Db", {"switch": "west"}).json["detail"].startswith("name: the name 'a\\rb'")


def test_a_host_in_use_cannot_be_removed(api):
    api.create(REQUEST)
    answer = api.ask("DELETE", "/v1/hosts/tv1")
    assert answer.status == 409
    assert "session 1" in answer.json["detail"]


def test_sessions_move_off_a_drained_server(api):
    api.create(REQUEST)
    assert api.ask("PATCH", "/v1/servers/nfv1", {"drained": True}).json["state"] == "drained"
    assert api.get("/v1/sessions/1")["plan"]["servers"] == ["nfv2"]
    assert api.ask("PATCH", "/v1/servers/nfv1", {"drained": False}).json["state"] == "up"


def test_a_new_cost_steers_plans_and_null_takes_it_back(api):
    path = f"/v1/links/{link_between(api.get('/v1/topology'), 'west', 'north')['id']}"
    assert api.ask("PATCH", path, {"cost": 100}).json["cost"] == 100
    assert api.ask("POST", "/v1/plans", REQUEST).json["servers"] == ["nfv2"]
    assert api.ask("PATCH", path, {"cost": None}).json["cost"] == 2
    assert api.ask("PATCH", "/v1/links/1:9-2:9", {"cost": 1}).status == 404


def test_use_against_capacity_is_in_the_topology_and_the_metrics(api):
    link_id = link_between(api.get("/v1/topology"), "studio", "east")["id"]
    api.ask("PATCH", f"/v1/links/{link_id}", {"capacity_mbps": 400})
    api.create(REQUEST, bandwidth_mbps=300)

    topology, metric = api.get("/v1/topology"), scrape(api)
    link = link_between(topology, "studio", "east")
    assert (link["a"], link["used_ab_mbps"], link["used_ba_mbps"], link["capacity_mbps"]) == ("studio", 300, 0, 400)
    assert [(s["used_mbps"], s["capacity_mbps"]) for s in topology["servers"]] == [(300, None), (300, 800)]
    assert metric("link_used_bits_per_second", link=link_id) == [300e6, 0]
    assert metric("link_capacity_bits_per_second", link=link_id) == [400e6]
    assert metric("server_used_bits_per_second") == [300e6, 300e6]
    assert metric("server_capacity_bits_per_second") == [800e6]
    assert metric("switch_groups_used", switch="east") == [len(api.backend.plane.tables[3].groups)] != [0]


def test_metrics_follow_a_session_from_its_first_packet_to_its_end(api):
    def send():
        stream = Stream(api.backend, "cam", GROUP)
        api.backend.run(0.1)
        stream.stop()
        api.backend.run(api.backend.policy.counters_s + 1)
        return stream.sent

    api.create(REQUEST)
    sent, metric = api.inside(send), scrape(api)
    assert metric("link_delay_seconds", a="west", b="east") == pytest.approx([0.008], abs=1e-4)
    assert metric("link_jitter_seconds") == pytest.approx([0] * 6, abs=1e-4)
    assert [metric("sessions", state=state) for state in ("active", "degraded", "down")] == [[1], [0], [0]]
    assert metric("session_headroom_seconds", session="1", group=GROUP) == pytest.approx([0.0305], abs=1e-4)
    assert (metric("session_packets_total"), metric("session_bytes_total")) == ([sent], [sent * 1000])
    assert (metric("install_duration_seconds_count"), metric("repair_duration_seconds_count")) == ([1], [0])
    assert metric("plan_duration_seconds_sum") > [0]

    api.set_link("west", "north", up=False)
    assert scrape(api)("repair_duration_seconds_count") == [1]
    api.set_link("south", "north", up=False)
    metric = scrape(api)
    assert (metric("sessions", state="degraded"), metric("session_active"), metric("links")) == ([1], [0], [4])

    api.ask("DELETE", "/v1/sessions/1")
    assert scrape(api)("session_active") == []
