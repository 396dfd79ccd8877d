"""What the controller says of a stream against what its socket gets, and how soon it acts. Needs root."""

import time
from collections.abc import Callable
from typing import Any

from forestcast.cli.output import ms, percent, table
from forestcast.lab.cross_traffic import CrossTraffic
from forestcast.lab.emulation import Lab
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network

#        .-- a (nfv1) --.              .-- x --.
# cam - src              dst (tv1) ---          far (tv2) --- spur (tv3)
#        `-- b (nfv2) --'              `-------'
# The upper ways are the cheaper. Nothing leads round the last link.
_LINKS = {("src", "a"): 1, ("a", "dst"): 1, ("src", "b"): 3, ("b", "dst"): 3}
_LINKS |= {("dst", "x"): 1, ("x", "far"): 1, ("dst", "far"): 5, ("far", "spur"): 1}
_SERVER = {"functions": ["firewall", "marker"], "delay_ms": 2, "watch": True, "transparent": True}
NETWORK = {
    "links": [{"a": a, "b": b, "delay_ms": 6, "cost": cost} for (a, b), cost in _LINKS.items()],
    "hosts": [
        {"name": "cam", "switch": "src", "ip": "10.0.0.1"},
        {"name": "cam2", "switch": "src", "ip": "10.0.0.2"},
        *({"name": f"tv{number}", "switch": switch} for number, switch in enumerate(["dst", "far", "spur"], 1)),
    ],
    "servers": [{"name": "nfv1", "switch": "a", **_SERVER}, {"name": "nfv2", "switch": "b", **_SERVER}],
}
BOUND_MS, RATE_PPS = 60, 200


class Feed:
    """A session to one receiver, with its stream running."""

    def __init__(self, lab: Lab, group: str, receiver: str = "tv2", **changes: Any) -> None:
        request = {"source": "cam", "chain": _SERVER["functions"], "delay_bound_ms": BOUND_MS, **changes}
        self._lab, self.id = lab, lab.api.create(group=group, receivers=[receiver], **request)["id"]
        self.listener, self.stream = lab.listen(receiver, group), lab.stream("cam", group, rate_pps=RATE_PPS)
        wait_for(lambda: self.observed["loss"] is not None, "the stream to be seen", every_s=0.1)

    @property
    def session(self) -> dict[str, Any]:
        return self._lab.api.session(self.id)

    @property
    def observed(self) -> dict[str, Any]:
        return self.session["observed"][0]

    def passes(self, name: str) -> bool:
        return any(name in receiver["path"] for receiver in self.session["plan"]["receivers"])

    def next_packets(self, count: int = RATE_PPS) -> Any:
        start = self.stream.sent
        wait_for(lambda: self.stream.sent >= start + count, "packets to be sent", count / RATE_PPS + 20, every_s=0.05)
        return self.listener.report(self.stream, start, start + count)

    def end(self) -> None:
        self.stream.stop()
        self._lab.api.delete(self.id)


def _accuracy(lab: Lab, group: str, name: str, harm: Callable[[], object]) -> list[str]:
    feed = Feed(lab, group, "tv3", delay_bound_ms=200)
    harm()
    feed.next_packets(8 * RATE_PPS)
    report, observed = feed.next_packets(15 * RATE_PPS), feed.observed
    feed.end()
    return [
        name,
        ms(report.median_ms),
        ms(observed["delay_ms"]),
        percent(report.lost / report.sent),
        percent(observed["loss"]),
    ]


def _reaction(lab: Lab, group: str, name: str, left: str, harm: Callable[[], object]) -> list[str]:
    feed = Feed(lab, group)
    wait_for(lambda: feed.passes(left), f"the session to pass {left}", 60, every_s=0.1)
    feed.next_packets(2 * RATE_PPS)
    harm()
    started = time.monotonic()
    wait_for(lambda: not feed.passes(left), "a reroute", 60, every_s=0.05)
    took_s, after = time.monotonic() - started, feed.next_packets()
    feed.end()
    return [name, f"{took_s:.1f}", ms(after.median_ms), str(after.lost)]


def main() -> None:
    groups = (f"239.1.1.{number}" for number in range(1, 255))
    with Lab(load_network(NETWORK)) as lab:
        last, middle, server, loads = lab.cable("far", "spur"), lab.cable("dst", "x"), lab.server("nfv1"), []

        def fill(cable: Any, sender: str, rate_mbps: float) -> None:
            cable.set_capacity(10)
            loads.append(CrossTraffic(cable, lab.switch(sender), rate_mbps))

        def undo(row: list[str]) -> list[str]:
            while loads:
                loads.pop().stop()
            for cable in last, middle:
                cable.set_loss(0)
                cable.set_mtu()
                cable.set_capacity(None)
            server.slow(0)
            server.recover()
            wait_for(lambda: all(map(_is_clean, lab.api.topology()["links"])), "clean links", 60, every_s=0.2)
            return row

        harms: dict[str, Callable[[], object]] = {
            "Nothing wrong": lambda: None,
            "A link loses 10%": lambda: last.set_loss(0.1),
            "A link loses 2%": lambda: last.set_loss(0.02),
            "Cross traffic overfills a link": lambda: fill(last, "far", 9),
        }
        rows = [undo(_accuracy(lab, next(groups), *harm)) for harm in harms.items()]
        table(("With no way round", ">Socket ms", ">Observed ms", ">Socket loss", ">Observed loss"), rows)
        events: list[tuple[str, str, Callable[[], object]]] = [
            ("A server becomes 50 ms slower", "nfv1", lambda: server.slow(50)),
            ("A server falls silent", "nfv1", server.swallow),
            ("Cross traffic overfills a link", "x", lambda: fill(middle, "dst", 9)),
            ("A link loses 10%", "x", lambda: middle.set_loss(0.1)),
            ("A link loses 2%", "x", lambda: middle.set_loss(0.02)),
            ("A link's MTU becomes 1,450", "x", lambda: middle.set_mtu(1450)),
        ]
        rows = [undo(_reaction(lab, next(groups), *event)) for event in events]
        table(("With a way round", ">Rerouted after s", ">Then ms", ">Then lost"), rows)


def _is_clean(link: dict[str, Any]) -> bool:
    return not link["loss"] and not link["queueing_ms"] and link["mtu"] == 1500


if __name__ == "__main__":
    main()
