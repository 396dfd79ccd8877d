"""Lets Ryu 4.34 start beside current libraries, with none of its files changed.

`forestcast_ryu.pth` calls `install` when, and only when, the program is `ryu-manager`. That has to be so early because
`ryu-manager` fails, and reads its settings, before it loads any application.
"""

import os
import sys
import warnings
from types import TracebackType
from typing import Any


def install() -> None:
    """Make the repairs when Ryu is first imported: until then `sys.path` may be incomplete."""
    if not any(isinstance(finder, _BeforeRyu) for finder in sys.meta_path):
        sys.meta_path.insert(0, _BeforeRyu())


class _BeforeRyu:
    done = False

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "ryu.cmd" and not self.done:
            self.done = True
            hush_eventlet()
            if "forestcast.app" in sys.argv:
                use_system_resolver()
            _patch_threads_early()
            _restore_already_handled()
            read_config_as_saved()
            sys.excepthook = _report_briefly


def hush_eventlet() -> None:
    """Its notices of deprecation, and its resolver's, are for those who choose a framework, not for operators."""
    warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
    warnings.filterwarnings("ignore", module=r"dns\.")


def use_system_resolver() -> None:
    """Forestcast looks up no name once it has started, and eventlet's own resolver takes 20 MB. Call it first."""
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")


def read_config_as_saved() -> None:
    """Have the runtime's own reader of `--config-file` take a byte-order mark and UTF-16 too."""
    from oslo_config import cfg, iniparser

    def parse(parser: Any) -> None:
        from forestcast.network.text import decode

        with open(parser.filename, "rb") as file:
            text = decode(file.read(), parser.filename)
        # It would take an indented line for the continuation of a value.
        lines = [line.strip() + "\n" for line in text.split("\n")]
        iniparser.BaseParser.parse(parser, lines)

    cfg.ConfigParser.parse = parse  # type: ignore[method-assign,assignment]


def _patch_threads_early() -> None:
    """`ryu-manager` does so only after its imports, and eventlet then logs an error for the locks that they made."""
    import eventlet

    eventlet.monkey_patch(thread="--enable-debugger" not in sys.argv)


def _restore_already_handled() -> None:
    import eventlet.wsgi

    if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
        eventlet.wsgi.ALREADY_HANDLED = []  # An empty body, which is all that Ryu's WebSocket reply needs.


def _report_briefly(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    from oslo_config import cfg

    from forestcast.errors import ForestcastError
    from forestcast.logs import escape

    if isinstance(error, cfg.Error | ForestcastError | IsADirectoryError):
        print(f"error: {escape(str(error))}", file=sys.stderr)
    elif not isinstance(error, KeyboardInterrupt):
        sys.__excepthook__(kind, error, trace)
