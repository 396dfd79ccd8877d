"""Warnings: a network loaded, but something in it was guessed or left out."""

import warnings
from collections.abc import Sequence

from forestcast.network.names import first_few

SET_A_DEFAULT = "set a default with --default-delay-ms (default_delay_ms in Python)"


class NetworkWarning(UserWarning):
    """A network loaded, but something in it was guessed or left out."""


def warn(name: str, what: str, examples: Sequence[str] = ()) -> None:
    """Issue a NetworkWarning that lists the first few `examples`."""
    listed = first_few(examples)
    warnings.warn(f"{name}: {what}{': ' if listed else ''}{listed}", NetworkWarning, stacklevel=2)
