"""The part of a horizon that some inputs move, while the other states are frozen."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.expressions.structure import preferred_matching
from pyomo_dmpc.modeling.time.horizon import Horizon


@dataclass
class Neighborhood:
    #: The equations that determine ``unknown``.
    dynamics: Indices
    #: The other constraints, and the terms of the cost, that the inputs have an effect on.
    wishes: Indices
    unknown: Mask


def neighborhood(horizon: Horizon, states: Mask, inputs: Mask, frozen: Mask) -> Neighborhood:
    """The masks are over the variables. Freezing leaves other states' own equations over."""
    expressions, size = horizon.expressions, len(frozen)
    candidates = horizon.free() & ~horizon.is_input & ~frozen
    incidence = expressions.incidence(horizon.free() & ~frozen)
    is_foreign = np.diff(expressions.incidence(frozen).indptr) > 0
    equations, (earliest, latest) = np.flatnonzero(horizon.is_equation), horizon.row_times
    columns = np.flatnonzero(candidates)
    unwanted = (is_foreign * (1 + (earliest < latest)))[equations].astype(np.intp)
    matched = preferred_matching(sparse.csr_array(incidence[equations][:, columns]), unwanted)
    solved, rows = columns[matched >= 0], equations[matched[matched >= 0]]
    user, used = incidence[rows].nonzero()
    moved = _reached(used, solved[user], states | inputs, size)
    is_wish = (incidence @ moved > 0) & ~(horizon.is_equation & is_foreign)
    is_wish[rows] = False
    wanted = states | (incidence.T @ is_wish > 0)
    needed = _reached(solved[user], used, wanted, size)
    return Neighborhood(np.sort(rows[needed[solved]]), np.flatnonzero(is_wish), needed & candidates)


def _reached(tails: Indices, heads: Indices, sources: Mask, size: int) -> Mask:
    first = np.flatnonzero(sources)
    arcs = np.append(tails, np.full(len(first), size)), np.append(heads, first)
    graph = sparse.csr_array((np.ones(len(arcs[0])), arcs), shape=(size + 1, size + 1))
    return np.isin(np.arange(size), breadth_first_order(graph, size, return_predecessors=False))
