"""Protected plans on fake switches, under every mixture of failure, recovery and update."""

import itertools
import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from forestcast.errors import Conflict
from forestcast.planning.planner import plan
from forestcast.rules.entries import Chained, Failover, PutGroup
from forestcast.rules.mirror import Mirror
from forestcast.rules.tags import label
from forestcast.rules.tree import Tree, compile_rules, node_from_row
from rules.test_compiler import HOSTS, Bench
from support.networks import CHAIN, GROUP, random_network


class ProtectedBench(Bench):
    def __init__(self, seed, transparent=None):
        self.rng = random.Random(seed)
        super().__init__(random_network(self.rng, self.rng.randint(4, 9), hosts=9, transparent=transparent))
        self.links = [(near, far) for near, (far, _) in self.plane.wires.items() if near < far]

    def plan(self, receivers, chain=CHAIN, protection="required"):
        """Costs are drawn afresh, and some delays, so that both the tree and the detours move."""
        rng, network = self.rng, self.plane.network
        links = tuple(replace(link, cost=rng.randint(1, 30)) for link in network.links)
        if self.tree.nodes:
            links = tuple(replace(link, delay_ms=link.delay_ms * rng.choice([1, 1, 1, 5])) for link in links)
        request = {"source": "h0", "chain": chain, "receivers": receivers, "delay_bound_ms": 5000, "algorithm": "pa"}
        return plan(replace(network, links=links), {**request, "protection": protection})

    def sweep(self):
        wanted = {(rule.dpid, rule.match) for rule in compile_rules(self.tree)}
        for dpid, mirror in self.mirrors.items():
            for flow in [flow for flow in mirror.flows() if (dpid, flow.match) not in wanted]:
                self.write(dpid, mirror.remove(flow))

    def write(self, dpid, writes):
        assert [self.plane.tables[dpid].write(write) for write in writes] == [None] * len(writes)


@pytest.mark.parametrize("seed", range(25))
def test_any_one_failure_is_gone_round_in_the_planned_time_and_no_two_loop_or_double(seed):
    bench = ProtectedBench(seed)
    plane, receivers, chain = bench.plane, bench.rng.sample(HOSTS, 5), bench.rng.choice([CHAIN, CHAIN[:1], []])
    forest = bench.plan(receivers, chain)
    bench.serve(forest)
    worst_ms = Counter()
    for link in [(), *bench.links]:
        plane.down = set(link)
        assert plane.reached("h0", GROUP) == sorted(receivers)
        for place, packet in plane.trace("h0", GROUP):
            assert (list(packet.applied), packet.tag) == (chain, None)
            worst_ms[place] = max(worst_ms[place], packet.delay_ms)
    assert worst_ms == pytest.approx({plane.place(r.name): r.worst_delay_ms for r in forest.receivers})
    for one, other in itertools.combinations(bench.links, 2):
        plane.down = {*one, *other}
        assert Counter(plane.reached("h0", GROUP)) <= Counter(receivers)


@pytest.mark.parametrize("seed", range(12))
def test_every_step_of_an_update_is_safe_under_every_failure(seed):
    bench = ProtectedBench(seed, transparent=seed % 2 == 0 or None)
    plane, receivers = bench.plane, bench.rng.sample(HOSTS, 5)
    bench.serve(bench.plan(receivers))
    for _ in range(3):
        before, receivers = receivers, bench.rng.sample(HOSTS, 5)
        tree, seamless = bench.label(bench.plan(receivers))
        live = {(rule.dpid, rule.match) for rule in compile_rules(bench.tree)}
        for rule in bench.install(tree, bench.rng):
            for link in bench.links if (rule.dpid, rule.match) in live else ():
                plane.down = set(link)
                arrivals = plane.trace("h0", GROUP)
                reached = [plane.host_at(place, packet.tag) for place, packet in arrivals]
                assert {(packet.applied, packet.tag) for _, packet in arrivals} <= {(tuple(CHAIN), None)}
                assert set(reached) <= {*before, *receivers}
                if seamless:
                    assert len(reached) == len(set(reached)) and set(before) & set(receivers) <= set(reached)
        bench.sweep()


@pytest.mark.parametrize("seed", range(25))
def test_packets_in_flight_arrive_once_while_links_flap_and_the_tree_moves(seed):
    """Each switch has its own idea of which ports are live, at each moment. No frame is lost on a wire."""
    bench = ProtectedBench(seed, transparent=True)
    plane, rng, receivers = bench.plane, bench.rng, bench.rng.sample(HOSTS, 5)
    bench.serve(bench.plan(receivers))
    plane.carries = lambda place: True
    numbers, flying, arrived = itertools.count(), [], Counter()

    def advance(steps):
        while flying and (steps := steps - 1):
            plane.down = set(rng.choice([(), flapping, flapping[:1], flapping[1:]]))
            for place, packet, has_left in plane.step(*flying.pop(rng.randrange(len(flying)))):
                if has_left:
                    arrived[packet.number, plane.host_at(place, packet.tag), packet.applied] += 1
                else:
                    flying.append((place, packet))

    for _ in range(3):
        node = rng.choice([node for node in bench.tree.nodes if node.detour])
        flapping = next(link for link in bench.links if (node.dpid, node.in_port) in link)
        for _ in bench.install(bench.label(bench.plan(receivers)).tree, rng):
            flying.append((plane.place("h0"), plane.packet("h0", GROUP, next(numbers))))
            advance(8)
        advance(-1)
        bench.sweep()
    assert arrived == Counter(itertools.product(range(next(numbers)), receivers, [tuple(CHAIN)]))


@pytest.mark.parametrize("seed", range(5))
def test_protection_comes_and_goes_without_a_trace(seed):
    bench = ProtectedBench(seed)
    protected = bench.plan(HOSTS[:5])
    bench.serve(replace(protected, detours=None))
    bare = [table.read() for table in bench.plane.tables.values()]
    bench.serve(protected)
    assert bench.serve(protected) == []
    bench.serve(replace(protected, detours=None))
    bench.sweep()
    assert [table.read() for table in bench.plane.tables.values()] == bare


def test_the_groups_that_a_rule_needs_are_those_that_it_takes():
    bench = ProtectedBench(1)
    for _ in range(3):
        tree = bench.label(bench.plan(HOSTS[:5])).tree
        for rule in compile_rules(tree):
            needed = bench.mirrors[rule.dpid].groups_needed(rule)
            writes = bench.mirrors[rule.dpid].put(1, rule)
            assert needed == sum(isinstance(write, PutGroup) and not write.exists for write in writes)
        bench.tree = tree


@pytest.mark.parametrize("damage", ["none", "deleted", "altered", "shared", "orphaned"])
def test_failover_groups_are_adopted_and_mended(damage):
    bench = ProtectedBench(3)
    bench.serve(bench.plan(HOSTS[:6]))
    dpid, table = max(bench.plane.tables.items(), key=lambda item: len(item[1].groups))
    size, (one, other, *_) = len(table.groups), [n for n, group in table.groups.items() if isinstance(group, Failover)]
    owner = next(number for number, group in table.groups.items() if Chained(one) in group)
    match damage:
        case "deleted":
            del table.groups[one]
        case "altered":
            table.groups[one] = table.groups[one]._replace(detour_port=99)
        case "shared":
            table.groups[owner] = tuple(Chained(other) if b == Chained(one) else b for b in table.groups[owner])
        case "orphaned":
            table.flows = {match: flow for match, flow in table.flows.items() if flow.group_id != owner}
    bench.mirrors[dpid] = Mirror()
    bench.write(dpid, bench.mirrors[dpid].load(table.read()))
    assert bool(list(bench.install(bench.tree))) == (damage != "none")
    assert len(table.groups) == size
    for link in bench.links:
        bench.plane.down = set(link)
        assert bench.plane.reached("h0", GROUP) == HOSTS[:6]


def test_a_node_with_a_detour_is_read_back_from_json():
    bench = ProtectedBench(0)
    bench.serve(bench.plan(HOSTS[:3]))
    rows = json.loads(json.dumps(bench.tree.nodes))
    assert compile_rules(bench.tree._replace(nodes=tuple(map(node_from_row, rows)))) == compile_rules(bench.tree)


def test_running_out_of_tags_for_detours_is_a_conflict():
    bench = ProtectedBench(0)
    tree = bench.label(bench.plan(HOSTS)).tree
    with pytest.raises(Conflict, match="too many detours"):
        label(tree, Tree(GROUP), lambda *_: True, range(100, 120))
