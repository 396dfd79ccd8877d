"""The map, in headless Chromium, on the real core."""

import itertools
import json
import logging
import math

import pytest

from api.browser import Browser
from api.serving import wait_until
from api.studio import GROUP, NETWORK, REQUEST, link_between
from support.stream import Stream

BOX = "e.getBoundingClientRect().toJSON()"


@pytest.fixture(scope="module")
def chromium():
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def page(chromium):
    """A test fails if the page has a script error, or tries to load anything from elsewhere."""
    chromium.resize(1440, 860)
    yield chromium
    chromium.driver.get("about:blank")
    assert chromium.faults() == []


def link(api, a, b):
    return link_between(api.get("/v1/topology"), a, b)["id"]


def strokes(page):
    """The colour of the stream on each link that carries it."""
    return dict(page.each(".flow path", "[e.parentNode.dataset.crosses, getComputedStyle(e).stroke]"))


def places(page):
    return dict(page.each("[data-switch]", "[e.dataset.switch, [e.cx.baseVal.value, e.cy.baseVal.value]]"))


def test_observed_loss_a_silent_source_and_unclaimed_streams_are_shown(api, page):
    api.create({**REQUEST, "delay_bound_ms": 16})
    api.create({**REQUEST, "group": "239.1.1.2", "chain": []})

    def harm():
        sim = api.backend
        Stream(sim, "cam", GROUP, gap_s=0.005)
        Stream(sim, "tv3", "239.1.1.2", gap_s=0.02)
        sim.plane.loss[sim.plane.ends("west", "north")[0]] = 0.1
        sim.plane.queue_ms[sim.plane.ends("east", "south")[0]] = 4
        sim.run(10)

    api.inside(harm)
    page.open(api.server.url)
    page.wait_for("#legend", "lossy link")
    page.wait_for("#observed")
    assert page.each("path.lossy", "e.parentNode.dataset.link") == [link(api, "west", "north")]
    (lossy, queued) = page.each("#observed [data-receiver]", "[...e.children].map((cell) => cell.textContent)")
    assert (lossy[:3], queued) == (["tv1", "9.5 ms", "9.5 ms"], ["tv2", "13.0 ms", "9.0 ms", "0%"])
    assert float(lossy[3].removesuffix("%")) == pytest.approx(10, abs=2)
    assert page.each(".badge.unclaimed") == ["? 239.1.1.2"]
    page.click("[href='#session=2']")
    page.wait_for(".notice", "the group is arriving from the address 10.0.0.13")
    page.click("#overview")
    page.wait_for("#unclaimed", "from 10.0.0.13, at east:10")


def test_a_session_shows_its_feed_its_trees_its_delays_and_its_history(api, page):
    api.create(REQUEST)
    page.open(api.server.url)
    page.wait_for("#legend", "tree of nfv2")
    colours = strokes(page)
    feed = {colours.pop(link(api, "studio", end)) for end in ("west", "east")}
    assert colours.keys() == {link(api, "west", "north"), link(api, "east", "south")}
    assert (len(feed), len(feed | {*colours.values()})) == (1, 3)
    assert page.each("#receivers tr") == ["tv19.5 / 40 ms", "tv29.0 / 40 ms"]
    assert page.each(".history b") == ["created"]
    assert page.each("#proof") == ["proven optimal"]
    assert "8.0 ms" in page.each(".measure")

    page.point_at("[data-receiver=tv1]")
    faded = wait_until(lambda: page.each(".flow.faded", "e.dataset.crosses"))
    assert set(faded) == {link(api, "studio", "east"), link(api, "east", "south")}
    page.point_at("[data-switch=east]")
    page.wait_for("#tooltip", "Server nfv2")


def test_a_cut_link_reroutes_by_events_alone_and_moves_no_switch(api, page):
    api.create(REQUEST)
    cut, detour = link(api, "west", "north"), link(api, "north", "south")
    with page.without_polling():
        page.open(api.server.url)
    page.wait_for(".flow")
    before = places(page)

    api.set_link("west", "north", up=False)
    page.wait_for(f"[data-link='{cut}'] .down")
    page.wait_for(f"[data-link='{detour}'] .added")
    assert detour in strokes(page)
    assert cut not in strokes(page)
    page.wait_for(".history", "link west to north is down")

    api.inside(lambda: (api.backend.set_power(api.backend.plane.dpids["north"], False), api.backend.run(5)))
    page.wait_for("[data-switch=north].gone")
    page.wait_for(".badge.down", "tv1")
    page.wait_for("#totals", "1 degraded")
    assert places(page) == before


def test_a_session_that_is_created_with_protection_shows_its_detours_and_worst_delays(api, page):
    page.open(api.server.url)
    page.click("#new")
    page.fill(source="cam", receivers="tv1=20, tv2", chain="firewall, marker", delay_bound_ms="40")
    page.click("form summary")
    page.find("[name=protection]").send_keys("best")
    page.click("[value=create]")
    page.wait_for("#legend", "detour")
    (session,) = api.get("/v1/sessions")["sessions"]
    hops = [hop for detour in session["plan"]["detours"] for hop in detour["links"]]
    assert set(page.each("path.detour", "e.dataset.crosses")) == {link(api, hop["from"], hop["to"]) for hop in hops}
    assert page.each(".worst") == [f"{r['worst_delay_ms']:.1f}" for r in session["plan"]["receivers"]]
    assert len(page.each(".unprotected")) == 1
    page.wait_for("aside", "1 of 2")


def test_a_page_that_is_opened_after_a_failure_shows_it(api, page):
    cut = link(api, "west", "north")
    api.set_link("west", "north", up=False)
    page.open(api.server.url)
    page.wait_for(f"[data-link='{cut}'] .down")
    page.wait_for("#totals", "5 links")


def test_a_session_is_previewed_compared_created_and_deleted(api, page):
    page.open(api.server.url)
    page.wait_for("#sessions", "No sessions yet")
    page.click("#new")
    page.fill(source="cam", receivers="tv1=5, tv2", chain="firewall, marker", delay_bound_ms="0.04 s")
    page.click("[value=preview]")
    page.wait_for(".problem", "tv1 needs at least 9.5")

    page.fill(receivers="tv1, tv2")
    page.click("[value=compare]")
    wait_until(lambda: page.each("#comparison td:nth-child(2)") == ["10"] * 4)
    page.click("[data-algorithm=ca]")
    page.wait_for(".flow")
    assert api.backend.plane.is_empty()

    page.click("[value=create]")
    page.wait_for("aside .state", "active")
    assert api.get("/v1/sessions/1")["plan"]["algorithm"] == "ca"
    assert api.backend.plane.reached("cam", GROUP) == ["tv1", "tv2"]

    page.click("[data-delete]")
    page.click("#confirm [value='']")
    assert api.get("/healthz")["sessions"] == 1
    page.click("[data-delete]")
    page.click("#confirm [value=delete]")
    page.wait_for("#sessions", "No sessions yet")
    wait_until(api.backend.plane.is_empty)


def test_a_plan_that_is_not_proven_shows_its_gap(api, page):
    session = api.create(REQUEST, algorithm="exact", time_limit_s=1e-9)
    cost, bound = session["plan"]["cost"], session["plan"]["lower_bound"]
    page.open(api.server.url)
    gap = math.ceil(1000 * (cost - bound) / bound) / 10
    page.wait_for("#proof", f"at most {gap:.1f}% above the optimum, stopped at the time limit")


def test_use_is_shown_against_capacity(api, page):
    api.ask("PATCH", f"/v1/links/{link(api, 'east', 'south')}", {"capacity_mbps": 210})
    api.create(REQUEST, bandwidth_mbps=200)
    page.open(f"{api.server.url}/#network")
    page.click("[data-show=load]")
    page.wait_for(f"[data-link='{link(api, 'east', 'south')}'] .full")
    assert sorted(page.each(".measure")) == ["20%", "20%", "20%", "95%"]
    assert page.each("#fullest tr")[0] == "east → south95% of 210 Mb/s"
    page.wait_for("aside tr", "nfv225% of 800 Mb/s")


def test_an_empty_controller_and_a_lost_one_say_so_and_the_page_comes_back(serve, page):
    idle = serve()
    page.open(idle.server.url)
    page.wait_for("#no-switches", "No switch has connected")

    idle.inside(idle.server.stop)
    page.wait_for("#connection", "disconnected")
    page.wait_for("#banner", "may be out of date")

    idle.backend.store_error = "the disk is full"
    serve(lambda: idle.backend, port=idle.server.port)
    page.wait_for("#banner", "Changes cannot be saved: the disk is full")
    assert page.each("#connection") == ["live"]


def test_the_token_is_asked_for_until_it_is_right_and_then_kept(serve, page):
    page.driver.get(serve(token="s3cret").server.url)
    page.fill(token="guess\n")
    page.wait_for("#wrong-token")
    page.fill(token="s3cret\n")
    page.wait_for("#connection", "live")
    page.driver.refresh()
    page.wait_for("#connection", "live")


def test_names_stay_text(simulate, page):
    names = {"north": "<img src=x>", "tv1": "<b>'a', \"b\"=1", "nfv1": "</svg><hr>", "marker": "<script>"}
    text = json.dumps([NETWORK, REQUEST])
    for plain, odd in names.items():
        text = text.replace(json.dumps(plain), json.dumps(odd))
    network, request = json.loads(text)
    api = simulate(network)
    api.create(request)
    page.open(api.server.url)
    page.wait_for("#legend", names["nfv1"])
    page.wait_for(".label", names["north"])
    page.wait_for("#receivers", names["tv1"])
    page.wait_for("aside .hint", names["marker"])
    assert page.each("main img, aside img, hr, #receivers b") == []

    page.click("#new")
    page.fill(source="cam", delay_bound_ms="40")
    page.click("#all-hosts")
    page.click("[value=preview]")
    wait_until(lambda: sorted(page.each("#receivers .name")) == [names["tv1"], "tv2", "tv3"])


def test_switches_with_coordinates_stand_as_on_a_map_even_in_a_narrow_window(simulate, page):
    sites = {"studio": (35, 140), "west": (1, 104), "east": (37, -122), "north": (61, -150), "south": (-34, 151)}
    switches = [{"name": name, "latitude": north, "longitude": east} for name, (north, east) in sites.items()]
    api = simulate(NETWORK | {"switches": switches})
    api.create(REQUEST)
    page.resize(380, 700)
    page.open(api.server.url)
    page.wait_for("#receivers")
    at = wait_until(lambda: places(page))
    assert sorted(at, key=lambda name: at[name][0]) == ["west", "studio", "south", "north", "east"]
    assert sorted(at, key=lambda name: at[name][1]) == ["north", "east", "studio", "west", "south"]
    assert page.each("html", "e.scrollWidth <= e.clientWidth") == [True]


def test_a_switch_without_coordinates_stands_among_its_neighbours_and_the_schematic_ignores_them(simulate, page):
    sites = {"studio": (50, 0), "east": (50, 20), "north": (60, 10), "south": (40, 20)}
    switches = [{"name": name, "latitude": north, "longitude": east} for name, (north, east) in sites.items()]
    page.open(simulate(NETWORK | {"switches": [*switches, {"name": "west"}]}).server.url)
    at = wait_until(lambda: places(page))
    assert at["studio"][0] < at["west"][0] < at["east"][0]
    assert at["north"][1] < at["west"][1] < at["south"][1]
    page.click("[data-layout=schematic]")
    wait_until(lambda: places(page) != at and not page.each(".graticule line"))
    assert places(page).keys() == at.keys()


def test_a_switch_that_connects_later_gets_a_place(api, page):
    north = api.backend.plane.dpids["north"]
    api.inside(lambda: (api.backend.set_power(north, False), api.backend.run(5)))
    page.open(api.server.url)
    assert "north" not in wait_until(lambda: places(page))
    api.inside(lambda: (api.backend.set_power(north, True), api.backend.run(5)))
    page.wait_for("[data-switch=north]")


def test_at_150_switches_every_receiver_is_named_and_no_label_hides_another(simulate, page):
    pairs = [(n, n + 1) for n in range(149) if (n + 1) % 15] + [(n, n + 15) for n in range(0, 135, 2)]
    hosts = [{"name": f"tv{n}", "switch": f"pop{n}"} for n in range(0, 150, 7)]
    api = simulate({"links": [{"a": f"pop{a}", "b": f"pop{b}", "delay_ms": 1} for a, b in pairs], "hosts": hosts})
    api.create(REQUEST, source="tv0", chain=[], receivers=[host["name"] for host in hosts[1:]])
    page.open(api.server.url)
    page.wait_for(".flow")
    assert {text[2:] for text in page.each(".badge")} == {host["name"] for host in hosts}
    assert len(page.each(".label:not(.measure)")) > 100

    boxes = page.each(".badge rect, .label, .switch", BOX)
    for one, other in itertools.combinations(boxes, 2):
        across = min(one["right"], other["right"]) - max(one["left"], other["left"])
        down = min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])
        assert min(across, down) < 5, (one, other)  # Labels are placed on a grid of four pixels.


def test_a_page_from_another_origin_cannot_create_a_session(api, serve, page, caplog):
    caplog.set_level(logging.INFO)
    with page.without_content_policy():
        page.open(serve().server.url)
        post = "return fetch(arguments[0], {method: 'POST', mode: 'no-cors', body: arguments[1]}).catch(() => null)"
        page.driver.execute_script(post, f"{api.server.url}/v1/sessions", json.dumps(REQUEST))
    assert "pages from another origin" in caplog.text
    assert api.get("/healthz")["sessions"] == 0
