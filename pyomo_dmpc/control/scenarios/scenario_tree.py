"""A scenario tree from step to step: the numbers that go in, and the plans that come out."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Suffix

from pyomo_dmpc.control.planning.initial_limits import InitialPointLimits
from pyomo_dmpc.control.scenarios.branching import Branching
from pyomo_dmpc.control.scenarios.tree_model import TreeModel
from pyomo_dmpc.control.scenarios.uncertainty import Uncertainty
from pyomo_dmpc.core.arrays import Array, Indices, joined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.problem import StatedProblem
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden, write_values
from pyomo_dmpc.modeling.values.bounds import variable_bounds
from pyomo_dmpc.modeling.values.model_values import ModelValues, ValueReader


class TreeHorizon:
    """What a solver sees: the tree's model and variables, and the grid of the original horizon."""

    def __init__(self, horizon: Horizon, tree: TreeModel) -> None:
        self._horizon, self.model = horizon, tree.model
        position = {id(variable): i for i, variable in enumerate(tree.variables)}
        self.expressions = SimpleNamespace(variables=tree.variables, position=position)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._horizon, name)


class ScenarioTree:
    """The tree of the problem that is posed in the horizon's model, with all that was added."""

    def __init__(self, problem: StatedProblem, horizon: Horizon, uncertainty: Uncertainty) -> None:
        self._horizon, self._uncertainty = horizon, uncertainty
        self._expressions = expressions = ExpressionTable(problem)
        self._reader = ValueReader(expressions)
        self._branching = Branching(expressions, horizon, uncertainty)
        self._tree = tree = TreeModel(expressions, uncertainty, self._branching)
        self.horizon: Any = TreeHorizon(horizon, tree)
        position = horizon.expressions.position
        #: Each variable's position in the horizon, or -1.
        self._positions = np.array(
            [position.get(id(v), -1) for v in expressions.variables], np.intp
        )
        self._fixed = np.flatnonzero(~self._branching.free[tree.origin])
        #: What the tree's model was last given.
        self._levels = np.full(len(self._fixed), np.nan)
        self._bounds = np.tile([[-np.inf], [np.inf]], len(tree.variables))
        self._factors = np.zeros(0)
        #: id(bound) -> the bound, and the uncertain members in it.
        self._in_bounds: dict[int, tuple[Any, list[Any]]] = {}
        #: The solution that the next solve starts from.
        self._earlier: Array | None = None
        self._largest = np.full(len(expressions.variables), np.nan)

    def describes(self, problem: StatedProblem) -> bool:
        expressions = self._expressions
        is_same = expressions.describes(problem)
        return is_same and np.array_equal(expressions.free(), self._branching.free)

    def unused(self) -> list[int]:
        """The numbers of the keys of ``uncertain`` that no row or bound uses."""
        members = (member for _, found in self._in_bounds.values() for member in found)
        used = self._branching.used | {self._uncertainty.members[id(m)][0] for m in members}
        return [key for key in range(len(self._uncertainty.values)) if key not in used]

    def pose(self, start: Array, suffixes: list[Any]) -> Array:
        """Give the tree the model's present numbers, and return the start of its variables."""
        tree = self._tree
        numbers = self._reader.read(suffixes, np.append(start, np.nan)[self._positions])
        values = numbers.values[tree.origin]
        if self._earlier is not None:
            values = self._warm_start(values, start, self._earlier)
        levels = values[self._fixed]
        changed = self._fixed[levels != self._levels]
        write_values([tree.variables[i] for i in changed.tolist()], values[changed])
        self._levels = levels
        self._set_bounds(self._bounds_of_copies(numbers, start))
        self._set_scaling(numbers, suffixes)
        return np.asarray(np.clip(values, *self._bounds))

    def nominal(self, solution: Array, start: Array) -> Array:
        """The plan of the first scenario, over the horizon's variables."""
        plan, free = np.append(start, np.nan), self._branching.free
        plan[self._positions[free]] = solution[self._tree.copy_of[0, free]]
        return plan[:-1]

    def start_next_from(self, solution: Array) -> None:
        self._earlier = solution if np.isfinite(solution).all() else None

    def note_largest(self, solution: Array) -> None:
        self._largest = solution[self._tree.copy_of].max(axis=0)

    def largest(self, variables: list[Any]) -> Array:
        """NaN for a variable that is not in the problem."""
        count, position = len(self._largest), self._expressions.position
        return np.append(self._largest, np.nan)[[position.get(id(v), count) for v in variables]]

    def restart(self) -> None:
        self._earlier = None
        self._initial_limits.forget()

    def _warm_start(self, values: Array, start: Array, earlier: Array) -> Array:
        """``values`` has the controller's plan ``start`` in every scenario.

        If that plan is the last one from here, each scenario takes up its own. Otherwise another
        solver has planned since, and the scenarios only keep their distances from the nominal one.
        """
        tree, horizon = self._tree, self._horizon
        nominal = self.nominal(earlier, start)
        is_ours = (start == nominal) | (start == nominal[horizon.successor])
        # The controller replaces a few values, such as those that follow from the measurements.
        if np.mean(is_ours[self._positions[self._branching.free & (self._positions >= 0)]]) < 0.5:
            earlier = values + earlier - earlier[tree.copy_of[0, tree.origin]]
        return np.where(self._branching.free[tree.origin], earlier, values)

    @cached_property
    def _initial_limits(self) -> InitialPointLimits:
        return InitialPointLimits(self._horizon)

    def _bounds_of_copies(self, numbers: ModelValues, start: Array) -> Array:
        """A variable that scenarios share must be within the bounds of them all."""
        tree, branching, uncertainty = self._tree, self._branching, self._uncertainty
        bounds = np.array([numbers.lower, numbers.upper])
        # Whether a variable at the first time point is beyond a bound may depend on the scenario.
        present = (branching.times == self._horizon.start) & (branching.depths > 0)
        present &= np.isfinite(bounds).any(axis=0) & (self._positions >= 0)
        varying = np.union1d(np.flatnonzero(present), self._with_uncertain_bounds())
        copied = bounds[:, tree.origin]
        if len(varying):
            by_branch = np.array(
                [
                    self._bounds_in(branch, varying, start if present.any() else None)
                    for branch in range(uncertainty.branches)
                ]
            )
            scenarios = np.arange(uncertainty.scenarios)[:, None]
            taken = uncertainty.branch(scenarios, branching.stages[varying])
            copies, columns = tree.copy_of[:, varying], np.arange(len(varying))
            copied[0, copies], copied[1, copies] = -np.inf, np.inf
            np.maximum.at(copied[0], copies, by_branch[taken, 0, columns])
            np.minimum.at(copied[1], copies, by_branch[taken, 1, columns])
            if len(crossed := tree.origin[copied[0] > copied[1]]):
                raise ValueError(
                    f"No value of '{self._expressions.variables[crossed[0]].name}' is within its "
                    "bounds in all scenarios. Widen them, or narrow the uncertain values."
                )
        return np.asarray(copied)

    def _bounds_in(self, branch: int, chosen: Indices, start: Array | None) -> tuple[Array, Array]:
        """With a plan ``start``, the limits that no move can affect are lifted."""
        variables = [self._expressions.variables[i] for i in chosen.tolist()]
        free = self._branching.free[chosen]
        with overridden(self._uncertainty.settings(branch)):
            if start is None:
                return variable_bounds(variables, free)
            with self._initial_limits.waived(start.copy()):
                return variable_bounds(variables, free)

    def _with_uncertain_bounds(self) -> Indices:
        known, self._in_bounds, found = self._in_bounds, {}, []
        for i, variable in enumerate(self._expressions.variables):
            for bound in (variable._lb, variable._ub):
                if bound.__class__ not in native_types and not variable._fixed:
                    entry = known.get(id(bound)) or (bound, self._uncertainty.members_in(bound))
                    self._in_bounds[id(bound)] = entry
                    found += [i] if entry[1] else []
        return np.array(found, np.intp)

    def _set_bounds(self, bounds: Array) -> None:
        for i in np.flatnonzero((bounds != self._bounds).any(axis=0)).tolist():
            lower, upper = (side if np.isfinite(side) else None for side in bounds[:, i].tolist())
            self._tree.variables[i].bounds = lower, upper
        self._bounds = bounds

    def _set_scaling(self, numbers: ModelValues, suffixes: list[Any]) -> None:
        factors = joined(numbers.factors, numbers.row_factors)
        if not np.array_equal(factors, self._factors, equal_nan=True):
            exports = any(s.local_name == "scaling_factor" and s.export_enabled() for s in suffixes)
            direction = Suffix.EXPORT if exports else Suffix.LOCAL
            self._tree.set_scaling(numbers.factors, numbers.row_factors, direction)
            self._factors = factors
