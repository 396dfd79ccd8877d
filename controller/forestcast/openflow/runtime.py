"""Ryu and os-ken under one set of names: Ryu if `ryu-manager` has loaded it, else os-ken."""

import importlib
import os
import sys
from typing import Any

PACKAGE = "ryu" if "ryu.base.app_manager" in sys.modules else "os_ken"

# os-ken would otherwise start native threads, and one green thread owns the controller's state.
os.environ["OSKEN_HUB_TYPE"] = "eventlet"


def _load(name: str) -> Any:
    return importlib.import_module(f"{PACKAGE}.{name}")


app_manager = _load("base.app_manager")
cfg = _load("cfg")
controller = _load("controller.controller")
handler = _load("controller.handler")
ofp_event = _load("controller.ofp_event")
ofproto = _load("ofproto.ofproto_v1_3")
parser = _load("ofproto.ofproto_v1_3_parser")

App: Any = app_manager.RyuApp if PACKAGE == "ryu" else app_manager.OSKenApp
Datapath: Any = controller.Datapath
HANDSHAKE_APP = f"{PACKAGE}.controller.ofp_handler"


def given(option: str) -> Any:
    """The value of one of the runtime's options if the user set it, and None in place of its default."""
    location = cfg.CONF.get_location(option)
    return cfg.CONF[option] if location and location.location.is_user_controlled else None


def web_port() -> int | None:
    """The port that Ryu is about to open for other applications' REST routes, if any of them has some."""
    contexts = app_manager.AppManager.get_instance().contexts.values()
    return cfg.CONF.wsapi_port if any(type(each).__name__ == "WSGIApplication" for each in contexts) else None


def config_files() -> list[str]:
    """The files that the runtime has read its own options from, in order."""
    folders = [folder for folder in cfg.CONF.config_dirs if os.path.isdir(folder)]
    inside = [os.path.join(folder, name) for folder in folders for name in sorted(os.listdir(folder))]
    return [*cfg.CONF.config_file, *(path for path in inside if path.endswith(".conf"))]
