"""How often discovery asks, and how long it waits."""

from dataclasses import dataclass, fields


@dataclass(frozen=True, slots=True)
class Timing:
    """Every value is positive."""

    busy_probe_s: float = 0.2
    """Time between probes of a link that carries sessions, while the budget allows."""

    idle_probe_s: float = 1.0
    """Time between probes of any other link, while the budget allows."""

    probe_budget_per_s: float = 1400
    """Most link probes a second at rest. A network that would need more is probed less often."""

    burst_budget_per_s: float = 4000
    """Most probes a second while links are being found, measured or checked."""

    probe_retry_s: float = 0.1
    """How late a probe may be, and the time between retries after that."""

    misses: int = 6
    """Unanswered tries in a row that lose a link. A try counts only if a switch at its end was answering."""

    stale_s: float = 2.0
    """A probe older than this is ignored."""

    deadband_ms: float = 1.0
    """Least rise of a link's delay that is reported. A fall needs half as much."""

    flap_hold_s: float = 1.0
    """How long a link must work again after its second failure before it is used. Doubles with each further one."""

    flap_hold_max_s: float = 30.0
    """The longest such wait."""

    flap_half_life_s: float = 180.0
    """Time in which half of a link's failures are forgiven."""

    query_interval_s: float = 60.0
    """Time between IGMP and MLD general queries. A member that misses two is dropped."""

    leave_query_s: float = 0.5
    """Time that a port's other members have to answer each of the two queries that follow a leave."""

    host_fresh_s: float = 120.0
    """How long after a host was last heard no other port can claim its address."""

    @property
    def search_s(self) -> float:
        """Time between probes of a port with no link. It exceeds the first gap, by which later tries are known."""
        return max(self.idle_probe_s, 0.5)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not 0 < value < float("inf"):
                raise ValueError(f"{field.name} must be a positive number, not {value}")
