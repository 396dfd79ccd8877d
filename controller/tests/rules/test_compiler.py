"""Random plans, compiled and written to fake switches, and judged by where packets go."""

import itertools
import json
import random
from dataclasses import replace

import pytest

from forestcast.errors import Conflict
from forestcast.network.load import load_network
from forestcast.planning.planner import plan
from forestcast.rules.entries import IN_PORT, PRIORITY_TAG
from forestcast.rules.mirror import Mirror
from forestcast.rules.order import rounds
from forestcast.rules.tags import TAGS, label
from forestcast.rules.tree import Node, Tree, build_nodes, compile_rules, node_from_row
from support.dataplane import DataPlane
from support.networks import CHAIN, GROUP, random_network

HOSTS = [f"h{n}" for n in range(1, 9)]


class Bench:
    def __init__(self, network):
        self.plane = DataPlane(network)
        self.mirrors = {dpid: Mirror() for dpid in self.plane.tables}
        self.tree = Tree(GROUP, self.plane.hosts["h0"].ip)
        self.tags = TAGS

    def plan(self, receivers, chain, rng=None):
        """With `rng`, costs are drawn afresh, which gives another forest."""
        network = self.plane.network
        if rng:
            network = replace(network, links=tuple(replace(link, cost=rng.randint(1, 30)) for link in network.links))
        request = {"source": "h0", "chain": chain, "receivers": receivers, "delay_bound_ms": 500}
        return plan(network, {**request, "algorithm": rng.choice(["pa", "ca"]) if rng else "pa"})

    def label(self, forest):
        plane = self.plane
        nodes = build_nodes(forest, plane.hosts["h0"], plane.hosts, plane.servers, plane.dpids)

        def is_free(parent, node, tag):
            return all((flow.match.in_port, flow.match.tag) != (node.in_port, tag) for flow in self.flows(node.dpid))

        return label(self.tree._replace(nodes=nodes), self.tree, is_free, self.tags)

    def flows(self, dpid):
        return self.mirrors[dpid].flows()

    def install(self, tree, rng=None):
        """Yields after each write. Within a round, the switches work in any order."""
        needed = [rule for rule in compile_rules(tree) if not self.mirrors[rule.dpid].holds(1, rule)]
        for batch in rounds(needed, lambda rule: self.mirrors[rule.dpid].flow(rule.match) is not None):
            for rule in rng.sample(batch, len(batch)) if rng else batch:
                for write in self.mirrors[rule.dpid].put(1, rule):
                    assert self.plane.tables[rule.dpid].write(write) is None
                    yield rule
        self.tree = tree

    def serve(self, forest):
        return list(self.install(self.label(forest).tree))


@pytest.mark.parametrize("seed", range(60))
def test_each_receiver_gets_each_packet_once_processed_and_untagged(seed):
    rng = random.Random(seed)
    bench = Bench(random_network(rng, switches=rng.randint(3, 14), hosts=9))
    receivers, chain = rng.sample(HOSTS, rng.randint(1, 7)), rng.choice([CHAIN, CHAIN, CHAIN[:1], []])
    forest = bench.plan(receivers, chain, rng)
    bench.serve(forest)

    assert bench.plane.reached("h0", GROUP) == sorted(receivers)
    planned_ms = {bench.plane.place(receiver.name): receiver.delay_ms for receiver in forest.receivers}
    for place, packet in bench.plane.trace("h0", GROUP):
        assert (list(packet.applied), packet.tag) == (chain, None)
        assert packet.delay_ms == pytest.approx(planned_ms[place])
    assert bench.plane.reached("h0", "239.9.9.9") == []


@pytest.mark.parametrize("seed", range(60))
def test_every_step_of_an_update_is_safe(seed):
    rng = random.Random(seed)
    transparent = seed % 2 == 0
    bench = Bench(random_network(rng, switches=9, hosts=9, transparent=transparent or None))
    receivers = rng.sample(HOSTS, 5)
    bench.serve(bench.plan(receivers, CHAIN))
    for _ in range(5):
        before, receivers = receivers, rng.sample(HOSTS, 5)
        tree, seamless = bench.label(bench.plan(receivers, CHAIN, rng))
        assert seamless or not transparent
        for _ in bench.install(tree, rng):
            assert {(p.applied, p.tag) for _, p in bench.plane.trace("h0", GROUP)} <= {(tuple(CHAIN), None)}
            reached = bench.plane.reached("h0", GROUP)
            assert set(reached) <= {*before, *receivers}
            if seamless:
                assert len(reached) == len(set(reached))
                assert set(before) & set(receivers) <= set(reached)
        assert bench.plane.reached("h0", GROUP) == sorted(receivers)


@pytest.mark.parametrize("seed", range(10))
def test_no_other_host_can_send_into_the_tree_with_any_tag_or_address(seed):
    rng = random.Random(seed)
    bench = Bench(random_network(rng, hosts=9))
    bench.serve(bench.plan(HOSTS[:5], CHAIN))
    tags = {node.tag for node in bench.tree.nodes}
    genuine = bench.plane.packet("h0", GROUP)
    assert list(bench.plane.step(bench.plane.place("h0"), genuine))
    for host, tag in itertools.product(HOSTS, tags):
        assert not list(bench.plane.step(bench.plane.place(host), genuine._replace(tag=tag)))
    for forged in (genuine._replace(sender="10.9.9.9"), *(genuine._replace(tag=tag) for tag in tags - {None})):
        assert not list(bench.plane.step(bench.plane.place("h0"), forged))


def line(*hosts):
    links = [{"a": a, "b": b, "delay_ms": 1} for a, b in itertools.pairwise("abcd")]
    return load_network({"links": links, "hosts": [{"name": f"h{n}", "switch": s} for n, s in enumerate(hosts)]})


def test_a_join_adds_its_branch_and_rewrites_one_rule():
    bench = Bench(line("a", "b", "d"))
    bench.serve(bench.plan(["h1"], []))
    written = bench.serve(bench.plan(["h1", "h2"], []))
    assert [rule.dpid for rule in written] == [3, 3, 4, 4, 2]


def test_a_receiver_behind_the_sources_port_is_sent_back_out_of_it():
    bench = Bench(line("a", "b"))
    bench.plane.hosts["h1"] = replace(bench.plane.hosts["h0"], name="h1")
    bench.serve(plan(line("a", "a"), {"source": "h0", "receivers": ["h1"], "delay_bound_ms": 5}))
    assert [bucket.port for bucket in compile_rules(bench.tree)[0].buckets] == [IN_PORT]
    assert [place for place, _ in bench.plane.trace("h0", GROUP)] == [bench.plane.place("h0")]


def test_running_out_of_tags_is_a_conflict():
    bench = Bench(line("a", "b"))
    tree = bench.label(bench.plan(["h1"], [])).tree
    with pytest.raises(Conflict, match="no tag is left"):
        label(tree, Tree(GROUP), lambda *_: False)


def on_vlans(network, rng):
    """Most endpoints get a VLAN, often one that is also an internal tag, and the hosts of a switch share a port."""
    vlans = rng.sample([7, 100, 4094, 1000, 1001, 1002, 1020, 1021, 1022, None], len(network.hosts))
    hosts = tuple(replace(host, port=77, vlan=vlan) for host, vlan in zip(network.hosts, vlans, strict=True))
    servers = tuple(replace(server, vlan=rng.choice([None, 9, 1000, 1001])) for server in network.servers)
    return replace(network, hosts=hosts, servers=servers)


@pytest.mark.parametrize("seed", range(30))
def test_each_endpoint_gets_its_own_vlan_at_every_step_of_an_update(seed):
    rng = random.Random(seed)
    bench = Bench(on_vlans(random_network(rng, switches=5, hosts=9), rng))
    plane, receivers = bench.plane, []
    for _ in range(3):
        before, receivers = receivers, rng.sample(HOSTS, 5)
        allowed = {(plane.place(name), plane.hosts[name].vlan, tuple(CHAIN)) for name in (*before, *receivers)}
        tree, seamless = bench.label(bench.plan(receivers, CHAIN, rng))
        for _ in bench.install(tree, rng):
            assert {(place, p.tag, p.applied) for place, p in plane.trace("h0", GROUP)} <= allowed
            assert not seamless or set(before) & set(receivers) <= set(plane.reached("h0", GROUP))
        assert plane.reached("h0", GROUP) == sorted(receivers)
        assert [node_from_row(row) for row in json.loads(json.dumps(tree.nodes))] == list(tree.nodes)


@pytest.mark.parametrize(
    ("vlan", "admitted"), [(None, {None, PRIORITY_TAG}), (100, {100}), (1000, {1000})], ids=["none", "100", "1000"]
)
def test_a_source_is_taken_only_with_its_own_tag(vlan, admitted):
    network = line("a", "a", "b")
    bench = Bench(replace(network, hosts=(replace(network.hosts[0], vlan=vlan), *network.hosts[1:])))
    bench.serve(bench.plan(["h1", "h2"], []))
    packet, place = bench.plane.packet("h0", GROUP), bench.plane.place("h0")
    copies = {tag: list(bench.plane.step(place, packet._replace(tag=tag))) for tag in (None, PRIORITY_TAG, 100, 1000)}
    assert {tag for tag in copies if copies[tag]} == admitted
    assert all([copy.tag for _, copy, _ in copies[tag]] == [None, 1000] for tag in admitted)


def test_a_transparent_server_is_never_sent_the_vlan_of_a_receiver_on_its_port():
    hosts = [{"name": "h0", "switch": "a"}, {"name": "h1", "switch": "a"}]
    hosts.append({"name": "h2", "switch": "a", "port": 5, "vlan": 1001})
    server = {"name": "fw", "switch": "a", "port": 5, "functions": ["f"], "transparent": True}
    bench = Bench(load_network({"hosts": hosts, "servers": [server]}))
    bench.serve(bench.plan(["h1"], ["f"]))
    assert bench.tree.nodes[1].tag == 1001
    bench.serve(bench.plan(["h1", "h2"], ["f"]))
    assert [packet.applied for _, packet in bench.plane.trace("h0", GROUP)] == [("f",), ("f",)]


def test_a_tree_moves_into_another_range_of_tags():
    bench = Bench(line("a", "d"))
    bench.serve(bench.plan(["h1"], []))
    bench.tags = range(200, 300)
    for _ in bench.install(bench.label(bench.plan(["h1"], [])).tree):
        assert bench.plane.reached("h0", GROUP) == ["h1"]
    assert [node.tag for node in bench.tree.nodes] == [None, 200, 200, 200]


def test_a_branch_to_a_receivers_vlan_is_no_stub():
    def root(*nodes, **exits):
        return compile_rules(Tree(GROUP, nodes=(Node(1, 1, 0, None, **exits), *nodes)))[0]

    wanted = root(exits=(2,))
    assert wanted.is_served_by(root(Node(2, 1, 0, 1000, 0, 3), exits=(2,)))
    assert not wanted.is_served_by(root(exits=(2, 3), exit_vlans=(None, 1000)))
