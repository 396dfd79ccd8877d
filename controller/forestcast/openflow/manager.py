"""What `ryu-manager` does, for os-ken, which no longer has such a command."""

import logging
from collections.abc import Sequence

from forestcast.errors import InvalidInput
from forestcast.openflow import shim


def run(arguments: Sequence[str], apps: Sequence[str]) -> None:
    """Run applications until one stops them. `arguments` are flags as `ryu-manager` takes them."""
    shim.hush_eventlet()
    shim.use_system_resolver()
    import eventlet

    # To patch threads too, it would rummage through every loaded object for locks, and trip over pydantic's.
    eventlet.monkey_patch(thread=False)
    from oslo_config import cfg

    from forestcast.openflow import runtime

    shim.read_config_as_saved()
    options = runtime.cfg.CONF
    options.register_cli_opts([cfg.StrOpt("wsapi-host"), cfg.IntOpt("wsapi-port")])
    options.set_default("ofp_listen_host", "127.0.0.1")
    try:
        options(args=list(arguments), project="forestcast", default_config_files=[], default_config_dirs=[])
    except (cfg.Error, OSError) as error:
        raise InvalidInput(str(error)) from None
    if not logging.getLogger().isEnabledFor(logging.DEBUG):
        logging.getLogger(runtime.PACKAGE).setLevel(logging.WARNING)

    manager = runtime.app_manager.AppManager.get_instance()
    for name in apps:
        try:
            if manager.load_app(name) is None:
                raise InvalidInput(f"{name} defines no os-ken application; one written for Ryu needs ryu-manager")
        except ImportError as error:
            raise InvalidInput(f"cannot load the application {name}: {error}") from None
    manager.run_apps(list(apps))
