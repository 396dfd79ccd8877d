"""Prometheus metrics, read from the core at each scrape so that nothing stale lingers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast, get_args

from prometheus_client import CollectorRegistry, Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from forestcast import green
from forestcast.cluster.leadership import Leadership
from forestcast.control.messages import Took
from forestcast.control.sessions.views import (
    LinkView,
    LostLinkView,
    ServerView,
    SessionSummary,
    State,
    SwitchView,
    TopologyView,
)

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
_WORK = {
    "plan": "Time to compute a plan.",
    "install": "Time from sending a session's rules until every switch has confirmed them.",
    "repair": "Time from noticing a failure until the session's new rules are confirmed.",
}
_BITS_PER_MBIT = 1e6
_SAMPLES_AT_ONCE = 200

Rows = Iterable[tuple[dict[str, str], float | None]]


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._durations = {
            work: Histogram(f"forestcast_{work}_duration_seconds", text, buckets=_BUCKETS_S, registry=self._registry)
            for work, text in _WORK.items()
        }

    def record(self, took: Took) -> None:
        self._durations[took.work].observe(took.seconds)

    def render(self, topology: TopologyView, sessions: Sequence[SessionSummary], store_ok: bool) -> bytes:
        """What only the leader knows, in the text exposition format."""
        return generate_latest(_Snapshot(topology, sessions, store_ok))

    def render_own(self, leadership: Leadership) -> bytes:
        """What a standby has too."""
        return generate_latest(_Standing(leadership)) + generate_latest(self._registry)


@dataclass
class _Standing(Collector):
    known: Leadership

    def collect(self) -> Iterator[Metric]:
        yield _family("leader", "1 on the controller that acts, and 0 on a standby.", [({}, self.known.leading)])
        if self.known.elected:
            yield _family("etcd_ok", "0 while etcd cannot be used.", [({}, not self.known.trouble)])
            yield _family("controllers", "Controllers that share this etcd.", [({}, len(self.known.controllers))])


@dataclass
class _Snapshot(Collector):
    topology: TopologyView
    sessions: Sequence[SessionSummary]
    store_ok: bool

    def collect(self) -> Iterator[Metric]:
        yield _family("store_ok", "0 while the state store cannot be written.", [({}, self.store_ok)])
        yield _family("unclaimed_streams", "Multicast that no session claims.", [({}, len(self.topology["unclaimed"]))])
        for families in (
            _switches(self.topology["switches"]),
            _links(self.topology["links"], self.topology["lost_links"]),
            _servers(self.topology["servers"]),
            _sessions(self.sessions),
        ):
            yield from families


def _family(name: str, text: str, rows: Rows, scale: float = 1, kind: str = "gauge") -> Metric:
    """A row whose value is None, such as an unlimited capacity, gives no sample."""
    family = Metric(f"forestcast_{name}", text, kind)
    sample = f"{family.name}_total" if kind == "counter" else family.name

    def samples() -> Iterator[Sample]:
        for index, (labels, value) in enumerate(rows):
            if index % _SAMPLES_AT_ONCE == 0:
                green.give_way()  # A large network's scrape must not hold up probes.
            if value is not None:
                yield Sample(sample, labels, round(value * scale, 9))

    family.samples = cast(list[Sample], samples())  # Each is made only as it is written out.
    return family


def _switches(switches: Sequence[SwitchView]) -> Iterator[Metric]:
    rows = [({"switch": switch["name"]}, switch) for switch in switches]
    yield _family("switch_connected", "1 while it has a control channel.", ((k, s["connected"]) for k, s in rows))
    yield _family("switch_groups_used", "Group entries held by sessions.", ((k, s["groups_used"]) for k, s in rows))
    yield _family("switch_groups_capacity", "Group entries it can hold.", ((k, s["max_groups"]) for k, s in rows))


def _links(links: Sequence[LinkView], lost: Sequence[LostLinkView]) -> Iterator[Metric]:
    def labels(link: LinkView | LostLinkView) -> dict[str, str]:
        return {"link": link["id"], "a": link["a"], "b": link["b"]}

    rows = [(labels(link), link) for link in links]
    yield _family("links", "Live links.", [({}, len(links))])
    ups = [*((k, 1) for k, _ in rows), *((labels(link), 0) for link in lost)]
    yield _family("link_up", "1 while it is live, and 0 for a day after it has failed.", ups)
    yield _family("link_delay_seconds", "Measured one-way delay.", ((k, v["delay_ms"]) for k, v in rows), 1e-3)
    yield _family("link_jitter_seconds", "Measured jitter.", ((k, v["jitter_ms"]) for k, v in rows), 1e-3)
    ways = [(k | {"direction": way}, cast(dict[str, float], v), way) for way in ("ab", "ba") for k, v in rows]
    queues = ((k, v[f"queueing_{way}_ms"]) for k, v, way in ways)
    yield _family("link_queueing_seconds", "How much longer than its delay the median packet takes.", queues, 1e-3)
    yield _family(
        "link_loss_ratio", "The share of packets that it loses.", ((k, v[f"loss_{way}"]) for k, v, way in ways)
    )
    yield _family(
        "link_mtu_bytes",
        "The longest IP packet that it carries, up to what streams need.",
        ((k, v["mtu"]) for k, v in rows),
    )
    capacities = ((k, v["capacity_mbps"]) for k, v in rows)
    yield _family("link_capacity_bits_per_second", "Capacity of each direction.", capacities, _BITS_PER_MBIT)
    used = ((k, v[f"used_{way}_mbps"]) for k, v, way in ways)
    yield _family("link_used_bits_per_second", "Bandwidth that sessions have reserved.", used, _BITS_PER_MBIT)


def _servers(servers: Sequence[ServerView]) -> Iterator[Metric]:
    rows = [({"server": server["name"]}, server) for server in servers]
    yield _family("server_up", "1 while plans may use it.", ((k, s["state"] == "up") for k, s in rows))
    delays = ((k, s["measured_delay_ms"]) for k, s in rows)
    yield _family("server_delay_seconds", "Measured, for a watched server that returns probes.", delays, 1e-3)
    capacities = ((k, s["capacity_mbps"]) for k, s in rows)
    yield _family("server_capacity_bits_per_second", "Declared capacity.", capacities, _BITS_PER_MBIT)
    used = ((k, s["used_mbps"]) for k, s in rows)
    yield _family("server_used_bits_per_second", "Bandwidth that sessions have reserved.", used, _BITS_PER_MBIT)


def _sessions(sessions: Sequence[SessionSummary]) -> Iterator[Metric]:
    counts = Counter(session["state"] for session in sessions)
    yield _family("sessions", "Sessions by state.", (({"state": state}, counts[state]) for state in get_args(State)))
    rows = [({"session": s["id"], "group": s["group"], "source": s["source"]}, s) for s in sessions]
    yield _family("session_active", "1 while all are served in time.", ((k, s["state"] == "active") for k, s in rows))
    yield _family("session_receivers", "Its receivers.", ((k, s["receivers"]) for k, s in rows))
    protected = ((k, s["protected"]) for k, s in rows)
    yield _family("session_protected_receivers", "Those that would survive any one link's failure.", protected)
    yield _family("session_cost", "The cost of its plan.", ((k, s["cost"]) for k, s in rows))
    headroom = ((k, s["headroom_ms"]) for k, s in rows)
    yield _family("session_headroom_seconds", "The least margin of a served receiver to its bound.", headroom, 1e-3)
    yield _family("session_sending", "1 while its source sends.", ((k, s["loss"] is not None) for k, s in rows))
    yield _family("session_loss_ratio", "The greatest loss of any receiver.", ((k, s["loss"]) for k, s in rows))
    packets = ((k, s["traffic"]["packets"]) for k, s in rows)
    yield _family("session_packets", "Packets counted by the source's switch.", packets, kind="counter")
    octets = ((k, s["traffic"]["bytes"]) for k, s in rows)
    yield _family("session_bytes", "Bytes counted by the source's switch.", octets, kind="counter")
