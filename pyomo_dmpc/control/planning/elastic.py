"""The control problem with elastic limits, for the steps in which they cannot all be met.

Each limit ``g <= b`` on the states becomes ``g - size s <= b`` with ``s >= 0``, and the cost gains
``weight sum(s)``. If the weight is large enough, the slacks are as small as they can be. Solving
for the least slacks shows whether it is, and otherwise gives the bounds that they must keep.

Sources: E. C. Kerrigan and J. M. Maciejowski, Designing model predictive controllers with
prioritised constraints and objectives, CACSD, 2002. R. H. Byrd, J. Nocedal and R. A. Waltz,
Steering exact penalty methods for nonlinear programming, Optim. Methods Softw. 23, 2008.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_dmpc.control.planning.state_limits import StateLimits
from pyomo_dmpc.core.arrays import Array, Mask, max_by
from pyomo_dmpc.modeling.overrides import bounds_replaced, deactivated
from pyomo_dmpc.modeling.problem import fixed_as, read_problem
from pyomo_dmpc.modeling.record import NO_UNIT
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import number_of, overridden, write_values

#: The weight of a slack over the size of the cost. That is mostly enough. At a hundred times as
#: much, the cost's own slopes are hard to resolve, and a solve takes ten times as long.
_WEIGHT = 100.0
#: The share of its weight for a term that does not count. At zero, the solution is not unique.
_IDLE = 1e-5
#: A slack below this share of its limit's size is the solver's tolerance, and no violation.
_NEGLIGIBLE = 1e-6
#: A limit of higher priority keeps this much room, as a share of its size, while the lower ones are
#: served. An interior point needs an interior.
_ROOM = 1e-7


class ElasticProblem:
    """Build it while the model states the control problem. Afterwards only numbers change."""

    def __init__(self, horizon: Horizon, limits: StateLimits, cost_size: float) -> None:
        self._horizon, self.limits, self._weight = horizon, limits, _WEIGHT * cost_size
        self._block = block = pyo.Block(concrete=True)
        setattr(block, NO_UNIT, True)
        sides = range(len(limits.sign))
        block.slack = pyo.Var(sides, bounds=(0, None), initialize=0)
        block.limit = pyo.Param(sides, initialize=0.0, mutable=True)
        block.weight = pyo.Param(limits.ranks, initialize=self._weight, mutable=True)
        block.cost_weight = pyo.Param(initialize=1.0, mutable=True)
        block.kept = pyo.Constraint(sides)
        self.slacks = list(block.slack.values())
        for i, body in enumerate(limits.bodies):
            sign, size = float(limits.sign[i]), float(limits.size[i])
            # A formula stays in the row, since its Params may differ between scenarios.
            limit = block.limit[i] + sign * limits.formulas[i]
            block.kept[i] = sign * body - size * block.slack[i] <= limit
        penalty = pyo.quicksum(
            block.weight[rank] * slack
            for rank, slack in zip(limits.rank.tolist(), self.slacks, strict=True)
        )
        problem = read_problem(horizon.model)
        own = [] if problem.objective is None else [problem.objective]
        self._replaced = own + limits.rows
        block.cost = pyo.Objective(
            expr=block.cost_weight * sum(own) + problem.sign * penalty,
            sense=pyo.minimize if problem.sign == 1 else pyo.maximize,
        )

    @contextmanager
    def attached(self, start: Array) -> Iterator[None]:
        """Pose it in the model, with the slacks that the plan ``start`` needs."""
        model, block, limits = self._horizon.model, self._block, self.limits
        levels = limits.sign * limits.levels()
        rests = levels - limits.sign * [number_of(formula) for formula in limits.formulas]
        for parameter, level in zip(block.limit.values(), rests.tolist(), strict=True):
            parameter._value = level
        planned = limits.sign * np.append(start, np.nan)[limits.position]
        write_values(self.slacks, np.fmax(planned - levels, 0) / limits.size)
        self.seek_least_cost()
        with ExitStack() as stack:
            stack.enter_context(bounds_replaced(*limits.remaining_bounds()))
            stack.enter_context(fixed_as(limits.terminal, False))
            # The solution would overwrite the values at which these are fixed.
            stack.enter_context(overridden([(end, end.value) for end in limits.terminal]))
            stack.enter_context(deactivated(self._replaced))
            model.add_component(unique_component_name(model, "dmpc_elastic"), block)
            stack.callback(model.del_component, block)
            yield

    def seek_least_cost(self, slacks: Array | None = None) -> None:
        """With the penalty on all slacks. If their values are given, none may exceed its own."""
        self._block.cost_weight._value = 1.0
        for weight in self._block.weight.values():
            weight._value = self._weight
        self._cap(np.full(len(self.slacks), np.inf) if slacks is None else slacks)

    def seek_least_violation(self, rank: int, slacks: Array) -> None:
        """Of one rank, whatever the cost. The higher ranks may not exceed their ``slacks``."""
        self._block.cost_weight._value = _IDLE
        for own, weight in self._block.weight.items():
            weight._value = self._weight * (1.0 if own <= rank else _IDLE)
        self._cap(np.where(self.limits.rank < rank, slacks, np.inf))

    def _cap(self, slacks: Array) -> None:
        for variable, most in zip(self.slacks, slacks.tolist(), strict=True):
            variable._ub = None if most == np.inf else most + _ROOM

    def violation(self, rank: int, slacks: Array) -> float:
        return float(slacks[(self.limits.rank == rank) & self.is_violated(slacks)].sum())

    def is_better(self, rank: int, slacks: Array, than: Array) -> bool:
        noise = _NEGLIGIBLE * np.count_nonzero(self.is_violated(than))
        return bool(self.violation(rank, slacks) < self.violation(rank, than) - noise)

    def is_violated(self, slacks: Array) -> Mask:
        return slacks > _NEGLIGIBLE

    def violated_names(self, slacks: Array) -> list[str]:
        worst = max_by(slacks, self.limits.group, len(self.limits.names))
        return [self.limits.names[i] for i in np.flatnonzero(self.is_violated(worst))]
