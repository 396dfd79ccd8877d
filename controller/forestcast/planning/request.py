"""What a user asks for."""

import ipaddress
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from forestcast.errors import InvalidInput
from forestcast.network.names import quoted, suggest
from forestcast.network.schema import MAX_CHAIN, Functions, Names
from forestcast.network.text import Written
from forestcast.network.units import BoundMs, Flag, Mbps, Name, integer_between, number_between, parse_ip, schema
from forestcast.network.validation import Spec, distinct, validated
from forestcast.planning.algorithms import ALGORITHMS, DEFAULT_ALGORITHM

__all__ = ["MAX_CHAIN", "Receiver", "Request", "SessionPatch", "parse_request"]

Protection = Literal["none", "best_effort", "required"]

MAX_RECEIVERS = 10_000
MAX_EFFORT = 1000
MAX_TIME_LIMIT_S = 86_400
MAX_SEED = 2**32 - 1
MAX_PRIORITY = 1_000_000

_LINK_LOCAL_GROUPS = ipaddress.ip_network("224.0.0.0/24")


def _group(value: Any) -> str:
    address = parse_ip(value)
    if not address.is_multicast:
        raise InvalidInput(f"{address} is not a multicast address; use one such as 239.1.1.1 or ff3e::1")
    if address in _LINK_LOCAL_GROUPS or (address.version == 6 and address.packed[1] & 0xF <= 2):
        raise InvalidInput(f"{address} never leaves its link; use a routable group such as 239.1.1.1 or ff3e::1")
    return str(address)


def _algorithm(value: Any) -> str:
    text = value.strip() if isinstance(value, Written) else value
    name = text.lower().replace("e-mcf", "emcf") if isinstance(text, str) and text.isascii() else ""
    if name not in ALGORITHMS:
        hint = suggest(name, ALGORITHMS)
        raise InvalidInput(f"unknown algorithm {quoted(value)}{hint}; choose from {', '.join(ALGORITHMS)}")
    return name


def _protection(value: Any) -> str:
    choices, text = get_args(Protection), value.strip() if isinstance(value, Written) else value
    if text not in choices:
        hint = suggest(text, choices) if isinstance(text, str) else ""
        raise InvalidInput(f"unknown protection {quoted(value)}{hint}; choose from {', '.join(choices)}")
    return str(text)


def _in_any_case(word: str) -> str:
    return "".join(f"[{letter}{letter.upper()}]" if letter.isalpha() else letter for letter in word)


Group = Annotated[str, BeforeValidator(_group)]


class Receiver(Spec):
    """A receiver that may have a bound of its own."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"host": "tv2", "delay_bound_ms": 20}]})

    host: Name = Field(description="A host's name, its IP address, or `SWITCH:PORT[.VLAN]`.")
    delay_bound_ms: BoundMs | None = Field(None, description="Takes the place of the request's bound.")


def _each_receiver_once(receivers: tuple[str | Receiver, ...]) -> tuple[str | Receiver, ...]:
    distinct(item if isinstance(item, str) else item.host for item in receivers)
    return receivers


_ANY_CASE = {"type": "string", "pattern": f"^({'|'.join(map(_in_any_case, [*ALGORITHMS, 'e-mcf']))})$"}
_AlgorithmName = Annotated[
    str, BeforeValidator(_algorithm), schema(anyOf=[{"type": "string", "enum": list(ALGORITHMS)}, _ANY_CASE])
]
_Protection = Annotated[Protection, BeforeValidator(_protection)]
_Effort = Annotated[
    float,
    BeforeValidator(number_between(0, MAX_EFFORT, above=True)),
    schema(type="number", exclusiveMinimum=0, maximum=MAX_EFFORT),
]
_Seed = Annotated[
    int, BeforeValidator(integer_between(0, MAX_SEED)), schema(type="integer", minimum=0, maximum=MAX_SEED)
]
_TimeLimit = Annotated[
    float,
    BeforeValidator(number_between(0, MAX_TIME_LIMIT_S, above=True)),
    schema(type="number", exclusiveMinimum=0, maximum=MAX_TIME_LIMIT_S),
]
_Priority = Annotated[
    int,
    BeforeValidator(integer_between(-MAX_PRIORITY, MAX_PRIORITY)),
    schema(type="integer", minimum=-MAX_PRIORITY, maximum=MAX_PRIORITY),
]
# With the branch chosen first, a fault is reported once, not once for each branch.
_NameOrReceiver = Annotated[
    Annotated[Name, Tag("<name>")] | Annotated[Receiver, Tag("<mapping>")],
    Discriminator(lambda item: "<mapping>" if isinstance(item, Mapping | Receiver) else "<name>"),
]
_Receivers = Annotated[
    tuple[_NameOrReceiver, ...], Field(max_length=MAX_RECEIVERS), AfterValidator(_each_receiver_once)
]

_ABOUT = {
    "servers": "The candidates, each a name or an endpoint. Without it, or with null, all that fit the chain.",
    "receivers": "Each is an endpoint, or a mapping that gives one its own bound. Empty only with `open_to_joins`.",
    "delay_bound_ms": "Every receiver's delay from the source, servers included, stays strictly under this.",
    "algorithm": "How the forest is found. `emcf` ignores delay, so it plans but never makes a session.",
    "effort": "Scales the work that `refine` does.",
    "seed": "Seeds `refine`. The same input and seed give the same plan.",
    "time_limit_s": "How long `exact` may search before it returns the best plan it has.",
    "bandwidth_mbps": "Reserved on every link and server that the stream crosses, and policed at the source.",
    "priority": "After a failure, sessions of higher priority are repaired first.",
    "open_to_joins": "Admit hosts that join the group by IGMP or MLD.",
    "protection": "Have the switches go round any one failed link by themselves, under the bound.",
}
_EXAMPLE: dict[str, Any] = {
    "group": "239.1.1.1",
    "source": "cam",
    "chain": ["firewall", "marker"],
    "receivers": ["tv1", {"host": "tv2", "delay_bound_ms": 40}],
    "delay_bound_ms": 60,
}


class Request(Spec):
    """A stream to deliver through a chain of functions, to every receiver, under a delay bound."""

    model_config = ConfigDict(json_schema_extra={"examples": [_EXAMPLE]})

    group: Group | None = Field(
        None, description="A routable IPv4 or IPv6 multicast address. A session needs one; a plan does not."
    )
    source: Name | None = Field(
        None, description="A host's name or address, or `SWITCH:PORT[.VLAN]`. Without it a plan starts at the servers."
    )
    chain: Functions = Field((), description="The functions that the stream must pass, in order, each once.")
    servers: Names | None = Field(None, description=_ABOUT["servers"])
    receivers: _Receivers = Field((), description=_ABOUT["receivers"])
    delay_bound_ms: BoundMs = Field(description=_ABOUT["delay_bound_ms"])
    algorithm: _AlgorithmName = Field(DEFAULT_ALGORITHM, description=_ABOUT["algorithm"])
    effort: _Effort = Field(1, description=_ABOUT["effort"])
    seed: _Seed = Field(0, description=_ABOUT["seed"])
    time_limit_s: _TimeLimit = Field(30, description=_ABOUT["time_limit_s"])
    bandwidth_mbps: Mbps | None = Field(None, description=_ABOUT["bandwidth_mbps"])
    priority: _Priority = Field(0, description=_ABOUT["priority"])
    open_to_joins: Flag = Field(False, description=_ABOUT["open_to_joins"])
    protection: _Protection = Field("none", description=_ABOUT["protection"])

    @model_validator(mode="after")
    def _has_an_audience(self) -> Self:
        if not self.receivers and not self.open_to_joins:
            raise InvalidInput("receivers: name at least one, or set open_to_joins")
        return self

    @model_validator(mode="after")
    def _can_be_protected(self) -> Self:
        if self.protection != "none" and not ALGORITHMS[self.algorithm].keeps_bound:
            raise InvalidInput(f"protection: {self.algorithm} ignores delay, so it cannot keep a bound after a failure")
        return self

    def bounds(self) -> dict[str, float]:
        """Each receiver's bound in ms, by its name as the request spells it."""
        pairs = ((item, None) if isinstance(item, str) else (item.host, item.delay_bound_ms) for item in self.receivers)
        return {host: bound_ms or self.delay_bound_ms for host, bound_ms in pairs}

    def to_dict(self) -> dict[str, Any]:
        """The fields that were set, ready for JSON. `parse_request` gives the same request back."""
        values = {key: getattr(self, key) for key in Request.model_fields if key in self.model_fields_set}
        return {key: list(map(_plain, value)) if isinstance(value, tuple) else value for key, value in values.items()}


def _plain(item: str | Receiver) -> str | dict[str, Any]:
    return item if isinstance(item, str) else item.model_dump(exclude_unset=True)


def _optional(key: str) -> Any:
    """A field that may be left out but not null. Its value means nothing unless it is in `model_fields_set`."""
    return Field(default_factory=lambda: None, description=_ABOUT[key])


class SessionPatch(Spec):
    """Changes to a session. What is left out stays as it is."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"delay_bound_ms": 45}]})

    delay_bound_ms: BoundMs = _optional("delay_bound_ms")
    servers: Names | None = _optional("servers")
    receivers: _Receivers = _optional("receivers")
    algorithm: _AlgorithmName = _optional("algorithm")
    effort: _Effort = _optional("effort")
    seed: _Seed = _optional("seed")
    time_limit_s: _TimeLimit = _optional("time_limit_s")
    bandwidth_mbps: Mbps | None = _optional("bandwidth_mbps")
    priority: _Priority = _optional("priority")
    open_to_joins: Flag = _optional("open_to_joins")
    protection: _Protection = _optional("protection")


def parse_request(data: Any, name: str = "request") -> Request:
    """A checked request from a mapping, or InvalidInput with the place of the fault in `name`.

    >>> parse_request({"source": "cam", "receivers": ["tv1"], "delay_bound_ms": "0.03 s"}).bounds()
    {'tv1': 30.0}
    """
    return data if isinstance(data, Request) else validated(Request, data, name)
