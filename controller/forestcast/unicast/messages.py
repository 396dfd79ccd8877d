"""What unicast and the switches say to each other. It also hears the core's events about switches and ports."""

from dataclasses import dataclass

from forestcast.control.messages import PacketIn
from forestcast.unicast.rules import Match, Rules


@dataclass(frozen=True, slots=True)
class ReadRules:
    """Answered by `RulesRead`."""

    dpid: int


@dataclass(frozen=True, slots=True)
class WriteRules:
    """Remove these, and then add or replace those. Answered by `RulesWritten`."""

    dpid: int
    remove: tuple[Match, ...]
    put: Rules


@dataclass(frozen=True, slots=True)
class RulesRead:
    dpid: int
    rules: Rules
    packets: dict[Match, int]


@dataclass(frozen=True, slots=True)
class RulesWritten:
    dpid: int
    refused: bool = False


@dataclass(frozen=True, slots=True)
class RuleLost:
    """A rule has left a switch, by the controller's hand or another's."""

    dpid: int
    match: Match


@dataclass(frozen=True, slots=True)
class Missed:
    """A frame that `table` could not forward."""

    packet: PacketIn
    table: int
    names_its_sender: bool = False
    """It is ARP or neighbour discovery."""


UnicastEvent = RulesRead | RulesWritten | RuleLost | Missed
UnicastCommand = ReadRules | WriteRules
