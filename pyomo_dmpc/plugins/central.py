"""The session of ``dmpc.ipopt``."""

from contextlib import nullcontext, redirect_stdout
from typing import Any

import numpy as np

from pyomo_dmpc.exchange.messages import Status
from pyomo_dmpc.exchange.optimality import Verdict, judge
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.nlp.instance import Instance, Point, View
from pyomo_dmpc.nlp.ipopt import Attempt, check_options
from pyomo_dmpc.nlp.presolve import presolve
from pyomo_dmpc.nlp.strategy import Ipopt, Task
from pyomo_dmpc.plugins.diagnosis import explain_failure, explain_verdict
from pyomo_dmpc.plugins.session import Outcome, Session

_REFINEMENTS = 4


class CentralSession(Session):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers)
        self.cut([algebra.problem.model.name], np.zeros(algebra.n_rows, np.intp))
        self._instance = Instance(self.programs[0])
        self._solution: Point | None = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        """Solve, check, and if the check fails solve again in the scales of the new point."""
        ipopt = ipopt_with(config.solver_options.value(), "dmpc.ipopt", list(config.keys()))
        if config.tee:
            ipopt.options = {"print_level": 5, **ipopt.options}
        earlier, self._solution = self._solution if config.warmstart else None, None
        earlier = earlier and earlier.shifted(self.successors(range(1)))
        view = guess = self._instance.load(self.programs[0].data(numbers), earlier is not None)
        if earlier is None and config.max_iter > 0:
            view = presolve(guess, held=np.zeros(len(guess.x), bool))
        cost_scale = view.cost.typical
        if not np.isnan(numbers.row_factors[-1]):
            cost_scale = 1 / numbers.row_factors[-1]
        task = Task(
            view, earlier, cost_scale, min(config.tol / 1e3, 1e-8), guess=guess, deadline=deadline
        )
        attempts, sharpness = list[Attempt](), 1.0
        for _ in range(_REFINEMENTS):
            task.max_iter = config.max_iter - sum(attempt.iterations for attempt in attempts)
            with redirect_stdout(_Streams(config.tee)) if config.tee else nullcontext():
                attempts += ipopt.solve(task)
            last = attempts[-1]
            view = self._instance.at(last.point.x)
            verdict = self._judge(view, last.point, numbers, config.tol)
            if verdict.error <= config.tol or last.status is not Status.SOLVED:
                break
            sharpness *= verdict.sharpening(config.tol)
            tolerance = max(task.tolerance / 10, 1e-13)
            task = Task(view, last.point, view.cost.unit * sharpness, tolerance, deadline=deadline)
            task.distance, task.by_user = min(verdict.error, 1), False
            task.may_be_square = verdict.stationarity <= config.tol

        status = last.status
        if verdict.error <= config.tol:
            status, message = Status.SOLVED, f"Optimal: the KKT error is {verdict.error:.1e}."
            self._solution = last.point
        elif status in (Status.SOLVED, Status.FAILED, Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            if status is Status.SOLVED:
                status = Status.INACCURATE
            message = (
                f"Ipopt ended with {last.message}. {explain_verdict(self, verdict, config.tol)}"
            )
        else:
            row = self.row_name(0, view.worst_violation[1])
            message = explain_failure(
                "The model", status, row, self._instance.describe(last.message)
            )
        history = _history(attempts)
        iterations = sum(attempt.iterations for attempt in attempts)
        return Outcome(
            status,
            message,
            verdict,
            iterations,
            0,
            verdict.feasibility,
            verdict.stationarity,
            history,
        )

    def restart(self) -> None:
        self._solution = None

    def _judge(self, view: View, point: Point, numbers: Numbers, tolerance: float) -> Verdict:
        part = view.residuals(point.y * self.priced)
        return judge(
            [part], [self.programs[0].variables], (numbers.lower, numbers.upper), tolerance
        )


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


def _history(attempts: list[Attempt]) -> list[dict[str, Any]]:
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
