"""Sessions and the topology as operators see them."""

import math
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any, cast

from forestcast.control.fabric.datapaths import Datapath
from forestcast.control.fabric.lost_links import Loss
from forestcast.control.fabric.missing_links import missing_links
from forestcast.control.fabric.topology import Topology, link_id
from forestcast.control.sessions.health import Health
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.sessions.views import (
    HostView,
    LinkView,
    LostLinkView,
    ObservedView,
    ServerView,
    SessionSummary,
    SessionView,
    SwitchView,
    TopologyView,
    UnclaimedView,
)
from forestcast.discovery.facts import LiveLink
from forestcast.network.model import Host, Server
from forestcast.network.names import first_few
from forestcast.planning.result import Plan


def describe_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def outline(plan: Plan) -> str:
    """A plan in a few words, for a session's history."""
    if not plan.receivers:
        return "no receiver is served"
    servers = f" through {first_few(plan.servers)}" if plan.servers else ""
    text = f"cost {plan.cost:g}{servers}, at most {plan.max_delay_ms:.4g} ms"
    if plan.detours is None:
        return text
    return f"{text}, {sum(receiver.protected for receiver in plan.receivers)} of {len(plan.receivers)} protected"


def describe_session(session: Session, health: Health, observed: list[ObservedView], notices: list[str]) -> SessionView:
    return {
        "id": session.id,
        "state": health.state,
        "request": session.request.to_dict(),
        "plan": _plan_today(session.layout, health),
        "members": list(session.demand.members),
        "observed": observed,
        "problems": [{"receiver": name, "cause": trouble.cause} for name, trouble in health.troubles.items()],
        "notices": notices,
        "history": list(session.history),
        "traffic": {"packets": session.packets, "bytes": session.bytes},
    }


def summarise_session(session: Session, health: Health, loss: float | None) -> SessionSummary:
    bounds = session.demand.bounds
    return {
        "id": session.id,
        "state": health.state,
        "group": session.group,
        "source": session.demand.source.name,
        "receivers": len(bounds),
        "cost": health.cost,
        "headroom_ms": min((round(bounds[name] - ms, 6) for name, ms in health.delays_ms.items()), default=None),
        "protected": len(health.protected) if session.demand.wants_protection else None,
        "loss": loss,
        "traffic": {"packets": session.packets, "bytes": session.bytes},
    }


def describe_topology(
    topology: Topology, ledger: Ledger, losses: list[Loss], registry: Registry, unclaimed: list[UnclaimedView]
) -> TopologyView:
    inventory = topology.inventory
    links = sorted(topology.discovery.links(), key=lambda link: link.a)
    # A switch that has gone stays on the map only while a link still leads to it.
    linked = {end.dpid for link in links for end in (link.a, link.b)}
    switches = [switch for dpid, switch in sorted(topology.switches.items()) if switch.connected or dpid in linked]
    hosts = [describe_host(host, topology) for host in inventory.hosts.values()]
    declared = {ip for host in inventory.hosts.values() for ip in (host.ip, host.ipv6)}
    for ip, (place, vlan) in topology.discovery.host_segments().items():
        if ip not in declared:
            ipv4, ipv6 = (None, ip) if ":" in ip else (ip, None)
            host = Host(ip, topology.switches[place.dpid].name, place.port, ipv4, ipv6, vlan=vlan)
            hosts.append({**describe_host(host, topology), "learned": True})
    return {
        "switches": [_describe_switch(switch, topology) for switch in switches],
        "links": [describe_link(link, topology, ledger) for link in links],
        "lost_links": [_describe_loss(loss, topology) for loss in losses],
        "missing_links": [
            {"a": link.a, "b": link.b, "a_port": link.a_port, "b_port": link.b_port, "cause": cause}
            for link, cause in missing_links(topology)
        ],
        "hosts": hosts,
        "servers": [describe_server(server, topology, ledger, registry) for server in inventory.servers.values()],
        "unclaimed": unclaimed,
    }


def describe_link(link: LiveLink, topology: Topology, ledger: Ledger) -> LinkView:
    conditions, ends = topology.conditions, (link.a, link.b)
    loss_ab, loss_ba = (round(conditions.loss.get(end, 0), 6) for end in ends)
    return {
        "id": link_id(link),
        "a": topology.switches[link.a.dpid].name,
        "b": topology.switches[link.b.dpid].name,
        "a_dpid": link.a.dpid,
        "b_dpid": link.b.dpid,
        "a_port": link.a.port,
        "b_port": link.b.port,
        "delay_ms": round(link.delay_ms, 6),
        "jitter_ms": round(link.jitter_ms, 6),
        "queueing_ms": max(link.queueing_ms),
        "queueing_ab_ms": link.queueing_ms[0],
        "queueing_ba_ms": link.queueing_ms[1],
        "loss": max(loss_ab, loss_ba),
        "loss_ab": loss_ab,
        "loss_ba": loss_ba,
        "lossy": not conditions.lossy.isdisjoint(ends),
        "mtu": min((conditions.mtu[end] for end in ends if end in conditions.mtu), default=None),
        "cost": topology.cost(link),
        "capacity_mbps": topology.capacity_mbps(link.a),
        "used_ab_mbps": ledger.used_mbps(link.a),
        "used_ba_mbps": ledger.used_mbps(link.b),
    }


def describe_host(host: Host, topology: Topology) -> HostView:
    segment = topology.whereabouts(host)
    return {
        "name": host.name,
        "switch": host.switch,
        "port": segment.place.port if segment else host.port,
        "ip": host.ip,
        "ipv6": host.ipv6,
        "port_name": host.port_name,
        "vlan": host.vlan,
        "capacity_mbps": host.capacity_mbps,
        "learned": False,
    }


def describe_server(server: Server, topology: Topology, ledger: Ledger, registry: Registry) -> ServerView:
    sessions = len(registry.using(server.name))
    if server.name in topology.silent_servers:
        state = "silent"
    elif topology.server_fault(server):
        state = "down"
    else:
        state = "up" if not server.drained else "draining" if sessions else "drained"
    extra = {"functions": list(server.functions), "used_mbps": ledger.used_mbps(server.name), "sessions": sessions}
    measured_ms = topology.conditions.server_ms.get(server.name)
    return cast(ServerView, {**asdict(server), **extra, "measured_delay_ms": measured_ms, "state": state})


def _describe_loss(loss: Loss, topology: Topology) -> LostLinkView:
    a, b = loss.link.a, loss.link.b
    return {
        "id": link_id(loss.link),
        "a": topology.switches[a.dpid].name,
        "b": topology.switches[b.dpid].name,
        "a_port": a.port,
        "b_port": b.port,
        "since": describe_time(loss.at),
        "cause": loss.cause,
    }


def _describe_switch(switch: Datapath, topology: Topology) -> SwitchView:
    declared = topology.inventory.switches.get(switch.name)
    return {
        "name": switch.name,
        "dpid": switch.dpid,
        "connected": switch.connected,
        "latitude": declared.latitude if declared else None,
        "longitude": declared.longitude if declared else None,
        "groups_used": len(switch.mirror.groups),
        "max_groups": switch.mirror.max_groups,
    }


def _plan_today(layout: Layout, health: Health) -> dict[str, Any]:
    """The plan with today's delays and cost, less the receivers whose path is broken."""
    plan = layout.plan
    whole = len(health.delays_ms) == len(plan.receivers) and math.isclose(health.cost, plan.cost)
    if not whole or layout.basis.forgone_cost is not None:
        plan = plan.without_proof()
    if health.protection is not None:
        receivers = tuple(health.protection.receivers.values())
        return replace(plan, cost=health.cost, receivers=receivers, detours=plan.detours or ()).to_dict()
    delays_ms = health.delays_ms
    receivers = tuple(replace(r, delay_ms=round(delays_ms[r.name], 9)) for r in plan.receivers if r.name in delays_ms)
    return replace(plan, cost=health.cost, receivers=receivers).to_dict()
