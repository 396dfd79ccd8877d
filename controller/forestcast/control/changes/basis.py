"""What a change does to a session's basis: the facts from which `reconcile/reoptimize.py` works."""

from dataclasses import replace

from forestcast.control.changes.query import Query
from forestcast.control.changes.requester import Proposal
from forestcast.control.fabric.snapshots import Snapshot, Snapshots, link_key, server_key
from forestcast.control.sessions.model import Basis, Displacement, Layout
from forestcast.planning.result import Plan
from forestcast.rules.tree import Tree


def next_basis(old: Layout, tree: Tree, query: Query, proposal: Proposal, snapshots: Snapshots) -> Basis:
    basis = old.basis
    if (snapshot := proposal.snapshot) is not None:
        lasting = (one for one in basis.displacements if not _has_ended(one, snapshot))
        return Basis(snapshot, proposal.shortages, displacements=tuple(lasting))
    if tree.nodes == old.tree.nodes and not _loses_protection(old.plan, proposal.plan):
        return basis
    if query.forced_by is None:
        return replace(basis, grafted=basis.grafted or "edit", forgone_cost=None)
    present, terms = snapshots.present(), basis.snapshot.terms if basis.snapshot else {}
    displacements = {one.resource: one for one in basis.displacements}
    own_servers = set(map(server_key, old.demand.servers))  # No snapshot has these.
    for key in resources(old.tree):
        if key not in own_servers and not present.offers(key, delay_ms := terms[key][1] if key in terms else None):
            displacements.setdefault(key, Displacement(key, delay_ms, query.forced_by))
    return replace(basis, grafted="repair", displacements=tuple(displacements.values()), forgone_cost=None)


def goes_back(old: Basis, new: Layout) -> bool:
    """Whether a fresh plan returns to something that the session was forced off, now that this works again."""
    used = set(resources(new.tree))
    ended = {one.resource for one in old.displacements} - {one.resource for one in new.basis.displacements}
    if any(one.resource is None for one in old.displacements):
        ended |= used.difference(old.snapshot.terms if old.snapshot else ())
    return not used.isdisjoint(ended)


def resources(tree: Tree) -> list[str]:
    """The keys of the links and servers that a tree uses."""
    return [
        server_key(node.server)
        if node.server
        else link_key((tree.nodes[node.parent].dpid, node.parent_port), (node.dpid, node.in_port))
        for node in tree.nodes
        if node.parent is not None
    ]


def _loses_protection(old: Plan, new: Plan) -> bool:
    exposed = {receiver.name for receiver in new.receivers if receiver.exposure} if new.detours is not None else ()
    return bool(exposed) and any(receiver.protected and receiver.name in exposed for receiver in old.receivers)


def _has_ended(displacement: Displacement, snapshot: Snapshot) -> bool:
    return displacement.resource is not None and snapshot.offers(displacement.resource, displacement.delay_ms)
