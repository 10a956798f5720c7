"""What a solver object keeps between solves of one model."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_dmpc.coordination.team import whole_report
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, joined
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.diagnostics import check_structure
from pyomo_dmpc.modeling.numbers import NumberReader, Numbers
from pyomo_dmpc.modeling.shift import among, successors, timeline
from pyomo_dmpc.modeling.terms import additive_terms
from pyomo_dmpc.modeling.trajectories import Trajectories
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.program import Program, cut_programs
from pyomo_dmpc.plugins.loop import Loop


@dataclass
class Outcome:
    status: Status
    message: str
    #: The last point, if there is one.
    verdict: KktReport | None = None
    iterations: int = 0
    rounds: int = 0
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Seconds spent inside the subsystems.
    subsystem_time: float = 0.0
    #: The attempts at subproblems that failed.
    failures: int = 0

    @property
    def steps(self) -> dict[str, int]:
        kinds = Counter(record.get("step", "interior") for record in self.history)
        return dict(kinds + Counter(correction=self.verdict.corrections if self.verdict else 0))


class Session:
    """The programmes of one problem, for one choice of fixed variables."""

    names: list[str]
    programs: list[Program]
    reader: NumberReader

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        self.algebra, self.free = algebra, numbers.free
        self.incidence = algebra.incidence(numbers.free)
        check_structure(algebra, numbers, self.incidence)
        widths = np.diff(self.incidence.indptr)
        self._constant_rows = np.flatnonzero(widths[: algebra.n_constraints] == 0)
        #: Whether the cost depends on any free variable.
        self.priced = bool(widths[algebra.n_constraints :].any())

        #: The variables that a solve sets, and for each copy its original among them, or -1.
        self.solved = np.unique(self.incidence.indices)
        self.solved_variables = [algebra.variables[i] for i in self.solved.tolist()]
        self.copies = [copy.variable for copy in algebra.problem.copies]
        originals = [algebra.position.get(id(copy.original), -1) for copy in algebra.problem.copies]
        self.followed = np.where(np.isin(originals, self.solved), originals, -1).astype(np.intp)

        #: The time set and the sample time, if the horizon has moved on since the last solve.
        self.moved: tuple[Any, float] | None = None
        self._successors: dict[Any, Any] = {}
        #: That of the controller whose solve this is.
        self.loop: Loop | None = None

    def successors(self, part: int) -> Indices | None:
        """For the variables and then the rows of one programme."""
        if self.moved is None:
            return None
        if (key := (id(self.moved[0]), self.moved[1], part)) not in self._successors:
            program, (variables, rows) = self.programs[part], self._timeline_successors(*self.moved)
            own_rows = len(program.variables) + among(program.constraints, rows)
            self._successors[key] = np.append(among(program.variables, variables), own_rows)
        found: Indices = self._successors[key]
        return found

    def whole_successors(self) -> Indices | None:
        """For the variables and then the rows of the undivided problem."""
        if self.moved is None:
            return None
        variables, rows = self._timeline_successors(*self.moved)
        return joined(variables, len(variables) + rows)

    def expect_moves(self, time: Any, sample_time: float) -> None:
        """Build the tables for shifting now, so that a loop's second step is no slower."""
        self._timeline_successors(time, sample_time)

    def _timeline_successors(self, time: Any, sample_time: float) -> list[Indices]:
        if (key := (id(time), sample_time)) not in self._successors:
            both = (self.algebra.variables, self.algebra.problem.constraints)
            lines = [timeline(components, Trajectories([time])) for components in both]
            self._successors[key] = [successors(*line, sample_time) for line in lines]
        found: list[Indices] = self._successors[key]
        return found

    def close(self) -> None:
        """Release the workers, if there are any."""

    def restart(self) -> None:
        """Forget the earlier solves, but not what was compiled."""

    def cut(self, names: list[str], row_part: Indices) -> None:
        row_part = row_part.copy()
        row_part[self._constant_rows] = -1
        self.names, self._successors = names, {}
        self.programs = cut_programs(self.algebra, self.free, row_part, len(names))

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        raise NotImplementedError

    def violated_constant_row(self, numbers: Numbers, tolerance: float) -> Outcome | None:
        """No solver sees a row without free variables, so it is checked here."""
        for row in self._constant_rows.tolist():
            constraint = self.algebra.problem.constraints[row]
            terms = [value(t, exception=False) for t in additive_terms(self.algebra.body(row), {})]
            if not all(isinstance(term, int | float) and np.isfinite(term) for term in terms):
                return Outcome(
                    Status.EVALUATION_ERROR,
                    f"'{constraint.name}' cannot be evaluated, and all its variables are fixed. "
                    "Check their values.",
                )
            total = sum(terms)
            limits = numbers.row_lower[row], numbers.row_upper[row]
            excess = max(limits[0] - total, total - limits[1])
            if excess > tolerance * max(
                [settings.ZERO_SIZE, *map(abs, terms), *np.nan_to_num(np.abs(limits), posinf=0)]
            ):
                return Outcome(
                    Status.INFEASIBLE,
                    f"'{constraint.name}' is violated by {excess:.3g}, and all its variables are "
                    "fixed. Change or unfix one of them, or deactivate the constraint.",
                )
        return None

    def program_of(self, free: Mask, rows: Mask) -> Program:
        """Of those rows, the cost terms and the constraints with a ``free`` variable."""
        varies = np.diff(self.algebra.incidence(free).indptr) > 0
        varies[self.algebra.n_constraints :] = True
        return cut_programs(self.algebra, free, np.where(rows & varies, 0, -1), 1)[0]

    def row_name(self, program: Program, row: int) -> str:
        inside = 0 <= row < len(program.constraints)
        algebra = self.algebra
        return algebra.row_name(program.constraints[row] if inside else algebra.n_constraints)

    def in_whole(self, program: Program, report: KktReport) -> KktReport:
        """A report on one programme, in the numbering of the undivided problem."""
        shape = self.algebra.n_constraints, len(self.free)
        return whole_report([report], [program.variables], [program.constraints], shape)

    def unchecked(self, values: Array, cost: float) -> KktReport:
        return KktReport.unchecked(
            values[: len(self.free)].copy(), self.algebra.n_constraints, cost
        )

    def coupling_duals(self, verdict: KktReport, numbers: Numbers) -> dict[Any, float]:
        """The dual of ``copy == original`` is the slope of ``y'c`` with respect to the copy."""
        algebra, problem = self.algebra, self.algebra.problem
        if not problem.copies:
            return {}
        blocks = problem.decomposition.subsystem
        home = {
            id(r): i for i, block in enumerate(blocks.values()) for r in block.constraints.values()
        }
        part = np.full(algebra.n_rows, -1)
        part[: algebra.n_constraints] = [home.get(id(row), -1) for row in problem.constraints]
        multipliers, slopes = verdict.point.y, {}
        for name, program in zip(
            blocks, cut_programs(algebra, self.free, part, len(blocks)), strict=True
        ):
            data = replace(program.data(numbers), start=verdict.point.x[program.variables])
            view = Instance(program).load(data, warm=True)
            gradient = problem.sign * view.gradient(multipliers[program.constraints])
            slopes[name] = dict(zip(program.variables.tolist(), gradient.tolist(), strict=True))
        return {
            copy.coupling: slopes[copy.subsystem].get(algebra.position.get(id(copy.original)), 0.0)
            for copy in problem.copies
        }
