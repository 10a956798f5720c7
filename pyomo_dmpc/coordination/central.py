"""``dmpc.ipopt``: Ipopt on the undivided problem."""

from contextlib import nullcontext, redirect_stdout
from dataclasses import fields
from typing import IO, Any

import numpy as np

from pyomo_dmpc.coordination.diagnosis import explain_error, explain_model_failure, explain_optimum
from pyomo_dmpc.coordination.options import IpoptOptions
from pyomo_dmpc.coordination.session import Outcome, Session, SolveCall, gave_up
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import SubproblemValues
from pyomo_dmpc.nlp.subsolvers.ipopt_call import strict_deadline
from pyomo_dmpc.nlp.subsolvers.ipopt_options import accepted_options
from pyomo_dmpc.nlp.subsolvers.task import SubsolverRun
from pyomo_dmpc.nlp.subsolvers.undivided import Executable, UndividedIpopt

#: The options that begin like this change the log, and not the iterates.
_OF_THE_LOG = ("print_", "file_", "output_file", "sb")
#: Ipopt's default, which prints a line for each iteration.
_PRINT_LEVEL = 5


class CentralSession(Session[IpoptOptions]):
    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: IpoptOptions) -> None:
        super().__init__(problem, numbers, options)
        (self._program,) = problem.cut(np.zeros(self.expressions.n_rows, np.intp), 1)
        self._compiled = CompiledNlp(self._program)
        self._solution: Point | None = None

    def solve(self, call: SolveCall[IpoptOptions]) -> Outcome:
        options, program = call.options, self._program
        earlier, self._solution = self._solution if options.warmstart else None, None
        instance = self._compiled.load(program.data(call.numbers)).instance
        executable, goal = (
            self._executable(call, instance.data),
            Goal(options.tol, self.problem.priced, call.shortcut),
        )
        deadline = call.log.deadline if call.loop is None else strict_deadline(call.log.deadline)
        ipopt = UndividedIpopt(instance, executable, goal, options.max_iter, deadline)
        with redirect_stdout(_Streams(options.tee)) if options.tee else nullcontext():
            ended = ipopt.solve(earlier and earlier.shifted(call.successors(program)))
        if ended.status is Status.GAVE_UP:
            return gave_up()
        if ended.status is Status.SOLVED:
            self._solution = ended.report.point
        report = ended.report = self.problem.merged_report([program], [ended.report])
        return Outcome(
            ended.status,
            self._explain(ended, options.tol),
            report,
            iterations=ipopt.iterations,
            primal_residual=report.feasibility,
            dual_residual=report.stationarity,
            history=_history(ipopt.runs),
        )

    def restart(self) -> None:
        self._solution = None

    def _executable(self, call: SolveCall[IpoptOptions], data: SubproblemValues) -> Executable:
        """Its start has zeros for missing values, and it only follows factors when asked to."""
        given = call.options.solver_options
        options = accepted_options(given, "dmpc.ipopt", [own.name for own in fields(IpoptOptions)])
        if call.options.tee:
            options.setdefault("print_level", _PRINT_LEVEL)
        scaling = Scaling(np.ones(len(data.start)), np.ones(len(data.row_lower)))
        by_ipopt = given.get("nlp_scaling_method") == "user-scaling"
        if by_ipopt or call.options.writer_config.get("scale_model"):
            sizes = np.nan_to_num(1 / data.row_factors, nan=1)
            scaling = Scaling(np.nan_to_num(1 / data.factors, nan=1), sizes[:-1], sizes[-1])
        if by_ipopt:
            options["nlp_scaling_method"] = "none"
        start = call.numbers.stated[self._program.variables]
        is_set_up = any(not name.startswith(_OF_THE_LOG) for name in given)
        is_set_up |= call.options.max_iter < IpoptOptions.max_iter
        return Executable(start, scaling, options, comes_first=is_set_up)

    def _explain(self, ended: Termination, tolerance: float) -> str:
        if ended.status is Status.SOLVED:
            return f"Optimal: {explain_optimum(self.expressions, ended.report)}"
        if ended.status in (Status.INACCURATE, Status.FAILED, *LIMITS):
            error = explain_error(self.expressions, ended.report, tolerance)
            return f"Ipopt ended with {ended.reason}. {error}"
        detail = self._compiled.functions.with_errors(ended.reason)
        return explain_model_failure(self.expressions, ended.status, ended.report, detail)


def _history(runs: list[SubsolverRun]) -> list[dict[str, Any]]:
    rows = [
        {"primal_residual": primal, "dual_residual": dual, "barrier": barrier}
        for run in runs
        if run.log
        for primal, dual, barrier in zip(
            *(run.log[key][1:] for key in ("inf_pr", "inf_du", "mu")), strict=True
        )
    ]
    return [{"iteration": number, **row} for number, row in enumerate(rows, start=1)]


class _Streams:
    def __init__(self, streams: list[IO[str]]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()
