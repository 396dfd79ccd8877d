"""Delay-bounded multicast through chains of network functions.

>>> import forestcast
>>> network = forestcast.load_network({"links": [{"a": "nyc", "b": "chi", "delay_ms": 5.7, "cost": 11}]})
>>> plan = forestcast.plan(network, {"source": "nyc", "receivers": ["chi"], "delay_bound_ms": 30})
>>> plan.cost, plan.receivers[0].path
(11.0, ('nyc', 'chi'))
"""

import importlib
from typing import TYPE_CHECKING, Any

from forestcast.errors import ForestcastError, Infeasible, InvalidInput, InvalidPlan, Unserved

if TYPE_CHECKING:
    from forestcast.network.load import NetworkWarning, load_network, network_to_dict, to_networkx
    from forestcast.network.model import Network
    from forestcast.planning.limits import Limits
    from forestcast.planning.planner import plan
    from forestcast.planning.request import Receiver, Request
    from forestcast.planning.request_files import load_request
    from forestcast.planning.result import Plan

__all__ = [
    "ForestcastError",
    "Infeasible",
    "InvalidInput",
    "InvalidPlan",
    "Limits",
    "Network",
    "NetworkWarning",
    "Plan",
    "Receiver",
    "Request",
    "Unserved",
    "load_network",
    "load_request",
    "network_to_dict",
    "plan",
    "to_networkx",
]

# Loaded on first use: the controller's own process imports this package and must stay free of the solvers.
_HOMES = {
    "Limits": "planning.limits",
    "Network": "network.model",
    "NetworkWarning": "network.load",
    "Plan": "planning.result",
    "Receiver": "planning.request",
    "Request": "planning.request",
    "load_network": "network.load",
    "load_request": "planning.request_files",
    "network_to_dict": "network.load",
    "plan": "planning.planner",
    "to_networkx": "network.load",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
