"""The session of ``dmpc.ipopt``."""

from contextlib import nullcontext, redirect_stdout
from typing import Any

import numpy as np

from pyomo_dmpc.core.attempt import Goal, Termination
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.ipopt import SubsolverRun, check_options
from pyomo_dmpc.nlp.strategy import Ipopt
from pyomo_dmpc.nlp.undivided import Executable, UndividedIpopt
from pyomo_dmpc.plugins.diagnosis import explain_error, explain_model_failure, explain_optimum
from pyomo_dmpc.plugins.session import Outcome, Session

#: The options that begin like this change the log, and not the iterates.
_OF_THE_LOG = ("print_", "file_", "output_file", "sb")


class CentralSession(Session):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers)
        self.cut([algebra.problem.model.name], np.zeros(algebra.n_rows, np.intp))
        self._instance = Instance(self.programs[0])
        self._solution: Point | None = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        earlier, self._solution = self._solution if config.warmstart else None, None
        self._instance.load(self.programs[0].data(numbers), warm=True)
        executable, goal = self._executable(numbers, config), Goal(config.tol, self.priced)
        ipopt = UndividedIpopt(self._instance, executable, goal, config.max_iter, deadline)
        with redirect_stdout(_Streams(config.tee)) if config.tee else nullcontext():
            ended = ipopt.solve(earlier and earlier.shifted(self.successors(0)))
        if ended.status is Status.SOLVED:
            self._solution = ended.report.point
        report = ended.report = self.in_whole(self.programs[0], ended.report)
        return Outcome(
            ended.status,
            self._explain(ended, config.tol),
            report,
            iterations=ipopt.iterations,
            primal_residual=report.feasibility,
            dual_residual=report.stationarity,
            history=_history(ipopt.runs),
        )

    def restart(self) -> None:
        self._solution = None

    def _executable(self, numbers: Numbers, config: Any) -> Executable:
        """Its start has zeros for missing values, and it only follows factors when asked to."""
        given, data = config.solver_options.value(), self._instance.data
        options = dict(ipopt_with(given, "dmpc.ipopt", list(config.keys())).options)
        if config.tee:
            options.setdefault("print_level", 5)
        scaling = Scaling(np.ones(len(data.start)), np.ones(len(data.row_lower)))
        by_ipopt = given.get("nlp_scaling_method") == "user-scaling"
        if by_ipopt or config.writer_config.value().get("scale_model"):
            sizes = np.nan_to_num(1 / data.row_factors, nan=1)
            scaling = Scaling(np.nan_to_num(1 / data.factors, nan=1), sizes[:-1], sizes[-1])
        if by_ipopt:
            options["nlp_scaling_method"] = "none"
        start = numbers.stated[self.programs[0].variables]
        is_set_up = any(not name.startswith(_OF_THE_LOG) for name in given)
        is_set_up |= config.max_iter < config.get("max_iter")._default
        return Executable(start, scaling, options, comes_first=is_set_up)

    def _explain(self, ended: Termination, tolerance: float) -> str:
        if ended.status is Status.SOLVED:
            return f"Optimal: {explain_optimum(self.algebra, ended.report)}"
        if ended.status in (Status.INACCURATE, Status.FAILED, *LIMITS):
            error = explain_error(self.algebra, ended.report, tolerance)
            return f"Ipopt ended with {ended.reason}. {error}"
        detail = self._instance.functions.with_errors(ended.reason)
        return explain_model_failure(self.algebra, ended.status, ended.report, detail)


def ipopt_with(options: dict[str, Any], owner: str, own_options: list[str]) -> Ipopt:
    """Check Ipopt's options, and adapt those that IDAES sets for its own build of Ipopt."""
    options = dict(options)
    if options.get("nlp_scaling_method") == "user-scaling":
        del options["nlp_scaling_method"]
    if options.get("linear_solver") in ("ma27", "ma57") and "hsllib" not in options:
        del options["linear_solver"]
    options.pop("halt_on_ampl_error", None)
    # CasADi makes this check itself, and Ipopt 3.14 crashes when it repeats it on a failed row.
    options.pop("check_derivatives_for_naninf", None)
    check_options(options, owner, own_options)
    return Ipopt(options)


def _history(attempts: list[SubsolverRun]) -> list[dict[str, Any]]:
    rows = [
        {"primal_residual": primal, "dual_residual": dual, "barrier": barrier}
        for attempt in attempts
        if attempt.log
        for primal, dual, barrier in zip(
            *(attempt.log[key][1:] for key in ("inf_pr", "inf_du", "mu")), strict=True
        )
    ]
    return [{"iteration": number, **row} for number, row in enumerate(rows, start=1)]


class _Streams:
    def __init__(self, streams: list[Any]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()
