"""The core's state, and the tools that work on it, built once and shared by those that decide what to do."""

from collections.abc import Callable

from forestcast.control.changes.installer import Installer
from forestcast.control.changes.routing import Router
from forestcast.control.changes.transaction import Updater
from forestcast.control.fabric.datapaths import Datapaths
from forestcast.control.fabric.endpoints import Endpoints
from forestcast.control.fabric.inventory import Inventory
from forestcast.control.fabric.lost_links import Losses
from forestcast.control.fabric.topology import Topology
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.storage.store import Store
from forestcast.control.tasks import Loop
from forestcast.discovery.discovery import Discovery
from forestcast.discovery.timing import Timing
from forestcast.network.model import Network


class Parts:
    def __init__(
        self, store: Store, network: Network, policy: Policy, timing: Timing, now: float, clock: Callable[[], float]
    ) -> None:
        self.policy = policy
        self.loop = Loop(now)
        self.outbox = Outbox()
        self.discovery = Discovery(store.probe_key(), timing)
        self.inventory = Inventory(store, network)
        self.switches = Datapaths(self.loop, self.outbox, policy)
        self.topology = Topology(self.discovery, self.inventory, self.switches)
        self.losses = Losses(clock)
        self.ledger = Ledger(self.topology)
        self.registry = Registry(store, self.outbox, self.topology, self.ledger, clock)
        self.endpoints = Endpoints(self.loop, self.topology, policy)
        self.router = Router(self.loop, self.outbox, self.topology, self.ledger, policy)
        self.installer = Installer(self.loop, self.switches, policy)
        self.updater = Updater(self.loop, self.outbox, self.topology, self.ledger, self.registry, self.installer)
