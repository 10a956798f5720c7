"""Which equations determine which variables, from their incidence alone."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.trajectories import numbered


def over_determined(incidence: sparse.csr_array) -> Indices:
    """The rows of the Dulmage-Mendelsohn over-determined part, unmatched ones first."""
    size = incidence.shape[0]
    row_of = csgraph.maximum_bipartite_matching(incidence, perm_type="row")
    unmatched = np.setdiff1d(np.arange(size), row_of)
    rows, columns = incidence.nonzero()
    matched = row_of[columns] >= 0
    # Follow alternating paths, from an extra node that leads to every unmatched row.
    tails = np.concatenate([rows[matched], np.full(len(unmatched), size)])
    heads = np.concatenate([row_of[columns[matched]], unmatched])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1))
    reached = csgraph.breadth_first_order(graph, size, return_predecessors=False)
    return np.asarray(reached[1:], np.intp)


def cheapest_rows(incidence: sparse.csr_array, costs: Indices) -> Indices:
    """A row for each column, at the least total cost. Every column must be able to get one."""
    if incidence.shape[1] == 0:
        return np.zeros(0, np.intp)
    # The costs are whole numbers, because SciPy's matching can cycle on rounding errors.
    weights = sparse.csr_array(incidence * (1.0 + costs)[:, None])
    return np.sort(csgraph.min_weight_full_bipartite_matching(weights)[0]).astype(np.intp)


def preferred_matching(incidence: sparse.csr_array, costs: Indices) -> Indices:
    """Each column's row in a largest matching, or -1; of those matchings, the cheapest in rows."""
    rows, columns = incidence.shape
    if incidence.nnz == 0:
        return np.full(columns, -1, np.intp)
    # A stand-in row for each column makes a full matching possible, at a prohibitive cost.
    stand_ins = sparse.eye_array(columns) * (float(costs.max() + 1) * (columns + 1))
    weights = sparse.vstack([incidence * (1.0 + costs)[:, None], stand_ins], format="csr")
    matched, chosen = csgraph.min_weight_full_bipartite_matching(sparse.csr_array(weights.T))
    return np.asarray(np.where(chosen < rows, chosen, -1)[np.argsort(matched)], np.intp)


def square_system(
    expressions: ExpressionTable, rows: Indices, candidates: Mask
) -> tuple[Indices, Mask]:
    """The candidates that these equations determine, and as many of the equations.

    Where there are too many, the rest are taken for a controller's wishes: first those that
    are not indexed by time, then those that were declared last.
    """
    incidence = expressions.incidence(candidates)[rows]
    unknown = candidates.copy()
    loose = over_determined(sparse.csr_array(incidence.T))
    unknown[loose] = False
    usable = np.flatnonzero(
        (np.diff(incidence.indptr) > 0) & (incidence[:, loose].sum(axis=1) == 0)
    )
    rows, incidence = rows[usable], incidence[usable][:, np.flatnonzero(unknown)]
    if len(rows) > incidence.shape[1]:
        constraints = [expressions.problem.constraints[i] for i in rows]
        untimed = np.array([not expressions.trajectories.locate(row)[1] for row in constraints])
        names = (row.parent_component().local_name for row in constraints)
        order = np.array(numbered(names), np.intp)
        rows = rows[cheapest_rows(incidence, order + untimed * (order.max() + 1))]
    return rows, unknown
