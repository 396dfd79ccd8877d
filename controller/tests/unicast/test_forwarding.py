"""Where frames arrive, on fake switches. `Lan` fails any test in which one loops."""

import itertools
import random
from dataclasses import replace

import networkx as nx
import pytest

from forestcast.discovery.facts import Place
from forestcast.discovery.wire import OWN_MAC
from forestcast.network.model import LOCAL_PORT
from forestcast.unicast import stations, switches
from forestcast.unicast.forwarder import RESTART_S
from forestcast.unicast.messages import RuleLost
from unicast.lan import ARP, EVERYONE, Lan, frame, mac

RING = (1, 2, 1), (2, 3, 1), (3, 4, 1), (1, 4, 10)
SPARE, OTHER_SPARE = Place(2, 7), Place(3, 7)


@pytest.fixture
def lan():
    return Lan(*RING).start()


def assert_all_reach_all(lan, hosts=None):
    """Once each, and with no help from the controller."""
    hosts = list(hosts or lan.hosts)
    for a, b in itertools.permutations(hosts, 2):
        assert lan.send(a, b, controller=False) == {b: 1}, (a, b)
    for a in hosts:
        assert lan.send(a, controller=False) == {b: 1 for b in hosts if b != a}, a


def delay_ms(lan, a, b):
    left = lan.inject(lan.hosts[a], frame(mac(a), mac(b)), controller=False)
    return sum(link.delay_ms * (left[link.a] + left[link.b]) for link in lan.found)


def plug(lan, *ports):
    for port in ports:
        lan.set_port(port, True)
    lan.run(1)


def chatter(lan, seconds=1):
    """Every host broadcasts, and none ever gets two copies."""
    for _ in range(seconds * 5):
        for host in lan.hosts:
            assert set(lan.send(host).values()) <= {1}
        lan.run(0.2)


def test_known_hosts_take_the_least_delay_and_follow_it(lan):
    assert_all_reach_all(lan)
    assert delay_ms(lan, 1, 4) == 3
    lan.found[1] = replace(lan.found[1], delay_ms=20)
    lan.run(0.5)
    assert (delay_ms(lan, 1, 4), delay_ms(lan, 2, 3)) == (10, 12)


def test_first_frames_are_delivered_and_shown_to_discovery(lan):
    plug(lan, SPARE)
    lan.hosts[9] = SPARE
    assert lan.send(1, to=9) == {2: 1, 3: 1, 4: 1, 9: 1}
    assert lan.send(9, to=1, kind=ARP) == {1: 1}
    lan.run(0.5)
    assert lan.send(9, kind=ARP) == {1: 1, 2: 1, 3: 1, 4: 1}
    assert lan.seen_by_discovery == [frame(mac(9), mac(1), ARP), frame(mac(9), EVERYONE, ARP)]
    assert_all_reach_all(lan)


def test_the_machine_of_a_switch_is_a_host(lan):
    lan.hosts[9] = Place(1, LOCAL_PORT)
    plug(lan, lan.hosts[9])
    chatter(lan)
    assert_all_reach_all(lan)


@pytest.mark.parametrize(
    ("data", "forwarded"),
    [
        (frame(mac(1), kind=b"\x81\x00\x00\x64\x08\x00"), True),
        (frame(mac(1), bytes.fromhex("01005e0000fb")), True),
        (frame(mac(1), kind=b"\x81\x00\x00\x00\x81\x00"), False),
        (frame(mac(1), bytes.fromhex("0180c2000002")), False),
        (frame(OWN_MAC), False),
        (frame(EVERYONE), False),
        (frame(bytes(6)), False),
    ],
    ids=["tagged", "mDNS", "two tags", "LACP", "the controller's address", "from a group", "from nobody"],
)
def test_what_is_flooded(lan, data, forwarded):
    assert lan.inject(lan.hosts[1], data)[lan.hosts[3]] == forwarded


@pytest.mark.parametrize("seed", range(6))
def test_no_order_of_writes_makes_a_loop_and_the_paths_end_as_the_least(seed):
    chance, graph = random.Random(seed), nx.connected_watts_strogatz_graph(7, 4, 0.5, seed=seed)
    lan = Lan(*((a + 1, b + 1, chance.randint(1, 30)) for a, b in graph.edges), seed=seed).start()

    def follow_some_frames():
        goal = chance.choice(list(lan.hosts))
        lan.send(goal, controller=False)
        for host in lan.hosts:
            lan.send(host, goal, controller=False)

    lan.after_each_write = follow_some_frames
    for _ in range(12):
        lan.set_cable(*chance.choice(list(lan.cables)), chance.random() < 0.6)
        lan.found = [replace(link, delay_ms=chance.randint(1, 30)) for link in lan.found]
        if lan.found and chance.random() < 0.4:  # Discovery loses a link that still carries frames.
            lan.found.remove(chance.choice(lan.found))
        dpid = chance.choice(list(lan.tables))
        chance.choice([lan.disconnect, lan.connect, lan.connect, lan.stalled.add, lan.stalled.discard])(dpid)
        lan.run(chance.choice([0.02, 0.1, 0.8]))
    lan.stalled.clear()
    lan.connect(*lan.tables.keys() - lan.connected)
    for a, b in lan.cables:
        lan.set_cable(a, b, True)
    lan.run(2)
    assert_all_reach_all(lan)
    graph = nx.Graph([(link.a.dpid, link.b.dpid, {"weight": link.delay_ms}) for link in lan.found])
    for a, b in itertools.permutations(lan.hosts, 2):
        assert delay_ms(lan, a, b) == nx.shortest_path_length(graph, a, b, "weight")


def test_a_failure_is_mended_and_a_partition_is_not_bridged_by_the_controller(lan):
    lan.set_cable(2, 3, False)
    lan.run(0.2)
    assert_all_reach_all(lan)
    lan.set_cable(1, 4, False)
    lan.run(0.2)
    assert (lan.send(1, to=4), lan.send(1), lan.send(1, to=99)) == ({}, {2: 1}, {2: 1})


def test_links_that_are_not_yet_discovered_make_no_storm():
    lan = Lan(*RING, (1, 3, 1)).start(discover=False)
    assert lan.send(1) == {}
    lan.found = list(lan.cables.values())
    lan.run(0.5)
    assert_all_reach_all(lan)


def test_a_switch_without_its_channel_keeps_forwarding_and_is_worked_around(lan):
    lan.disconnect(2)
    lan.run(0.5)
    assert_all_reach_all(lan)
    lan.hosts[9] = OTHER_SPARE
    plug(lan, OTHER_SPARE)
    chatter(lan)
    assert lan.send(1, to=9, controller=False) == {9: 1}


def test_a_switch_that_hangs_holds_up_no_repair():
    lan = Lan(*RING, (1, 5, 1), (3, 5, 5)).start()
    lan.stalled.add(5)
    lan.set_cable(2, 3, False)
    lan.run(1)
    assert [lan.send(a, b, controller=False) for a, b in ((1, 3), (3, 2))] == [{3: 1}, {2: 1}]
    assert lan.send(1, controller=False).keys() >= {2, 3, 4}


def test_a_declared_server_is_sent_nothing_and_heard_by_nobody(lan):
    lan.servers.add(SPARE)
    plug(lan, SPARE)
    assert SPARE not in lan.inject(lan.hosts[1], frame(mac(1))) + lan.inject(lan.hosts[1], frame(mac(1), mac(99)))
    assert not lan.inject(SPARE, frame(mac(9)))


def test_a_bridge_on_two_ports_is_used_through_one_and_then_the_other(lan, caplog):
    lan.join(SPARE, OTHER_SPARE)
    plug(lan, SPARE, OTHER_SPARE)

    def from_the_bridge():
        return sum(lan.inject(port, frame(mac(9)))[lan.hosts[1]] for port in (SPARE, OTHER_SPARE))

    for _ in range(3):
        assert from_the_bridge() == 1
        chatter(lan, 2)
    assert "so 3:7 carries no unicast" in caplog.text
    lan.set_port(SPARE, False)
    lan.run(0.2)
    assert from_the_bridge() == 1


def test_a_bridge_that_comes_later_is_found_and_its_going_too(lan):
    plug(lan, SPARE, OTHER_SPARE)
    lan.join(SPARE, OTHER_SPARE)
    chatter(lan)
    assert OTHER_SPARE not in lan.inject(lan.hosts[1], frame(mac(1)))
    del lan.wires[SPARE], lan.wires[OTHER_SPARE]
    lan.run(10)
    assert OTHER_SPARE in lan.inject(lan.hosts[1], frame(mac(1)))


def test_a_port_that_returns_frames_takes_no_address(lan):
    lan.wires[SPARE].append(SPARE)
    plug(lan, SPARE)
    chatter(lan)
    lan.missed.clear()
    chatter(lan)
    assert [packet for packet in lan.missed if packet.frame[6:12] != OWN_MAC] == []
    assert_all_reach_all(lan)


@pytest.mark.parametrize("old_port_stays_up", [False, True])
def test_a_host_that_moves_is_followed(lan, old_port_stays_up):
    plug(lan, OTHER_SPARE)
    lan.set_port(lan.hosts[1], old_port_stays_up)
    lan.hosts[1] = OTHER_SPARE
    lan.after_each_write = lambda: [lan.send(host, to=1, controller=False) for host in (2, 3, 4)]
    lan.run(0.05)
    lan.send(1)
    lan.run(0.1)
    assert lan.send(2, to=1) == {1: 1}  # At once, though by way of the controller.
    chatter(lan)
    assert_all_reach_all(lan)


def test_a_restart_writes_nothing_however_slowly_the_switches_come_back(lan):
    lan.set_cable(2, 3, False)
    lan.run(0.5)
    lan.set_cable(2, 3, True)  # The tree is no longer the one that would be chosen afresh.
    lan.run(0.5)
    writes = lan.writes
    lan.restart()
    for dpid in (3, 1, 4, 2):
        lan.connect(dpid)
        lan.run(1)
        lan.found = [link for link in lan.cables.values() if {link.a.dpid, link.b.dpid} <= lan.connected]
        lan.run(1)
    lan.run(RESTART_S)
    assert lan.writes == writes
    lan.set_cable(1, 2, False)
    lan.run(0.2)
    assert_all_reach_all(lan)


def test_a_switch_that_stays_away_after_a_restart_is_cut_off(lan):
    lan.restart()
    lan.connect(1, 3, 4)
    lan.found = [lan.cables[3, 4], lan.cables[1, 4]]
    lan.run(RESTART_S + 1)
    assert_all_reach_all(lan, [1, 3, 4])
    assert lan.send(2) == {}


def test_another_network_with_the_same_dpids_starts_afresh(lan):
    other = Lan((1, 3, 1), (2, 3, 1))
    other.hosts[1] = Place(1, 102)  # A link's port in the first network.
    other.up.add(other.hosts[1])
    for dpid in lan.tables:
        lan.disconnect(dpid)
    lan.found = [replace(link, confirmed=False) for link in lan.found]
    lan.run(0.1)
    lan.tables, lan.hosts, lan.up, lan.wires = other.tables, other.hosts, other.up, other.wires
    lan.cables = other.cables
    lan.connect(*lan.tables)
    lan.run(0.5)
    assert_all_reach_all(lan.start())


def test_rules_that_are_deleted_or_altered_are_put_back(lan):
    right = dict(lan.tables[2])
    lan.tables[2].clear()
    lan.tell(RuleLost(2, next(iter(right))))
    lan.run(0.5)
    assert lan.tables[2] == right
    lan.tables[2] |= dict(zip(right, reversed(right.values()), strict=True))
    lan.run(switches.AUDIT_S)
    assert lan.tables[2] == right


def test_a_full_table_is_not_hammered_and_is_tried_again(lan):
    lan.room[1], lan.hosts[9] = len(lan.tables[1]), SPARE
    plug(lan, SPARE)
    chatter(lan)
    writes = lan.writes
    lan.run(2)
    assert (lan.writes, lan.send(1, to=9)) == (writes, {9: 1})
    lan.room.clear()
    lan.run(switches.AUDIT_S)
    assert_all_reach_all(lan)


def test_one_port_cannot_fill_the_tables_and_the_silent_are_forgotten(lan, monkeypatch, caplog):
    monkeypatch.setattr(stations, "MOST_ON_A_PORT", 5)
    monkeypatch.setattr(stations, "IDLE_S", 3)
    monkeypatch.setattr(switches, "AUDIT_S", 1)
    before = len(lan.tables[3])
    for number in range(100, 150):
        lan.inject(lan.hosts[1], frame(mac(number)))
    lan.connect(1)
    lan.run(0.5)
    for number in range(100, 150):
        lan.inject(lan.hosts[1], frame(mac(number)))
    lan.run(0.5)
    assert (len(lan.tables[3]), "no room" in caplog.text) == (before + 4, True)
    chatter(lan, 5)
    assert len(lan.tables[3]) == before
    assert_all_reach_all(lan)
