"""What a controller hands to one of our solvers, so that a step need not go through the model."""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, joined
from pyomo_dmpc.core.status import Shortcut
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.shift import successors, successors_within, timeline
from pyomo_dmpc.nlp.program import Program


class HorizonShift:
    """Whose multiplier each variable and row takes over, when the horizon moves on by a sample."""

    def __init__(self, expressions: ExpressionTable, horizon: Horizon) -> None:
        axes = horizon.catalogue.trajectories
        self._variables, self._rows = (
            successors(*timeline(components, axes), horizon.sample_time)
            for components in (expressions.variables, expressions.problem.constraints)
        )
        #: For the variables and then the rows of the undivided problem.
        self.of_whole = joined(self._variables, len(self._variables) + self._rows)
        self._of_programs: dict[int, tuple[Program, Indices]] = {}

    def of_program(self, program: Program) -> Indices:
        """For the variables and then the rows of one programme."""
        if id(program) not in self._of_programs:
            variables = successors_within(program.variables, self._variables)
            rows = len(variables) + successors_within(program.constraints, self._rows)
            self._of_programs[id(program)] = program, joined(variables, rows)
        return self._of_programs[id(program)][1]


class _SolvedProblem:
    """A controller adds rows, so what is solved has other variables than its horizon."""

    def __init__(self, expressions: ExpressionTable, horizon: Horizon) -> None:
        self.expressions, self.shift = expressions, HorizonShift(expressions, horizon)
        position = horizon.expressions.position
        #: Each variable's position in the horizon, or -1.
        self.positions = np.array([position.get(id(v), -1) for v in expressions.variables], np.intp)


class ControlLoop:
    """Plans are arrays over the variables of ``horizon``."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        #: What the next solve starts from.
        self.start = np.full(len(horizon.expressions.variables), np.nan)
        #: Whether a sample has passed since the last solve.
        self.has_moved = False
        #: Whether the next solve only prepares a step, and so leaves the model's values alone.
        self.is_preparing = False
        self.shortcut = Shortcut.NONE
        self._latest: _SolvedProblem | None = None

    def start_of(self, expressions: ExpressionTable) -> Array:
        """For the variables of the problem that is solved. NaN where the horizon lacks one."""
        return np.append(self.start, np.nan)[self._solved(expressions).positions]

    def plan_with(self, expressions: ExpressionTable, solved: Indices, values: Array) -> Array:
        """The start, with the ``solved`` variables of that problem at their ``values``."""
        plan = np.append(self.start, np.nan)
        plan[self._solved(expressions).positions[solved]] = values[solved]
        return plan[:-1]

    def shift_of(self, expressions: ExpressionTable) -> HorizonShift | None:
        """None if the horizon is where it was at the last solve."""
        return self._solved(expressions).shift if self.has_moved else None

    def _solved(self, expressions: ExpressionTable) -> _SolvedProblem:
        if self._latest is None or self._latest.expressions is not expressions:
            self._latest = _SolvedProblem(expressions, self.horizon)
        return self._latest
