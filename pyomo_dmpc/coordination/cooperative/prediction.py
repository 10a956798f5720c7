"""``dmpc.interaction_prediction``, plain and proximal.

Source: Dallagi, Marcos and Forbes, *Coordination of decentralized large-scale process optimal
control problems*, 2008, Algorithms 1 and 2.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_dmpc.coordination.cooperative.descent import PlanDescent, PlanStep
from pyomo_dmpc.coordination.cooperative.planning import PlanningSession
from pyomo_dmpc.coordination.cooperative.plans import Plan
from pyomo_dmpc.coordination.cooperative.players import Predict
from pyomo_dmpc.coordination.cooperative.subspace import Subspace
from pyomo_dmpc.coordination.options import PredictionOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, sum_by
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.modeling.expressions.structure import preferred_matching
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.program import Program

#: After a step that raises the cost, the next is shorter by a factor in this range, or by the
#: third number if nothing tells by how much. So many tries shorten it at least 4000 times.
_SHORTENING, _BLIND_SHORTENING, _MOST_TRIES = (2, 100), 4.0, 12
#: In scales, how far a state may end beyond its bound.
_FEASIBLE = 1e-9
_REMEDY = "Use dmpc.cooperative or dmpc.ellada, which allow that."


class Prediction:
    """``ask`` is one round: each unit's change of the moves, for a plan and a ``gamma``."""

    def __init__(
        self, ask: Callable[[Plan, float], Sequence[Array]], options: PredictionOptions
    ) -> None:
        self._ask, self._gamma = ask, options.gamma or 0.0
        by_default = options.acceleration == "auto" and options.gamma is None
        self._subspace = Subspace() if by_default or options.acceleration == "subspace" else None

    def advance(self, plan: Plan) -> PlanStep:
        """A step that raises the cost is taken back, and tried again with a larger ``gamma``."""
        for _ in range(_MOST_TRIES):
            changes = self._ask(plan, self._gamma)
            step = np.sum(changes, axis=0)
            better = plan.moved(step, np.diag(plan.scales))
            if better is None or not better.cost <= plan.cost + plan.noise:
                self._gamma, better = (1 + self._gamma) * _overshoot(plan, step, better) - 1, plan
            if self._subspace is not None:
                better = self._subspace.improve(plan, changes, better)
            if better is not plan:
                break
        kind = "prediction" if self._subspace is None else "subspace"
        return PlanStep(better or plan, kind, self._gamma)


def _overshoot(plan: Plan, step: Array, trial: Plan | None) -> float:
    """The step over the best one in its direction, if the cost were quadratic."""
    slope = plan.gradient @ step
    if trial is None or slope >= 0:
        return _BLIND_SHORTENING
    return float(np.clip(2 * (trial.cost - plan.cost - slope) / -slope, *_SHORTENING))


class PredictionSession(PlanningSession[PredictionOptions]):
    """Each unit holds its own rows, in which the others' variables are data."""

    def __init__(
        self, problem: WholeProblem, numbers: ModelValues, options: PredictionOptions
    ) -> None:
        super().__init__(problem, numbers, options)
        self._require_local_limits()
        self.programs = [self._unit(i) for i in range(len(self.split.names))]
        number = np.zeros(len(problem.free), np.intp)
        number[self.moves] = np.arange(len(self.moves))
        of_units = (p.variables[self.roles.is_move[p.variables]] for p in self.programs)
        #: For each unit that has moves, their positions among all moves.
        self._own_moves = {i: number[moves] for i, moves in enumerate(of_units) if len(moves)}

    def play(self, call: SolveCall[PredictionOptions]) -> Termination:
        # Bounds on states are only checked, at the end.
        is_input, numbers = self.roles.is_move[self.roles.leader], call.numbers
        lower = np.where(is_input, numbers.lower, -np.inf)
        upper = np.where(is_input, numbers.upper, np.inf)
        call = replace(call, numbers=replace(numbers, lower=lower, upper=upper))
        loose = self.roles.without_repeated_bounds(call.numbers)

        def ask(plan: Plan, gamma: float) -> list[Array]:
            now, own = self.with_plan(loose, plan.x), self._own_moves
            tasks = {i: (self.programs[i].data(now), plan.gradient[at]) for i, at in own.items()}
            steps = self.ask_players(tasks, partial(Predict, gamma=gamma), call.log)
            return [sum_by(step, own[i], len(self.moves)) for i, step in steps.items()]

        plant = self.plant(loose, replace_defaults=True)
        start = self.first_plan(plant, np.eye(len(self.moves)), call)
        descent = PlanDescent(self, call, start, Prediction(ask, call.options).advance)
        ended = drive(descent, call.log.proceed)
        if ended.report.has_point:
            self._require_bounds(ended.report.point.x, numbers, plant.scales)
        return ended

    def _require_local_limits(self) -> None:
        roles, split = self.roles, self.split
        rows, columns = self.problem.incidence[: self.expressions.n_constraints].nonzero()
        is_own = split.owner[columns] == split.row_part[rows]
        is_own_input = is_own & roles.is_move[roles.leader[columns]]
        if faulty := rows[~roles.is_dynamics[rows] & ~is_own_input].tolist():
            row = faulty[0]
            raise ValueError(
                f"'{self.expressions.row_name(row)}' constrains states, or inputs of several "
                f"subsystems, which interaction prediction cannot price. {_REMEDY}"
            )

    def _unit(self, subsystem: int) -> Program:
        own = self.problem.free & (self.split.owner == subsystem)
        own_rows, is_dynamics = self.split.row_part == subsystem, self.roles.is_dynamics
        dynamics = np.flatnonzero(is_dynamics & own_rows[: len(is_dynamics)])
        states = self.problem.incidence[dynamics][:, np.flatnonzero(own & ~self.roles.is_move)]
        matched = preferred_matching(states, np.zeros(len(dynamics), np.intp))
        is_square = len(matched) == len(dynamics) and (matched >= 0).all()
        if np.any(self.owners == subsystem) and not is_square:
            raise ValueError(
                f"The equations of subsystem '{self.split.names[subsystem]}' do not determine its "
                f"own states, given its inputs and the others' variables. {_REMEDY}"
            )
        return self.problem.program_of(own, own_rows)

    def _require_bounds(self, x: Array, numbers: ModelValues, scales: Array) -> None:
        used = self.whole.program.variables
        excess = np.abs(x - np.clip(x, numbers.lower, numbers.upper))[used] / scales
        if excess.max(initial=0) > _FEASIBLE:
            name = self.expressions.variables[used[np.argmax(excess)]].name
            raise ValueError(
                f"The plan takes '{name}' beyond its bound, but interaction prediction keeps only "
                f"the bounds of inputs. {_REMEDY}"
            )
