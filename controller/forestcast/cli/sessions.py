"""`forestcast session ...`: sessions on a running controller."""

import ipaddress
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from forestcast.cli import exits, options
from forestcast.cli.options import DEFAULT_URL, CaFile, Json, Url
from forestcast.cli.output import count, ms, number, percent, print_json, say, state, table
from forestcast.cli.report import print_plan
from forestcast.cli.trace import print_hops
from forestcast.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from forestcast.cli.client import Client

app = Typer(no_args_is_help=True, help="Manage the sessions of a running controller.")

Session = Annotated[str, Argument(metavar="SESSION", help="A session's id, or its group address.")]
Host = Annotated[str, Argument(metavar="HOST", help="A host's name, its IP address, or SWITCH:PORT[.VLAN].")]
Check = Annotated[bool, Option("--check", help="Exit with 8 if a session is not active.")]


def connect(url: str, ca_file: str | None) -> "Client":
    from forestcast.cli.client import Client

    return Client(url, ca_file)


def cause(problem: Mapping[str, str]) -> str:
    receiver, text = problem["receiver"], problem["cause"]
    return text if text.startswith(f"{receiver} ") else f"{receiver}: {text}"


@app.command()
def create(
    request: Annotated[
        str | None, Argument(metavar="REQUEST", help="A YAML or JSON file, or - for standard input.")
    ] = None,
    group: Annotated[str | None, Option("--group", "-g", metavar="ADDRESS", help="The multicast group.")] = None,
    source: options.Source = None,
    receivers: options.Receivers = None,
    chain: options.Chain = None,
    servers: options.Servers = None,
    bound: options.Bound = None,
    algorithm: options.Algorithm = None,
    bandwidth: options.Bandwidth = None,
    priority: options.Priority = None,
    open_to_joins: options.OpenToJoins = None,
    protection: options.Protection = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Plan on the live network, and install nothing.")] = False,
    idempotency_key: Annotated[
        str | None, Option(metavar="KEY", help="A repeat with the same key gives the same session.")
    ] = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca_file: CaFile = None,
) -> None:
    """Create a session from a request file, from options, or from both."""
    who = options.given(group=group, source=source, receivers=receivers, chain=chain, servers=servers)
    how = options.given(delay_bound_ms=bound, algorithm=algorithm, bandwidth_mbps=bandwidth, priority=priority)
    how |= options.given(open_to_joins=open_to_joins, protection=protection)
    if request is None:
        needed = {"group": not dry_run, "source": True, "receivers": not open_to_joins, "delay_bound_ms": True}
        options.require(who | how, [key for key in needed if needed[key]])
    body = options.read_request(request, who | how).to_dict()
    headers = {} if idempotency_key is None else {"Idempotency-Key": idempotency_key}
    answer = connect(url, ca_file).call("POST", "plans" if dry_run else "sessions", body=body, headers=headers)
    (print_json if as_json else print_plan if dry_run else _print_session)(answer)


@app.command("list")
def list_(check: Check = False, as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None) -> None:
    """List the sessions."""
    answer = connect(url, ca_file).call("GET", "sessions", query="" if as_json else "?view=summary")
    if as_json:
        print_json(answer)
    elif not answer["sessions"]:
        say("No sessions. Make one with `forestcast session create`.")
    else:
        columns = ("Session", "State", "Group", "Source", ">Receivers", ">Cost", ">Margin ms", ">Packets")
        table(columns, map(_summary_row, answer["sessions"]))
    if check and any(session["state"] != "active" for session in answer["sessions"]):
        raise Exit(exits.Exit.NOT_ACTIVE)


@app.command()
def show(
    session: Session, check: Check = False, as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None
) -> None:
    """Show a session's trees, receivers, problems and history."""
    client = connect(url, ca_file)
    answer = client.call("GET", "sessions", _id_of(client, session))
    if as_json:
        print_json(answer)
    else:
        _print_session(answer)
        if any(item["loss"] is not None for item in answer.get("observed", ())):
            say()
            table(
                ("Observed at", ">Delay ms", ">Planned ms", ">Queue ms", ">Loss"),
                map(_observed_row, answer["observed"]),
            )
        say()
        table(("Time, UTC", "Event", "Detail"), map(_history_row, answer["history"]))
    if check and answer["state"] != "active":
        raise Exit(exits.Exit.NOT_ACTIVE)


@app.command()
def trace(session: Session, as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None) -> None:
    """Show a session's hops, and where packets are lost or late."""
    client = connect(url, ca_file)
    answer = client.call("GET", "sessions", _id_of(client, session), "trace")
    if as_json:
        print_json(answer)
        return
    stream = f": {answer['group']} from {answer['source']}"
    say((f"Session {answer['id']}", "bold"), " is ", state(answer["state"]), stream)
    _print_troubles(answer)
    say()
    print_hops(answer)


@app.command()
def change(
    session: Session,
    bound: options.Bound = None,
    servers: options.Servers = None,
    any_server: Annotated[bool, Option("--any-server", help="Make every server that fits a candidate.")] = False,
    algorithm: options.Algorithm = None,
    bandwidth: options.Bandwidth = None,
    priority: options.Priority = None,
    open_to_joins: options.OpenToJoins = None,
    protection: options.Protection = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca_file: CaFile = None,
) -> None:
    """Change a running session's bound, servers or algorithm."""
    from forestcast.network.validation import validated
    from forestcast.planning.request import SessionPatch

    if servers and any_server:
        raise InvalidInput("give --server or --any-server, not both")
    changes = options.given(delay_bound_ms=bound, servers=servers, algorithm=algorithm, bandwidth_mbps=bandwidth)
    changes |= options.given(priority=priority, open_to_joins=open_to_joins) | ({"servers": None} if any_server else {})
    changes |= options.given(protection=protection)
    if not changes:
        raise InvalidInput("nothing to change: give an option such as --bound, --server or --algorithm")
    body = validated(SessionPatch, changes, "command line").model_dump(mode="json", exclude_unset=True)
    client = connect(url, ca_file)
    (print_json if as_json else _print_session)(client.call("PATCH", "sessions", _id_of(client, session), body=body))


@app.command()
def join(
    session: Session,
    host: Host,
    bound: Annotated[str | None, Option("--bound", "-b", metavar="DELAY", help="A bound of its own.")] = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca_file: CaFile = None,
) -> None:
    """Add a receiver to a session."""
    from forestcast.network.validation import validated
    from forestcast.planning.request import Receiver

    receiver = validated(Receiver, options.given(host=host, delay_bound_ms=bound), "command line")
    client = connect(url, ca_file)
    body = receiver.model_dump(exclude_unset=True)
    answer = client.call("POST", "sessions", _id_of(client, session), "receivers", body=body)
    if as_json:
        print_json(answer)
        return
    served = (item for item in answer["plan"]["receivers"] if item["name"] == receiver.host)
    delay = "".join(f": {ms(item['delay_ms'])} ms, bound {number(item['bound_ms'])} ms" for item in served)
    say(f"{receiver.host} joined session {answer['id']}{delay}. The session is ", state(answer["state"]), ".")


@app.command()
def leave(session: Session, host: Host, as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None) -> None:
    """Remove a receiver from a session."""
    from forestcast.network.names import check_name

    client = connect(url, ca_file)
    session_id = _id_of(client, session)
    client.call("DELETE", "sessions", session_id, "receivers", check_name(host))
    if as_json:
        print_json(client.call("GET", "sessions", session_id))
    else:
        say(f"{host} left session {session_id}.")


@app.command()
def delete(session: Session, as_json: Json = False, url: Url = DEFAULT_URL, ca_file: CaFile = None) -> None:
    """Delete a session and its rules."""
    client = connect(url, ca_file)
    session_id = _id_of(client, session)
    client.call("DELETE", "sessions", session_id)
    if as_json:
        print_json({"id": session_id})
    else:
        say(f"Deleted session {session_id}.")


def _id_of(client: "Client", session: str) -> str:
    """Ids are never addresses, so an address is looked up as a group."""
    from forestcast.network.names import check_name, suggest

    try:
        group = str(ipaddress.ip_address(session))
    except ValueError:
        return check_name(session)
    sessions = client.call("GET", "sessions", query="?view=summary")["sessions"]
    found = [item for item in sessions if item["group"] == group]
    if not found:
        raise NotFound(f"no session has the group {group}{suggest(group, (item['group'] for item in sessions))}")
    if len(found) > 1:
        choices = ", ".join(f"{item['id']} (from {item['source']})" for item in found)
        raise InvalidInput(f"{len(found)} sessions have the group {group}; name one by its id: {choices}")
    return found[0]["id"]


def _summary_row(session: Mapping[str, Any]) -> list[Any]:
    figures = (str(session["receivers"]), number(session["cost"]), ms(session["headroom_ms"]))
    names = (session["id"], state(session["state"]), session["group"], session["source"])
    return [*names, *figures, str(session["traffic"]["packets"])]


def _observed_row(item: Mapping[str, Any]) -> list[str]:
    return [item["name"], ms(item["delay_ms"]), ms(item["planned_ms"]), ms(item["queueing_ms"]), percent(item["loss"])]


def _history_row(entry: Mapping[str, str]) -> list[str]:
    return [entry["time"].removesuffix("+00:00").replace("T", " "), entry["event"], entry["detail"]]


def _print_troubles(session: Mapping[str, Any]) -> None:
    for problem in session["problems"]:
        say((f"  {cause(problem)}", "red"))
    for notice in session.get("notices", ()):
        say((f"  Notice: {notice}", "yellow"))


def _print_session(session: Mapping[str, Any]) -> None:
    request = session["request"]
    chain = f" through {', '.join(request['chain'])}" if request.get("chain") else ""
    stream = f": {request['group']} from {request['source']}{chain}, under {number(request['delay_bound_ms'])} ms"
    say((f"Session {session['id']}", "bold"), " is ", state(session["state"]), stream)
    _print_troubles(session)
    if session["members"]:
        say(f"Joined by IGMP or MLD: {', '.join(session['members'])}")
    if session["traffic"]["packets"]:
        say(f"Sent: {count(session['traffic']['packets'], 'packet')}, {count(session['traffic']['bytes'], 'byte')}")
    print_plan(session["plan"])
