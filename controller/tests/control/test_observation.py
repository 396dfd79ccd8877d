"""What is said of a stream is what its receivers get, and the controller acts on it."""

from dataclasses import replace
from statistics import median

import pytest

from support import asking
from support.networks import GROUP, PLAIN, REQUEST, diamond
from support.stream import Stream

NORTH, SOUTH = ["nfv1"], ["nfv2"]


def streaming(sim, request=REQUEST, **packet):
    sim.create(request)
    stream = Stream(sim, "cam", GROUP, gap_s=0.005, **packet)
    sim.until(lambda: observed(sim)["loss"] == 0)
    return stream


def observed(sim, name="tv2"):
    return next(entry for entry in sim.session()["observed"] if entry["name"] == name)


def servers(sim):
    return sim.session()["plan"]["servers"]


def link(sim, a, b):
    return next(one for one in sim.call(lambda op: op.topology())["links"] if {one["a"], one["b"]} == {a, b})


def out(sim, a, b):
    return sim.plane.ends(a, b)[0]


def notices(sim):
    return " | ".join(sim.session()["notices"])


def faults(sim):
    trace = sim.call(lambda op: op.trace("1"))
    return {(hop["switch"], hop["server"]): hop["faults"] for hop in trace["hops"] if hop["faults"]}


def test_a_watched_server_that_slows_down_is_left_and_taken_again(simulate):
    sim = simulate(diamond(watch=True, transparent=True))
    stream = streaming(sim)
    sim.plane.slower_ms["nfv1"] = 50
    sim.until(lambda: servers(sim) == SOUTH, 5)
    assert "server nfv1 takes 51 ms" in str(sim.session()["history"])
    assert sim.call(lambda op: op.topology())["servers"][0]["measured_delay_ms"] == pytest.approx(51, abs=0.5)
    sim.run(3)  # Sooner, and the stream itself would seem to have been the cause.
    sim.plane.slower_ms.clear()
    sim.until(lambda: servers(sim) == NORTH, 10)
    assert stream.stop().whole_for() == ["tv1", "tv2"]


def test_a_queue_is_observed_in_its_own_direction_only(sim):
    stream = streaming(sim, {**REQUEST, "delay_bound_ms": 50})
    sim.plane.queue_ms[out(sim, "far", "east")] = 80
    sim.plane.queue_ms[out(sim, "north", "east")] = 12
    sim.run(6)
    at_socket = median(packet.delay_ms for packet in stream.arrivals["tv2"][-100:])
    assert observed(sim) == pytest.approx(
        {"name": "tv2", "delay_ms": at_socket, "planned_ms": 26, "queueing_ms": 12, "loss": 0}, abs=0.5
    )
    assert link(sim, "east", "far")["queueing_ms"] == pytest.approx(80, abs=1)
    assert (asking.state(sim), asking.events(sim)) == ("active", ["created"])
    assert sim.create(PLAIN, group="239.1.1.2")["state"] == "active"


def test_a_queue_that_breaks_the_bound_is_gone_round_or_named(sim):
    streaming(sim)
    sim.plane.queue_ms[out(sim, "north", "east")] = 70
    sim.until(lambda: "rerouted" in asking.events(sim), 5)
    assert asking.state(sim) == "active"
    sim.plane.queue_ms[out(sim, "east", "far")] = 70
    sim.run(6)
    assert asking.state(sim) == "degraded"
    assert list(asking.problems(sim)) == ["tv2"]
    assert "link east to far queues packets for 70 ms" in asking.problems(sim)["tv2"]
    assert faults(sim) == {("far", None): ["late: link east to far queues packets for 70 ms"]}


@pytest.mark.parametrize("share", [0.1, 0.04, 1])
def test_a_lossy_link_is_left(sim, share):
    streaming(sim)
    sim.run(2)
    if share == 1:  # As a bridge between two switches does that passes no tagged frame.
        crossing_ms, there = sim.plane.crossing_ms, out(sim, "north", "east")
        sim.plane.crossing_ms = lambda out, size: None if (out, size) == (there, 982) else crossing_ms(out, size)
    else:
        sim.plane.loss[out(sim, "north", "east")] = share
    sim.until(lambda: "rerouted" in asking.events(sim), 10)
    assert ("north", "east") not in {(hop["from"], hop["to"]) for hop in sim.session()["plan"]["links"]}
    sim.run(20)
    assert (asking.state(sim), observed(sim)["loss"]) == ("active", 0)
    assert ("north", "east") not in {(hop["from"], hop["to"]) for hop in sim.session()["plan"]["links"]}


def test_loss_that_cannot_be_avoided_is_named_and_holds_up_no_other_receiver(sim):
    streaming(sim)
    sim.plane.loss |= {out(sim, "east", "far"): 0.1, out(sim, "north", "east"): 0.1}
    sim.run(40)
    assert asking.state(sim) == "degraded"
    assert list(asking.problems(sim)) == ["tv2"]
    assert asking.problems(sim)["tv2"].startswith("link east to far loses")
    assert (observed(sim, "tv1")["loss"], observed(sim)["loss"]) == (0, pytest.approx(0.1, abs=0.01))
    assert list(faults(sim)) == [("far", None)]
    assert asking.events(sim).count("rerouted") == 1

    sim.plane.loss.clear()
    sim.until(lambda: (asking.state(sim), sim.session()["plan"]["cost"]) == ("active", 4))


def test_loss_under_the_threshold_moves_nothing(simulate):
    sim = simulate(loss_threshold=0.2)
    streaming(sim)
    sim.plane.loss[out(sim, "north", "east")] = 0.05
    sim.run(30)
    assert asking.events(sim) == ["created"]


@pytest.mark.parametrize(("size", "ends_at"), [(1500, SOUTH), (1450, NORTH)])
def test_a_narrow_link_is_left_by_streams_that_do_not_fit(sim, size, ends_at):
    sim.plane.mtu |= dict.fromkeys(sim.plane.ends("west", "north"), 1450)
    sim.plane.mtu |= dict.fromkeys(sim.plane.ends("north", "east"), 1450)
    sim.create(REQUEST)
    Stream(sim, "cam", GROUP, gap_s=0.01, size=size)
    sim.run(10)
    assert (link(sim, "west", "north")["mtu"], link(sim, "east", "far")["mtu"]) == (1450, 1500)
    assert (servers(sim), asking.state(sim)) == (ends_at, "active")
    assert ("has an MTU of 1450" in notices(sim)) == (ends_at == NORTH)


def test_a_narrow_link_that_cannot_be_avoided_is_named(sim):
    sim.plane.mtu[out(sim, "east", "far")] = 1450
    sim.create(REQUEST)
    Stream(sim, "cam", GROUP, gap_s=0.01, size=1500)
    sim.until(lambda: asking.state(sim) == "degraded", 10)
    assert asking.problems(sim) == {"tv2": "link east to far has an MTU of 1450, and drops the stream's longer packets"}
    assert observed(sim)["loss"] == 1
    sim.plane.mtu.clear()
    sim.until(lambda: asking.state(sim) == "active", 10)


def test_a_stream_that_fills_every_way_itself_does_not_swing(sim):
    sim.create(PLAIN)
    Stream(sim, "cam", GROUP, gap_s=0.02)

    def queue_where_it_goes():
        used = {(hop["from"], hop["to"]) for hop in sim.session()["plan"]["links"]}
        for via, ms in ("north", 70), ("south", 90):
            sim.plane.queue_ms[out(sim, "west", via)] = ms * (("west", via) in used)

    for _ in range(240):
        queue_where_it_goes()
        sim.run(0.25)
    assert asking.events(sim).count("rerouted") == 1
    assert asking.state(sim) == "degraded"
    assert "kept off link west to north" in notices(sim)


@pytest.mark.parametrize(
    ("sender", "packet", "hint"),
    [
        (None, {}, ""),
        ("cam", {"sender": "10.9.9.9"}, "; the group is arriving from the address 10.9.9.9 (not 10.0.0.1)"),
        ("cam", {"tag": 7}, "; the group is arriving with VLAN 7 (not no VLAN)"),
        (
            "tv4",
            {"sender": "10.0.0.1"},
            "; the group is arriving on port 1 of switch south (not port 1 of switch west)",
        ),
        ("cam", {"group": "239.1.1.2"}, "; it is sending to 239.1.1.2, which no session claims"),
    ],
)
def test_silence_is_explained(sim, sender, packet, hint):
    sim.create(REQUEST)
    if sender:
        Stream(sim, sender, GROUP, gap_s=0.02, **packet)
    sim.run(6)
    assert notices(sim) == f"the source cam is sending nothing to {GROUP}{hint}"
    assert (asking.state(sim), observed(sim)["loss"]) == ("active", None)
    assert len(sim.call(lambda op: op.topology())["unclaimed"]) == bool(sender)
    Stream(sim, "cam", GROUP, gap_s=0.02)
    sim.until(lambda: not notices(sim), 3)


def test_a_server_that_returns_no_probe_is_not_failed(simulate):
    sim = simulate(diamond(watch=True))
    sim.picky.add("nfv1")
    streaming(sim)
    sim.run(10)
    assert (servers(sim), asking.state(sim)) == (NORTH, "active")
    assert notices(sim) == "server nfv1 returns no probe, so its declared delay of 1 ms is used"


def test_an_unwatched_server_gets_no_probe_and_its_silence_is_told(sim):
    sent = []
    sim.on_host_frame = lambda place, frame: sent.append(frame[12:14] + frame[23:24])
    streaming(sim)
    sim.plane.swallowing.add("nfv1")
    sim.run(8)
    assert b"\x08\x00\x11" not in sent
    assert (asking.state(sim), observed(sim)["loss"]) == ("active", 1)
    assert notices(sim) == "server nfv1 takes the stream and returns none of it"
    assert list(faults(sim)) == [("north", "nfv1")]


def test_a_silent_server_is_left_within_two_seconds_and_taken_again_when_it_works(simulate):
    sim = simulate(diamond(watch=True))
    streaming(sim)
    sim.run(2)
    sim.plane.swallowing.add("nfv1")
    sim.until(lambda: servers(sim) == SOUTH, 2)
    sim.run(10)
    sim.plane.swallowing.clear()
    sim.until(lambda: servers(sim) == NORTH, 10)


def test_a_receiver_behind_a_switch_that_cannot_be_asked_is_told_of(sim):
    streaming(sim)
    sim.set_channel(sim.plane.dpids["far"], False)
    sim.run(2)
    assert asking.state(sim) == "active"
    assert notices(sim) == "the controller cannot ask far, so a host or server that fails there goes unnoticed"


@pytest.mark.parametrize(("fault", "value", "share"), [("mtu", 900, 1), ("loss", 0.5, 0.5), ("loss", 0.1, 0.1)])
def test_a_receivers_own_port_that_drops_packets_is_named_until_it_stops(sim, fault, value, share):
    streaming(sim, {**REQUEST, "receivers": ["tv1", "tv2", "tv3"]})
    getattr(sim.plane, fault)[sim.plane.place("tv1")] = value
    sim.until(lambda: "of switch east, which leads to tv1, drops about" in notices(sim), 30)
    assert (observed(sim, "tv1")["loss"], observed(sim, "tv3")["loss"]) == (pytest.approx(share, rel=0.2), 0)
    hops = sim.call(lambda op: op.trace("1"))["hops"]
    assert [one["name"] for hop in hops for one in hop["receivers"] if one["loss"]] == ["tv1"]
    getattr(sim.plane, fault).clear()
    sim.until(lambda: not notices(sim), 4 / share + 5)
    assert asking.events(sim) == ["created"]


def test_a_receiver_on_the_sources_port_is_told_that_it_may_get_two_copies(sim):
    port = str(sim.plane.place("cam"))
    sim.create(PLAIN, receivers=[port])
    assert notices(sim) == f"the source's port is also that of {port}, so the stream may arrive there directly too"


def test_jumbo_frames_take_the_links_that_carry_them_and_harm_no_other_session(sim):
    sim.plane.mtu |= dict.fromkeys([out(sim, "west", "south"), out(sim, "south", "east"), sim.plane.place("tv1")], 9000)
    sim.create(PLAIN)
    sim.create(PLAIN, group="239.1.1.2")
    Stream(sim, "cam", GROUP, gap_s=0.01, size=8000)
    Stream(sim, "cam", "239.1.1.2", gap_s=0.02, size=1500)
    sim.until(lambda: "rerouted" in asking.events(sim), 10)
    sim.run(20)
    assert asking.problems(sim) == {"tv2": "link east to far has an MTU of 1500, and drops the stream's longer packets"}
    assert (observed(sim, "tv1")["loss"], link(sim, "east", "far")["loss"]) == (0, 0)
    assert (asking.events(sim, "2"), sim.session("2")["notices"]) == (["created"], [])


@pytest.mark.parametrize("copies", [(0, 1), (2, 2)])
def test_a_server_that_does_not_return_one_for_one_is_told_of_and_no_link_is_blamed(sim, copies):
    streaming(sim)
    step, server = sim.plane.step, sim.plane.place("nfv1")

    def uneven(place, packet, count=False):
        for copy in step(place, packet, count):
            yield from [copy] * (copies[packet.number % 2] if copy[0] == server else 1)

    sim.plane.step = uneven
    sim.run(10)
    assert notices(sim) == f"server nfv1 returns about {50 * sum(copies)} packets for every 100 that it takes"
    assert asking.events(sim) == ["created"]
    sim.plane.step = step
    sim.until(lambda: not notices(sim), 3)


def test_a_server_that_returns_the_stream_on_another_port_is_told_of_that_port(sim):
    second = sim.plane.plug(replace(sim.plane.servers["nfv1"], name="second", port=9))
    sim.set_port(second, True)
    sim.plane.plug(replace(sim.plane.servers["nfv1"], return_port=9))
    sim.create(REQUEST)
    Stream(sim, "cam", GROUP, gap_s=0.02)
    sim.until(lambda: "returns none of it; the group arrives on port 9 of switch north" in notices(sim), 8)
