"""The Lyapunov-based MPC of one subsystem."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_dmpc.control.planning.solving import Solving
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Equations, Unsolvable
from pyomo_dmpc.dynamics.discretized.neighborhood import Neighborhood, neighborhood
from pyomo_dmpc.lyapunov.function import Lyapunov
from pyomo_dmpc.lyapunov.sontag import universal_formula
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden, read_values, write_values

#: Where Sontag's move is at its bounds, it is the only feasible one. This leaves an interior.
_LEEWAY = 1e-7
#: The rates are nearly affine in the inputs, so a few Gauss-Newton steps find the steady ones.
_GAUSS_NEWTON_STEPS = 3
#: A difference quotient moves an input by one of so many parts of its range, as the law makes
#: moves of that order. Without a range, it moves by this share of its size.
_PARTS_OF_RANGE, _SHARE_OF_SIZE = 20, 1e-3


class LocalController:
    """One subsystem of ``DecentralizedLyapunovMPC``, whose docstring has the equations.

    ``states`` and ``inputs`` are positions in the horizon's lists.
    """

    def __init__(
        self,
        horizon: Horizon,
        function: Lyapunov,
        level: float,
        solver: str,
        options: dict[str, Any],
    ) -> None:
        self._horizon, self._level, self._name = horizon, level, function.name
        declared, frame = function._declaration(), function._frame
        states, inputs = (
            horizon.catalogue.distinct(series.member for series in kind)
            for kind in (declared.states, declared.inputs)
        )
        if frame.P is None or not inputs or not set(states) <= set(horizon.states):
            raise ValueError(
                f"'{function.name}' must be given by P=, have inputs, and take its states from "
                f"those that the model fixes at the start: {listed(horizon.states)}."
            )
        self.states = np.array([horizon.states.index(series) for series in states])
        self.inputs = np.array([horizon.inputs.index(series) for series in inputs])
        self.center, self._given_inputs = frame.center, frame.inputs
        self._P = frame.P / np.outer(frame.scale, frame.scale)
        self._times = [t for t in horizon.time if t > horizon.start]
        self._paths = [[series.at[t] for series in states] for t in self._times]
        self._moves = [series.at[horizon.intervals[0][-1]] for series in inputs]
        own, moved = (
            np.isin(horizon.trajectory, [horizon.number(s) for s in kind])
            for kind in (states, inputs)
        )
        frozen = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial]) & ~own
        part = neighborhood(horizon, own, moved, frozen)
        is_free = part.unknown | (moved & horizon.free())
        incidence = horizon.expressions.incidence(np.ones(len(own), bool))
        used = incidence[np.r_[part.dynamics, part.affected]]
        self._free = np.flatnonzero(is_free)
        self._others = np.setdiff1d(used.indices, self._free)
        first = np.isin(np.arange(horizon.expressions.n_rows), part.dynamics)
        self._sample = Equations(
            horizon,
            first & (horizon.row_times[1] <= horizon.next),
            part.unknown & (horizon.times <= horizon.next),
        )
        #: The positions of the states after the first step of the grid, and after the sample.
        self._after_step = self._sample.where(self._paths[0])
        self._after_sample = self._sample.where(series.at[horizon.next] for series in states)
        if len(self._after_step) < len(states) or not self._sample.unknown[self._after_step].all():
            raise ValueError(
                "The inputs and the other states do not determine the states of "
                f"'{function.name}'. Add each free input to a Lyapunov function, or fix it."
            )
        self._model = self._problem(part)
        self._solving = Solving(solver, False, options)
        self._plan: Array | None = None

    def restart(self) -> None:
        self._plan = None
        self._solving.restart()
        self._sample.forget()

    def value(self, own: Array) -> float:
        return float((own - self.center) @ self._P @ (own - self.center))

    def steady_inputs(self, centers: Array, inputs: Array) -> Array:
        """The inputs that were given with the centre. Any others minimise the drift there.

        This is not a steady-state solve like ``SteadyTarget``'s: the states are given, and
        there may be no inputs that hold them exactly.
        """
        unknown, inputs = np.isnan(self._given_inputs), inputs.copy()
        inputs[self.inputs[~unknown]] = self._given_inputs[~unknown]
        weights = np.linalg.cholesky(self._P).T
        try:
            for _ in range(_GAUSS_NEWTON_STEPS if unknown.any() else 0):
                drift, effect = self._rates(centers, inputs)
                step = np.linalg.lstsq(weights @ effect[:, unknown], weights @ drift)[0]
                inputs[self.inputs[unknown]] -= step
        except Unsolvable as error:
            raise ValueError(
                f"The steady inputs of '{self._name}' cannot be found: {error}. Give them in "
                "center=."
            ) from None
        return np.asarray(inputs[self.inputs])

    def move(self, states: Array, steady: Array, flags: list[str]) -> tuple[Array, Array]:
        """The first move, or NaN; and the states that it should lead to."""
        horizon, own, model = self._horizon, states[self.states], self._model
        gradient = 2 * self._P @ (own - self.center)
        fallback = steady.copy()
        try:
            drift, effect = self._rates(states, steady)
            push = universal_formula(ca.DM(gradient @ drift), ca.DM(gradient @ effect), False)
            fallback[self.inputs] += push.full().ravel()
            fallback = np.clip(fallback, *horizon.input_bounds())
            predicted = self._predict(states, fallback)
        except Unsolvable:
            flags.append("failed")
            return np.full(len(self.inputs), np.nan), own
        inside = self.value(own) <= self._level
        change = predicted[self._after_step] - own
        # One model serves both cases. Inside the level set its row `decrease` reads 0 <= 1, and
        # outside it the rows `within_level` do.
        weights = np.zeros(len(own))
        if not inside:
            weights = gradient / (np.abs(gradient) @ np.abs(change) or 1)
        model.weight.store_values(dict(enumerate(weights.tolist())))
        model.target.store_values(dict(enumerate(predicted[self._after_step].tolist())))
        model.leeway.set_value(1.0 if inside else _LEEWAY)
        model.inside.set_value(inside / self._level)
        free = [horizon.expressions.variables[i] for i in self._free]
        with self._others_frozen(states, steady, horizon.expressions.variables):
            if self._plan is not None:
                write_values(free, self._plan[horizon.successor[self._free]])
            solved = self._solving.solve_model(model, first=self._plan is None)
            if solved or self._plan is None:
                self._plan = read_values(horizon.expressions.variables)
            if solved:
                ends = self._paths[self._times.index(horizon.next)]
                return read_values(self._moves), read_values(ends)
        flags += ["failed", "sontag"]
        return fallback[self.inputs], predicted[self._after_sample]

    def _problem(self, part: Neighborhood) -> Any:
        """A model of its own, whose rows are the plant's."""
        expressions, m = self._horizon.expressions, pyo.ConcreteModel(name=self._name)
        rows, count = np.r_[part.dynamics, part.affected].tolist(), expressions.n_constraints
        relations = [expressions.problem.relations[row] for row in rows if row < count]
        own = {id(expressions.variables[i]) for i in self._free}
        relations += [a == b for a, b in self._horizon.missing_ties() if id(a) in own]
        m.rows = pyo.Constraint(range(len(relations)), rule=dict(enumerate(relations)))
        terms = [expressions.cost_terms[row - count] for row in rows if row >= count]
        m.cost = pyo.Objective(expr=expressions.problem.sign * sum(terms))
        each = range(len(self.states))
        m.weight, m.target = (pyo.Param(each, initialize=0.0, mutable=True) for _ in range(2))
        m.leeway, m.inside = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
        m.decrease = pyo.Constraint(
            expr=sum(m.weight[i] * (self._paths[0][i] - m.target[i]) for i in each) <= m.leeway
        )

        @m.Constraint(range(len(self._paths)))
        def within_level(m: Any, k: int) -> Any:
            e = [x - c for x, c in zip(self._paths[k], self.center.tolist(), strict=True)]
            return (
                m.inside * sum(float(self._P[i, j]) * e[i] * e[j] for i in each for j in each) <= 1
            )

        return m

    def _constant_values(self, states: Array, inputs: Array, variables: list[Any]) -> list[Any]:
        """Each of the variables with its value; states and inputs are constant over the horizon."""
        horizon = self._horizon
        levels = np.full(horizon.trajectory.max() + 1, np.nan)
        levels[horizon.trajectory[horizon.initial]] = states
        levels[[horizon.number(series) for series in horizon.inputs]] = inputs
        positions = [horizon.expressions.position[id(variable)] for variable in variables]
        found = zip(variables, levels[horizon.trajectory[positions]].tolist(), strict=True)
        return [(v, v.value if math.isnan(level) else level) for v, level in found]

    @contextmanager
    def _others_frozen(self, states: Array, inputs: Array, variables: list[Any]) -> Iterator[None]:
        """Fix what is not the subsystem's own, and afterwards put everything back."""
        others = [v for v in (variables[i] for i in self._others) if not v.fixed]
        released = [variables[i] for i in self._horizon.released]
        with overridden(self._constant_values(states, inputs, variables)):
            try:
                for variable in others:
                    variable.fixed = True
                for variable in released:
                    variable.fixed = False
                yield
            finally:
                for variable in others:
                    variable.fixed = False
                for variable in released:
                    variable.fixed = True

    def _predict(self, states: Array, inputs: Array) -> Array:
        with overridden(self._constant_values(states, inputs, self._sample.expressions.variables)):
            return self._sample.solve(self._sample.read())

    def _rates(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """``F`` and its slopes in the subsystem's inputs, by finite differences."""
        step, (lower, upper) = self._times[0] - self._horizon.start, self._horizon.input_bounds()
        middle, effects = self._predict(states, inputs)[self._after_step], []
        for i in self.inputs:
            span = upper[i] - lower[i]
            if 0 < span < np.inf:
                change = span / _PARTS_OF_RANGE
            else:
                change = _SHARE_OF_SIZE * np.fmax(1, abs(inputs[i]))
            if inputs[i] + change > upper[i]:
                change = -change
            moved = inputs.copy()
            moved[i] += change
            effects.append((self._predict(states, moved)[self._after_step] - middle) / change)
        return (middle - states[self.states]) / step, np.column_stack(effects) / step
