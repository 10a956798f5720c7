"""Random graphs of a chosen modularity."""

import math
from numbers import Integral

import networkx as nx
import numpy as np

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.options import finite
from pyomo_dmpc.partition import modularity as measures

#: The accuracy that ``modular_graph`` promises. It aims at half of that.
_TOLERANCE = 0.01
#: Tang's thesis gives no cooling schedule. This one cools linearly, for at most so many sweeps.
_STAGES = 300
#: The earlier partitions that judge each swap. More judge it better, and cost more.
_REMEMBERED = 60
#: The share of an overshoot by which the aim is lowered in each sweep. A small one damps the aim.
_AIM_DAMPING = 0.1


def modular_graph(nodes: int, edges: int, modularity: float, *, seed: int = 0) -> nx.Graph:
    """A random graph whose Louvain communities have that modularity, to within 0.01.

    Simulated annealing swaps the ends of pairs of edges in an Erdos-Renyi graph, which keeps every
    degree. Each node has the attribute ``community``, and ``graph.graph["modularity"]`` is the
    value reached. Source: Tang's thesis, section 2.2.2.
    """
    target = finite(modularity, "modularity")
    whole = isinstance(nodes, Integral) and isinstance(edges, Integral)
    if not (whole and nodes >= 4 and 2 <= edges <= nodes * (nodes - 1) // 2 and 0 <= target < 1):
        raise ValueError(
            f"No graph has {nodes!r} nodes, {edges!r} edges and the modularity {target:g}. Give at "
            "least 4 nodes, from 2 edges up to one for each pair, and a modularity from 0 to 1."
        )
    graph, random = nx.gnm_random_graph(nodes, edges, seed), np.random.default_rng(seed)
    partitions: list[Indices] = []
    reached, nearest, labels = math.inf, graph, np.zeros(0, np.intp)
    aim = target
    for stage in range(_STAGES):
        weights = nx.to_scipy_sparse_array(graph, dtype=float)
        partitions = [*partitions[-_REMEMBERED:], measures.louvain(weights, bipartite=False)]
        values = np.array(
            [measures.modularity(weights, known, bipartite=False) for known in partitions]
        )
        if abs(values[-1] - target) < abs(reached - target):
            reached, nearest, labels = float(values[-1]), graph.copy(), partitions[-1]
        if abs(reached - target) <= min(1 / edges, _TOLERANCE / 2):
            break
        # Louvain keeps finding better partitions than the remembered ones, so aim below.
        aim = target if values[-1] < target else aim - _AIM_DAMPING * (values[-1] - target)
        _anneal(graph, np.array(partitions).T, values, aim, edges * (2 + stage), random)
    if abs(reached - target) > _TOLERANCE:
        raise ValueError(
            f"With {nodes} nodes and {edges} edges, annealing came no nearer to the modularity "
            f"{target:g} than {reached:.3f}. Ask for that, or for "
            f"{'more' if reached > target else 'fewer'} edges."
        )
    nearest.graph["modularity"] = reached
    nx.set_node_attributes(nearest, dict(enumerate(labels.tolist())), "community")
    return nearest


def _anneal(
    graph: nx.Graph,
    partitions: Indices,
    values: np.ndarray,
    target: float,
    inverse_temperature: float,
    random: np.random.Generator,
) -> None:
    """One sweep. The best of the recent partitions stands in for Louvain after each swap.

    ``partitions`` has a column of labels for each, and ``values`` has their modularities.
    """
    edges = list(graph.edges)
    count = len(edges)

    def is_within(node: int, other: int) -> Indices:
        return (partitions[node] == partitions[other]).astype(np.intp)

    for i, j, is_reversed in random.integers((count, count, 2), size=(count, 3)).tolist():
        a, b = edges[i]
        c, d = reversed(edges[j]) if is_reversed else edges[j]
        if len({a, b, c, d}) < 4 or graph.has_edge(a, c) or graph.has_edge(b, d):
            continue
        # Degrees stay the same, so only the number of edges within communities changes.
        gained = is_within(a, c) + is_within(b, d) - is_within(a, b) - is_within(c, d)
        trial = values + gained / count
        worsening = abs(trial.max() - target) - abs(values.max() - target)
        if worsening <= random.exponential() / inverse_temperature:
            graph.remove_edges_from([edges[i], edges[j]])
            edges[i], edges[j], values = (a, c), (b, d), trial
            graph.add_edges_from([edges[i], edges[j]])
