"""Random graphs of a chosen modularity."""

import math
from numbers import Integral

import networkx as nx
import numpy as np

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.options import finite
from pyomo_dmpc.partition import modularity as measures

_STAGES, _REMEMBERED, _TOLERANCE = 300, 60, 0.01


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
    partitions, nearest = list[Indices](), (math.inf, graph, np.zeros(0, np.intp))
    aim = target
    for stage in range(_STAGES):
        weights = nx.to_scipy_sparse_array(graph, dtype=float)
        partitions = [*partitions[-_REMEMBERED:], measures.louvain(weights, False)]
        values = np.array([measures.modularity(weights, labels, False) for labels in partitions])
        if abs(values[-1] - target) < abs(nearest[0] - target):
            nearest = (float(values[-1]), graph.copy(), partitions[-1])
        if abs(nearest[0] - target) <= min(1 / edges, _TOLERANCE / 2):
            break
        # Louvain keeps finding better partitions than the remembered ones, so aim below.
        aim = target if values[-1] < target else aim - 0.1 * (values[-1] - target)
        _anneal(graph, np.array(partitions).T, values, aim, edges * (2 + stage), random)
    reached, graph, labels = nearest
    if abs(reached - target) > _TOLERANCE:
        raise ValueError(
            f"With {nodes} nodes and {edges} edges, annealing came no nearer to the modularity "
            f"{target:g} than {reached:.3f}. Ask for that, or for "
            f"{'more' if reached > target else 'fewer'} edges."
        )
    graph.graph["modularity"] = reached
    nx.set_node_attributes(graph, dict(enumerate(labels.tolist())), "community")
    return graph


def _anneal(
    graph: nx.Graph,
    homes: Indices,
    values: np.ndarray,
    target: float,
    coldness: float,
    random: np.random.Generator,
) -> None:
    """One sweep. The best of the recent partitions stands in for Louvain after each swap."""
    edges = list(graph.edges)
    count = len(edges)
    for i, j, turn in random.integers((count, count, 2), size=(count, 3)).tolist():
        (a, b), (c, d) = edges[i], edges[j][:: 1 - 2 * turn]
        if len({a, b, c, d}) < 4 or graph.has_edge(a, c) or graph.has_edge(b, d):
            continue
        joined = 1 * (homes[a] == homes[c]) + (homes[b] == homes[d])
        trial = values + (joined - (homes[a] == homes[b]) - (homes[c] == homes[d])) / count
        harm = abs(trial.max() - target) - abs(values.max() - target)
        if harm <= random.exponential() / coldness:
            graph.remove_edges_from([edges[i], edges[j]])
            edges[i], edges[j], values = (a, c), (b, d), trial
            graph.add_edges_from([edges[i], edges[j]])
