"""The session of ``dmpc.interaction_prediction``."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_dmpc.algorithms.prediction import Prediction
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.exchange.plans import Plan
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.structure import preferred_matching
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.plugins.planning import PlanningSession

_REMEDY = "Use dmpc.cooperative or dmpc.ellada, which allow that."


class PredictionSession(PlanningSession):
    def players(self) -> list[Program]:
        """Each holds its own rows, in which the others' variables are data."""
        algebra, roles, split = self.algebra, self.roles, self.split
        rows, columns = self.incidence[: algebra.n_constraints].nonzero()
        is_own_input = roles.is_move[roles.leader[columns]] & (
            split.owner[columns] == split.row_part[rows]
        )
        for row in rows[~roles.is_dynamics[rows] & ~is_own_input].tolist():
            raise ValueError(
                f"'{algebra.row_name(row)}' constrains states, or inputs of several subsystems, "
                f"which interaction prediction cannot price. {_REMEDY}"
            )
        programs = []
        for i, name in enumerate(self.names):
            own, equations = self.free & (split.owner == i), split.row_part == i
            programs.append(self.program_of(own, equations))
            dynamics = np.flatnonzero(roles.is_dynamics & equations[: algebra.n_constraints])
            states = self.incidence[dynamics][:, np.flatnonzero(own & ~roles.is_move)]
            matched = preferred_matching(states, np.zeros(len(dynamics), np.intp))
            if np.any(self.owners == i) and (len(matched) != len(dynamics) or (matched < 0).any()):
                raise ValueError(
                    f"The equations of subsystem '{name}' do not determine its own states, given "
                    f"its inputs and the others' variables. {_REMEDY}"
                )
        return programs

    def play(self, numbers: Numbers, config: Any, tally: Tally) -> NoReturn:
        # Bounds on states are only checked, at the end.
        is_input = self.roles.is_move[self.roles.leader]
        kept = replace(
            numbers,
            lower=np.where(is_input, numbers.lower, -np.inf),
            upper=np.where(is_input, numbers.upper, np.inf),
        )
        loose = self.roles.without_repeated_bounds(kept)
        view = self.plant.load(self.whole.program.data(loose), warm=False)
        number = np.zeros(len(self.free), np.intp)
        number[self.moves] = np.arange(len(self.moves))
        own = {
            i: number[p.variables[moves]]
            for i, (p, moves, _) in enumerate(self.parts())
            if len(moves)
        }

        def ask(plan: Plan, gamma: float) -> list[Array]:
            now = self.with_plan(loose, plan.x)
            tasks = {i: (self.programs[i].data(now), plan.gradient[at]) for i, at in own.items()}
            answers = self.call(tally, "predict", tasks, gamma)
            return [
                np.bincount(own[i], step, len(self.moves)).astype(float)
                for i, step in answers.items()
            ]

        accelerate = config.acceleration == "subspace" or (
            config.acceleration == "auto" and config.gamma is None
        )
        method = Prediction(ask, config.gamma or 0.0, accelerate)

        def advance(plan: Plan) -> tuple[Plan, str, float]:
            return method.advance(plan), "subspace" if accelerate else "prediction", method.gamma

        try:
            start = self.start(view, np.eye(len(self.moves)), config, tally)
            self.descend(start, advance, kept, config, tally)
        except Ending as ending:
            if ending.verdict is not None:
                self._require_bounds(ending.verdict.point.x, numbers)
            raise

    def _require_bounds(self, x: Array, numbers: Numbers) -> None:
        used = self.whole.program.variables
        excess = np.abs(x - np.clip(x, numbers.lower, numbers.upper))[used] / self.plant.scales
        if excess.max(initial=0) > 1e-9:
            name = self.algebra.variables[used[np.argmax(excess)]].name
            raise ValueError(
                f"The plan takes '{name}' beyond its bound, but interaction prediction keeps only "
                f"the bounds of inputs. {_REMEDY}"
            )
