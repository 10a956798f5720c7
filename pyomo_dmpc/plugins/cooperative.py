"""The session of ``dmpc.cooperative``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from pyomo.core import value

from pyomo_dmpc.algorithms.cooperative import Ask, Neighbourhood, blended, iterate
from pyomo_dmpc.algorithms.subspace import Subspace
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.plans import basis_of
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.shift import successors, timeline
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.reduced import Plan
from pyomo_dmpc.plugins.hierarchy import Hierarchy
from pyomo_dmpc.plugins.planning import NoStart, PlanningSession


@dataclass
class _Cycle:
    """The samples between two exchanges. All of them plan from the state at the first."""

    numbers: Numbers
    exchanged: Array
    drafts: list[Array]
    phase: int = 0


class CooperativeSession(PlanningSession):
    _cycle: _Cycle | None = None

    def players(self) -> list[Program]:
        self._cycle = None
        return [self.whole.program] * len(self.names)

    def restart(self) -> None:
        self._cycle = None

    def play(self, numbers: Numbers, config: Any, tally: Tally) -> NoReturn:
        horizon = None if self.loop is None else self.loop.horizon
        hierarchy = Hierarchy(self.names, self.owners, config, horizon)
        if horizon is not None and self.moved is not None:
            self._append_law(numbers, horizon, hierarchy.period)
        if horizon is not None and hierarchy.is_layered:
            self._play_sample(numbers, config, tally, hierarchy, horizon)
        blocks = np.arange(len(self.moves))
        ask, view = self._load(numbers, config, tally, hierarchy)
        exchanged: Any = self.start(view, basis_of(blocks), config, tally)
        accelerate = config.acceleration != "none"
        groups = [
            Neighbourhood(g, exchanged, self.owners, blocks, accelerate) for g in hierarchy.groups
        ]
        outer, step = Subspace(), "convex" if self._is_convex(config) else "projection"

        def advance(_: Any) -> tuple[Any, str, float]:
            nonlocal exchanged
            iterate(groups, ask)
            plan: Any = blended(exchanged, groups)
            if len(groups) > 1 and (len(tally.history) + 1) % hierarchy.period == 0:
                changes = [group.plan.moves - exchanged.moves for group in groups]
                exchanged = plan = outer.improve(exchanged, changes, plan) if accelerate else plan
                for group in groups:
                    group.plan = plan
            return plan, step, 0.0

        self.descend(exchanged, advance, numbers, config, tally)

    def _is_convex(self, config: Any) -> bool:
        is_lq = self.plant.is_linear and self.plant.is_quadratic and not self.algebra.has_kinks
        return is_lq and config.scheme != "gradient_projection"

    def _load(
        self, numbers: Numbers, config: Any, tally: Tally, hierarchy: Hierarchy
    ) -> tuple[Ask, Any]:
        data = self.whole.program.data(self.roles.without_repeated_bounds(numbers))
        view = self.plant.load(data)
        if (config.scheme == "convex" or hierarchy.is_layered) and not self._is_convex(config):
            what = "scheme='convex' needs" if config.scheme == "convex" else "Neighbourhoods need"
            raise ValueError(
                f"{what} linear constraints and a quadratic cost, since the mean of good plans "
                f"must be good. Model '{self.algebra.problem.model.name}' is nonlinear. Leave that "
                "out, and dmpc.cooperative takes the gradient projection; or use dmpc.ellada."
            )
        with tally.round():
            self.placement.call_groups("players.load", [(data,)] * len(self.placement.groups))
        newton = self._is_convex(config) or config.acceleration != "none"
        return (lambda tasks: self.call(tally, "propose", tasks, newton)), view

    def _play_sample(
        self, numbers: Numbers, config: Any, tally: Tally, hierarchy: Hierarchy, horizon: Horizon
    ) -> NoReturn:
        """One sample of section 4.4: improve the drafts, and hand over their blend, shifted."""
        cycle, self._cycle, plant = self._cycle, None, self.plant
        if cycle is not None:
            cycle.phase += self.moved is not None
        trajectory, times = self._timeline[0][self.moves], self._timeline[1][self.moves]
        if cycle is None or cycle.phase == hierarchy.period:
            blocks = hierarchy.blocks(trajectory, times, None)
            means = np.bincount(blocks, numbers.values[self.moves]) / np.bincount(blocks)
            numbers.values[self.moves] = means[blocks]
            ask, view = self._load(numbers, config, tally, hierarchy)
            x = self.start(view, basis_of(blocks), config, tally).x
            cycle = _Cycle(numbers, x, [x] * len(hierarchy.groups))
        else:
            ask, _ = self._load(cycle.numbers, config, tally, hierarchy)
        exchanged, *drafts = (
            Plan(plant, plant.instance.at(x)) for x in [cycle.exchanged, *cycle.drafts]
        )
        blocks = hierarchy.blocks(trajectory, times, cycle.phase)
        accelerate = config.acceleration != "none"
        groups = [
            Neighbourhood(members, draft, self.owners, blocks, accelerate)
            for members, draft in zip(hierarchy.groups, drafts, strict=True)
        ]
        plan: Any = exchanged
        for _ in range(config.max_iter):
            before = sum(group.plan.cost for group in groups)
            iterate(groups, ask)
            plan = blended(exchanged, groups)
            tally.record(plan.cost, (plan.violation, np.nan), 0.0, "neighbourhoods")
            gain = before - sum(group.plan.cost for group in groups)
            if gain <= config.tol**2 * abs(before) + plan.noise or tally.is_over:
                break
        cycle.drafts = [group.plan.x for group in groups]
        self._hand_over(cycle, plan, numbers, horizon)

    def _hand_over(self, cycle: _Cycle, plan: Any, numbers: Numbers, horizon: Horizon) -> NoReturn:
        """The cycle's plan starts at its first sample. The controller's starts at the present."""
        plant, values = self.plant, self.with_plan(numbers, plan.x).values
        later = successors(*self._timeline, cycle.phase * horizon.sample_time)
        x = values[later][self.whole.program.variables]
        plant.load(self.whole.program.data(numbers))
        if (present := plant.simulate(x)) is None:
            raise NoStart(Status.FAILED, "The blended plan cannot be simulated from this state.")
        self._cycle, values = cycle, self.with_plan(numbers, present.x).values
        raise Ending(Status.ITERATION_LIMIT, self.unchecked(values, present.cost))

    @cached_property
    def _timeline(self) -> tuple[Indices, Array]:
        assert self.loop is not None
        return timeline(self.algebra.variables, self.loop.horizon.catalogue.trajectories)

    def _append_law(self, numbers: Numbers, horizon: Horizon, samples: int) -> None:
        """The shifted plan ends with the terminal control law, on which stability rests."""
        for members, law in terminal_laws(self.algebra.problem.model):
            level = value(law)
            for t in (t for interval in horizon.intervals[-samples:] for t in interval):
                i = self.algebra.position.get(id(members.get(t)))
                if i is not None and self.free[i]:
                    numbers.values[i] = np.clip(level, numbers.lower[i], numbers.upper[i])
