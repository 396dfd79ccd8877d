"""One session's whole life in the lab: create it, stream through it, count every packet, and delete it."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any

from forestcast.lab.emulation import Lab
from forestcast.lab.functions import BLOCKED_PORT, mark_after
from forestcast.lab.report import Report
from forestcast.lab.scenario import host_at
from forestcast.lab.system import LabError, wait_for
from forestcast.lab.traffic import Capture, Stream
from forestcast.lab.verdict import Outcome, Verdict
from forestcast.planning.request import Request

RATE_PPS = 50
FRAME_BITS = 1518 * 8


def run_trial(lab: Lab, request: Request, packets: int) -> Verdict:
    """Raises `Refused` if the controller will not make the session."""
    rules_before = lab.rules()
    started = time.perf_counter()
    session = lab.api.create(**request.to_dict())
    create_ms = 1000 * (time.perf_counter() - started)
    try:
        seen = _stream_through(lab, request, session["plan"], packets)
    finally:
        lab.stop_traffic()
    lab.api.delete(session["id"])

    def rules_left() -> int:
        return sum(len(rules - rules_before[switch]) for switch, rules in lab.rules().items())

    with contextlib.suppress(LabError):
        wait_for(lambda: not rules_left(), "the rules to go", timeout_s=5)
    return Verdict(
        algorithm=request.algorithm,
        planned_cost=session["plan"]["cost"],
        create_ms=create_ms,
        rules_left=rules_left(),
        controller_faults=tuple(lab.controller.new_faults()),
        **seen,
    )


def _stream_through(lab: Lab, request: Request, plan: Mapping[str, Any], packets: int) -> dict[str, Any]:
    assert request.group and request.source
    group, source = request.group, host_at(lab.network, request.source).name
    hosts = {receiver["name"]: host_at(lab.network, receiver["name"]).name for receiver in plan["receivers"]}
    listeners = {name: lab.listen(host, group) for name, host in hosts.items()}
    forbidden = [lab.listen(host, group, port=BLOCKED_PORT) for host in hosts.values()]
    meter = _Meter(lab)
    # Half of what is reserved, so that policing never drops a packet.
    rate_pps = min(RATE_PPS, (request.bandwidth_mbps or RATE_PPS) * 1e6 / FRAME_BITS / 2)
    functions = {server.name: server.functions for server in lab.network.servers}
    has_firewall = all(any("firewall" in functions[name] for name in r["servers"]) for r in plan["receivers"])
    # These go first, so that they have had their chance by the time the stream has arrived.
    blocked = lab.stream(source, group, port=BLOCKED_PORT, count=5 * has_firewall, rate_pps=rate_pps).wait()
    stream = lab.stream(source, group, count=packets, rate_pps=rate_pps).wait()

    def outcome(receiver: Mapping[str, Any], report: Report) -> Outcome:
        chain = [function for name in receiver["servers"] for function in functions[name] or ["pass"]]
        limits = receiver["delay_ms"], receiver["bound_ms"], len(chain), mark_after(chain)
        return Outcome(receiver["name"], tuple(receiver["servers"]), *limits, report)

    receivers = tuple(outcome(r, listeners[r["name"]].report(stream)) for r in plan["receivers"])
    counts = {name: len(port.frames(stream)) for name, port in meter.hosts.items()}
    link_packets, cost = meter.read(stream)
    return {
        "sent": stream.sent,
        "link_packets": link_packets,
        "counted_cost": cost / stream.sent,
        "receivers": receivers,
        "bystanders": {name: count for name, count in counts.items() if name not in (source, *hosts.values())},
        "past_firewall": sum(len(listener.arrivals(blocked)) for listener in forbidden) if has_firewall else None,
    }


class _Meter:
    """A capture on every wire of the lab. It knows nothing of the plan."""

    def __init__(self, lab: Lab) -> None:
        self._network = network = lab.network
        self.hosts = {host.name: lab.capture(host.name) for host in network.hosts}
        self._servers = {server.name: lab.capture(server.name) for server in network.servers}
        self._links: list[tuple[float, Capture]] = [
            (link.cost, lab.capture(link.a, lab.switch(link.a).intfs[link.a_port].link)) for link in network.links
        ]

    def read(self, stream: Stream) -> tuple[int, float]:
        """How many packets of the stream crossed links between switches, and what they all cost."""
        links = [(cost, len(port.frames(stream))) for cost, port in self._links]
        hosts = [(host.cost, len(self.hosts[host.name].frames(stream))) for host in self._network.hosts]
        servers = [
            (server.cost, sum(not frame.outgoing for frame in self._servers[server.name].frames(stream)))
            for server in self._network.servers
        ]
        return sum(count for _, count in links), sum(cost * count for cost, count in links + hosts + servers)
