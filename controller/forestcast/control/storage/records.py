"""A session as the store keeps it. The rules are stored as the tagged tree, so a restart adopts them.

Format 2 has `basis` where format 1 had `home_cost`. Both are read, and a record is migrated when it is next written.
"""

import sys
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from operator import attrgetter
from typing import Any

from forestcast.control.fabric.snapshots import Snapshot
from forestcast.control.interning import shared, shared_names
from forestcast.control.sessions.model import Basis, Demand, Displacement, Layout, Session
from forestcast.network.model import Host, Server
from forestcast.planning.request import parse_request
from forestcast.planning.result import Delivery, Detour, Hop, Plan, Visit
from forestcast.rules.tree import Tree, node_from_row


def to_record(session: Session, dpids: dict[str, int]) -> dict[str, Any]:
    layout = session.layout
    demand, plan, tree, basis = layout.demand, layout.plan, layout.tree, layout.basis
    switches = {demand.source.switch, *(host.switch for host in demand.hosts.values()), *(h.head for h in plan.links)}
    switches.update(hop.head for detour in plan.detours or () for hop in detour.links)
    switches.update(server.switch for server in demand.servers.values())
    return {
        **({} if plan.detours is None else {"protection": _protection_record(plan)}),
        "key": session.key,
        "digest": session.digest,
        "request": demand.request.to_dict(),
        "switches": {name: dpids[name] for name in sorted(switches)},
        "source": _host_row(demand.source),
        "receivers": [_host_row(host) for host in demand.receivers.values()],
        "members": [_host_row(host) for host in demand.members.values()],
        **({"servers": [asdict(server) for server in demand.servers.values()]} if demand.servers else {}),
        **({"aliases": dict(demand.aliases)} if demand.aliases else {}),
        "plan": {
            "algorithm": plan.algorithm,
            "cost": plan.cost,
            "lower_bound": plan.lower_bound,
            "optimal": plan.optimal,
            **({"stopped_by": plan.stopped_by} if plan.stopped_by else {}),
            "links": list(map(_hop_row, plan.links)),
            "visits": [(v.server, v.switch, v.stage_in, v.stage_out) for v in plan.visits],
            "receivers": [(r.name, r.delay_ms, r.bound_ms, r.path, r.servers) for r in plan.receivers],
        },
        "tree": {"source_ip": tree.source_ip, "kbps": tree.kbps, "nodes": tree.nodes},
        "unserved": dict(layout.unserved),
        "basis": {
            "snapshot": basis.snapshot and basis.snapshot.id,
            "shortages": basis.shortages,
            "grafted": basis.grafted,
            "displacements": basis.displacements,
            "forgone_cost": basis.forgone_cost,
        },
        "history": list(session.history),
    }


def from_record(
    number: int,
    record: dict[str, Any],
    name_switch: Callable[[int, str], str],
    snapshots: Mapping[str, Snapshot],
    history_length: int,
) -> Session:
    """`name_switch(dpid, stored_name)` gives a switch's name today: the network file may have renamed it."""
    names = {name: name_switch(dpid, name) for name, dpid in record["switches"].items()}

    def host(row: list[Any]) -> Host:
        return shared(Host, row[0], names[row[1]], *row[2:])

    stored = record["request"]
    if stored.get("receivers"):
        request = parse_request(stored)
    else:  # Its last receiver has left, which no new request may say.
        request = parse_request({**stored, "open_to_joins": True})
        request = request.model_copy(update={"open_to_joins": stored.get("open_to_joins", False)})
    receivers, members = ({one.name: one for one in map(host, record[key])} for key in ("receivers", "members"))
    servers = {
        one["name"]: Server(**{**one, "switch": names[one["switch"]], "functions": tuple(one["functions"])})
        for one in record.get("servers", ())
    }
    demand = Demand(request, host(record["source"]), receivers, members, servers, record.get("aliases", {}))

    rows = record["plan"]
    links, visits = _hops(rows["links"], names), [shared(Visit, s, names[at], *rest) for s, at, *rest in rows["visits"]]
    deliveries = [
        Delivery(sys.intern(name), delay_ms, bound_ms, shared_names(*map(names.get, path, path)), shared_names(*passed))
        for name, delay_ms, bound_ms, path, passed in rows["receivers"]
    ]
    plan = Plan(**{**rows, "links": links, "visits": tuple(visits), "receivers": tuple(deliveries)})
    if "protection" in record:
        plan = _with_protection(plan, record["protection"], names)
    nodes = tuple(map(node_from_row, record["tree"]["nodes"]))
    tree = Tree(demand.group, record["tree"]["source_ip"], record["tree"]["kbps"], nodes)
    layout = Layout(demand, plan, tree, record["unserved"], _basis(record, snapshots))
    return Session(layout, deque(record["history"], history_length), record["key"], record["digest"], number=number)


def _hops(rows: list[list[Any]], names: Mapping[str, str]) -> tuple[Hop, ...]:
    return tuple([shared(Hop, names[row[0]], names[row[1]], *row[2:]) for row in rows])


def _protection_record(plan: Plan) -> dict[str, Any]:
    """A detour goes by the place of its link in the plan."""
    places = {hop: place for place, hop in enumerate(plan.links)}
    return {
        "detours": [(places[detour.hop], list(map(_hop_row, detour.links))) for detour in plan.detours or ()],
        "receivers": [(r.worst_delay_ms, r.weak_link, r.gap) for r in plan.receivers],
    }


def _with_protection(plan: Plan, stored: dict[str, Any], names: Mapping[str, str]) -> Plan:
    detours = tuple(Detour(plan.links[place], _hops(rows, names)) for place, rows in stored["detours"])
    receivers = tuple(
        replace(receiver, worst_delay_ms=worst_ms, weak_link=link and (names[link[0]], names[link[1]]), gap=gap)
        for receiver, (worst_ms, link, gap) in zip(plan.receivers, stored["receivers"], strict=True)
    )
    return replace(plan, receivers=receivers, detours=detours)


def _basis(record: dict[str, Any], snapshots: Mapping[str, Snapshot]) -> Basis:
    """With no snapshot, because none was stored or a crash came first, the session is searched for once more."""
    if "basis" not in record:
        unknown = Displacement(None, None, "a failure or a drain")
        return Basis(displacements=() if record["home_cost"] is None else (unknown,))
    stored = record["basis"]
    displacements = tuple(Displacement(*row) for row in stored["displacements"])
    return Basis(**{**stored, "snapshot": snapshots.get(stored["snapshot"]), "displacements": displacements})


_host_row = attrgetter(*(field.name for field in fields(Host)))
_hop_row = attrgetter("tail", "head", "stage", "delay_ms", "cost", "tail_port", "head_port")
