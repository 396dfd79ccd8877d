"""Requests from files, and the request that a network's file brings with it."""

import os
from collections.abc import Mapping
from typing import Any

from forestcast.network.formats import read_request_file
from forestcast.network.load import request_file_of
from forestcast.planning.request import Request, parse_request


def load_request(path: str | os.PathLike[str]) -> Request:
    """Read and check a request: a YAML or JSON file, or the terminals of a SteinLib file.

    Raises InvalidInput with the place of the fault.
    """
    return parse_request(read_request_file(path), str(path))


def completed(request: Request | Mapping[str, Any] | None, network: Any) -> Request | Mapping[str, Any] | None:
    """A request that names no receivers is taken for changes to the network's own, if that has one."""
    is_partial = request is None or (isinstance(request, Mapping) and not {"receivers", "open_to_joins"} & {*request})
    file = request_file_of(network) if is_partial and isinstance(network, str | os.PathLike) else None
    if file is None:
        return request
    own = read_request_file(file)
    if isinstance(own, dict) and isinstance(request, Mapping):
        own.update(request)
    return parse_request(own, file)
