"""Limits that may be passed, at a price."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_dmpc.control.terms.named_expressions import (
    evaluated,
    is_expression,
    outputs_or_expressions,
)
from pyomo_dmpc.control.terms.tuning_values import TuningValue, as_level, as_weight
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.options import pairs, positive, shown
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import overridden, write_values

#: A linear penalty is exact once it exceeds the limit's multiplier, which is of the order of the
#: cost's slopes. This is the margin.
_EXACT_PENALTY = 100


class SoftBound:
    """``lower - s <= y <= upper + s`` with ``s >= 0``, at a cost ``weight s`` at each point."""

    def __init__(self, horizon: Horizon, series: Series, given: Any) -> None:
        self.series, self._horizon = series, horizon
        position = horizon.expressions.position
        used = {t: self._variables_in(member) for t, member in series.at.items()}
        self.times = [t for t, variables in used.items() if self._can_be_met(t, variables)]
        if not self.times:
            raise ValueError(
                f"soft_bounds names '{series.name}', which the model's equations do not "
                "determine. Write it in variables that are in those equations."
            )
        self.members = [series.at[t] for t in self.times]
        variables = {id(v): v for t in self.times for v in used[t] if id(v) in position}
        self._variables = list(variables.values())
        self._positions = np.array([position[key] for key in variables], np.intp)
        self.lower, self.upper, self.weight = self._read(given)
        for limit in (self.lower, self.upper):
            if limit is not None and limit.varies:
                horizon.watch_settings(limit.members)
        #: How many of the times belong to the first sample.
        self.in_first_sample = sum(
            t < horizon.next if self.times[0] == horizon.start else t <= horizon.next
            for t in self.times
        )

    def limits(self) -> tuple[Array, Array]:
        """At each time, and infinite where there is none."""
        none = np.full(len(self.times), np.inf)
        return (
            -none if self.lower is None else self.lower.read(),
            none if self.upper is None else self.upper.read(),
        )

    def levels(self, plan: Array) -> Array:
        """The quantity at each time. ``plan`` is over the horizon's variables."""
        values = np.nan_to_num(plan[self._positions])
        if not is_expression(self.series):
            return values
        given = zip(self._variables, values.tolist(), strict=True)
        with overridden([(variable, number) for variable, number in given if not variable.fixed]):
            return np.array([evaluated(member) for member in self.members])

    def penalty(self) -> float:
        """Of the first sample, at the values that the variables hold. It needs a ``weight``."""
        assert self.weight is not None
        first = slice(self.in_first_sample)
        levels = np.array([evaluated(member) for member in self.members[first]])
        lower, upper = (side[first] for side in self.limits())
        excess = np.maximum(np.maximum(lower - levels, levels - upper), 0)
        return float(self.weight.read_size()[first] @ excess)

    def _variables_in(self, member: Any) -> list[Any]:
        return list(identify_variables(member)) if is_expression(self.series) else [member]

    def _can_be_met(self, t: float, variables: list[Any]) -> bool:
        """Whether the equations have these variables, and a move may still change them."""
        horizon, position = self._horizon, self._horizon.expressions.position
        known = [position[id(v)] for v in variables if id(v) in position]
        if not known or any(id(v) not in position and not v.fixed for v in variables):
            return False
        # With forward differences, the first move acts at the first time point.
        return t > horizon.start or (horizon.forward and not np.isin(known, horizon.initial).all())

    def _read(self, given: Any) -> tuple[TuningValue | None, ...]:
        horizon, series = self._horizon, self.series
        error = ValueError(
            f"The soft_bounds of '{series.name}' are {_shown_all(given)}. Give (lower, upper) or "
            "(lower, upper, weight), in this order, with None for no limit."
        )
        is_sequence = np.iterable(given) and not (isinstance(given, str) or hasattr(given, "ctype"))
        parts = list(given) if is_sequence else []
        if len(parts) not in (2, 3):
            raise error
        kinds = ("lower soft bound", "upper soft bound", "weight")
        conversions = (as_level(series), as_level(series), as_weight(horizon, series, 1))
        found: list[TuningValue | None] = [None] * 3
        for i, part in enumerate(parts):
            if part is not None:
                what = f"The {kinds[i]} of '{series.name}'"
                found[i] = TuningValue(horizon, part, self.times, what, conversions[i])
        lower, upper = (
            np.array([none]) if side is None else side.read()
            for side, none in zip(found, (-np.inf, np.inf), strict=False)
        )
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise error
        for i, side in enumerate((lower, upper)):
            if (limit := found[i]) is not None and not limit.varies and np.isinf(side).all():
                found[i] = None
        if (weight := found[2]) is not None and not weight.varies:
            positive(float(weight.read_size().max()), weight.what)
        return tuple(found)


class SoftBoundTerms:
    """The slacks, rows and costs of all soft bounds. ``cost_size`` is asked only if needed."""

    def __init__(
        self, horizon: Horizon, block: Any, given: Any, cost_size: Callable[[], float]
    ) -> None:
        by_name = {
            series.name: SoftBound(horizon, series, limits)
            for key, limits in pairs(given, "soft_bounds")
            for series in outputs_or_expressions(horizon, key, "soft_bounds")
        }
        self.bounds = list(by_name.values())
        self.costs: list[Any] = []
        self._slacks: list[list[Any]] = []
        #: Each limit or weight that can change, as its reading and the Params that follow it.
        self._followers: list[tuple[Callable[[], Array], list[Any]]] = []
        indices = range(len(self.bounds))
        block.slack = pyo.Var(indices, horizon.time, bounds=(0, None), dense=False)
        block.above, block.below = (pyo.Constraint(indices, horizon.time) for _ in range(2))
        block.least, block.most, block.soft_weight = (
            pyo.Param(indices, horizon.time, default=0.0, mutable=True) for _ in range(3)
        )
        for i, bound in enumerate(self.bounds):
            self._add(block, i, bound, cost_size)

    def refresh(self, start: Array) -> None:
        """Follow the user's Params, and give each slack the value that the plan ``start`` needs."""
        for read, parameters in self._followers:
            for parameter, number in zip(parameters, read().tolist(), strict=True):
                parameter._value = number
        for bound, slacks in zip(self.bounds, self._slacks, strict=True):
            levels, (lower, upper) = bound.levels(start), bound.limits()
            write_values(slacks, np.fmax(np.fmax(lower - levels, levels - upper), 0))

    def _add(self, block: Any, i: int, bound: SoftBound, cost_size: Callable[[], float]) -> None:
        def in_rows(given: TuningValue, read: Callable[[], Array], own: Any) -> list[Any]:
            if not given.varies:
                return list(read().tolist())
            self._followers.append((read, [own[i, t] for t in bound.times]))
            return self._followers[-1][1]

        slacks = [block.slack[i, t] for t in bound.times]
        self._slacks.append(slacks)
        if bound.weight is None:
            weights = [_EXACT_PENALTY * cost_size() / _size_of(bound)] * len(slacks)
        else:
            weights = in_rows(bound.weight, bound.weight.read_size, block.soft_weight)
        self.costs += [weight * slack for weight, slack in zip(weights, slacks, strict=True)]
        points = list(zip(bound.times, bound.members, slacks, strict=True))
        if bound.lower is not None:
            least = in_rows(bound.lower, bound.lower.read, block.least)
            for (t, member, slack), limit in zip(points, least, strict=True):
                block.above[i, t] = (limit, member + slack, None)
        if bound.upper is not None:
            most = in_rows(bound.upper, bound.upper.read, block.most)
            for (t, member, slack), limit in zip(points, most, strict=True):
                block.below[i, t] = (None, member - slack, limit)


def _size_of(bound: SoftBound) -> float:
    """The change of the quantity that the default weight prices."""
    levels = [evaluated(member) for member in bound.series.at.values()]
    sizes = np.abs(np.concatenate([*bound.limits(), levels]))
    size = float(sizes.max(initial=0, where=np.isfinite(sizes))) or 1.0
    if not is_expression(bound.series):
        return size
    # The cost's slopes are per the sizes of the variables. An Expression such as 273.15 + x moves
    # by far less than its own size when they move by theirs.
    member, changes = bound.members[0], []
    level = evaluated(member)
    for variable in identify_variables(member, include_fixed=False):
        number = variable.value or 0.0
        with overridden([(variable, number + max(abs(number), 1.0))]):
            changes.append(abs(evaluated(member) - level))
    return min(size, max((change for change in changes if change > 0), default=size))


def _shown_all(given: Any) -> str:
    return f"({', '.join(map(shown, given))})" if isinstance(given, tuple | list) else shown(given)
