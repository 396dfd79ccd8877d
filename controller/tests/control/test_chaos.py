"""Random requests, failures, refused rules and crashes, judged by following packets through the fake switches.

Set FORESTCAST_CHAOS_SEEDS to run more seeds than the usual few.
"""

import itertools
import os
import random
from collections import Counter
from dataclasses import replace

import pytest

from forestcast.errors import ForestcastError, Infeasible, StoreError
from forestcast.network.schema import LinkPatch
from forestcast.planning.request import Receiver, SessionPatch, parse_request
from forestcast.rules.entries import Chained
from support.networks import CHAIN, random_network
from support.standby import Standby
from support.stream import Stream

SEEDS = range(*map(int, os.environ.get("FORESTCAST_CHAOS_SEEDS", "12").split(":")))
RUNS = [*((seed, False) for seed in SEEDS), *((seed, True) for seed in SEEDS[: max(len(SEEDS) // 2, 1)])]
"""Each seed, and whether sessions may ask for protection."""
STREAMS = {("h0", "239.1.1.1"): CHAIN, ("h1", "239.1.1.1"): CHAIN, ("h0", "239.2.2.2"): [], ("h1", "ff3e::1"): CHAIN}
"""The chain of each source and group."""
AUDIENCE = ["h2", "h3", "h4", "h5", "h6"]
UNPROTECTED, LEVELS = {"protection": "none"}, ["none", "best_effort", "best_effort", "required"]
NOTICED_S = 5
"""Every fault is noticed within this time."""
EXCUSES = ("other sessions hold", "could lose or double packets")
"""The notices that may explain a costlier plan once every fault is over."""


def rank(plan):
    """Of a plan with protection: the lower, the better."""
    exposed = sum(not receiver["protected"] for receiver in plan["receivers"])
    return exposed, len(plan["links"]) - len(plan["detours"]), plan["cost"]


class Chaos:
    def __init__(self, simulate, seed, transparent, protecting):
        self.rng, self.transparent, self.protecting = random.Random(seed), transparent, protecting
        network = random_network(self.rng, hosts=8, transparent=transparent or None, capacity_mbps=90)
        self.sim = sim = simulate(network, seed=seed, audit_s=2, max_settle_s=4, tidy_s=3, retry_s=1)
        self.plane = sim.plane
        sim.write_s = lambda: self.rng.choice([0.0005, 0.002, 0.02])
        sim.job_s = lambda job: self.rng.choice([0.001, 0.01, 0.2])
        sim.store_s = lambda: self.rng.choice([0.001, 0.001, 0.001, 0.03, 0.4])
        sim.after_write = self.check_packets
        self.links = [(near, far) for near, (far, _) in self.plane.wires.items() if near < far]
        self.next_to_fail = itertools.cycle([(), *self.links] if protecting else [()])
        self.homes = {**self.plane.hosts, **self.plane.servers}
        self.second_homes = {name: self.second_home(name) for name in [*AUDIENCE, *self.plane.servers]}
        self.seats = {*map(self.plane.place, AUDIENCE), *(self.plane.plug(self.second_homes[h]) for h in AUDIENCE)}
        self.undo, self.tampered = [], set()
        self.disturbed_at = sim.now
        self.pending = []
        self.standby = Standby(sim) if seed % 3 == 0 else None
        self.present, self.absent = {}, set()
        """What answers have promised: sessions with the receivers that they surely have or lack, and deleted ones."""

    def second_home(self, name):
        item = replace(self.homes[name], switch=self.rng.choice(list(self.plane.dpids)))
        item = replace(item, port=300 + list(self.homes).index(name))
        if name in self.plane.servers:
            item = replace(item, return_port=None)
        self.sim.set_port(self.plane.plug(item), True)
        return item

    # What must hold after every single write to a switch

    def trace(self, source, group, failed=()):
        """Were this link down as well."""
        down, self.plane.down = self.plane.down, self.plane.down | set(failed)
        arrivals, self.plane.down = self.plane.trace(source, group), down
        return arrivals

    def check_packets(self):
        failed = next(self.next_to_fail)
        for (source, group), chain in STREAMS.items():
            arrivals = self.trace(source, group, failed)  # fails on a loop
            for place, packet in arrivals:
                assert (list(packet.applied), packet.tag) == (chain, None)
                assert place in self.seats
            if self.transparent or not chain:
                assert len({place for place, _ in arrivals}) == len(arrivals), "a receiver gets a packet twice"

    # What must hold after every step

    def check_reports(self):
        sessions, topology = self.sessions(), self.sim.call(lambda op: op.topology())
        declared = self.follow_hosts(topology)
        for session in sessions.values():
            assert {*session["plan"]["servers"], *(r["name"] for r in session["plan"]["receivers"])} <= declared
        for link in topology["links"]:
            assert max(link["used_ab_mbps"], link["used_ba_mbps"]) <= link["capacity_mbps"]
        assert not self.absent & sessions.keys()
        for session_id, receivers in self.present.items():
            names = parse_request({**sessions[session_id]["request"], "open_to_joins": True}).bounds()
            assert {host: host in names for host in receivers} == receivers
        # No one can tell the controller of a rule that is deleted, or a host unplugged, where it has no channel.
        unplugged = {place.dpid for place in self.plane.down if place not in self.plane.wires}
        unknowable = self.sim.mute or (self.tampered | unplugged) & self.sim.headless
        if self.sim.now > self.disturbed_at + NOTICED_S and not unknowable and all(f.done for f in self.pending):
            for session in sessions.values():
                if session["state"] == "active":
                    self.check_served(session)
                if protected := [r["name"] for r in session["plan"]["receivers"] if r.get("protected")]:
                    for link in self.links:
                        self.check_served(session, protected, link)

    def follow_hosts(self, topology):
        """A host is wherever it was last declared to be. Gives the names of all hosts and servers."""
        for host in topology["hosts"]:
            self.plane.hosts[host["name"]] = replace(self.homes[host["name"]], switch=host["switch"], port=host["port"])
        return {item["name"] for item in topology["hosts"] + topology["servers"]}

    def check_served(self, session, hosts=None, failed=()):
        request = parse_request({**session["request"], "open_to_joins": True})
        delays_ms = {place: packet.delay_ms for place, packet in self.trace(request.source, request.group, failed)}
        for host in hosts or request.bounds():
            bound_ms = request.bounds()[host]
            assert delays_ms.get(self.plane.place(host), bound_ms + 9) < bound_ms + 0.01, (host, session)

    # What must hold in the end

    def check_settled(self):
        vars(self.sim.store).pop("write", None)
        self.sim.until(lambda: not self.sim.call(lambda op: op.health())["store_error"])
        while self.undo:
            self.heal()
        self.sim.until(lambda: all(future.done for future in self.pending), 120)
        servers = {server["name"]: server for server in self.sim.call(lambda op: op.topology())["servers"]}
        for name in self.plane.servers:  # A crash may have cut short the request that was to bring it back.
            self.sim.call(self.declare(self.homes[name]) if name not in servers else self.undrain(name))
        self.sim.run(25)
        self.check_reports()
        sessions = self.sessions().values()
        needed = Counter()
        for session in sessions:
            request, plan = session["request"], session["plan"]
            served = sorted(receiver["name"] for receiver in plan["receivers"])
            assert self.plane.reached(request["source"], request["group"]) == served
            # Others may have taken its bandwidth or its server meanwhile.
            contested = request.get("bandwidth_mbps") or (request["group"] == "239.1.1.1" and not self.transparent)
            if session["state"] != "active" and not contested:
                with pytest.raises(Infeasible):
                    self.sim.call(lambda op, request=request: op.preview(parse_request(request | UNPROTECTED)))
            if session["state"] == "active" and not any(why in str(session["notices"]) for why in EXCUSES):
                self.check_cheapest(session)
            needed[int(session["id"])] = bool(served) + len(plan["links"]) + len(plan["servers"])
            needed[int(session["id"])] += sum(len(detour["links"]) for detour in plan.get("detours", ()))
        tables = self.plane.tables.values()
        assert Counter(flow.session for table in tables for flow in table.flows.values()) == +needed
        for table in tables:
            used = [flow.group_id for flow in table.flows.values()]
            chained = [b.group_id for group_id in used for b in table.groups[group_id] if isinstance(b, Chained)]
            assert sorted(table.groups) == sorted(used + chained)
            assert sorted(table.meters) == sorted(flow.meter_id for flow in table.flows.values() if flow.meter_id)

    def check_cheapest(self, session):
        """The fresh plan reserves nothing, or the session's own bandwidth would be in its way."""
        if session["request"]["receivers"]:
            request = parse_request({**session["request"], "bandwidth_mbps": None})
            if request.protection == "required":
                request = request.model_copy(update={"protection": "best_effort"})
            held, fresh = session["plan"], self.sim.call(lambda op: op.preview(request))
            if request.protection == "none":
                assert held["cost"] <= fresh["cost"], session
            elif not session["request"].get("bandwidth_mbps"):
                assert rank(held) <= rank(fresh), session

    def sessions(self):
        return {view["id"]: view for view in self.sim.call(lambda op: op.sessions(op.session_ids()))}

    # Requests. None is waited for, so they overlap each other and the failures.

    def ask(self, operation, then=lambda result: None):
        def conclude(future):
            if future.error is None:
                then(future.result())
            elif not isinstance(future.error, ForestcastError):
                raise future.error

        future = self.sim.submit(operation)
        self.pending.append(future)
        future.when_done(conclude)

    def some_session(self):
        return self.rng.choice(list(self.sessions()) or ["99"])

    def create(self, **terms):
        rng = self.rng
        source, group = rng.choice(list(STREAMS))
        request = {
            "source": source,
            "group": group,
            "chain": STREAMS[source, group],
            "receivers": rng.sample(AUDIENCE, rng.randint(1, 4)),
            "delay_bound_ms": rng.choice([25, 40, 90]),
            "algorithm": rng.choice(["pa", "ca", "refine"]),
            "effort": 0.05,
            "bandwidth_mbps": rng.choice([None, 30, 45]),
            "priority": rng.randint(0, 2),
            "protection": rng.choice(LEVELS) if self.protecting else "none",
        }
        self.ask(
            lambda op: op.create_session(parse_request(request | terms)),
            lambda view: self.present.setdefault(view["id"], {}),
        )

    def delete(self):
        session_id = self.some_session()
        self.present.pop(session_id, None)
        self.ask(lambda op: op.delete_session(session_id), lambda _: self.absent.add(session_id))

    def join_or_leave(self, session_id=None, hosts=AUDIENCE):
        session_id, host, joining = session_id or self.some_session(), self.rng.choice(hosts), self.rng.random() < 0.6
        receivers, number = self.present.get(session_id, {}), len(self.pending)
        receivers.pop(host, None)
        self.ask(
            lambda op: op.join(session_id, Receiver(host=host)) if joining else op.leave(session_id, host),
            lambda _: receivers.update({host: joining} if len(self.pending) == number + 1 else {}),
        )

    def patch(self):
        session_id = self.some_session()
        changes = self.rng.choice(
            [
                {"delay_bound_ms": self.rng.choice([20, 30, 45, 90])},
                {"algorithm": self.rng.choice(["pa", "ca", "refine"])},
                {"servers": self.rng.choice([None, ["nfv0"], ["nfv1"], ["nfv2", "nfv3", "nfv4", "nfv5"]])},
                {"bandwidth_mbps": self.rng.choice([None, 10, 45])},
                *([{"protection": self.rng.choice(LEVELS)}] if self.protecting else []),
            ]
        )
        self.ask(lambda op: op.patch_session(session_id, SessionPatch(**changes)))

    def reprice(self):
        links = self.sim.call(lambda op: op.topology())["links"]
        for link in self.rng.sample(links, min(len(links), 3)):
            patch = LinkPatch(cost=self.rng.randint(1, 20))
            self.ask(lambda op, link=link, patch=patch: op.patch_link(link["id"], patch))

    def drain(self):
        name = self.rng.choice(list(self.plane.servers))
        self.ask(lambda op: op.drain_server(name, True))
        self.undo.append(lambda: self.ask(self.undrain(name)))

    def undrain(self, name):
        return lambda op: op.drain_server(name, False)

    def declare(self, item):
        return lambda op: op.put_server(item) if item.name in self.plane.servers else op.put_host(item)

    def move(self):
        name = self.rng.choice(list(self.second_homes))
        self.ask(self.declare(self.rng.choice([self.homes, self.second_homes])[name]))

    def remove(self):
        name = self.rng.choice(list(self.second_homes))
        self.ask(lambda op: op.delete_server(name) if name in self.plane.servers else op.delete_host(name))
        self.undo.append(lambda: self.ask(self.declare(self.homes[name])))

    # Failures

    def disturb(self, seconds=0):
        self.disturbed_at = max(self.disturbed_at, self.sim.now + seconds)

    def fail(self):
        sim, rng = self.sim, self.rng
        link, dpid = rng.choice(self.plane.network.links), rng.choice(list(self.plane.tables))
        port = self.plane.place(rng.choice([*self.plane.servers, *self.plane.hosts]))
        delay_ms = self.plane.wires[self.plane.ends(link.a, link.b)[0]][1]
        set_failed = rng.choice(
            [
                lambda failed: sim.set_link(link.a, link.b, not failed),
                lambda failed: sim.set_link(link.a, link.b, not failed),
                lambda failed: sim.set_cut(link.a, link.b, failed),
                lambda failed: sim.set_delay(link.a, link.b, delay_ms + 30 if failed else delay_ms % 30),
                lambda failed: sim.set_port(port, not failed),
                lambda failed: sim.set_power(dpid, not failed),
                lambda failed: sim.set_channel(dpid, not failed),
                lambda failed: sim.set_mute(dpid, failed),
                lambda failed: (sim.refusing.add if failed else sim.refusing.discard)(dpid),
            ]
        )
        set_failed(True)
        self.undo.append(lambda: set_failed(False))
        self.disturb()

    def stall(self):
        """One switch answers nothing for a while, perhaps just as its tables are to be read."""
        dpid = self.rng.choice(list(self.plane.tables))
        self.sim.set_mute(dpid, True)
        if self.rng.random() < 0.5:
            self.sim.connect(dpid)
        self.sim.after(seconds := self.rng.choice([0.05, 0.5, 4]), self.sim.set_mute, dpid, False)
        self.disturb(seconds)

    def fail_the_store(self):
        """A write that fails may yet have taken effect."""
        store, takes_effect = self.sim.store, self.rng.random() < 0.5

        def fail(records):
            type(store).write(store, records if takes_effect else [])
            raise StoreError("no answer")

        store.write = fail
        self.sim.after(self.rng.choice([0.05, 2]), vars(store).pop, "write", None)

    def heal(self):
        if self.undo:
            self.undo.pop(self.rng.randrange(len(self.undo)))()
            self.disturb()

    def delete_a_rule(self):
        dpid, table = self.rng.choice(list(self.plane.tables.items()))
        if table.flows:
            self.tampered.add(dpid)
            del table.flows[match := self.rng.choice(list(table.flows))]
            table.on_flow_lost(match)
            self.disturb()

    def crash(self):
        self.sim.crash()
        self.pending.clear()
        self.sim.run(self.rng.choice([0, 0.5]))
        if self.standby:
            self.standby.take_over()
            self.standby = Standby(self.sim)
        else:
            self.sim.start()
        self.disturb()

    def play(self, steps, weights):
        for _ in range(steps):
            for action in self.rng.choices(list(weights), list(weights.values()), k=self.rng.choice([1, 1, 1, 3])):
                action()
            self.sim.run(self.rng.choice([0.001, 0.005, 0.02, 0.06, 0.3, 0.3, 1.5, NOTICED_S + 0.1]))
            self.check_reports()
            if self.standby:
                self.standby.catch_up()


@pytest.mark.parametrize(("seed", "protecting"), RUNS)
def test_nothing_breaks_the_invariants(simulate, seed, protecting):
    chaos = Chaos(simulate, seed, seed % 2 == 0, protecting)
    for bound_ms in 90, 90, 90, 40, 25:
        chaos.create(delay_bound_ms=bound_ms)
    chaos.sim.until(chaos.sessions)
    requests = {
        chaos.create: 3,
        chaos.delete: 1,
        chaos.join_or_leave: 4,
        chaos.patch: 4,
        chaos.drain: 1,
        chaos.reprice: 1,
        chaos.move: 2,
        chaos.remove: 1,
    }
    faults = {chaos.fail: 5, chaos.stall: 2, chaos.fail_the_store: 1, chaos.delete_a_rule: 1, chaos.crash: 2}
    chaos.play(45, {**requests, **faults, chaos.heal: 7})
    chaos.check_settled()


@pytest.mark.parametrize(("seed", "protecting"), RUNS)
def test_overlapping_planned_changes_and_crashes_cost_no_packet(simulate, seed, protecting):
    chaos = Chaos(simulate, seed, True, protecting)
    stayers, others = AUDIENCE[:3], AUDIENCE[3:]
    chaos.create(
        source="h0", group="239.1.1.1", chain=CHAIN, receivers=stayers, delay_bound_ms=200, bandwidth_mbps=None
    )
    chaos.sim.until(chaos.sessions)
    stream = Stream(chaos.sim, "h0", "239.1.1.1", gap_s=0.01)
    changes = {chaos.patch: 6, chaos.drain: 1, chaos.heal: 2, chaos.reprice: 2, chaos.crash: 1}
    chaos.play(25, {**changes, (lambda: chaos.join_or_leave("1", others)): 4})
    stream.stop()
    assert set(stayers) <= set(stream.whole_for())
    assert not any(stream.doubled(host) for host in others)
    assert stream.treatments() == {(tuple(CHAIN), None)}
    chaos.check_settled()
