"""The part of a horizon that some inputs move, while the other states are frozen."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.dynamics.discretized.excerpt import rows_using
from pyomo_dmpc.modeling.expressions.structure import preferred_matching
from pyomo_dmpc.modeling.time.horizon import Horizon


@dataclass
class Neighborhood:
    #: The equations that determine ``unknown``.
    dynamics: Indices
    #: The other constraints, and the terms of the cost, that the inputs have an effect on.
    affected: Indices
    unknown: Mask


def neighborhood(horizon: Horizon, states: Mask, inputs: Mask, frozen: Mask) -> Neighborhood:
    """The masks are over the variables. The equations of the frozen states are left out."""
    expressions = horizon.expressions
    candidates = horizon.free() & ~horizon.is_input & ~frozen
    incidence = expressions.incidence(horizon.free() & ~frozen)
    uses_frozen = rows_using(horizon, frozen)

    # Freezing leaves more equations than unknowns. Those that step a frozen state in time are
    # the first to be left over, and then the others that use one.
    equations, columns = np.flatnonzero(horizon.is_equation), np.flatnonzero(candidates)
    earliest, latest = horizon.row_times
    costs = (uses_frozen * (1 + (earliest < latest)))[equations].astype(np.intp)
    matched = preferred_matching(sparse.csr_array(incidence[equations][:, columns]), costs)
    solved, rows = columns[matched >= 0], equations[matched[matched >= 0]]

    # An arc runs from each variable of an equation to the variable that the equation determines.
    equation, causes = incidence[rows].nonzero()
    effects = solved[equation]
    moved = _reached(causes, effects, states | inputs)
    is_affected = (incidence @ moved > 0) & ~(horizon.is_equation & uses_frozen)
    is_affected[rows] = False
    needed = _reached(effects, causes, states | (incidence.T @ is_affected > 0))
    dynamics = np.sort(rows[needed[solved]])
    return Neighborhood(dynamics, np.flatnonzero(is_affected), needed & candidates)


def _reached(tails: Indices, heads: Indices, sources: Mask) -> Mask:
    """The nodes that the arcs lead to from any source. An extra node leads to all sources."""
    size = len(sources)
    first = np.flatnonzero(sources)
    arcs = np.append(tails, np.full(len(first), size)), np.append(heads, first)
    graph = sparse.csr_array((np.ones(len(arcs[0])), arcs), shape=(size + 1, size + 1))
    return np.isin(np.arange(size), breadth_first_order(graph, size, return_predecessors=False))
