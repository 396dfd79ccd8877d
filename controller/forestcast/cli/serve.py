"""`forestcast serve`: the controller under os-ken."""

import logging
import os
from typing import Annotated

import typer

from forestcast import logs
from forestcast.errors import ForestcastError, InvalidInput

_NETWORK_SUFFIXES = (".yaml", ".yml", ".json", ".graphml", ".gml", ".csv", ".tsv", ".stp")


def _option(text: str, metavar: str, panel: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def serve(
    apps: Annotated[
        list[str] | None,
        typer.Argument(help="Further os-ken applications to run, as modules or files.", show_default=False),
    ] = None,
    config_file: Annotated[list[str] | None, _option("Read settings from this file.", "FILE")] = None,
    network: Annotated[str | None, _option("Names, costs, capacities, hosts and servers.", "NETWORK")] = None,
    state_dir: Annotated[str | None, _option("Where sessions are kept (~/.local/state/forestcast).", "DIR")] = None,
    wsapi_host: Annotated[str | None, _option("The API's address (127.0.0.1).", "ADDRESS")] = None,
    wsapi_port: Annotated[int | None, _option("The API's port (8080).", "PORT")] = None,
    ofp_listen_host: Annotated[
        str | None, _option("Where switches connect (127.0.0.1).", "ADDRESS", "OpenFlow")
    ] = None,
    ofp_tcp_listen_port: Annotated[int | None, _option("Their port (6653 and 6633).", "PORT", "OpenFlow")] = None,
    ofp_ssl_listen_port: Annotated[int | None, _option("Their port, with TLS.", "PORT", "OpenFlow")] = None,
    ctl_cert: Annotated[str | None, _option("The controller's certificate, for TLS.", "FILE", "OpenFlow")] = None,
    ctl_privkey: Annotated[str | None, _option("Its private key.", "FILE", "OpenFlow")] = None,
    ca_certs: Annotated[str | None, _option("Admit only switches that these have signed.", "FILE", "OpenFlow")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log in detail.")] = False,
) -> None:
    """Run the controller, until Ctrl-C or SIGTERM. The switches keep their rules when it stops."""
    from forestcast.openflow import manager

    flags = {
        "wsapi-host": wsapi_host,
        "wsapi-port": wsapi_port,
        "ofp-listen-host": ofp_listen_host,
        "ofp-tcp-listen-port": ofp_tcp_listen_port,
        "ofp-ssl-listen-port": ofp_ssl_listen_port,
        "ctl-cert": ctl_cert,
        "ctl-privkey": ctl_privkey,
        "ca-certs": ca_certs,
    }
    arguments = [f"--{name}={value}" for name, value in flags.items() if value is not None]
    arguments += [f"--config-file={path}" for path in config_file or ()]
    for variable, value in (("FORESTCAST_NETWORK", network), ("FORESTCAST_STATE_DIR", state_dir)):
        if value is not None:
            os.environ[variable] = value
    logging.getLogger().setLevel(logging.DEBUG if verbose else logging.INFO)
    try:
        for name in apps or ():
            if name.lower().endswith(_NETWORK_SUFFIXES):  # The runtime would run the file as Python.
                raise InvalidInput(f"cannot load the application {name}: it is not Python")
        manager.run(arguments, ["forestcast.app", *(apps or ())])
    except ForestcastError as error:
        raise SystemExit(f"error: {logs.escape(_explained(error, config_file or [], apps or []))}") from None


def _explained(error: ForestcastError, config_files: list[str], apps: list[str]) -> str:
    """The runtime reads the files and loads the applications first, and knows nothing of settings or networks."""
    from forestcast.settings import load_settings

    try:
        load_settings(config_files, {}, {})
    except InvalidInput as clearer:
        return str(clearer)
    for name in apps:
        if f"application {name}:" in str(error) and ("." not in name or name.lower().endswith(_NETWORK_SUFFIXES)):
            return f"{error}; if {name} is a network, give it as --network {name}"
    return str(error)
