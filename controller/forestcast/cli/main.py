"""The `forestcast` command. Each subcommand imports what is heavy only when it runs."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from forestcast.cli import sessions, state
from forestcast.cli.exits import exit_code
from forestcast.cli.lab import demo, lab
from forestcast.cli.output import complain
from forestcast.cli.plan import plan
from forestcast.cli.serve import serve
from forestcast.cli.status import topology, watch
from forestcast.errors import ForestcastError
from forestcast.openflow.shim import hush_eventlet

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (serve, plan, demo, lab, topology, watch):
    app.command()(command)
app.add_typer(sessions.app, name="session")
app.add_typer(state.app, name="state")


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"forestcast {importlib.metadata.version('forestcast')}")
        raise typer.Exit


@app.callback()
def _forestcast(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Multicast through chains of network functions, under a delay bound, at least cost."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. An error that is the user's to read is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name must not crash a terminal that is not UTF-8.
    with warnings.catch_warnings():
        hush_eventlet()
        warnings.showwarning = lambda message, *_place, **_more: complain("warning", message)
        try:
            app(arguments, prog_name="forestcast")
        except ForestcastError as error:
            complain("error", error)
            sys.exit(exit_code(error))
