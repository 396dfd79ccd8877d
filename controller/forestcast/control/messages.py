"""Events that enter the core, and commands that leave it. A `token` ties an answer to its question."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from forestcast.control.storage.store import Record
from forestcast.discovery.facts import PacketOut, Port
from forestcast.errors import StoreError
from forestcast.network.model import Network
from forestcast.rules.entries import GROUP_IDS, Match, Tables, Write

ALL_METERS = 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class SwitchUp:
    """A switch has connected and holds its standing rules. It replaces any earlier connection of that dpid."""

    dpid: int
    ports: tuple[Port, ...]
    bridge_name: str = ""
    max_groups: int | None = None
    meter_ids: range = range(0)
    """The meter ids that Forestcast may use: none on a switch without meters."""
    max_failovers: int | None = None
    """How many fast-failover groups it can hold and chain to, if it has said."""
    group_ids: range = GROUP_IDS
    """The group ids that Forestcast may use."""


@dataclass(frozen=True, slots=True)
class SwitchDown:
    """The control channel is gone. The switch may well be forwarding."""

    dpid: int
    cause: str = ""


@dataclass(frozen=True, slots=True)
class PortChanged:
    """A port was added or changed. One that was removed is reported as down."""

    dpid: int
    port: Port


@dataclass(frozen=True, slots=True)
class PacketIn:
    dpid: int
    port: int
    frame: bytes
    received_at: float


@dataclass(frozen=True, slots=True)
class FlowLost:
    """A session's flow has left a switch, by the controller's hand or another's."""

    dpid: int
    match: Match


@dataclass(frozen=True, slots=True)
class Written:
    """The barrier after a `WriteTables` is back. `refusal` is the switch's first error, in words."""

    token: int
    refusal: str | None = None


@dataclass(frozen=True, slots=True)
class TablesRead:
    token: int
    tables: Tables


@dataclass(frozen=True, slots=True)
class CountersRead:
    token: int
    counters: dict[Match, tuple[int, int]]
    """Packets and bytes."""
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    """The packets that each has taken, and dropped."""
    is_counting: bool = False
    """The switch has been seen to count packets. Some report zero for ever."""
    sent: dict[int, int] = field(default_factory=dict)
    """The packets that each port has sent."""


@dataclass(frozen=True, slots=True)
class JobDone:
    token: int
    result: Any = None
    error: Exception | None = None


@dataclass(frozen=True, slots=True)
class Stored:
    """After an `error` the store holds all of the records or none, and nobody knows which."""

    token: int
    error: StoreError | None = None


Event = (
    SwitchUp | SwitchDown | PortChanged | PacketIn | FlowLost | Written | TablesRead | CountersRead | JobDone | Stored
)


@dataclass(frozen=True, slots=True)
class WriteTables:
    """Carry out the writes in this order, then a barrier. Answered by `Written`."""

    token: int
    dpid: int
    writes: tuple[Write, ...]


@dataclass(frozen=True, slots=True)
class ReadTables:
    """Answered by `TablesRead`, which reflects every earlier write."""

    token: int
    dpid: int


@dataclass(frozen=True, slots=True)
class ReadCounters:
    """Read one session's flows or, with no `session`, every session's untagged ones. Answered by `CountersRead`."""

    token: int
    dpid: int
    session: int | None = None
    meter_id: int | None = None
    """A meter to read as well, or ALL_METERS."""
    in_ports: tuple[int, ...] = ()
    """With no `session`: only the flows of these ports, if any are given."""
    with_ports: bool = False
    """Read every port's counters too, after the flows'."""


@dataclass(frozen=True, slots=True)
class WriteStore:
    """Store all the records or none. Always answered by `Stored`; until then their values must not be changed."""

    token: int
    records: Sequence[Record]


class Job(Protocol):
    """Planning work that can be pickled and run in another process."""

    def run(self, fabric: Network) -> Any: ...


Lane = Literal["urgent", "normal", "exact"]


@dataclass(frozen=True, slots=True)
class RunJob:
    """Always answered by `JobDone`. No lane waits for another; within one, higher `priority` goes first.

    `fabric` stays the same object until the network changes, so a worker needs to be sent it only then.
    """

    token: int
    lane: Lane
    priority: int
    fabric: Network
    job: Job


@dataclass(frozen=True, slots=True)
class Notice:
    """News for those who watch. `session` carries a `SessionView`, `session_deleted` its id, `topology` a message."""

    kind: Literal["session", "session_deleted", "topology"]
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Took:
    """How long a piece of work took, for the metrics."""

    work: Literal["plan", "install", "repair"]
    seconds: float


Command = WriteTables | ReadTables | ReadCounters | WriteStore | PacketOut | RunJob | Notice | Took
