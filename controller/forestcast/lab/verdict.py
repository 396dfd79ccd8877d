"""What a trial saw, and whether that is what a session promises."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from forestcast.lab.report import Report


@dataclass(frozen=True, slots=True)
class Outcome:
    """One receiver: what its plan says, and what its socket got."""

    name: str
    servers: tuple[str, ...]
    planned_ms: float
    bound_ms: float
    functions: int
    """How many each packet must have been through."""
    mark: int
    """The DSCP that those functions leave."""
    report: Report

    def faults(self) -> Iterator[str]:
        report = self.report
        if not report.received:
            yield f"{self.name} got nothing"
            return
        if report.lost:
            yield f"{self.name} lost {report.lost} of {report.sent} packets"
        if report.doubled:
            yield f"{self.name} got {report.doubled} packets too many"
        if not report.median_ms < self.bound_ms:
            yield f"{self.name} had a median delay of {report.median_ms:.1f} ms, and its bound is {self.bound_ms:g} ms"
        if report.functions != {self.functions} or report.marks != {self.mark}:
            yield f"{self.name} got packets that had not been through the chain"


@dataclass(frozen=True, slots=True)
class Verdict:
    algorithm: str
    planned_cost: float
    create_ms: float
    sent: int
    link_packets: int
    """Packets of the stream that were counted on links between switches."""
    counted_cost: float
    """The cost of a packet, from the counts on links and at servers and hosts."""
    receivers: tuple[Outcome, ...]
    bystanders: Mapping[str, int] = field(default_factory=dict)
    """Frames of the stream on the wire of each host that is not in the session."""
    past_firewall: int | None = None
    """Arrivals of packets that the firewall must drop. None if the chain has no firewall."""
    rules_left: int = 0
    controller_faults: tuple[str, ...] = ()

    def faults(self) -> list[str]:
        """Each way in which the promise was broken."""
        found = [fault for outcome in self.receivers for fault in outcome.faults()]
        found += [f"{host} is no receiver, and got {count} packets" for host, count in self.bystanders.items() if count]
        if self.past_firewall:
            found.append(f"{self.past_firewall} packets got past the firewall")
        if self.rules_left:
            found.append(f"{self.rules_left} rules were left after the session was deleted")
        return found + [f"the controller logged: {fault.splitlines()[0]}" for fault in self.controller_faults]
