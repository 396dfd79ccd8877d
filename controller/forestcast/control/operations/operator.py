"""All that the API may ask of the core, by the names that it uses."""

from forestcast.control.operations.inventory import InventoryOperations
from forestcast.control.operations.queries import Queries
from forestcast.control.operations.sessions import SessionOperations


class Operator:
    def __init__(self, queries: Queries, sessions: SessionOperations, inventory: InventoryOperations) -> None:
        self.health = queries.health
        self.topology = queries.topology
        self.session = queries.session
        self.session_ids = queries.session_ids
        self.sessions = queries.sessions
        self.summaries = queries.summaries
        self.trace = queries.trace

        self.preview = sessions.preview
        self.create_session = sessions.create
        self.delete_session = sessions.delete
        self.patch_session = sessions.patch
        self.join = sessions.join
        self.leave = sessions.leave

        self.put_host = inventory.put_host
        self.delete_host = inventory.delete_host
        self.put_server = inventory.put_server
        self.drain_server = inventory.drain_server
        self.delete_server = inventory.delete_server
        self.patch_link = inventory.patch_link
