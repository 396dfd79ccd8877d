"""Remember what was worked out from a network's switches and links."""

import functools
from collections.abc import Callable
from typing import TypeVar

from forestcast.network.model import Network

_Result = TypeVar("_Result")


def per_fabric(function: Callable[[Network], _Result]) -> Callable[[Network], _Result]:
    """Keep the last answer for as long as the very same tuples of switches and links come back.

    The controller plans many sessions on them, each with other hosts and servers. Comparing by value would take as
    long as planning does.
    """
    last: tuple[Network, _Result] | None = None

    @functools.wraps(function)
    def remembering(network: Network) -> _Result:
        nonlocal last
        known = last
        if known is None or known[0].links is not network.links or known[0].switches is not network.switches:
            known = last = network, function(network)
        return known[1]

    return remembering
