"""The discretised model over its first sample, and at single instants."""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.dynamics.discretized.equations import Equations, Unsolvable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import read_values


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
        super().__init__(horizon, rows, horizon.free() & within & ~given, cost_terms)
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
    The result then has the algebraic variables too.
    """
    variables, at_start = horizon.expressions.variables, horizon.times == horizon.start
    snapshot = np.full(horizon.trajectory.max() + 1, np.nan)
    inputs = np.array([horizon.number(series) for series in horizon.inputs])
    snapshot[inputs] = resting_inputs(horizon)
    if len(horizon.released):
        unknown = horizon.expressions.free() & at_start & ~horizon.is_input
        steady = Equations(horizon, horizon.rows_at(horizon.start), unknown)
        values = steady.read()
        steady.spread(values, snapshot, horizon.is_input[steady.origin])
        try:
            solved = steady.snapshot(steady.solve(values), horizon.start)
        except Unsolvable as error:
            raise ValueError(
                f"Model '{horizon.model.name}' starts from a steady state, but none was found: "
                f"{error}. Initialise the model, and give its inputs their starting values."
            ) from None
        snapshot = np.where(np.isnan(snapshot), solved, snapshot)
    states = horizon.trajectory[horizon.initial]
    given = np.nan_to_num(read_values([variables[i] for i in horizon.initial]))
    snapshot[states] = np.where(np.isnan(snapshot[states]), given, snapshot[states])
    return snapshot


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
