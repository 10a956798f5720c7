"""``dmpc.cooperative``: one solve, or one sample of a controller with neighbourhoods."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from pyomo.core import value

from pyomo_dmpc.coordination.cooperative.descent import PlanDescent, PlanStep
from pyomo_dmpc.coordination.cooperative.hierarchy import Hierarchy
from pyomo_dmpc.coordination.cooperative.neighbourhoods import Neighbourhoods
from pyomo_dmpc.coordination.cooperative.planning import NoFeasiblePlan, PlanningSession
from pyomo_dmpc.coordination.cooperative.plans import Plan, PlanningProblem, basis_of
from pyomo_dmpc.coordination.cooperative.players import LoadPlant, Propose
from pyomo_dmpc.coordination.options import CooperativeOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.shift import successors, timeline
from pyomo_dmpc.modeling.values.model_values import ModelValues

Call = SolveCall[CooperativeOptions]


@dataclass
class _Cycle:
    """The samples between two exchanges. All of them plan from the state at the first."""

    numbers: ModelValues
    #: Each variable's trajectory and time.
    timeline: tuple[Indices, Array]
    exchanged: Array
    #: Each neighbourhood's latest plan.
    drafts: list[Array]
    #: The samples since the exchange.
    phase: int = 0


class CooperativeSession(PlanningSession[CooperativeOptions]):
    def __init__(
        self, problem: WholeProblem, numbers: ModelValues, options: CooperativeOptions
    ) -> None:
        super().__init__(problem, numbers, options)
        self.programs = [self.whole.program] * len(self.split.names)
        self._cycle: _Cycle | None = None

    def restart(self) -> None:
        self._cycle = None

    def play(self, call: Call) -> Termination:
        horizon = None if call.loop is None else call.loop.horizon
        hierarchy = Hierarchy(self.split.names, self.owners, call.options, horizon)
        if horizon is not None and call.shift is not None:
            self._append_terminal_law(call.numbers, horizon, hierarchy.period)
        if horizon is not None and hierarchy.is_hierarchical:
            return self._play_sample(call, hierarchy, horizon)
        plant, blocks = self._load(call.numbers, call, hierarchy), np.arange(len(self.moves))
        start = self.first_plan(plant, basis_of(blocks), call)
        drafts = [start] * len(hierarchy.groups)
        neighbourhoods = self._neighbourhoods(call, hierarchy, start, drafts, blocks)
        kind = "convex" if self._is_convex(plant, call.options) else "projection"

        def advance(_: Plan) -> PlanStep:
            plan = neighbourhoods.iterate()
            if len(drafts) > 1 and (len(call.log.history) + 1) % hierarchy.period == 0:
                plan = neighbourhoods.exchange(plan)
            return PlanStep(plan, kind)

        descent = PlanDescent(self, call, start, advance, call.options.exchange_every or 0)
        return drive(descent, call.log.proceed)

    def _is_convex(self, plant: PlanningProblem, options: CooperativeOptions) -> bool:
        is_linear_quadratic = (
            plant.is_linear and plant.is_quadratic and not self.expressions.has_kinks
        )
        return is_linear_quadratic and options.scheme != "gradient_projection"

    def _load(self, numbers: ModelValues, call: Call, hierarchy: Hierarchy) -> PlanningProblem:
        """Give the plant these numbers, here and in the workers."""
        plant, scheme = self.plant(self.roles.without_repeated_bounds(numbers)), call.options.scheme
        if (scheme == "convex" or hierarchy.is_hierarchical) and not self._is_convex(
            plant, call.options
        ):
            what = "scheme='convex' needs" if scheme == "convex" else "Neighbourhoods need"
            raise ValueError(
                f"{what} linear constraints and a quadratic cost, since the mean of good plans "
                f"must be good. Model '{self.expressions.problem.model.name}' is nonlinear. Leave "
                "that out, and dmpc.cooperative takes the gradient projection; or use dmpc.ellada."
            )
        with call.log.round():
            self.placement.ask_workers(
                [LoadPlant(plant.instance.data)] * len(self.placement.groups)
            )
        return plant

    def _neighbourhoods(
        self, call: Call, hierarchy: Hierarchy, exchanged: Plan, drafts: list[Plan], blocks: Indices
    ) -> Neighbourhoods:
        accelerate = call.options.acceleration != "none"
        newton = accelerate or self._is_convex(exchanged.problem, call.options)
        ask = partial(self.ask_players, message=partial(Propose, newton=newton), log=call.log)
        groups = zip(hierarchy.groups, drafts, strict=True)
        return Neighbourhoods(exchanged, list(groups), self.owners, blocks, ask, accelerate)

    def _play_sample(self, call: Call, hierarchy: Hierarchy, horizon: Horizon) -> Termination:
        """One sample of section 4.4: improve the drafts, and hand over their blend, shifted."""
        cycle, self._cycle = self._cycle, None
        if cycle is not None and call.shift is not None:
            cycle.phase += 1
        if cycle is None or cycle.phase == hierarchy.period:
            cycle, plant = self._new_cycle(call, hierarchy, horizon)
        else:
            plant = self._load(cycle.numbers, call, hierarchy)
        exchanged = Plan(plant, plant.instance.at(cycle.exchanged))
        drafts = [Plan(plant, plant.instance.at(x)) for x in cycle.drafts]
        trajectory, times = cycle.timeline
        blocks = hierarchy.blocks(trajectory[self.moves], times[self.moves], cycle.phase)
        neighbourhoods = self._neighbourhoods(call, hierarchy, exchanged, drafts, blocks)
        drafting = _Drafting(neighbourhoods, call.options.tol)
        drive(drafting, call.log.proceed)
        cycle.drafts = [draft.x for draft in neighbourhoods.drafts]

        # The cycle's plan starts at its first sample. The controller's starts at the present.
        later = successors(*cycle.timeline, cycle.phase * horizon.sample_time)
        x = self.with_plan(call.numbers, drafting.blend.x).values[later][
            self.whole.program.variables
        ]
        if (present := self.plant(call.numbers).plan_from(x)) is None:
            message = "The blended plan cannot be simulated from this state."
            raise NoFeasiblePlan(Status.FAILED, message)
        self._cycle, values = cycle, self.with_plan(call.numbers, present.x).values
        return Termination(Status.ITERATION_LIMIT, self.problem.unchecked(values, present.cost))

    def _new_cycle(
        self, call: Call, hierarchy: Hierarchy, horizon: Horizon
    ) -> tuple[_Cycle, PlanningProblem]:
        """Its first plan holds the slow inputs over their periods."""
        numbers = call.numbers
        line = timeline(self.expressions.variables, horizon.catalogue.trajectories)
        blocks = hierarchy.blocks(line[0][self.moves], line[1][self.moves], None)
        means = np.bincount(blocks, numbers.values[self.moves]) / np.bincount(blocks)
        numbers.values[self.moves] = means[blocks]
        plant = self._load(numbers, call, hierarchy)
        x = self.first_plan(plant, basis_of(blocks), call).x
        return _Cycle(numbers, line, x, [x] * len(hierarchy.groups)), plant

    def _append_terminal_law(self, numbers: ModelValues, horizon: Horizon, samples: int) -> None:
        """The shifted plan ends with the terminal control law, on which stability rests."""
        for members, law in terminal_laws(self.expressions.problem.model):
            level = value(law)
            for t in (t for interval in horizon.intervals[-samples:] for t in interval):
                i = self.expressions.position.get(id(members.get(t)))
                if i is not None and self.problem.free[i]:
                    numbers.values[i] = np.clip(level, numbers.lower[i], numbers.upper[i])


class _Drafting:
    """An ``IterativeMethod``: the neighbourhoods improve their drafts for as long as that pays."""

    def __init__(self, neighbourhoods: Neighbourhoods, tolerance: float) -> None:
        self._neighbourhoods, self._tolerance = neighbourhoods, tolerance
        self.blend, self._has_settled = neighbourhoods.exchanged, False

    def step(self) -> IterationSummary:
        before = sum(draft.cost for draft in self._neighbourhoods.drafts)
        self.blend = self._neighbourhoods.iterate()
        gain = before - sum(draft.cost for draft in self._neighbourhoods.drafts)
        # Near a minimum, the cost errs by the square of the plan's error.
        self._has_settled = gain <= self._tolerance**2 * abs(before) + self.blend.noise
        return IterationSummary(
            self.blend.cost, self.blend.violation, np.nan, 0.0, "neighbourhoods"
        )

    def check(self) -> Termination | None:
        return Termination(Status.APPROXIMATE) if self._has_settled else None

    def stop(self, limit: Status) -> Termination:
        return Termination(limit)
