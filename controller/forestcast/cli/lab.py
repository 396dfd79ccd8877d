"""`forestcast demo` and `forestcast lab`: a network in Mininet, with the controller running on it."""

import contextlib
import enum
import importlib.util
import json
import os
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from forestcast.cli import exits, options
from forestcast.cli.options import DefaultDelay, NetworkName, request_beside
from forestcast.cli.output import count, print_json, say
from forestcast.errors import ForestcastError, InvalidInput
from forestcast.planning.algorithms import ALGORITHMS, SESSION_ALGORITHMS

if TYPE_CHECKING:
    from forestcast.lab.controller import ControllerOptions
    from forestcast.lab.emulation import Lab
    from forestcast.network.model import Network
    from forestcast.planning.request import Request

_COMPARED = [name for name in SESSION_ALGORITHMS if not ALGORITHMS[name].slow]


class Runtime(enum.StrEnum):
    RYU = "ryu"
    OS_KEN = "os-ken"


RuntimeName = Annotated[Runtime | None, Option("--runtime", help="Default: Ryu if it is installed, else os-ken.")]
Logs = Annotated[Path | None, Option(metavar="DIR", help="Keep the controller's and the switches' logs here.")]
Bfd = Annotated[
    int | None, Option("--bfd", min=1, max=10_000, metavar="MS", help="Run BFD between the switches, at this interval.")
]


def demo(
    network: NetworkName = "abilene",
    request: Annotated[
        str | None,
        Argument(metavar="REQUEST", help="A YAML or JSON file. Default: NETWORK's own, or else one that is made up."),
    ] = None,
    bound: options.Bound = None,
    algorithm: options.Algorithm = None,
    protection: options.Protection = None,
    freeze: Annotated[
        bool, Option("--freeze", help="Freeze the controller and fail a link, silently with --bfd, under a stream.")
    ] = False,
    compare: Annotated[bool, Option("--compare", help="Run CA, PA and refine, and count packets on links.")] = False,
    packets: Annotated[int, Option(min=1, max=10_000, metavar="N", help="How many to send and judge.")] = 150,
    bfd_ms: Bfd = None,
    runtime: RuntimeName = None,
    default_delay_ms: DefaultDelay = None,
    logs: Logs = None,
    as_json: options.Json = False,
) -> None:
    """Stream through a session in Mininet, and check its promise. Needs root.

    Exits with 0 only if every receiver got every packet once, processed, with its median delay under its bound.
    """
    if compare and algorithm:
        raise InvalidInput("give --compare or --algorithm, not both")
    if compare and freeze:
        raise InvalidInput("give --compare or --freeze, not both")
    loaded = _load(network, default_delay_ms)
    from forestcast.cli import verdicts
    from forestcast.lab.drill import run_drill
    from forestcast.lab.trial import run_trial

    changes = options.given(delay_bound_ms=bound, algorithm=algorithm, protection=protection)
    wanted = _request(loaded, request or request_beside(network), changes)
    if freeze and wanted.protection == "none":
        if protection:
            raise InvalidInput("--freeze needs protection: with none, only the controller can repair a session")
        wanted = wanted.model_copy(update={"protection": "best_effort"})
    requests = [wanted.model_copy(update={"algorithm": name}) for name in _COMPARED] if compare else [wanted]
    if not ALGORITHMS[name := requests[0].algorithm].keeps_bound:
        raise InvalidInput(f"{name} ignores delay, so it cannot keep a session's bound; try it with `forestcast plan`")
    found, drills = [], []
    with _new_lab(loaded, _controller(runtime), logs, bfd_ms, quiet=as_json) as running, _exit_on_refusal():
        if not as_json:
            _describe(running)
        for each in requests:
            if not as_json:
                verdicts.print_request(each, packets)
            found.append(run_trial(running, each, packets))
            if not as_json:
                verdicts.print_verdict(found[-1])
        if freeze:
            drills.append(run_drill(running, wanted, packets))
            if not as_json:
                verdicts.print_drill(wanted, drills[0])
    if as_json:
        drill = {"drill": verdicts.to_dict(drills[0])} if freeze else {}
        print_json({"trials": [verdicts.to_dict(verdict) for verdict in found], **drill})
    elif compare:
        verdicts.print_comparison(found)
    if any(verdict.faults() for verdict in found) or any(drill.faults() for drill in drills):
        raise Exit(exits.Exit.FAILED)


def lab(
    network: NetworkName,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="The API's port; 0 takes a free one.")] = 8080,
    bfd_ms: Bfd = None,
    standby: Annotated[bool, Option("--standby", help="Run etcd and two controllers, to try `takeover`.")] = False,
    runtime: RuntimeName = None,
    default_delay_ms: DefaultDelay = None,
    logs: Logs = None,
) -> None:
    """Build a network in Mininet to play with. Needs root.

    Runs the controller on it, and gives Mininet's prompt.
    """
    loaded = _load(network, default_delay_ms)
    from forestcast.cli.prompt import Prompt
    from forestcast.lab.relay import Relay

    try:
        example = _request(loaded, request_beside(network), {})
    except InvalidInput as error:
        warnings.warn(f"there is no request to suggest: {error}", stacklevel=1)
        example = None
    with contextlib.ExitStack() as stack:
        relay = stack.enter_context(contextlib.closing(Relay(port)))
        # With a standby, the port that users know leads to whichever controller acts: inside the lab as well.
        api_port = (relay.port + 1 if relay.port < 65534 else 8080) if standby else relay.port
        controller = _controller(runtime, api_port, unicast=os.environ.get("FORESTCAST_UNICAST", "true"))
        running = stack.enter_context(_new_lab(loaded, controller, logs, bfd_ms, standby=standby))
        for each in [relay, stack.enter_context(contextlib.closing(Relay(relay.port)))] if standby else [relay]:
            each.start(lambda: running.api.port)
        _describe(running)
        url = f"http://127.0.0.1:{relay.port}"
        say(f"The API and the live map are at {url}/")
        if example:
            token = ' -H "Authorization: Bearer $FORESTCAST_API_TOKEN"' if running.api.token else ""
            say()
            say("Create a session, from this prompt or another terminal:")
            say(f"  curl{token} {url}/v1/sessions -d {shlex.quote(json.dumps(example.to_dict()))}")
        Prompt.greet(example)
        Prompt(running, url)


@contextlib.contextmanager
def _exit_on_refusal() -> Iterator[None]:
    from forestcast.lab.client import Refused

    try:
        yield
    except Refused as error:
        raise exits.Refused(str(error), exits.Exit.INFEASIBLE if error.infeasible else exits.Exit.FAILED) from None


def _load(source: str, default_delay_ms: str | None) -> "Network":
    if not importlib.util.find_spec("mininet"):
        raise ForestcastError("the lab needs Mininet: install Forestcast with its `lab` extra, or run scripts/demo")
    from forestcast.lab.scenario import furnished, untagged
    from forestcast.network.load import load_network

    return untagged(furnished(load_network(source, default_delay_ms=default_delay_ms)))


def _request(network: "Network", file: str | None, changes: dict[str, Any]) -> "Request":
    """Checked against the network now, so that a typo does not wait for the lab to be built."""
    from forestcast.lab.scenario import GROUP, default_request, host_at
    from forestcast.network.numbering import numbered
    from forestcast.planning.request import parse_request

    if file:
        request = options.read_request(file, changes)
    else:
        request = parse_request(default_request(network).to_dict() | changes, "command line")
    if not request.source or not request.receivers:
        raise InvalidInput(f"{file}: a stream in the lab needs a source and receivers")
    network = numbered(network)
    for endpoint in (request.source, *request.bounds()):
        host_at(network, endpoint)
    return request.model_copy(update={"group": request.group or GROUP})


def _controller(runtime: Runtime | None, api_port: int = 8080, **settings: object) -> "ControllerOptions":
    from forestcast.lab.controller import ControllerOptions, installed_runtime

    return ControllerOptions(runtime.value if runtime else installed_runtime(), settings=settings, api_port=api_port)


def _new_lab(
    network: "Network",
    controller: "ControllerOptions",
    logs: Path | None,
    bfd_ms: int | None,
    quiet: bool = False,
    standby: bool = False,
) -> "Lab":
    from forestcast.lab.emulation import Lab
    from forestcast.lab.isolation import isolate
    from forestcast.lab.standby import StandbyLab
    from forestcast.lab.system import require_tools

    require_tools()
    isolate()  # The lab would do both, but a refusal should come before the word that it is being built.
    new = (StandbyLab if standby else Lab)(network, controller, logs=logs, bfd_ms=bfd_ms)
    if not quiet:
        sizes = count(len(network.switches), "switch", "switches"), count(len(network.links), "link")
        ends = count(len(network.hosts), "host"), count(len(network.servers), "server")
        say(f"Building {', '.join(sizes)}, {' and '.join(ends)} in Mininet. A first run also compiles the planner.")
    return new


def _describe(running: "Lab") -> None:
    datapath = "kernel" if running.has_kernel_datapath else "userspace"
    delays = "netem" if running.has_netem else "a delay line"
    say(f"Open vSwitch has its {datapath} datapath, and delays come from {delays}.")
    if running.bfd_ms:
        say(f"The switches watch their links with BFD, every {running.bfd_ms} ms.")
    program = "ryu-manager forestcast.app" if running.controller.options.runtime == "ryu" else "forestcast serve"
    say((program, "bold"), f" has found and measured {count(len(running.api.topology()['links']), 'link')}.")
