"""The numbers that decide how soon, and how readily, the controller acts."""

from dataclasses import dataclass

from forestcast.errors import InvalidInput
from forestcast.network.ports import MAX_VLAN
from forestcast.rules.tags import TAGS, TAGS_PER_VERSION


@dataclass(frozen=True, slots=True)
class Policy:
    headroom_ms: float = 1.0
    """Plan this far under each bound, where the network allows, so that jitter does not break it."""
    drift_hold_s: float = 1.5
    """Reroute a receiver once its measured delay has stayed over its bound for this long."""
    switch_timeout_s: float = 3.0
    """How long a switch may take to confirm rules."""
    drain_s: float = 1.0
    """How long replaced rules stay for the packets still on their way, beyond the plan's own delay."""
    retry_s: float = 3.0
    """The wait before trying again for a session that could not be put right. It grows to four times this."""
    settle_s: float = 2.0
    """The wait before looking for a cheaper plan. It doubles each time a session has to be repaired again."""
    max_settle_s: float = 300.0
    """The most that the wait grows to, and the calm that resets it."""
    tidy_s: float = 60.0
    """Look for a cheaper plan this long after the last join or leave."""
    audit_s: float = 10.0
    """Compare every switch's tables with the sessions this often, as far as `audit_rules_per_s` allows."""
    audit_rules_per_s: float = 300.0
    """The most rules that audits read in a second."""
    counters_s: float = 5.0
    """How often to read the sessions' traffic counters. A small network's are read more often."""
    loss_threshold: float = 0.01
    """Leave a link that keeps losing more than this share of its packets."""
    server_silence_s: float = 1.0
    """A watched server has failed when it takes packets for this long and returns none."""
    member_grace_s: float = 30.0
    """After a restart, how long a host that had joined by IGMP or MLD has to report again."""
    seek_s: float = 1.5
    """How long to wait for an unknown address in a request to answer."""
    history_length: int = 50
    """How many changes each session remembers."""
    tag_range: range = TAGS
    """The VLAN ids that mark streams between switches, and through transparent servers."""

    def __post_init__(self) -> None:
        if not 0 < self.loss_threshold <= 1:
            raise InvalidInput(f"loss_threshold is a share, such as 0.01 for 1%, not {self.loss_threshold:g}")
        if len(self.tag_range) < (least := 2 * TAGS_PER_VERSION) or self.tag_range[-1] > MAX_VLAN:
            raise InvalidInput(f"tag_range must hold at least {least} VLAN ids, from 1 to {MAX_VLAN}")
