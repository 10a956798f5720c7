"""Split a flat model into communities of whole trajectories."""

import networkx as nx
import numpy as np
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_dmpc.exchange.messages import Indices
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.trajectories import numbered
from pyomo_dmpc.partition.split import NOWHERE, Split, complete

# A plant-wide row says nothing about neighbourhoods, and would fill the graph.
_WIDEST_ROW = 50


def split_by_communities(algebra: Algebra, incidence: sparse.csr_array, at_least: int) -> Split:
    """Maximise modularity on the graph of trajectories that share a constraint.

    The resolution rises until there are ``at_least`` communities, if the model allows.
    """
    node = _nodes(algebra)
    graph = _graph(incidence[: algebra.n_constraints], node)
    graph = graph.subgraph(np.unique(node[incidence.indices]).tolist())
    for resolution in 1.5 ** np.arange(16):
        communities = [set(graph)]
        if graph.number_of_edges():
            communities = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
        elif at_least > 1 and len(graph):
            communities = [{member} for member in graph]
        community = np.full(len(node), NOWHERE)
        for number, members in enumerate(sorted(communities, key=sorted)):
            community[list(members)] = number
        unplaced = np.full(algebra.n_rows, NOWHERE)
        partial = Split([""] * len(communities), unplaced, community[node])
        split = complete(partial, incidence).without_empty()
        if len(split.names) >= min(at_least, len(graph)):
            break
    split.names = [f"part{number + 1}" for number in range(len(split.names))]
    return split


def _nodes(algebra: Algebra) -> Indices:
    """Each variable's trajectory, with derivatives counted as their states."""
    stand_ins = []
    for variable in algebra.variables:
        component = variable.parent_component()
        if isinstance(component, DerivativeVar):
            variable = component.get_state_var()[variable.index()]
        stand_ins.append(variable)
    return np.array(numbered(algebra.trajectories.locate(v)[0] for v in stand_ins), dtype=np.intp)


def _graph(incidence: sparse.csr_array, node: Indices) -> nx.Graph:
    size = len(node)
    grouping = sparse.csr_array((np.ones(size), (np.arange(size), node)), shape=(size, size))
    touches = sparse.csr_array((incidence @ grouping) > 0).astype(float)
    width = np.diff(touches.indptr)
    weight = ((width > 1) & (width <= _WIDEST_ROW)) / np.maximum(width - 1, 1)
    adjacency = sparse.csr_array(sparse.triu(touches.T @ (touches * weight[:, None]), k=1))
    adjacency.eliminate_zeros()
    return nx.from_scipy_sparse_array(adjacency)
