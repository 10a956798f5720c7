"""The discretised model over its first sample, and at single instants."""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.dynamics.discretized.equations import Equations, Unsolvable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden, read_values


class DrivenEquations(Equations):
    """Equations that are given the states at ``point``, and inputs that do not change."""

    def __init__(
        self,
        horizon: Horizon,
        rows: Mask,
        within: Mask,
        point: float,
        cost_terms: Indices | None = None,
    ) -> None:
        states = horizon.trajectory[horizon.initial]
        given = horizon.is_input | (np.isin(horizon.trajectory, states) & (horizon.times == point))
        free = horizon.free()
        free[horizon.terminal] = True
        super().__init__(horizon, rows & ~horizon.is_condition, free & within & ~given, cost_terms)
        #: For each state, its position here if it has one.
        self.states = [self.where([series.at[point]]) for series in horizon.states]
        self.inputs = [self.where(series.at.values()) for series in horizon.inputs]

    def place(self, values: Array, states: Array, inputs: Array) -> Array:
        """A copy of ``values`` with these states and inputs."""
        values = values.copy()
        for positions, number in zip(self.states + self.inputs, [*states, *inputs], strict=True):
            values[positions] = number
        return values


class Sample(DrivenEquations):
    """From the states at the first time point and held inputs, to the states a sample later."""

    def __init__(self, horizon: Horizon, cost_terms: Indices | None = None) -> None:
        _, latest = horizon.row_times
        rows, within = latest <= horizon.next, horizon.times <= horizon.next
        super().__init__(horizon, rows, within, horizon.start, cost_terms)
        ends = horizon.successor[horizon.initial]
        if self.undetermined[ends].any():
            remedy = "Check that each state has an active differential equation."
            if suspects := _likely_inputs(horizon, self.undetermined):
                remedy = f"Perhaps {listed(suspects, 3)} should be in inputs=, or fixed."
            raise ValueError(
                f"Model '{horizon.model.name}' cannot be simulated: its inputs do not determine "
                f"its states. {remedy}"
            )
        self.ends = self.where(horizon.expressions.variables[i] for i in ends)


def algebraic_equations_at(horizon: Horizon, point: float) -> DrivenEquations:
    """The algebraic variables at one time point, as functions of the states and inputs."""
    return DrivenEquations(horizon, horizon.rows_at(point), horizon.times == point, point)


def starting_point(horizon: Horizon) -> Array:
    """The model's initial states, by trajectory.

    A model that fixes its derivatives starts from a steady state. Its own rows and inputs
    determine that state, so ``Equations`` solves for it, and not the optimisers of ``steady.py``.
    The result then has the algebraic variables too. Initial conditions that are constraints are
    solved likewise, and with them the past of each delayed variable.
    """
    variables, at_start = horizon.expressions.variables, horizon.times == horizon.start
    snapshot = np.full(horizon.trajectory.max() + 1, np.nan)
    inputs = np.array([horizon.number(series) for series in horizon.inputs])
    snapshot[inputs] = resting_inputs(horizon)
    if len(horizon.released) or len(horizon.initial_rows):
        unknown = horizon.expressions.free() & at_start & ~horizon.is_input
        try:
            solved = _solve_start(horizon, unknown, snapshot)
        except Unsolvable as error:
            kind = "a steady state" if len(horizon.released) else "the solution of its conditions"
            raise ValueError(
                f"Model '{horizon.model.name}' starts from {kind}, but none was found: "
                f"{error}. Initialise the model, and give its inputs their starting values."
            ) from None
        snapshot = np.where(np.isnan(snapshot), solved, snapshot)
    states = horizon.trajectory[horizon.initial]
    given = np.nan_to_num(read_values([variables[i] for i in horizon.initial]))
    snapshot[states] = np.where(np.isnan(snapshot[states]), given, snapshot[states])
    return snapshot


def with_resting_past(horizon: Horizon, states: Array, inputs: Array) -> Array:
    """``states``, with the memories that the model's ``past`` gives for these states and inputs.

    It is for a loop that starts elsewhere than the model does. It may raise ``Unsolvable``.
    """
    count = len(horizon.states) - len(horizon.memories)
    if count == len(states):
        return states
    numbers = horizon.trajectory[horizon.initial]
    snapshot = np.full(horizon.trajectory.max() + 1, np.nan)
    snapshot[numbers[:count]] = states[:count]
    snapshot[[horizon.number(series) for series in horizon.inputs]] = inputs
    unknown = horizon.free() & (horizon.times == horizon.start) & ~horizon.is_input
    unknown[horizon.initial[count:]] = True
    solved = _solve_start(horizon, unknown, snapshot)[numbers]
    return np.where(np.isnan(solved), states, solved)


def _solve_start(horizon: Horizon, unknown: Mask, given: Array) -> Array:
    """A snapshot of the ``unknown`` variables that the initial conditions determine."""
    layout = horizon.layout
    rows = np.isin(np.arange(len(horizon.is_equation)), horizon.initial_rows)
    others = unknown & layout.used_by(rows)
    others[horizon.initial] = False
    if len(horizon.released) or others.any():
        rows |= horizon.rows_at(horizon.start)
    with overridden([pair for delay in layout.delays for pair in delay.at_rest()]):
        equations = Equations(horizon, rows, unknown)
        values = equations.read()
    equations.spread(values, given, ~equations.unknown)
    values = equations.solve(values)
    values[np.flatnonzero(equations.undetermined[equations.origin])] = np.nan
    return equations.snapshot(values, horizon.start)


def resting_inputs(horizon: Horizon) -> Array:
    """The inputs before the first move: their values at the first time point, or zero."""
    first = [series.at[horizon.start] for series in horizon.inputs]
    lower, upper = np.array([variable.bounds for variable in first], float).T
    return np.asarray(np.fmin(np.fmax(np.nan_to_num(read_values(first)), lower), upper))


def _likely_inputs(horizon: Horizon, undetermined: Mask) -> list[str]:
    """The likeliest first: a forgotten input is bounded, in few equations, and no derivative."""
    expressions = horizon.expressions
    uses = expressions.incidence(undetermined)[np.flatnonzero(horizon.is_equation)].sum(axis=0)
    suspects = np.flatnonzero(undetermined & (horizon.state_of == -1) & (uses > 0))
    suspects = suspects[~np.isin(horizon.trajectory[suspects], horizon.trajectory[horizon.initial])]
    ranked = sorted(suspects, key=lambda i: (expressions.variables[i].ub is None, uses[i]))
    return [s.name for s in horizon.catalogue.distinct(expressions.variables[i] for i in ranked)]
