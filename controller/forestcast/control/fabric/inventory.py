"""What operators have declared: the network file, overlaid with the changes made through the API."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from forestcast.control.storage.journal import Getter, Journal, Key
from forestcast.control.storage.store import REMOVE, Kind, Records
from forestcast.network.model import Host, Link, Network, Server

K = TypeVar("K")

_KINDS: tuple[Kind, ...] = ("host", "server", "drained", "link")

Checkpoint = tuple[dict[Key, Any], dict[str, Host], dict[str, Server]]


class Inventory:
    """Owns the declarations, and the records that the store should hold of them."""

    def __init__(self, journal: Journal, network: Network) -> None:
        self._journal, self._network = journal, network
        self._records: dict[Key, Any] = {}
        self.switches = {switch.name: switch for switch in network.switches}
        self.hosts: dict[str, Host] = {}
        self.servers: dict[str, Server] = {}
        self.links = network.links
        self._in_file = {host.name for host in network.hosts} | {server.name for server in network.servers}
        self._by_dpid = {switch.dpid: switch.name for switch in network.switches if switch.dpid is not None}
        self._bridges: dict[str, str] = {}
        """By dpid. A stored session's switches are named before they connect, and the file may know them by these."""
        self._links: dict[tuple[str, str], list[tuple[int | None, int | None, Link]]] = {}
        self._links_of: dict[str, list[Link]] = {}
        for link in network.links:
            for name in link.a, link.b:
                self._links_of.setdefault(name, []).append(link)
            self._links.setdefault((link.a, link.b), []).append((link.a_port, link.b_port, link))
            self._links.setdefault((link.b, link.a), []).append((link.b_port, link.a_port, link))

    def restore(self, records: Records) -> None:
        """Take these in place of any earlier records with their keys, and lay all of them over the file."""
        self._bridges = _without_removed(self._bridges | records.read("bridge"))
        news = {(kind, key): value for kind in _KINDS for key, value in records.each(kind)}
        self._records = _without_removed(self._records | news)
        self.hosts = {host.name: host for host in self._network.hosts}
        self.servers = {server.name: server for server in self._network.servers}
        for name, fields in self._of_kind("host"):
            self.hosts.pop(name, None)
            if fields is not None:
                self.hosts[name] = Host(**self._renamed(fields))
        for name, fields in self._of_kind("server"):
            self.servers.pop(name, None)
            if fields is not None:
                self.servers[name] = Server(**{**self._renamed(fields), "functions": tuple(fields["functions"])})
        for name, drained in self._of_kind("drained"):
            if name in self.servers:
                self.servers[name] = replace(self.servers[name], drained=drained)

    def switch_name(self, dpid: int, hint: str, taken: set[str]) -> str:
        """The file's name for the dpid; else its bridge's or `hint`, if the file has no dpid for it; else `s<dpid>`."""
        if dpid in self._by_dpid:
            return self._by_dpid[dpid]
        for name in self._bridges.get(str(dpid), hint), hint:
            if name in self.switches and self.switches[name].dpid is None and name not in taken:
                return name
        name = f"s{dpid}"
        while name in taken or name in self.hosts or name in self.servers or name in self._by_dpid.values():
            name += "'"
        return name

    def bridge_name(self, dpid: int) -> str | None:
        return self._bridges.get(str(dpid))

    def note_bridge(self, dpid: int, name: str) -> None:
        if name and self._bridges.get(str(dpid)) != name:
            self._bridges[str(dpid)] = name
            self._journal.save_soon(("bridge", str(dpid)), lambda: self._bridges[str(dpid)])

    def on_switch(self, name: str | None) -> list[Host | Server]:
        """The hosts and servers of this switch, or of all."""
        declared: list[Host | Server] = [*self.hosts.values(), *self.servers.values()]
        return [item for item in declared if name in (None, item.switch)]

    def renumber(self, item: Host | Server) -> None:
        """Take the numbers that its ports' names have now. That is no declaration, so nothing is stored."""
        if isinstance(item, Host):
            self.hosts[item.name] = item
        else:
            self.servers[item.name] = item

    def checkpoint(self) -> Checkpoint:
        return dict(self._records), dict(self.hosts), dict(self.servers)

    def changes_since(self, checkpoint: Checkpoint) -> dict[Key, Getter]:
        before = checkpoint[0]
        keys = [key for key in before | self._records if before.get(key, REMOVE) != self._records.get(key, REMOVE)]
        return {key: partial(self._record, key) for key in keys}

    def roll_back(self, checkpoint: Checkpoint) -> None:
        self._records, self.hosts, self.servers = checkpoint

    def link_terms(self, link_id: str, a: str, a_port: int, b: str, b_port: int) -> tuple[float, float | None]:
        """A live link's cost and declared capacity."""
        declared, changes = self.link_in_file(a, a_port, b, b_port), self._records.get(("link", link_id), {})
        return changes.get("cost", declared.cost), changes.get("capacity_mbps", declared.capacity_mbps)

    def link_in_file(self, a: str, a_port: int, b: str, b_port: int) -> Link:
        """An entry that names its ports wins over one without. With neither, a link has the defaults."""
        fitting = [
            (port_a is None and port_b is None, link)
            for port_a, port_b, link in self._links.get((a, b), ())
            if port_a in (None, a_port) and port_b in (None, b_port)
        ]
        return min(fitting, key=lambda entry: entry[0])[1] if fitting else Link(a, b, 0)

    def links_of(self, switch: str) -> list[Link]:
        """The links that the file declares at this switch."""
        return self._links_of.get(switch, [])

    def change_link(self, link_id: str, changes: dict[str, float | None]) -> None:
        """A value of None goes back to the file's, or to the default."""
        merged = {**self._records.get(("link", link_id), {}), **changes}
        merged = {key: value for key, value in merged.items() if value is not None}
        self._records["link", link_id] = merged
        if not merged:
            del self._records["link", link_id]

    def put_host(self, host: Host, dpid: int | None) -> None:
        self._records["host", host.name] = {**asdict(host), "dpid": dpid}
        self.hosts[host.name] = host

    def put_server(self, server: Server, dpid: int | None) -> None:
        self._records["server", server.name] = {**asdict(server), "dpid": dpid}
        self._records.pop(("drained", server.name), None)
        self.servers[server.name] = server

    def drain_server(self, name: str, drained: bool) -> None:
        """Only this is stored, so that the file still has the say in all else about a server that it declares."""
        self._records["drained", name] = drained
        self.servers[name] = replace(self.servers[name], drained=drained)

    def delete_host(self, name: str) -> None:
        self._remove("host", name)
        del self.hosts[name]

    def delete_server(self, name: str) -> None:
        self._remove("server", name)
        self._records.pop(("drained", name), None)
        del self.servers[name]

    def _record(self, key: Key) -> object:
        return self._records.get(key, REMOVE)

    def _of_kind(self, kind: Kind) -> list[tuple[str, Any]]:
        return [(key, value) for (its_kind, key), value in self._records.items() if its_kind == kind]

    def _renamed(self, fields: dict[str, Any]) -> dict[str, Any]:
        """A stored item's fields, with the name that the file now gives its switch, if that had connected."""
        fields = dict(fields)
        if (dpid := fields.pop("dpid", None)) is not None:
            fields["switch"] = self.switch_name(dpid, fields["switch"], set())
        return fields

    def _remove(self, kind: Kind, name: str) -> None:
        self._records[kind, name] = None  # An empty record keeps the file from bringing it back at the next start.
        if name not in self._in_file:
            del self._records[kind, name]


def _without_removed(records: dict[K, Any]) -> dict[K, Any]:
    return {key: value for key, value in records.items() if value is not REMOVE}
