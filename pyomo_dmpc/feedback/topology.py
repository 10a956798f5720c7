"""Design a network's edges together with its feedback."""

import math
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.feedback.gains import sparse_gain
from pyomo_dmpc.feedback.h2 import ClosedLoop, WeightedPlant
from pyomo_dmpc.modeling.data.matrices import square
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.partition.modularity import louvain, modularity

#: ADMM's penalty on the gain, as in Tang's thesis.
_GAIN_PENALTY = 10.0
#: The range of edge prices within which ``_edge_penalty`` follows the price.
_PENALISED_PRICES = (1e-4, 1.0)
#: A step is halved until the cost rises by less than this factor. ADMM is no descent method, so
#: this only keeps the loop stable, with a margin.
_LARGEST_RISE = 2
#: ADMM has settled if its step and its residual are this small. An unweighted edge counts 1.
_ADMM_TOLERANCE = 1e-5
#: Changing the weight of an absent edge costs this many times the number of nodes, and that of a
#: present one costs one. A detour over present edges is thus cheaper than a new edge.
_NEW_EDGE_COST = 10
#: Smaller weights, and smaller relative flaws in a given Laplacian, are taken for rounding.
_ROUNDING = 1e-9
_STARTS = {"best": ("given", "dense"), "given": ("given",), "dense": ("dense",)}


@dataclass
class NetworkDesign:
    """The closed loop ``x' = -(L + F) x + d``, which is stable.

    Attributes
    ----------
    L, F : arrays
        The Laplacian, which has the given degrees, and the gain.
    cost, objective : float
        ``J``, without the prices and with them.
    communities, modularity
        Each node's Louvain community in the new network, and their modularity.
    converged : bool
        Whether ADMM settled. If not, this is the nearest valid design to its last iterate.
    """

    L: Array
    F: Array
    cost: float
    objective: float
    communities: list[int]
    modularity: float
    converged: bool


def design_network(
    network: Any, edge_price: float, gain_price: float, *, start: str = "best", max_iter: int = 1000
) -> NetworkDesign:
    """Locally minimise ``J + edge_price * card(L) + gain_price * card(F)`` at fixed degrees.

    ``J = trace(P)`` with ``(L + F)'P + P(L + F) = I + F'F``, and ``card`` counts nonzero entries.
    The method is the linearised ADMM of Tang's thesis, equations (3.6) to (3.15). The gain is
    then that of ``sparse_gain`` on the new network.

    Parameters
    ----------
    network : networkx.Graph, or its Laplacian
    start : "best", "given" or "dense"
        From the given edges little changes. From the complete graph, communities form as the price
        of edges rises. "best" tries both.
    """
    given = _laplacian(network)
    edge_price = positive(edge_price, "edge_price", or_zero=True)
    gain_price = positive(gain_price, "gain_price", or_zero=True)
    if start not in _STARTS:
        raise ValueError(f"start is {start!r}. Give 'best', 'given' or 'dense'.")
    degrees, rounds = np.diag(given), math.ceil(positive(max_iter, "max_iter"))
    dense = _with_degrees(-np.outer(degrees, degrees) / degrees.sum(), degrees)
    with threadpool_limits(1):
        starts = [given if name == "given" else dense for name in _STARTS[start]]
        designs = [_design(L, edge_price, gain_price, rounds) for L in starts]
    return min(designs, key=lambda design: design.objective)


def _design(L: Array, edge_price: float, gain_price: float, rounds: int) -> NetworkDesign:
    L, converged = _admm(L, edge_price, gain_price, rounds)
    L = _nearest_laplacian(L)
    # ADMM's stiff penalty leaves many small entries in the gain.
    gain, weights = sparse_gain(-L, np.eye(len(L)), gain_price), np.diag(np.diag(L)) - L
    objective = gain.cost + edge_price * np.count_nonzero(L) + gain_price * np.count_nonzero(gain.F)
    labels = louvain(weights, bipartite=False)
    quality = modularity(weights, labels, bipartite=False)
    return NetworkDesign(
        L, gain.F, gain.cost, float(objective), labels.tolist(), quality, converged
    )


def _admm(L: Array, edge_price: float, gain_price: float, rounds: int) -> tuple[Array, bool]:
    """The sparse Laplacian, and whether ADMM settled. Its arrays stack ``L`` and then ``F``."""
    degrees, diagonal = np.diag(L), np.eye(len(L), dtype=bool)
    penalties = np.array([_edge_penalty(edge_price), _GAIN_PENALTY])
    thresholds = np.sqrt(2 * np.array([edge_price, gain_price]) / penalties)
    rates, modes = np.linalg.eigh(L)
    # The start is the LQR gain, which is ``(L^2 + I)^(1/2) - L``.
    pair = np.array([L, modes * (np.hypot(rates, 1) - rates) @ modes.T])
    loop, thresholded, scaled_duals = _closed_loop(*pair), pair.copy(), np.zeros(pair.shape)
    for _ in range(rounds):
        slopes = np.array([-2 * loop.P @ loop.covariance, loop.gradient])
        step = thresholded - scaled_duals - slopes / penalties[:, None, None]
        step[0] = _with_degrees(step[0], degrees)
        step -= pair
        while not (trial := _closed_loop(*(pair + step))).cost < _LARGEST_RISE * loop.cost:
            step /= 2
        loop, pair = trial, pair + step
        shifted = pair + scaled_duals
        kept = np.array(
            [diagonal | (shifted[0] < -thresholds[0]), np.abs(shifted[1]) > thresholds[1]]
        )
        thresholded = shifted * kept
        scaled_duals = shifted - thresholded
        if converged := max(np.abs(pair - thresholded).max(), np.abs(step).max()) < _ADMM_TOLERANCE:
            break
    return thresholded[0], bool(converged)


def _edge_penalty(edge_price: float) -> float:
    """ADMM's penalty on the Laplacian.

    Tang's thesis takes 10, 1 and 3 at the prices 1e-4, 1e-3 and 1e-2. This formula gives those
    values, and goes on with a factor of 3 for each further decade.
    """
    price = float(np.clip(edge_price, *_PENALISED_PRICES))
    return max(3.0 ** (round(math.log10(price)) + 3), 1e-3 / price)


def _closed_loop(L: Array, F: Array) -> ClosedLoop:
    one = np.eye(len(L))
    return ClosedLoop(WeightedPlant(-L, one, one, one, one), F)


def _with_degrees(matrix: Array, degrees: Array) -> Array:
    """The nearest symmetric matrix with that diagonal and zero row sums: (3.14) and (3.15)."""
    n, matrix = len(matrix), (matrix + matrix.T) / 2
    sums = matrix.sum(axis=1) - np.diag(matrix) + degrees
    shifts = (2 * sums - sums.sum() / (n - 1)) / (n - 2)
    matrix = matrix - (shifts + shifts[:, None]) / 2
    np.fill_diagonal(matrix, degrees)
    return matrix


def _nearest_laplacian(L: Array) -> Array:
    """Restore the degrees by the least change of weights. New edges are the last resort."""
    first, second = np.triu_indices(len(L), 1)
    weights, edges = -L[first, second], np.tile(np.arange(len(first)), 2)
    ends = sparse.csr_array((np.ones(len(edges)), (np.append(first, second), edges)))
    # The unknowns are the rise of each pair's weight, and then its fall.
    found = optimize.linprog(
        np.append(np.where(weights > 0, 1, _NEW_EDGE_COST * len(L)), np.ones(len(weights))),
        A_eq=sparse.hstack([ends, -ends]),
        b_eq=np.diag(L) - ends @ weights,
        bounds=[(0, None)] * len(weights) + [(0, weight) for weight in weights],
    )
    weights = weights + np.subtract(*np.split(found.x, 2))
    valid = np.zeros(L.shape)
    valid[first, second] = valid[second, first] = np.where(weights > _ROUNDING, -weights, 0)
    return valid - np.diag(valid.sum(axis=1))


def _laplacian(network: Any) -> Array:
    is_graph = isinstance(network, nx.Graph)
    L = square(nx.to_numpy_array(network) if is_graph else network, "The network")
    if is_graph:
        L = np.diag(L.sum(axis=1)) - L
    off = L - np.diag(np.diag(L))
    flaw = max(np.abs(L - L.T).max(), np.abs(L.sum(axis=1)).max(), off.max())
    if len(L) < 3 or not L.any() or flaw > _ROUNDING * np.abs(L).max():
        raise ValueError(
            "The network must be undirected, with at least three nodes, an edge, and no negative "
            "weight. Give a networkx.Graph, or a symmetric Laplacian whose rows sum to zero."
        )
    return L
