"""Modularity, and three ways to raise it. A bipartite graph is its rectangular matrix of weights.

Its nodes are the rows, then the columns. Sources: Newman and Girvan's modularity, Barber's for
bipartite graphs, and the Louvain method, as chapters 4 to 6 of Tang's thesis use them.
"""

from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.modeling.trajectories import numbered
from pyomo_dmpc.partition.split import Split

#: Up to this many nodes, every move is the best of all. That takes cubic time.
_EXACT_MOVES = 600
#: Modularity is at most one, so a smaller gain is rounding.
_NO_GAIN = 1e-12
#: Beyond this order, iterating for one singular vector is cheaper than finding all. Only its signs
#: are used, and they are fine-tuned afterwards, so a loose tolerance will do.
_DENSE_SVD, _SVD_TOLERANCE = 200, 1e-6


def modularity(weights: Any, labels: Indices, bipartite: bool) -> float:
    """``sum of (w_ij / W - d_i d_j / W^2)`` over the pairs with the same label."""
    weights = sparse.coo_array(weights)
    first, second = np.split(labels, [weights.shape[0]]) if bipartite else (labels, labels)
    total, count = weights.sum(), labels.max(initial=0) + 1
    if total == 0:
        return 0.0
    within = weights.data[first[weights.row] == second[weights.col]].sum()
    degrees = (
        np.bincount(side[ends], weights.data, count)
        for side, ends in ((first, weights.row), (second, weights.col))
    )
    return float(within / total - np.dot(*degrees) / total**2)


def incidence_modularity(split: Split, incidence: sparse.csr_array, constraints: int) -> float:
    """Of the bipartite graph of all constraints and free variables: a measure for any split."""
    labels = np.append(split.row_part[:constraints], np.maximum(split.owner, 0))
    return modularity(incidence[:constraints], labels, bipartite=True)


def louvain(weights: Any, bipartite: bool, resolution: float = 1.0) -> Indices:
    """Each node's community. The same graph always gives the same result."""
    weights = sparse.csr_array(weights)
    rows, columns = weights.shape
    if bipartite:
        # Barber's modularity is that of the directed graph from the rows to the columns.
        top, bottom = sparse.csr_array((rows, rows)), sparse.csr_array((columns, columns))
        weights = sparse.block_array([[top, weights], [None, bottom]], format="csr")
    labels = np.arange(weights.shape[0])
    if weights.nnz == 0:
        return labels
    if len(labels) > _EXACT_MOVES:
        return _seeded_louvain(weights, bipartite, resolution)
    shares = weights.toarray() / weights.sum()
    gains = shares - resolution * np.outer(shares.sum(axis=1), shares.sum(axis=0))
    gains = gains + gains.T
    while True:
        members = np.eye(labels.max() + 1)[labels]
        merged = _best_moves(members.T @ gains @ members, np.arange(members.shape[1]))[labels]
        if merged.max() == labels.max():
            # Single nodes may fit better elsewhere, now that the communities have grown.
            merged = _best_moves(gains, labels)
            if np.array_equal(merged, labels):
                return labels
        labels = merged


def _seeded_louvain(weights: Any, directed: bool, resolution: float) -> Indices:
    """NetworkX's Louvain method, which visits the nodes in a random order."""
    graph = nx.from_scipy_sparse_array(weights, create_using=nx.DiGraph if directed else nx.Graph)
    labels = np.zeros(len(graph), np.intp)
    found = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
    for number, members in enumerate(sorted(found, key=min)):
        labels[list(members)] = number
    return labels


def bisection(weights: Array) -> Indices:
    """Split a bipartite graph by leading singular vectors, while that raises its modularity.

    Each part keeps the modularity matrix of the whole graph: equations (4.5) to (4.8).
    """
    shares = weights / weights.sum()
    gains = shares - np.outer(shares.sum(axis=1), shares.sum(axis=0))
    labels = np.zeros(sum(weights.shape), np.intp)
    waiting = [(np.arange(weights.shape[0]), np.arange(weights.shape[1]))]
    while waiting:
        rows, columns = waiting.pop()
        if not (len(rows) and len(columns)):
            continue
        part = gains[np.ix_(rows, columns)]
        left, right = _fine_tuned(part, *_leading_signs(part))
        if left @ part @ right - part.sum() > _NO_GAIN:
            labels[np.append(rows[left < 0], len(weights) + columns[right < 0])] = labels.max() + 1
            waiting += [(rows[left == side], columns[right == side]) for side in (1, -1)]
    return in_order(labels)


def in_order(labels: Indices) -> Indices:
    """The same groups, numbered in the order in which they first appear."""
    return np.array(numbered(labels.tolist()), np.intp)


def _best_moves(gains: Array, labels: Indices) -> Indices:
    """Move the node that gains the most, until none does. Ties go to the first."""
    gains = gains - np.diag(np.diag(gains))
    labels, nodes = labels.copy(), np.arange(len(labels))
    # Nodes by communities. The last community is empty, so that a node can leave to be alone.
    gain_with = gains @ np.eye(labels.max() + 2)[labels]
    while True:
        change = gain_with - gain_with[nodes, labels][:, None]
        if change.max() <= _NO_GAIN:
            return in_order(labels)
        # Gains that differ only by rounding are a tie.
        is_best = change >= change.max() - _NO_GAIN / 10
        node, target = divmod(int(np.argmax(is_best)), change.shape[1])
        gain_with[:, labels[node]] -= gains[:, node]
        gain_with[:, target] += gains[:, node]
        labels[node] = target


def _leading_signs(part: Array) -> tuple[Array, Array]:
    if min(part.shape) > _DENSE_SVD:
        start = np.random.default_rng(0).standard_normal(min(part.shape))
        operator = LinearOperator(part.shape, part.dot, part.T.dot, dtype=float)
        left, _, right = svds(operator, k=1, v0=start, tol=_SVD_TOLERANCE)
    else:
        left, _, right = np.linalg.svd(part, full_matrices=False)
    sign = np.sign(left[np.argmax(np.abs(left[:, 0])), 0])
    return np.where(sign * left[:, 0] > 0, 1.0, -1.0), np.where(sign * right[0] > 0, 1.0, -1.0)


def _fine_tuned(part: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Flip the sign that gains the most, until none does."""
    signs = np.append(left, right)
    # These are views, so they follow the flips.
    left, right = signs[: len(left)], signs[len(left) :]
    while (change := -signs * np.append(part @ right, left @ part)).max() > _NO_GAIN:
        signs[np.argmax(change)] *= -1
    return left, right
