"""What a solver object keeps between solves of one model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_dmpc.exchange.messages import Array, Indices, Status
from pyomo_dmpc.exchange.optimality import Verdict
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.diagnostics import check_structure
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.terms import additive_terms
from pyomo_dmpc.nlp.program import Program, cut_programs


@dataclass
class Outcome:
    status: Status
    message: str
    #: The last point, if there is one.
    verdict: Verdict | None = None
    iterations: int = 0
    rounds: int = 0
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Seconds spent inside the subsystems.
    subsystem_time: float = 0.0


class Session:
    """The programmes of one problem, for one choice of fixed variables."""

    names: list[str]
    programs: list[Program]

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        self.algebra, self.free = algebra, numbers.free
        self.incidence = algebra.incidence(numbers.free)
        check_structure(algebra, numbers, self.incidence)
        widths = np.diff(self.incidence.indptr)
        self._constant_rows = np.flatnonzero(widths[: algebra.n_constraints] == 0)
        #: Whether the cost depends on any free variable.
        self.priced = bool(widths[algebra.n_constraints :].any())

    def cut(self, names: list[str], row_part: Indices) -> None:
        row_part = row_part.copy()
        row_part[self._constant_rows] = -1
        self.names = names
        self.programs = cut_programs(self.algebra, self.free, row_part, len(names))

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        raise NotImplementedError

    def violated_constant_row(self, numbers: Numbers, tolerance: float) -> Outcome | None:
        """No solver sees a row without free variables, so it is checked here."""
        for row in self._constant_rows:
            constraint = self.algebra.problem.constraints[row]
            terms = [value(t, exception=False) for t in additive_terms(self.algebra.body(row), {})]
            if not all(isinstance(term, int | float) and np.isfinite(term) for term in terms):
                return Outcome(
                    Status.EVALUATION_ERROR,
                    f"'{constraint.name}' cannot be evaluated, and all its variables are fixed. "
                    "Check their values.",
                )
            total = sum(terms)
            excess = max(numbers.row_lower[row] - total, total - numbers.row_upper[row])
            if excess > tolerance * max([1e-2, *map(abs, terms)]):
                return Outcome(
                    Status.INFEASIBLE,
                    f"'{constraint.name}' is violated by {excess:.3g}, and all its variables are "
                    "fixed. Change or unfix one of them, or deactivate the constraint.",
                )
        return None

    def row_name(self, part: int, row: int) -> str:
        constraints = self.programs[part].constraints
        inside = 0 <= row < len(constraints)
        return self.algebra.row_name(constraints[row] if inside else self.algebra.n_constraints)

    def multipliers(self, verdict: Verdict) -> Array:
        multipliers = np.zeros(self.algebra.n_constraints)
        for program, part in zip(self.programs, verdict.parts, strict=True):
            multipliers[program.constraints] = part.multipliers
        return multipliers

    def coupling_duals(self, verdict: Verdict) -> dict[Any, float]:
        """The dual of ``copy == original`` is the slope of the Lagrangian of the copy's rows."""
        problem, duals = self.algebra.problem, {}
        slopes = {
            name: dict(zip(program.variables.tolist(), part.gradient.tolist(), strict=True))
            for name, program, part in zip(self.names, self.programs, verdict.parts, strict=True)
        }
        for copy in problem.copies:
            position = self.algebra.position.get(id(copy.original))
            if copy.subsystem in slopes:
                duals[copy.coupling] = problem.sign * slopes[copy.subsystem].get(position, 0.0)
        return duals
