"""Hand a programme to a Pyomo solver, and read back what it found and what it proved."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.gdp import Disjunction

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.options import BilevelOptions
from pyomo_dmpc.modeling.extras import optional
from pyomo_dmpc.nlp.casadi_graph import column
from pyomo_dmpc.nlp.export import ScaledExport, interval_of
from pyomo_dmpc.nlp.subsolvers.pyomo_solver import named_solver
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: Only these bound a nonconvex problem. Others may report a "bound" that assumes convexity.
_GLOBAL = ("scip", "baron", "couenne", "maingo", "gurobi_direct_minlp")
_SCIP = {
    "display/verblevel": 0,
    "constraints/nonlinear/tightenlpfeastol": False,
    # Branching closes these small problems sooner than cuts do.
    "separating/maxrounds": 0,
    # ``LocalSearch`` has done the work of these heuristics already.
    **{f"heuristics/{name}/freq": -1 for name in ("subnlp", "multistart", "mpec", "nlpdiving")},
}
#: SCIP's gap as a share of ``tol``. A proof aims half of ``tol`` below the value, so both fit in.
_GAP_SHARE = 0.25
#: In seconds. The limit that a solver gets must be positive.
_LEAST_TIME = 0.01
#: A row without variables may miss by this through rounding.
_ROW_TOLERANCE = 1e-9
#: The proven range of a slack is widened by this, relatively and absolutely, against rounding.
_RANGE_MARGIN = 1e-6


@dataclass
class SubsolverAnswer:
    #: No feasible point has a lower objective. Infinite if there is no feasible point.
    bound: float
    x: Array | None


class Prover:
    """The user's subsolver, with one time limit for all its solves.

    A flexible design tests its iterates without proofs, and then passes ``rigorous=False``. Even a
    global solver is not trusted with a bound then.
    """

    def __init__(self, options: BilevelOptions, rigorous: bool) -> None:
        solver = options.subsolver
        if solver == "scip_direct":
            estimate = "\nOr pass subsolver='dmpc.ipopt' for an estimate."
            optional("pyscipopt", "A certificate", "global", estimate)
        self._solver = named_solver(solver, "subsolver") if isinstance(solver, str) else solver
        self.name = solver if isinstance(solver, str) else str(getattr(solver, "name", solver))
        self._is_scip = "scip_" in self.name
        self.is_global = rigorous and any(word in self.name.lower() for word in _GLOBAL)
        self.tol, self.complementarity = options.tol, options.complementarity
        self._subsolver_options = dict(options.subsolver_options or {})
        seconds = math.inf if options.time_limit is None else options.time_limit
        self._deadline = time.monotonic() + seconds

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def minimise(
        self, program: SymbolicProgram, objective: ca.SX, start: Array | None = None
    ) -> SubsolverAnswer:
        """Raises NotExportable if the programme holds a function that solvers do not know."""
        if self.seconds_left <= 0:
            return SubsolverAnswer(-math.inf, None)
        model = self._model(program, objective)
        if model is None:
            return SubsolverAnswer(math.inf, None)
        if start is not None:
            for variable, number in zip(model.v.values(), start.tolist(), strict=True):
                variable.set_value(number, skip_validation=True)
        with LoggingIntercept(None, "pyomo"), _silenced(self._is_scip):
            try:
                results = self._solver.solve(model, load_solutions=False, **self._keywords())
            except (IncompatibleModelError, KeyError) as error:
                raise ValueError(
                    f"The subsolver '{self.name}' refuses the problem or its options "
                    f"{self._subsolver_options}: {error} It must take nonlinear programmes, as "
                    "'scip_direct' and 'dmpc.ipopt' do."
                ) from None
            found = len(results.solution) > 0
            if found:
                results.solver.status = pyo.SolverStatus.ok
                model.solutions.load_from(results)
        ending, bound = results.solver.termination_condition, results.problem.lower_bound
        if ending in (ending.userInterrupt, ending.resourceInterrupt):
            raise KeyboardInterrupt
        if ending == ending.infeasible:
            bound = math.inf
        elif ending not in (ending.optimal, ending.maxTimeLimit, ending.maxIterations):
            bound = None
        x = np.array([variable.value or 0.0 for variable in model.v.values()]) if found else None
        return SubsolverAnswer(
            float(bound) if self.is_global and bound is not None else -math.inf, x
        )

    def _keywords(self) -> dict[str, Any]:
        options = self._subsolver_options
        if self._is_scip:
            options = _SCIP | {"limits/absgap": _GAP_SHARE * self.tol} | options
        keywords: dict[str, Any] = {"options": options} if options else {}
        if self.is_global and self.seconds_left < math.inf:
            keywords["timelimit"] = max(self.seconds_left, _LEAST_TIME)
        return keywords

    def _model(self, program: SymbolicProgram, objective: ca.SX) -> Any:
        """None if a constant row cannot be met."""
        symbols = column(program.symbols)
        export = ScaledExport(symbols, program.lower, program.upper)
        model = export.model
        rows = export.translate(column(program.rows))
        for row, is_equation in zip(rows, program.is_equation, strict=True):
            if not isinstance(row, float):
                model.rows.add(row == 0 if is_equation else row <= 0)
            elif (abs(row) if is_equation else row) > _ROW_TOLERANCE:
                return None
        model.objective = pyo.Objective(expr=export.translate(objective)[0])
        pairs = [export.translate(column(triple)) for triple in program.complements]
        for _, slack, formula in pairs:
            slack.setub(max(interval_of(formula)[1], 0) * (1 + _RANGE_MARGIN) + _RANGE_MARGIN)
        if pairs:
            self._complement(model, [(multiplier, slack) for multiplier, slack, _ in pairs])
        return model

    def _complement(self, model: Any, pairs: list[tuple[Any, Any]]) -> None:
        """A big-M is the proven range of its variable. A slack that has none takes SOS1."""
        by_disjunction = self.complementarity in ("bigm", "hull")
        bounded = [i for i, (_, slack) in enumerate(pairs) if by_disjunction and slack.has_ub()]
        if others := [i for i in range(len(pairs)) if i not in bounded]:
            model.sets = pyo.SOSConstraint(others, rule=lambda _, i: list(pairs[i]), sos=1)
        if bounded:
            model.either = Disjunction(bounded, rule=lambda _, i: [[v <= 0] for v in pairs[i]])
            pyo.TransformationFactory(f"gdp.{self.complementarity}").apply_to(model)


@contextmanager
def _silenced(in_process: bool) -> Iterator[None]:
    """Discard SCIP's output instead of letting Pyomo capture it.

    SCIP holds Python's interpreter lock, so Pyomo's thread could not empty its pipe. The warnings
    of the LP solver would fill the pipe, and the solve would hang.
    """
    if not in_process:
        yield
        return
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    with ExitStack() as stack:
        stack.callback(setattr, tee, "OVERRIDE_CAPTURE_OUTPUT", mode)
        tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE
        for descriptor in (1, 2):
            stack.enter_context(tee.redirect_fd(descriptor, synchronize=False))
        yield
