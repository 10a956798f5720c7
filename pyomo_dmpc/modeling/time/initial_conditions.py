"""A dynamic model's initial conditions, and the states that replace a steady start."""

from typing import Any

import numpy as np
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.expressions.structure import cheapest_rows, over_determined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed


def time_derivatives(expressions: ExpressionTable, time: Any) -> Indices:
    """For each variable that is a derivative in time, the position of its state; else -1.

    -2 marks a derivative of a higher order, or one whose state is in no row.
    """
    state_of = np.full(len(expressions.variables), -1, np.intp)
    for i, variable in enumerate(expressions.variables):
        component = variable.parent_component()
        if isinstance(component, DerivativeVar):
            axes = component.get_continuousset_list()
            if any(axis is time for axis in axes):
                state = component.get_state_var()[variable.index()]
                state_of[i] = expressions.position.get(id(state), -2) if len(axes) == 1 else -2
    return state_of


def exchange_derivatives(
    expressions: ExpressionTable,
    rows: Indices,
    unknown: Mask,
    derivatives: Indices,
    states: Indices,
) -> Mask:
    """Which of the fixed ``derivatives`` can be freed, if their ``states`` are fixed instead.

    ``rows`` are the equations of the first time point, and ``unknown`` their free variables.
    A state that the algebraic equations determine, like the solvent's holdup in a full vessel,
    cannot be measured independently. Its derivative stays fixed.
    """
    columns = unknown.copy()
    columns[derivatives] = True
    incidence = expressions.incidence(columns)[rows]
    incidence = incidence[np.flatnonzero(np.diff(incidence.indptr))]
    surplus = over_determined(incidence)
    if len(surplus):
        culprits = [expressions.variables[i] for i in derivatives]
        raise ValueError(
            "The equations at the first time point are over-determined, even with "
            f"{listed(culprits, 2)} freed. Deactivate the surplus ones, or unfix variables in them."
        )
    # The equations are solved for algebraic variables first, then derivatives, and states last.
    reluctance = np.zeros(len(columns), np.intp)
    reluctance[derivatives], reluctance[states] = 1, 2
    solved_for = cheapest_rows(sparse.csr_array(incidence.T), reluctance)
    return ~np.isin(states, solved_for)
