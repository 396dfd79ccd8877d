"""The shapes in which the core describes itself to operators."""

from typing import Any, Literal

from typing_extensions import TypedDict

State = Literal["active", "degraded", "down"]


class ProblemView(TypedDict):
    """Why a receiver is not known to be served under its bound."""

    receiver: str
    cause: str


class HistoryView(TypedDict):
    time: str
    """UTC, as ISO 8601."""
    event: str
    detail: str


class TrafficView(TypedDict):
    """What the source's switch has counted for the session."""

    packets: int
    bytes: int


class ObservedView(TypedDict):
    """What one receiver's packets meet now. A receiver with no whole path has no delay."""

    name: str
    delay_ms: float | None
    planned_ms: float | None
    """What its path takes with no queue, and with servers as they are declared."""
    queueing_ms: float | None
    """The part of `delay_ms` that is spent in links' queues."""
    loss: float | None
    """From 0 to 1. None while nothing is sent."""


class SessionView(TypedDict):
    id: str
    state: State
    request: dict[str, Any]
    plan: dict[str, Any]
    """As `Plan.to_dict` gives it, with the delays as they are measured now."""
    members: list[str]
    """Receivers that joined by IGMP or MLD, and so are in the plan but not in the request."""
    observed: list[ObservedView]
    problems: list[ProblemView]
    notices: list[str]
    """What does not change `state`, but the operator should know."""
    history: list[HistoryView]
    traffic: TrafficView


class SessionSummary(TypedDict):
    """Enough for a list or a metric, and cheap to make for a thousand sessions."""

    id: str
    state: State
    group: str
    source: str
    receivers: int
    cost: float
    headroom_ms: float | None
    """The least margin of any served receiver to its bound."""
    protected: int | None
    """How many of its receivers would survive any one link's failure. None unless it asks for protection."""
    loss: float | None
    """The greatest that is observed for any receiver. None while nothing is sent."""
    traffic: TrafficView


class TraceReceiver(TypedDict):
    name: str
    delay_ms: float
    bound_ms: float
    loss: float
    """What its own port drops."""


class TraceHop(TypedDict):
    """One rule of the tree, with the link or server that feeds it. The first is fed by the source."""

    parent: int | None
    """The index of the hop before."""
    switch: str
    in_port: int
    stage: int
    server: str | None
    packets: int | None
    """Since the rule was written. Rules differ in age, so two counts need not agree."""
    flowing: bool | None
    """Whether the count rose during the trace."""
    delay_ms: float
    queueing_ms: float
    total_ms: float
    """From the source."""
    loss: float
    faults: list[str]
    """Each begins with `lost:` or `late:`."""
    receivers: list[TraceReceiver]


class TraceView(TypedDict):
    id: str
    state: State
    source: str
    group: str
    hops: list[TraceHop]
    problems: list[ProblemView]
    notices: list[str]


class SwitchView(TypedDict):
    name: str
    dpid: int
    connected: bool
    latitude: float | None
    longitude: float | None
    groups_used: int
    max_groups: int | None


class LinkView(TypedDict):
    id: str
    """`DPID:PORT-DPID:PORT`, the lower end first."""
    a: str
    b: str
    a_dpid: int
    b_dpid: int
    a_port: int
    b_port: int
    delay_ms: float
    jitter_ms: float
    queueing_ms: float
    """How much longer than `delay_ms` the median packet takes, in the worse direction."""
    queueing_ab_ms: float
    queueing_ba_ms: float
    loss: float
    """From 0 to 1, in the worse direction."""
    loss_ab: float
    loss_ba: float
    lossy: bool
    """It has stayed over the threshold, so plans avoid it."""
    mtu: int | None
    """The longest IP packet that crosses it both ways, up to 1,500. None until it has been measured."""
    cost: float
    capacity_mbps: float | None
    used_ab_mbps: float
    used_ba_mbps: float


class LostLinkView(TypedDict):
    """A link that has failed within the last day, and has not returned."""

    id: str
    a: str
    b: str
    a_port: int
    b_port: int
    since: str
    """UTC, as ISO 8601."""
    cause: str


class MissingLinkView(TypedDict):
    """A link that the network file declares, and that is not live."""

    a: str
    b: str
    a_port: int | None
    b_port: int | None
    cause: str
    """The likely one."""


class HostView(TypedDict):
    name: str
    switch: str
    port: int | None
    ip: str | None
    ipv6: str | None
    port_name: str | None
    vlan: int | None
    capacity_mbps: float | None
    learned: bool


class ServerView(TypedDict):
    name: str
    switch: str
    port: int | None
    return_port: int | None
    port_name: str | None
    return_port_name: str | None
    vlan: int | None
    ip: str | None
    ipv6: str | None
    functions: list[str]
    delay_ms: float
    measured_delay_ms: float | None
    """Only for a watched server that returns probes."""
    cost: float
    capacity_mbps: float | None
    used_mbps: float
    transparent: bool
    watch: bool
    drained: bool
    sessions: int
    """How many pass through it."""
    state: Literal["up", "draining", "drained", "down", "silent"]
    """`draining`: it takes no new session, but some have not moved off it."""


class UnclaimedView(TypedDict):
    """Multicast that arrives, and that no session claims."""

    group: str
    source: str
    switch: str
    port: int
    vlan: int | None
    last_seen: str
    """UTC, as ISO 8601."""


class TopologyView(TypedDict):
    switches: list[SwitchView]
    links: list[LinkView]
    lost_links: list[LostLinkView]
    missing_links: list[MissingLinkView]
    hosts: list[HostView]
    servers: list[ServerView]
    unclaimed: list[UnclaimedView]
