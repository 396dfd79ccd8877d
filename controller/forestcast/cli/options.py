"""Options that several commands share, and the request that a file and options make together."""

import os
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from forestcast.errors import InvalidInput
from forestcast.planning.algorithms import ALGORITHMS, SESSION_ALGORITHMS

if TYPE_CHECKING:
    from forestcast.planning.request import Request

DEFAULT_URL = "http://127.0.0.1:8080"
_FLAGS = {"group": "--group", "source": "--source", "receivers": "--receiver", "delay_bound_ms": "--bound"}

Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]
Url = Annotated[
    str,
    Option(
        "--url", envvar="FORESTCAST_URL", metavar="URL", help="The controller's API, or several with commas between."
    ),
]
CaFile = Annotated[
    str | None,
    Option(envvar="FORESTCAST_CA_FILE", metavar="FILE", help="Trust this certificate authority for an https URL."),
]

NetworkName = Annotated[
    str,
    Argument(
        metavar="NETWORK",
        help="A YAML, JSON, GraphML, GML, CSV, TSV or STP file; teaching, abilene or geant; or a topohub name.",
    ),
]
DefaultDelay = Annotated[
    str | None, Option(metavar="DELAY", help="The delay of links that have neither a delay nor a length.")
]

Source = Annotated[str | None, Option("--source", "-s", metavar="ENDPOINT", help="Where the stream starts.")]
Receivers = Annotated[
    list[str] | None, Option("--receiver", "-r", metavar="ENDPOINT,...", help="The receivers. May be repeated.")
]
Chain = Annotated[list[str] | None, Option("--chain", metavar="FUNCTION,...", help="The functions, in order.")]
Servers = Annotated[list[str] | None, Option("--server", metavar="NAME,...", help="The candidate servers.")]
Bound = Annotated[str | None, Option("--bound", "-b", metavar="DELAY", help="The delay bound: 30, 30ms or 0.03s.")]
Algorithm = Annotated[
    str | None, Option("--algorithm", "-a", metavar="NAME", help=f"One of {', '.join(SESSION_ALGORITHMS)}.")
]
_OFFLINE = ", ".join(name if each.keeps_bound else f"{name} (ignores delay)" for name, each in ALGORITHMS.items())
OfflineAlgorithm = Annotated[str | None, Option("--algorithm", "-a", metavar="NAME", help=f"One of {_OFFLINE}.")]
Bandwidth = Annotated[str | None, Option("--bandwidth", metavar="MBPS", help="The bandwidth to reserve.")]
Priority = Annotated[str | None, Option("--priority", metavar="N", help="Higher is repaired first.")]
Protection = Annotated[
    str | None, Option("--protection", metavar="LEVEL", help="none, best_effort or required: survive a failed link.")
]
OpenToJoins = Annotated[
    bool | None, Option("--open-to-joins/--closed-to-joins", help="Admit hosts that join by IGMP or MLD.")
]


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, typed as a file's values are: a field decides what its text means."""
    from forestcast.network.text import Written

    def typed(value: Any) -> Any:
        if isinstance(value, list):
            # A comma before a space is part of a name, as in "Washington, DC".
            return [Written(name) for item in value for name in re.split(",(?! )", item) if name]
        return Written(value) if isinstance(value, str) else value

    return {key: typed(value) for key, value in options.items() if value is not None}


def request_beside(network: str) -> str | None:
    """The file NAME.request.json that lies beside a network's file, if there is one."""
    from forestcast.network import load

    return load.request_beside(network)


def require(options: dict[str, Any], keys: Sequence[str], endpoints: Sequence[str] = ()) -> None:
    """With no request file, refuse `options` that lack any of `keys`. `endpoints` are names that they could hold."""
    from forestcast.network.names import first_few

    if missing := [key for key in keys if key not in options]:
        *others, last = (_FLAGS[key] for key in missing)
        flags = f"{', '.join(others)} and {last}" if others else last
        cause = (
            f"the request also needs {flags}"
            if options
            else f"give a request file, or describe the request with {flags}"
        )
        lacks_names = endpoints and {"source", "receivers"}.intersection(missing)
        raise InvalidInput(f"{cause} (known names: {first_few(endpoints)})" if lacks_names else cause)


def read_request(file: str | None, options: dict[str, Any]) -> "Request":
    """The request in `file` (`-` is standard input), with `options` in place of its own values."""
    from forestcast.network.formats import parse_request_file, read_request_file
    from forestcast.network.text import no_such_file, read_limited
    from forestcast.planning.request import parse_request

    if file is None:
        return parse_request(options, "command line")
    # Checked alone first, so that a fault in an option is not blamed on a line of the file.
    parse_request({"delay_bound_ms": 1, **options, "open_to_joins": True}, "command line")
    has_list = any(isinstance(value, list) for value in options.values())
    if has_list and file != "-" and not re.search(r"/|\.(json|ya?ml|stp)$", file, re.I) and not os.path.exists(file):
        raise InvalidInput(f"{no_such_file(file)}; if it belongs to a list, write that with commas, as in -r a,b")
    name = "standard input" if file == "-" else file
    piped = file == "-"
    document = parse_request_file(read_limited(sys.stdin.buffer, name), name) if piped else read_request_file(file)
    if isinstance(document, dict):
        document.update(options)
    return parse_request(document, name)
