"""The graphs of a problem's variables and constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.dae import DerivativeVar
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.plant_units import arc_destinations
from pyomo_dmpc.modeling.trajectories import numbered
from pyomo_dmpc.modeling.values.bounds import row_bounds
from pyomo_dmpc.partition.split import NOWHERE

# A plant-wide row says nothing about neighbourhoods, and would fill the graph.
_WIDEST = 50
#: The largest share of all variables in a fused node, without Arcs and with them.
_LARGEST_FUSED = (0.5, 0.9)


@dataclass
class Network:
    """Constraint nodes by variable nodes, and the node of each row and variable, if it has one."""

    links: sparse.csr_array
    row_node: Indices
    variable_node: Indices
    #: The row that must stay with each variable, if any.
    definition: Indices
    is_pointwise: bool
    #: The weight of the links inside each variable node.
    inside: Array

    def weights(self, graph: str) -> sparse.csr_array:
        """The bipartite graph, or that of variables that share rows, or the reverse."""
        if graph == "bipartite":
            return self.links
        links = self.links if graph == "variable" else sparse.csr_array(self.links.T)
        present, width = (links > 0).astype(float), np.diff(links.indptr)
        # Among trajectories, a row shares its weight out, so that a wide one does not dominate.
        weight = (width <= _WIDEST) / (1 if self.is_pointwise else np.maximum(width - 1, 1))
        pairs = sparse.csr_array(present.T @ (links * weight[:, None]))
        upper = sparse.triu(pairs, k=1)
        inside = self.inside if graph == "variable" else np.zeros(upper.shape[0])
        pairs = sparse.csr_array(upper + upper.T + sparse.diags_array(inside))
        pairs.eliminate_zeros()
        return pairs


def of_trajectories(expressions: ExpressionTable, incidence: sparse.csr_array) -> Network:
    """A node for each trajectory with its derivative, and for all rows that link the same ones.

    Variables that algebraic equations tie together share a node too, unless that leaves too few.
    Cut apart, they give subsystems that cannot follow their inlets.
    """
    rows = sparse.csr_array(incidence[: expressions.n_constraints])
    node, definition = trajectory_nodes(expressions), definitions(expressions, incidence)
    node[~np.isin(node, node[incidence.indices])] = NOWHERE
    apart = sparse.csr_array((rows @ _grouping(node)) > 0).astype(float)
    is_algebraic = np.equal(*row_bounds(expressions))
    is_algebraic[definition[definition != NOWHERE]] = False
    ties, used = apart[np.flatnonzero(is_algebraic)], node != NOWHERE
    fused = connected_components(ties.T @ ties)[1]
    largest = _LARGEST_FUSED[bool(arc_destinations(expressions.problem.model))]
    if np.bincount(fused[node[used]]).max(initial=0) > largest * used.sum():
        fused = np.arange(len(fused))
    kept = np.unique(fused[node[used]])
    fused = np.where(np.isin(fused, kept), np.searchsorted(kept, fused), NOWHERE)
    node, counts = np.append(fused, NOWHERE)[node], apart @ _grouping(fused)
    touches = sparse.csr_array(counts > 0)
    touches.sort_indices()
    indices, starts = (
        touches.indices.tobytes(),
        (touches.indptr * touches.indices.itemsize).tolist(),
    )
    row_node = np.full(expressions.n_rows, NOWHERE)
    linking = np.flatnonzero(np.diff(touches.indptr)).tolist()
    row_node[linking] = numbered(indices[starts[i] : starts[i + 1]] for i in linking)
    links = _grouping(row_node[: expressions.n_constraints]).T @ touches.astype(float)
    inside = counts.sum(axis=0) - touches.sum(axis=0)
    return Network(sparse.csr_array(links), row_node, node, definition, False, inside)


def of_points(expressions: ExpressionTable, incidence: sparse.csr_array) -> Network:
    """A node for each variable and row, but for those that only give another's value a name.

    Derivatives, the inlets of Arcs and held inputs are substituted. So the graph is that of the
    plain difference equations, however the model is written.
    """
    rows = sparse.csr_array(incidence[: expressions.n_constraints])
    definition = definitions(expressions, incidence)
    defined = np.flatnonzero(definition >= 0)
    uses = sparse.csr_array(_grouping(definition, rows.shape[0]) @ rows)
    uses = uses - sparse.diags_array(uses.diagonal())
    _, loop = connected_components(uses, connection="strong")
    defined = defined[np.bincount(loop)[loop[defined]] == 1]
    is_kept = ~np.isin(np.arange(len(definition)), defined)
    expand = sparse.diags_array(1.0 * is_kept) + sparse.diags_array(1.0 * ~is_kept) @ uses
    kept_rows = np.setdiff1d(np.arange(rows.shape[0]), definition[defined])
    links = rows[kept_rows]
    while not is_kept[links.indices].all():
        links = sparse.csr_array((links @ expand) > 0).astype(float)
    kept_rows, links = kept_rows[np.diff(links.indptr) > 0], links[np.diff(links.indptr) > 0]
    kept = np.unique(links.indices)
    row_node, variable_node = np.full(expressions.n_rows, NOWHERE), np.full(len(is_kept), NOWHERE)
    row_node[kept_rows], variable_node[kept] = np.arange(len(kept_rows)), np.arange(len(kept))
    return Network(
        sparse.csr_array(links[:, kept]),
        row_node,
        variable_node,
        np.where(is_kept, NOWHERE, definition),
        True,
        np.zeros(len(kept)),
    )


def trajectory_nodes(expressions: ExpressionTable) -> Indices:
    """Each variable's trajectory, with derivatives counted as their states."""
    locate, trajectory = expressions.trajectories.locate, expressions.trajectory
    firsts = [expressions.variables[i] for i in np.unique(trajectory, return_index=True)[1]]
    return np.array(numbered(locate(_state_or_itself(v))[0] for v in firsts), np.intp)[trajectory]


def is_derivative(expressions: ExpressionTable) -> Mask:
    firsts = np.unique(expressions.trajectory, return_index=True)[1]
    kinds = [isinstance(expressions.variables[i].parent_component(), DerivativeVar) for i in firsts]
    return np.array(kinds, bool)[expressions.trajectory]


def definitions(expressions: ExpressionTable, incidence: sparse.csr_array) -> Indices:
    """The row that defines each derivative, Arc inlet and held input; else NOWHERE."""
    problem, position, trajectory = (
        expressions.problem,
        expressions.position,
        expressions.trajectory,
    )
    definition = np.full(len(expressions.variables), NOWHERE)
    free, streams = expressions.free(), arc_destinations(problem.model)
    derivative = sparse.csr_array(incidence * is_derivative(expressions))
    derivative.eliminate_zeros()
    starts, rates = derivative.indptr.tolist(), derivative.indices.tolist()
    for row, (constraint, relation) in enumerate(
        zip(problem.constraints, problem.relations, strict=True)
    ):
        if not isinstance(relation, EqualityExpression):
            continue
        component, candidates = constraint.parent_component(), rates[starts[row] : starts[row + 1]]
        if component._name.endswith(("_disc_eq", "_cont_eq")):
            continue
        if not candidates:
            candidates = [position[id(side)] for side in relation.args if id(side) in position]
            candidates = [i for i in candidates if i < len(free)]
            if id(component.parent_block()) in streams:
                candidates.reverse()
            elif len(candidates) < 2 or trajectory[candidates[0]] != trajectory[candidates[1]]:
                continue
        for candidate in candidates:
            if free[candidate] and definition[candidate] == NOWHERE:
                definition[candidate] = row
                break
    return definition


def _state_or_itself(variable: Any) -> Any:
    component = variable.parent_component()
    if isinstance(component, DerivativeVar):
        return component.get_state_var()[variable.index()]
    return variable


def _grouping(node: Indices, count: int | None = None) -> sparse.csr_array:
    placed = np.flatnonzero(node != NOWHERE)
    shape = (len(node), node.max(initial=NOWHERE) + 1 if count is None else count)
    return sparse.csr_array((np.ones(len(placed)), (placed, node[placed])), shape=shape)
