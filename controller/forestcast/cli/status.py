"""`forestcast topology` and `forestcast watch`: what a running controller sees."""

import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from forestcast.cli.options import DEFAULT_URL, CaFile, Json, Url
from forestcast.cli.output import Cell, complain, count, ms, number, percent, print_json, say, state, table
from forestcast.cli.sessions import cause, connect
from forestcast.errors import Unavailable

if TYPE_CHECKING:
    from forestcast.cli.client import Client

View = Mapping[str, Any]

_RETRY_S = 1
_FULL_MTU = 1500
_LINK_COLUMNS = ("Link", "Between", ">Delay ms", ">Jitter ms", ">Cost", ">Mbit/s there / back", "Observed")
_SERVER_COLUMNS = ("Server", "State", "Switch", ">Port", "Functions", ">Delay ms", ">Cost", ">Mbit/s", ">Sessions")
_ANY_NUMBER_OF_GROUPS = 0xFFFFFF00
"""What a switch with no limit of its own reports."""


def topology(as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None) -> None:
    """Show the live switches, links, hosts and servers."""
    answer = connect(url, ca_file).call("GET", "topology")
    if as_json:
        print_json(answer)
        return
    nouns = (("switch", "switches"), ("link", "links"), ("host", "hosts"), ("server", "servers"))
    say(", ".join(count(len(answer[plural]), noun, plural) for noun, plural in nouns))
    if not answer["switches"]:
        say("No switch has connected yet. Point each at the controller's OpenFlow port, with OpenFlow 1.3.")
    sections = (
        ("switches", _switch_row, ("Switch", ">Dpid", "Control", ">Groups")),
        ("links", _link_row, _LINK_COLUMNS),
        ("lost_links", _lost_row, ("Link down", "Between", "Since, UTC", "Cause")),
        ("missing_links", _missing_row, ("Declared link not found", "Likely cause")),
        ("hosts", _host_row, ("Host", "Switch", ">Port", "Addresses", "Known from")),
        ("servers", _server_row, _SERVER_COLUMNS),
        ("unclaimed", _unclaimed_row, ("Unclaimed group", "From", "Switch", ">Port", "Last seen, UTC")),
    )
    for key, row, columns in sections:
        if answer.get(key):
            say()
            table(columns, map(row, answer[key]))


def _switch_row(switch: View) -> list[Cell]:
    control = ("connected", "green") if switch["connected"] else ("lost", "red")
    most = None if switch["max_groups"] == _ANY_NUMBER_OF_GROUPS else switch["max_groups"]
    return [switch["name"], str(switch["dpid"]), control, _share(switch["groups_used"], most)]


def _link_row(link: View) -> list[Cell]:
    used = f"{number(link['used_ab_mbps'])} / {_share(link['used_ba_mbps'], link['capacity_mbps'])}"
    figures = (ms(link["delay_ms"]), ms(link["jitter_ms"]), number(link["cost"]), used)
    flaws = [f"loses {percent(link['loss'])}"] if link.get("loss") else []
    flaws += [f"queues {ms(link['queueing_ms'])} ms"] if link.get("queueing_ms") else []
    flaws += [f"MTU {link['mtu']}"] if (link.get("mtu") or _FULL_MTU) < _FULL_MTU else []
    return [link["id"], f"{link['a']} - {link['b']}", *figures, (", ".join(flaws), "yellow")]


def _unclaimed_row(stream: View) -> list[Cell]:
    return [
        stream["group"],
        stream["source"],
        stream["switch"],
        _port(stream, "port") or "-",
        _time(stream["last_seen"]),
    ]


def _time(iso: str) -> str:
    return iso.partition(".")[0].replace("T", " ")


def _lost_row(link: View) -> list[Cell]:
    return [(link["id"], "red"), f"{link['a']} - {link['b']}", _time(link["since"]), link["cause"]]


def _missing_row(link: View) -> list[Cell]:
    ends = (link[end] if link[f"{end}_port"] is None else f"{link[end]}:{link[f'{end}_port']}" for end in "ab")
    return [(" - ".join(ends), "red"), link["cause"]]


def _port(item: View, key: str) -> str | None:
    """As an endpoint spells it."""
    from forestcast.network.ports import spell_port  # It loads pydantic, which would slow every command's start.

    port = item.get(f"{key}_name") or item[key]
    return spell_port(port, item.get("vlan")) if port else None


def _host_row(host: View) -> list[Cell]:
    addresses = ", ".join(filter(None, (host["ip"], host["ipv6"]))) or "-"
    origin = "its traffic" if host["learned"] else "inventory"
    return [host["name"], host["switch"], _port(host, "port") or "-", addresses, origin]


def _server_row(server: View) -> list[Cell]:
    ports = ", ".join(filter(None, (_port(server, "port"), _port(server, "return_port")))) or "-"
    measured = f" (measured {ms(took)})" if (took := server.get("measured_delay_ms")) is not None else ""
    figures = (
        ms(server["delay_ms"]) + measured,
        number(server["cost"]),
        _share(server["used_mbps"], server["capacity_mbps"]),
    )
    where = (server["switch"], ports, ", ".join(server["functions"]))
    return [server["name"], state(server["state"]), *where, *figures, str(server["sessions"])]


def _share(used: float, limit: float | None) -> str:
    return number(used) if limit is None else f"{number(used)} of {number(limit)}"


def watch(
    limit: Annotated[int | None, Option("--count", "-n", min=1, metavar="N", help="End after N events.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object a line.")] = False,
    url: Url = DEFAULT_URL,
    ca_file: CaFile = None,
) -> None:
    """Print each change to sessions and the network as it happens.

    It runs until Ctrl-C, and reconnects if the controller restarts.
    """
    told: dict[str, Any] = {}
    for seen, (kind, data) in enumerate(_events(connect(url, ca_file)), start=1):
        if as_json:
            print_json({"event": kind, "data": data}, indent=None)
        else:
            for line in _describe(kind, data, told):
                say((time.strftime("%H:%M:%S  "), "dim"), *line)
        if seen == limit:
            return


def _events(client: "Client") -> Iterator[tuple[str, Any]]:
    """Events without end. Only a first connection that fails is an error."""
    has_connected = False
    while True:
        is_open = False
        try:
            for kind, data in client.events():
                if kind == "open":
                    complain("watching", f"{client.url}{' again; events may have been missed' * has_connected}")
                    has_connected = is_open = True
                else:
                    yield kind, data
        except Unavailable as error:
            if not has_connected:
                raise
            if is_open:
                complain("warning", f"{error}; trying again")
        time.sleep(_RETRY_S)


def _describe(kind: str, data: View, told: dict[str, Any]) -> list[list[Cell]]:
    """The lines for an event. `told` holds each session's last printed history entry.

    One event may stand for several changes in quick succession, so there is a line for each entry since.
    """
    if kind == "session_deleted":
        told.pop(data["id"], None)
        return [[f"session {data['id']} deleted"]]
    if kind != "session":
        return [[str(data.get("message", kind))]]
    history, last = data["history"], told.get(data["id"])
    news = history[history.index(last) + 1 :] if last in history else history[-1:]
    told[data["id"]] = history[-1] if history else None
    name = f"session {data['id']} ({data['request']['group']})"
    lines: list[list[Cell]] = [[f"{name} {entry['event']}: {entry['detail']}"] for entry in news] or [[name]]
    untold = [item for item in data["problems"] if not any(item["cause"] in entry["detail"] for entry in news)]
    lines[-1] += [" [", state(data["state"]), *((f"; {cause(item)}", "red") for item in untold), "]"]
    return lines
