"""The rows and costs on the changes of the inputs."""

from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy.cluster.hierarchy import DisjointSet

from pyomo_dmpc.control.terms.move_times import MoveTimes, by_input
from pyomo_dmpc.control.terms.tuning_values import TuningValue, as_change_per_sample, as_weight
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import read_values
from pyomo_dmpc.modeling.values.bounds import VariableBounds


class MoveTerms:
    """With ``n_k`` samples between the starts of the intervals ``k - 1`` and ``k``::

        cost  sum_k w (u_k - u_(k-1))^2 / n_k,        rows  |u_k - u_(k-1)| <= n_k rate.

    That is what a ramp over those samples costs, and how far it gets. Where an input may not move,
    ``u_k = u_(k-1)``. For a slow input those places shift from step to step, so it has the rows
    of a rate limit, which is zero there.
    """

    def __init__(
        self, horizon: Horizon, block: Any, times: MoveTimes, move_penalty: Any, rate_limit: Any
    ) -> None:
        self._horizon, self._block, self._times = horizon, block, times
        # The last point may be in no row, and is not the first of its interval.
        self._points = [interval[0 if horizon.forward else -1] for interval in horizon.intervals]
        self._spans = np.append(1.0, np.diff(times.starts))
        self._weights = self._read(move_penalty, "move_penalty")
        self._rates = self._read(rate_limit, "rate_limit")
        self._slow = np.flatnonzero(times.periods > 1).tolist()
        #: The model's rows that hold a slow input at fixed places. They are off during a solve.
        self.replaced: list[Any] = []
        self.costs: list[Any] = []
        indices = range(len(horizon.inputs))
        block.previous = pyo.Param(indices, initialize=0.0, mutable=True)
        block.move_weight, block.rise, block.fall = (
            pyo.Param(indices, horizon.time, default=0.0, mutable=True) for _ in range(3)
        )
        block.held, block.rate = pyo.ConstraintList(), pyo.Constraint(indices, horizon.time)
        self._add_ties()
        self._limited = sorted({*self._rates, *self._slow})
        for i in sorted({*self._limited, *self._weights}):
            self._add_changes(i)
        self._levels = [horizon.inputs[i].at[t] for i in self._limited for t in self._points]
        self._bounds = VariableBounds(self._levels)
        #: What the Params ``rise`` and ``fall`` hold.
        self._written = np.zeros((len(self._limited), len(self._points)))
        self.has_rows = bool(len(block.held) or len(block.rate))

    def first_reach(self, step: int) -> Array:
        """How far each input may move in this step."""
        reach = np.full(len(self._horizon.inputs), np.inf)
        for i, rate in self._rates.items():
            reach[i] = rate.read_size(may_be_infinite=True)[0]
        return np.where(step % self._times.periods == 0, reach, 0.0)

    @property
    def is_priced(self) -> bool:
        return bool(self._weights)

    def penalty(self, changes: Array) -> float:
        """Of these first moves."""
        return float(sum(w.read_size()[0] * changes[i] ** 2 for i, w in self._weights.items()))

    def refresh(self, previous: Array, step: int) -> None:
        block = self._block
        for parameter, move in zip(block.previous.values(), previous.tolist(), strict=True):
            parameter._value = move
        for i, weight in self._weights.items():
            if weight.varies:
                for t, number in zip(self._points, weight.read_size() / self._spans, strict=True):
                    block.move_weight[i, t]._value = float(number)
        if not self._limited:
            return
        reach = np.array([self._reach(i, step) for i in self._limited])
        self._yield_to_bounds(reach, previous[self._limited])
        for row, k in np.argwhere(reach != self._written).tolist():
            index, most = (self._limited[row], self._points[k]), float(reach[row, k])
            block.rise[index]._value, block.fall[index]._value = most, 0.0 - most
        self._written = reach

    def _reach(self, i: int, step: int) -> Array:
        rate = self._rates[i].read_size(may_be_infinite=True) if i in self._rates else np.inf
        reach = rate * self._spans
        return np.where(self._times.allowed(i, step), reach, 0.0) if i in self._slow else reach

    def _yield_to_bounds(self, reach: Array, previous: Array) -> None:
        """Widen ``reach`` wherever no path within it would meet an input's bounds."""
        free, lower, upper = self._bounds.read()
        if not free.all():
            lower, upper = (
                np.where(free, side, read_values(self._levels)) for side in (lower, upper)
            )
        lower, upper = lower.reshape(reach.shape), upper.reshape(reach.shape)
        if np.all((lower <= previous[:, None]) & (previous[:, None] <= upper)):
            return
        least = most = previous
        for k, is_tied in enumerate(self._tied[self._limited].T):
            gap = np.fmax(lower[:, k] - most, least - upper[:, k])
            reach[:, k] = np.where(is_tied, 0.0, np.fmax(reach[:, k], gap))
            least = np.clip(least - reach[:, k], lower[:, k], upper[:, k])
            most = np.clip(most + reach[:, k], lower[:, k], upper[:, k])

    def _read(self, given: Any, option: str) -> dict[int, TuningValue]:
        horizon, found, is_rate = self._horizon, {}, option == "rate_limit"
        if isinstance(given, Real):
            positive(given, option, or_zero=True)
        for i, own in enumerate(by_input(horizon, given, option)):
            if own is None:
                continue
            series = horizon.inputs[i]
            convert = (
                as_change_per_sample(horizon, series) if is_rate else as_weight(horizon, series, 2)
            )
            value = TuningValue(
                horizon, own, self._points, f"The {option} of '{series.name}'", convert
            )
            numbers = value.read_size(may_be_infinite=is_rate)
            if value.varies or np.any(numbers != (np.inf if is_rate else 0)):
                found[i] = value
        return found

    def _add_changes(self, i: int) -> None:
        block, weight = self._block, self._weights.get(i)
        levels = [block.previous[i], *(self._horizon.inputs[i].at[t] for t in self._points)]
        weights = None if weight is None else (weight.read_size() / self._spans).tolist()
        for k, (t, (before, after)) in enumerate(zip(self._points, pairwise(levels), strict=True)):
            if self._tied[i, k]:
                continue
            if weight is not None and weights is not None:
                factor = block.move_weight[i, t] if weight.varies else weights[k]
                self.costs.append(factor * (after - before) ** 2)
            if i in self._limited:
                block.rate[i, t] = (block.fall[i, t], after - before, block.rise[i, t])

    def _add_ties(self) -> None:
        """Hold each input over each interval and each block, without repeating a model's row."""
        horizon, held = self._horizon, self._block.held
        #: For each input and interval: whether it always has the level of the interval before.
        self._tied = ~np.array([self._times.allowed(i, 0) for i in range(len(horizon.inputs))])
        self._tied[self._slow] = False
        missing = horizon.missing_ties()
        for first, second in missing:
            held.add(first == second)
        chosen = sorted({*self._slow, *np.flatnonzero(self._tied.any(axis=1)).tolist()})
        if not chosen:
            return
        groups = self._equal_in_the_model(chosen, missing)
        position = horizon.expressions.position
        for i in chosen:
            at = horizon.inputs[i].at
            blocks: list[list[Any]] = []
            for interval, point, is_tied in zip(
                horizon.intervals, self._points, self._tied[i], strict=True
            ):
                blocks += [] if is_tied else [[]]
                used = [t for t in interval if t == point or id(at.get(t)) in position]
                blocks[-1] += [at[t] for t in used if not at[t].fixed]
            for members in blocks:
                for member in members[:-1]:
                    if groups.merge(id(member), id(members[-1])):
                        held.add(member == members[-1])

    def _equal_in_the_model(self, chosen: list[int], missing: list[tuple[Any, Any]]) -> Any:
        """The sets of these inputs' variables that stay tied, by ``id``. It finds ``replaced``."""
        horizon, problem = self._horizon, self._horizon.expressions.problem
        place = {
            id(horizon.inputs[i].at[t]): (i, k)
            for i in chosen
            for k, interval in enumerate(horizon.intervals)
            for t in interval
            if t in horizon.inputs[i].at
        }
        groups = DisjointSet(place)
        ties = [(None, pair) for pair in missing]
        ties += [
            (row, relation.args)
            for row, relation in zip(problem.constraints, problem.relations, strict=True)
            if isinstance(relation, EqualityExpression) and id(relation.args[0]) in place
        ]
        for row, (first, second) in ties:
            here, there = place.get(id(first)), place.get(id(second))
            if here is None or there is None or here[0] != there[0]:
                continue
            if row is not None and here != there and here[0] in self._slow:
                self.replaced.append(row)
            else:
                groups.merge(id(first), id(second))
        return groups
