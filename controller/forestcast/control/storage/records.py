"""A session as the store keeps it, in format 1. The rules are stored as the labelled tree, so a restart adopts them."""

from collections import deque
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

from forestcast.control.interning import shared
from forestcast.control.sessions.model import Demand, Layout, Session
from forestcast.network.model import Host
from forestcast.planning.request import parse_request
from forestcast.planning.result import Delivery, Hop, Plan, Visit
from forestcast.rules.tree import Node, Tree


def to_record(session: Session, layout: Layout, dpids: dict[str, int]) -> dict[str, Any]:
    demand, plan, tree = layout.demand, layout.plan, layout.tree
    switches = {demand.source.switch, *(host.switch for host in demand.hosts.values()), *(h.head for h in plan.links)}
    return {
        "key": session.key,
        "digest": session.digest,
        "request": demand.request.to_dict(),
        "switches": {name: dpids[name] for name in sorted(switches)},
        "source": _host_row(demand.source),
        "receivers": [_host_row(host) for host in demand.receivers.values()],
        "members": [_host_row(host) for host in demand.members.values()],
        "plan": {
            "algorithm": plan.algorithm,
            "cost": plan.cost,
            "lower_bound": plan.lower_bound,
            "optimal": plan.optimal,
            "links": [(h.tail, h.head, h.stage, h.delay_ms, h.cost, h.tail_port, h.head_port) for h in plan.links],
            "visits": [(v.server, v.switch, v.stage_in, v.stage_out) for v in plan.visits],
            "receivers": [(r.name, r.delay_ms, r.bound_ms, r.path, r.servers) for r in plan.receivers],
        },
        "tree": {"source_ip": tree.source_ip, "kbps": tree.kbps, "nodes": tree.nodes},
        "unserved": dict(session.unserved),
        "home_cost": session.home_cost,
        "history": list(session.history),
    }


def from_record(
    number: int, record: dict[str, Any], name_switch: Callable[[int, str], str], history_length: int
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
    receivers, members = ({row[0]: host(row) for row in record[key]} for key in ("receivers", "members"))
    demand = Demand(request, host(record["source"]), receivers, members)

    plan = Plan(**record["plan"])
    plan = replace(
        plan,
        links=tuple(shared(Hop, names[tail], names[head], *rest) for tail, head, *rest in record["plan"]["links"]),
        visits=tuple(Visit(server, names[switch], *rest) for server, switch, *rest in record["plan"]["visits"]),
        receivers=tuple(
            Delivery(name, delay_ms, bound_ms, tuple(names.get(step, step) for step in path), tuple(servers))
            for name, delay_ms, bound_ms, path, servers in record["plan"]["receivers"]
        ),
    )
    nodes = tuple(
        Node.from_row((shared(int, dpid), port, stage, tag and shared(int, tag), *rest))
        for dpid, port, stage, tag, *rest in record["tree"]["nodes"]
    )
    tree = Tree(demand.group, record["tree"]["source_ip"], record["tree"]["kbps"], nodes)
    return Session(
        number,
        Layout(demand, plan, tree),
        deque(record["history"], history_length),
        record["key"],
        record["digest"],
        unserved=record["unserved"],
        home_cost=record["home_cost"],
        presumed_members=set(members),
    )


def _host_row(host: Host) -> tuple[Any, ...]:
    return astuple(host)
