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


class SessionView(TypedDict):
    id: str
    state: State
    request: dict[str, Any]
    plan: dict[str, Any]
    """As `Plan.to_dict` gives it, with the delays as they are measured now."""
    members: list[str]
    """Receivers that joined by IGMP or MLD, and so are in the plan but not in the request."""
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
    traffic: TrafficView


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


class TopologyView(TypedDict):
    switches: list[SwitchView]
    links: list[LinkView]
    lost_links: list[LostLinkView]
    missing_links: list[MissingLinkView]
    hosts: list[HostView]
    servers: list[ServerView]
