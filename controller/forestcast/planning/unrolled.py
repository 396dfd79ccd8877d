"""Some slots of the layered graph, as a graph of their own. Its node `v * depth + layer` is v in that layer."""

import numpy as np

from forestcast.planning.compiled import Array
from forestcast.planning.graph import ARC, Graph, along, arcs_of, new_graph, prune, terminals_of
from forestcast.planning.labels import NONE
from forestcast.planning.layers import Layers


def unrolled_arcs(graph: Graph, layers: Layers, slots: Array) -> Array:
    """One for each slot, and then the free ones by which the stream waits for the next layer. None takes time."""
    arcs, layer = np.divmod(slots, layers.depth)
    waits = np.flatnonzero(np.arange(len(graph.deadline) * layers.depth) % layers.depth < layers.depth - 1)
    heads = graph.arcs["head"][arcs] * layers.depth + layer + layers.lag[arcs] // layers.width
    copies = np.zeros(len(slots) + len(waits), ARC)
    copies["cost"][: len(slots)], copies["twin"] = graph.arcs["cost"][arcs], NONE
    copies["tail"] = np.concatenate([graph.arcs["tail"][arcs] * layers.depth + layer, waits])
    copies["head"] = np.concatenate([heads, waits + 1])
    return copies


def last_copies(layers: Layers, terminals: Array) -> Array:
    """Each terminal in the last layer in which it is in time."""
    return terminals * layers.depth + layers.slack[terminals] // layers.width


class Unrolled:
    """The slots of a mask by arc and layer, as a problem without deadlines."""

    def __init__(self, graph: Graph, layers: Layers, chosen: Array) -> None:
        slots = np.flatnonzero(chosen & (np.arange(layers.depth) + layers.lag[:, None] // layers.width < layers.depth))
        deadline = np.full(len(graph.deadline) * layers.depth, np.inf)
        deadline[last_copies(layers, terminals_of(graph))] = 0.0
        self.graph = new_graph(unrolled_arcs(graph, layers, slots), deadline)
        self._original, self._arcs = graph, slots // layers.depth

    def rolled_up(self, parents: Array) -> Array | None:
        """A tree of this graph as one of the original. None if it is late by what the layers have rounded away."""
        graph, copies = self._original, arcs_of(parents)
        chosen = np.zeros(len(graph.arcs), np.bool_)
        chosen[self._arcs[copies[copies < len(self._arcs)]]] = True
        tree = prune(graph, chosen, graph.arcs["delay"])
        return tree if (along(graph, tree, graph.arcs["delay"]) <= graph.deadline).all() else None
