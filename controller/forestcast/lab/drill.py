"""A failure drill: freeze the controller, fail a link under a protected stream, and see what the switches do alone."""

import contextlib
import itertools
import signal
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from forestcast.errors import InvalidInput
from forestcast.lab.cables import Cable
from forestcast.lab.emulation import Lab
from forestcast.lab.functions import mark_after
from forestcast.lab.report import Report
from forestcast.lab.scenario import host_at
from forestcast.lab.system import LabError, wait_for
from forestcast.lab.verdict import Outcome
from forestcast.planning.request import Request

RATE_PPS = 200
PACKET_BYTES = 200
_RESUME_S = 3


@dataclass(frozen=True, slots=True)
class Survivor:
    """One protected receiver. `detoured` judges the packets sent once the stream had resumed."""

    name: str
    failing: Report
    detoured: Outcome

    def faults(self) -> Iterator[str]:
        yield from self.detoured.faults()
        if self.failing.doubled:
            yield f"{self.name} got {self.failing.doubled} packets too many as the link failed"


@dataclass(frozen=True, slots=True)
class Drill:
    link: tuple[str, str]
    silently: bool
    receivers: tuple[Survivor, ...]
    unprotected: Mapping[str, str]
    """Why the plan gave each of these no protection. They are not judged."""

    def faults(self) -> list[str]:
        return [fault for survivor in self.receivers for fault in survivor.faults()]


@contextlib.contextmanager
def frozen(lab: Lab) -> Iterator[None]:
    """The controller does nothing, and its connections stay open."""
    lab.controller.send(signal.SIGSTOP)
    try:
        yield
    finally:
        lab.controller.send(signal.SIGCONT)


def cable_of(lab: Lab, link: Mapping[str, Any]) -> Cable:
    """For one of a plan's `links`."""
    return lab.switch(link["from"]).intfs[link["from_port"]].link


def run_drill(lab: Lab, request: Request, packets: int) -> Drill:
    """Fail the link that most protected receivers depend on: silently if the lab runs BFD, and else by its ports."""
    session = lab.api.create(**request.to_dict())
    try:
        return _fail_a_link(lab, request, session["plan"], packets)
    finally:
        lab.stop_traffic()
        lab.api.delete(session["id"])


def _fail_a_link(lab: Lab, request: Request, plan: Mapping[str, Any], packets: int) -> Drill:
    assert request.group and request.source
    protected = [receiver for receiver in plan["receivers"] if receiver["protected"]]
    unprotected = {r["name"]: r["unprotected_because"] for r in plan["receivers"] if not r["protected"]}
    users = Counter(pair for receiver in protected for pair in set(itertools.pairwise(receiver["path"])))
    link = max(plan["links"], key=lambda link: users[link["from"], link["to"]], default=None)
    if link is None or not users[link["from"], link["to"]]:
        causes = "".join(f"; {name} is not protected: {why}" for name, why in list(unprotected.items())[:1])
        raise InvalidInput(f"no protected receiver depends on a link, so there is none to fail{causes}")

    listeners = [lab.listen(host_at(lab.network, receiver["name"]).name, request.group) for receiver in protected]
    stream = lab.stream(host_at(lab.network, request.source).name, request.group, rate_pps=RATE_PPS, size=PACKET_BYTES)
    for listener in listeners:
        listener.wait_for(stream)
    cable, silently = cable_of(lab, link), lab.bfd_ms is not None
    with frozen(lab):
        start = stream.sent
        (cable.cut if silently else cable.down)()
        failed = stream.sent
        with contextlib.suppress(LabError):  # The verdict names those who still get nothing.
            wait_for(
                lambda: all(any(a.number > failed for a in each.arrivals(stream)) for each in listeners),
                "the stream to resume",
                _RESUME_S,
            )
        resumed = stream.sent
        wait_for(lambda: stream.sent >= resumed + packets, "the packets to be sent", 10 + 2 * packets / RATE_PPS)
        stream.stop()
        reports = [(each.report(stream, start), each.report(stream, resumed)) for each in listeners]
    (cable.mend if silently else cable.up)()

    functions, survivors = {server.name: server.functions for server in lab.network.servers}, []
    for receiver, (failing, detoured) in zip(protected, reports, strict=True):
        chain = [function for name in receiver["servers"] for function in functions[name] or ["pass"]]
        limits = receiver["worst_delay_ms"], receiver["bound_ms"], len(chain), mark_after(chain)
        outcome = Outcome(receiver["name"], tuple(receiver["servers"]), *limits, detoured)
        survivors.append(Survivor(receiver["name"], failing, outcome))
    return Drill((link["from"], link["to"]), silently, tuple(survivors), unprotected)
