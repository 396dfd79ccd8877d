"""Short ways to ask a simulation for changes, and to read its answers."""

from forestcast.network.schema import LinkPatch
from forestcast.planning.request import Receiver, SessionPatch


def join(sim, host, session_id="1", **terms):
    return sim.call(lambda op: op.join(session_id, Receiver(host=host, **terms)))


def leave(sim, host, session_id="1"):
    sim.call(lambda op: op.leave(session_id, host))


def patch(sim, session_id="1", **changes):
    return sim.call(lambda op: op.patch_session(session_id, SessionPatch(**changes)))


def delete(sim, session_id="1"):
    sim.call(lambda op: op.delete_session(session_id))


def topology(sim):
    return sim.call(lambda op: op.topology())


def link(sim, a, b):
    return next(one for one in topology(sim)["links"] if {one["a"], one["b"]} == {a, b})


def patch_link(sim, a, b, **changes):
    link_id = link(sim, a, b)["id"]
    return sim.call(lambda op: op.patch_link(link_id, LinkPatch(**changes)))


def state(sim, session_id="1"):
    return sim.session(session_id)["state"]


def events(sim, session_id="1"):
    return [entry["event"] for entry in sim.session(session_id)["history"]]


def problems(sim, session_id="1"):
    return {problem["receiver"]: problem["cause"] for problem in sim.session(session_id)["problems"]}


def way(sim, session_id="1"):
    """Which side of the diamond the session takes."""
    entered = {hop["to"] for hop in sim.session(session_id)["plan"]["links"]}
    return "+".join(sorted(entered & {"north", "south"}))


def notices(sim, session_id="1"):
    """Less the one that every session has whose source is silent."""
    return [notice for notice in sim.session(session_id)["notices"] if "is sending nothing" not in notice]
