"""Sessions among routers, VLANs and servers that send from their own address."""

import pytest

from discovery import station
from forestcast.discovery.facts import PacketOut
from forestcast.discovery.membership.messages import Kind
from forestcast.discovery.wire import tagged, untag
from forestcast.network.model import Host, Server
from support import asking
from support.networks import CHAIN, GROUP, diamond
from support.stream import Stream

JOIN, LEAVE = (station.report((kind, GROUP, [])) for kind in (Kind.TO_EXCLUDE, Kind.TO_INCLUDE))


def reports(site):
    """What the router at the source's port has been told since the last call."""
    site.run(1)
    frames = [frame for place, frame in site.sent_to_hosts if place == site.plane.place("cam")]
    site.sent_to_hosts.clear()
    return {(kind, *sources) for kind, _, sources in station.reported([PacketOut(0, 0, f) for f in frames])}


def tags_at(site):
    return sorted((str(place), packet.tag or 0) for place, packet in site.plane.trace("cam", GROUP))


@pytest.mark.parametrize("group", [GROUP, "ff1e::1"])
def test_a_group_is_joined_at_a_router_while_its_session_has_receivers(site, group):
    site.open(site.port("cam"), [], group=group, open_to_joins=True)
    site.say("cam", station.router_query(group))
    assert reports(site) == set()
    site.say("tv1", station.report((Kind.TO_EXCLUDE, group, [])))
    assert reports(site) == {(Kind.TO_EXCLUDE,)}
    site.say("cam", station.router_query(group))
    assert reports(site) == {(Kind.IS_EXCLUDE,)}
    site.say("tv1", station.report((Kind.TO_INCLUDE, group, [])))
    assert reports(site) == {(Kind.TO_INCLUDE,)}


def test_a_known_sender_is_joined_by_its_address_after_a_restart_too_until_the_session_is_deleted(site):
    site.open()
    assert reports(site) == set()
    site.crash()
    site.start()
    site.run(2)
    site.say("cam", station.router_query(GROUP))
    assert reports(site) == {(Kind.IS_INCLUDE, site.ip("cam"))}
    asking.delete(site)
    assert reports(site) == {(Kind.BLOCK, site.ip("cam"))}


def test_a_source_specific_group_is_joined_for_the_senders_that_members_name(site):
    site.say("cam", station.router_query(GROUP))
    site.open(site.port("cam"), group="232.1.1.1", open_to_joins=True)
    assert reports(site) == set() and "only by the sender's address" in site.session()["notices"][0]
    site.say("tv2", station.report((Kind.ALLOW, "232.1.1.1", ["198.51.100.7"])))
    assert (reports(site), site.session()["notices"]) == ({(Kind.ALLOW, "198.51.100.7")}, [])


def test_a_tagged_join_counts_on_the_sources_vlan_or_a_declared_hosts(premises, caplog):
    network = diamond()
    network["hosts"][0]["vlan"] = 100
    site = premises(network)
    site.open(f"{site.port('cam')}.100", [], open_to_joins=True)
    site.run(0.2)
    assert {untag(frame)[0] for place, frame in site.sent_to_hosts if place == site.plane.place("tv2")} >= {100}
    for vlan in 100, 200, None, 200:
        site.say("tv1", tagged(JOIN, vlan))
    port = site.port("tv1")
    assert tags_at(site) == [(port, 0), (port, 100)]
    assert caplog.text.count("on VLAN 200 of port") == 1 and f"{port}.200" in site.session()["notices"][0]

    site.call(lambda op: op.put_host(Host("guest", "4", site.plane.place("tv1").port, vlan=200)))
    site.say("tv1", tagged(LEAVE, 100))
    assert (tags_at(site), site.session()["members"]) == ([(port, 0), (port, 200)], [port, "guest"])


@pytest.mark.parametrize("known", ["declared", "answers", "answers late"])
def test_a_join_that_names_the_server_is_admitted(site, known):
    place, address = site.plane.place("nfv1"), "10.9.0.1"
    server = Server("nfv", str(place.dpid), tuple(CHAIN), port=place.port, ip=address if known == "declared" else None)
    site.call(lambda op: op.put_server(server))
    site.open(receivers=[], chain=CHAIN, open_to_joins=True)
    site.after(3 if known == "answers late" else 0, site.stations.put, address, *[place] * (known != "declared"))
    site.say("tv2", station.report((Kind.ALLOW, GROUP, [site.ip("tv4")])))
    site.say("tv1", station.report((Kind.ALLOW, GROUP, [address])))
    site.until(site.reached, 8 if known == "answers late" else 0.5)
    site.run(12)
    assert site.reached() == ["tv1"]


def test_a_member_that_names_another_server_than_its_stream_passes_is_told_of(site):
    site.stations.put("10.9.0.2", site.plane.place("nfv1"))
    site.open(receivers=[], servers=[site.port("nfv2"), "10.9.0.2"], open_to_joins=True)
    site.say("tv1", station.report((Kind.ALLOW, GROUP, ["10.9.0.2"])))
    assert site.session()["notices"] == [
        f"{site.port('tv1')} has joined for the address of server 10.9.0.2, "
        f"but its stream comes from {site.port('nfv2')}"
    ]


def test_a_server_named_by_its_port_is_never_a_member(site):
    site.open(servers=[site.port("nfv1")], open_to_joins=True)
    site.say("nfv1", JOIN)
    assert site.session()["members"] == []


@pytest.mark.parametrize("with_server", [False, True])
def test_the_stream_stops_when_the_last_viewer_leaves_and_is_back_when_it_returns(site, with_server):
    site.open(receivers=[], open_to_joins=True, servers=[site.port("nfv1")] if with_server else None)
    for _ in range(2):
        site.say("tv2", JOIN)
        stream = Stream(site, "cam", GROUP)
        site.run(0.1)
        sent = stream.sent
        site.say("tv2", LEAVE)
        assert sent <= len(stream.arrivals["tv2"]) <= sent + 25 and site.reached() == []
        stream.stop()
    site.run(2)
    assert site.plane.is_empty()


def test_a_join_that_names_another_source_is_told_of_until_a_session_has_that_source(site):
    site.open(receivers=[], open_to_joins=True)
    site.say("tv1", station.report((Kind.ALLOW, GROUP, [site.ip("cam2")])))
    assert asking.notices(site) == [
        f"joins on {site.port('tv1')} get nothing: they name the source {site.ip('cam2')}, not {site.ip('cam')}"
    ]
    site.open("cam2", [], open_to_joins=True)
    assert asking.notices(site) == []
