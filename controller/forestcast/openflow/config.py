"""The settings of the control channels."""

from dataclasses import dataclass

from forestcast.errors import InvalidInput
from forestcast.openflow.qos import Qos
from forestcast.rules.entries import GROUP_IDS

MAX_GROUP_ID = 0xFFFFFF00


@dataclass(frozen=True, slots=True)
class OpenFlowConfig:
    unicast: bool = False
    """Also forward unicast and broadcast."""
    keepalive_s: float = 5.0
    """Drop a control channel that has answered nothing for this long."""
    standing_audit_s: float = 30.0
    """Check each switch's standing rules this often."""
    flood_packets_per_s: float = 100.0
    """How many frames of one kind a port may send to the controller in a second."""
    flood_muzzle_s: int = 10
    """How long the switch drops that kind from a port that sent more."""
    group_id_range: range = GROUP_IDS
    """The group ids that are Forestcast's on every switch. It removes any group among them that no session uses."""
    egress_queue: int | None = None
    """The queue by which streams and probes leave every port."""
    vlan_priority: int | None = None
    """The priority in the tags of streams and probes."""

    @property
    def qos(self) -> Qos:
        return Qos(self.egress_queue, self.vlan_priority)

    def __post_init__(self) -> None:
        if self.vlan_priority is not None and not 0 <= self.vlan_priority <= 7:
            raise InvalidInput(f"vlan_priority must be from 0 to 7, not {self.vlan_priority}")
        if self.group_id_range[-1] > MAX_GROUP_ID:
            raise InvalidInput(f"group_id_range must end at {MAX_GROUP_ID:#x} or below")
        if not 1 <= self.flood_muzzle_s <= 0xFFFF:
            raise InvalidInput(f"flood_muzzle_s must be from 1 to 65535, not {self.flood_muzzle_s}")
        if self.flood_packets_per_s < 1:
            raise InvalidInput(f"flood_packets_per_s must be at least 1, not {self.flood_packets_per_s:g}")
