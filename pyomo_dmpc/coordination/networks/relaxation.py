"""Which equations and bounds of a DAE the option ``relax`` stands for."""

import numpy as np

from pyomo_dmpc.coordination.inputs import declared_inputs
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.expressions.structure import over_determined
from pyomo_dmpc.modeling.plant_units import arc_destinations
from pyomo_dmpc.modeling.time.weights import time_weights
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.partition.graphs import is_derivative, trajectory_nodes


def relaxed_weights(problem: WholeProblem, numbers: ModelValues, kind: str) -> tuple[Array, Array]:
    """For variables and for rows: the quadrature weight of what is relaxed, else zero."""
    expressions = problem.expressions
    node, is_rate = trajectory_nodes(expressions), is_derivative(expressions)
    is_state = np.isin(node, node[is_rate]) & ~is_rate
    is_bounded = is_state & problem.free & (np.isfinite(numbers.lower) | np.isfinite(numbers.upper))
    bounds = time_weights(expressions) * is_bounded * (kind != "algebraic")
    rows = time_weights(expressions, expressions.problem.constraints)
    if kind == "bounds":
        rows[:] = 0
    else:
        is_equation = (rows > 0) & (numbers.row_lower == numbers.row_upper)
        rows *= _algebraic_equations(problem, is_equation, is_state, is_rate)
    if not is_rate.any() or not (bounds.any() or rows.any()):
        raise ValueError(
            f"relax='{kind}' finds nothing to relax in model '{expressions.problem.model.name}': "
            "it needs a DAE with algebraic equations, or with bounded states. Leave it out."
        )
    return bounds, rows


def _algebraic_equations(problem: WholeProblem, among: Mask, is_state: Mask, is_rate: Mask) -> Mask:
    """Those of one time point that have no derivative, and are no Arc's."""
    expressions, constraints = problem.expressions, problem.expressions.problem.constraints
    streams = arc_destinations(expressions.problem.model)
    found = among & (np.diff(expressions.incidence(is_rate).indptr)[: len(among)] == 0)
    found &= np.diff(problem.incidence.indptr)[: len(among)] > 0
    found &= [
        bool(expressions.trajectories.locate(row)[1])
        and id(row.parent_block()) not in streams
        and not row.parent_component().local_name.endswith("_cont_eq")
        for row in constraints
    ]
    rows = np.flatnonzero(found)
    is_algebraic = problem.free & ~is_state & ~declared_inputs(expressions, None)
    if faulty := rows[over_determined(expressions.incidence(is_algebraic)[rows])].tolist():
        row = faulty[0]
        raise ValueError(
            f"'{constraints[row].name}' has no algebraic variable to determine, so the DAE's "
            "index is above one, and it cannot be relaxed. Leave out relax=, or use dmpc.ellada."
        )
    return found
