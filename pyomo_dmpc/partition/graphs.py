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
from pyomo_dmpc.partition.split import NOWHERE, look_up, membership

#: A row with more nodes is taken for a plant-wide one. It says nothing about neighbourhoods, and
#: would fill the graph.
_WIDEST = 50
#: If a fused node would hold more than this share of the variables, too little is left to split.
#: A model with Arcs is a flowsheet, in which one large unit is common, so it gets more room.
_LARGEST_FUSED, _LARGEST_FUSED_WITH_ARCS = 0.5, 0.9


@dataclass
class IncidenceGraph:
    """A bipartite graph. Rows and variables without a node have ``NOWHERE``, which is -1."""

    #: A matrix with a row for each constraint node, and a column for each variable node.
    links: sparse.csr_array
    row_node: Indices
    variable_node: Indices
    #: The row that must stay with each variable, if any.
    definition: Indices
    #: Whether a node stands for one point in time, and not for whole trajectories.
    is_pointwise: bool
    #: Each variable node's self-loop: how many links of its trajectories were fused into it.
    inside: Array

    def weights(self, graph: str) -> sparse.csr_array:
        """The adjacency matrix of the ``graph`` that is "bipartite", "variable" or "constraint".

        Variables are adjacent if they share a row, and constraints if they share a variable.
        """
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


def trajectory_graph(expressions: ExpressionTable, incidence: sparse.csr_array) -> IncidenceGraph:
    """A node for each trajectory with its derivative, and for all rows that link the same ones.

    Variables that algebraic equations tie together share a node too, unless that leaves too few.
    Cut apart, they would leave a subsystem over-determined once its inlets are given.
    """
    rows = sparse.csr_array(incidence[: expressions.n_constraints])
    node, definition = trajectory_nodes(expressions), definitions(expressions, incidence)
    node[~np.isin(node, node[incidence.indices])] = NOWHERE
    rows_by_trajectory = sparse.csr_array((rows @ membership(node)) > 0).astype(float)
    is_equation = np.equal(*row_bounds(expressions))
    is_algebraic = is_equation & ~np.isin(np.arange(len(is_equation)), definition)
    has_arcs = bool(arc_destinations(expressions.problem.model))
    largest_share = _LARGEST_FUSED_WITH_ARCS if has_arcs else _LARGEST_FUSED
    fused = _fused_nodes(
        rows_by_trajectory[np.flatnonzero(is_algebraic)], node[node != NOWHERE], largest_share
    )
    counts = rows_by_trajectory @ membership(fused)
    rows_by_node = sparse.csr_array(counts > 0)
    rows_by_node.sort_indices()
    row_node = _row_nodes(rows_by_node, expressions.n_rows)
    links = membership(row_node[: expressions.n_constraints]).T @ rows_by_node.astype(float)
    return IncidenceGraph(
        sparse.csr_array(links),
        row_node,
        look_up(fused, node),
        definition,
        is_pointwise=False,
        inside=counts.sum(axis=0) - rows_by_node.sum(axis=0),
    )


def _fused_nodes(ties: sparse.csr_array, nodes: Indices, largest_share: float) -> Indices:
    """For each trajectory, the group that the rows ``ties`` join it to.

    ``nodes`` has the trajectory of each variable that is in use. Other trajectories get no group.
    """
    fused = connected_components(ties.T @ ties)[1]
    if np.bincount(fused[nodes]).max(initial=0) > largest_share * len(nodes):
        fused = np.arange(len(fused))
    kept = np.unique(fused[nodes])
    return np.where(np.isin(fused, kept), np.searchsorted(kept, fused), NOWHERE)


def _row_nodes(rows_by_node: sparse.csr_array, count: int) -> Indices:
    """Rows that touch the same variable nodes get the same number."""
    # As bytes, the columns of a row can be hashed.
    columns = rows_by_node.indices.tobytes()
    starts = (rows_by_node.indptr * rows_by_node.indices.itemsize).tolist()
    linking = np.flatnonzero(np.diff(rows_by_node.indptr)).tolist()
    row_node = np.full(count, NOWHERE)
    row_node[linking] = numbered(columns[starts[i] : starts[i + 1]] for i in linking)
    return row_node


def pointwise_graph(expressions: ExpressionTable, incidence: sparse.csr_array) -> IncidenceGraph:
    """A node for each variable and row, except for aliases and the rows that define them.

    Derivatives, the inlets of Arcs and piecewise constant inputs are substituted. So the graph is
    that of the plain difference equations, however the model is written.
    """
    rows = sparse.csr_array(incidence[: expressions.n_constraints])
    definition = definitions(expressions, incidence)
    defined = np.flatnonzero(definition >= 0)
    dependencies = sparse.csr_array(membership(definition, rows.shape[0]) @ rows)
    dependencies = dependencies - sparse.diags_array(dependencies.diagonal())
    # Definitions that depend on each other in a circle cannot be substituted.
    _, loop = connected_components(dependencies, connection="strong")
    defined = defined[np.bincount(loop)[loop[defined]] == 1]
    is_kept = ~np.isin(np.arange(len(definition)), defined)
    substitution = (
        sparse.diags_array(1.0 * is_kept) + sparse.diags_array(1.0 * ~is_kept) @ dependencies
    )
    kept_rows = np.setdiff1d(np.arange(rows.shape[0]), definition[defined])
    links = rows[kept_rows]
    while not is_kept[links.indices].all():
        links = sparse.csr_array((links @ substitution) > 0).astype(float)
    kept_rows, links = kept_rows[np.diff(links.indptr) > 0], links[np.diff(links.indptr) > 0]
    kept = np.unique(links.indices)
    row_node, variable_node = np.full(expressions.n_rows, NOWHERE), np.full(len(is_kept), NOWHERE)
    row_node[kept_rows], variable_node[kept] = np.arange(len(kept_rows)), np.arange(len(kept))
    return IncidenceGraph(
        sparse.csr_array(links[:, kept]),
        row_node,
        variable_node,
        np.where(is_kept, NOWHERE, definition),
        is_pointwise=True,
        inside=np.zeros(len(kept)),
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
    problem, position = expressions.problem, expressions.position
    trajectory = expressions.trajectory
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
        # The rows that pyomo.dae adds use derivatives, and do not define them.
        if component._name.endswith(("_disc_eq", "_cont_eq")):
            continue
        if not candidates:
            # An Arc's row reads ``outlet == inlet``. A held input's ties two of its own points.
            candidates = [position[id(side)] for side in relation.args if id(side) in position]
            candidates = [i for i in candidates if i < len(free)]  # Params come after variables.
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
