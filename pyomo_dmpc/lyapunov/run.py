"""One call of a Lyapunov solver, from the options to Pyomo's results."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.analysis import flexibility, rates
from pyomo_dmpc.lyapunov.analysis.examination import Examination
from pyomo_dmpc.lyapunov.function import Lyapunov, function_of
from pyomo_dmpc.lyapunov.level_set import level_enclosing_ball
from pyomo_dmpc.lyapunov.options import BilevelOptions, LyapunovOptions, StochasticOptions, required
from pyomo_dmpc.lyapunov.reports import Certificate, Design
from pyomo_dmpc.nlp.threads import blas_threads
from pyomo_dmpc.plugins.results import CONDITION

logger = logging.getLogger("pyomo.dmpc")


def run(
    name: str,
    work: Callable[[Lyapunov, Any], Certificate | Design],
    model: Any,
    config: SolverConfig,
    options: LyapunovOptions,
) -> Any:
    results, start = Results(), time.monotonic()
    results.timing_info.start_timestamp = datetime.now(timezone.utc)
    with blas_threads(options.threads or 1), np.errstate(all="ignore"):
        report = work(function_of(model, options.lyapunov), options)
    results.solver_name, results.solver_config = name, config
    results.termination_condition = CONDITION[report._status]
    results.extra_info.message, results.extra_info.dmpc = report.message, report
    results.solution_loader = NoSolutionSolutionLoader(model, "The results are in results.dmpc.")
    results.timing_info.wall_time = time.monotonic() - start
    if report._status is Status.SOLVED:
        results.solution_status = SolutionStatus.optimal
    elif options.raise_exception_on_nonoptimal_result:
        raise NoOptimalSolutionError(f"{name}: {report.message}")
    else:
        logger.warning("%s: %s", name, report.message)
    for stream in options.tee:
        print(report.message, file=stream)
    return results


def analyse(function: Lyapunov, options: BilevelOptions) -> Certificate | Design:
    analysis, level, rate = options.analysis, options.level, options.rate
    levels, rates_wanted = _as_list(level), _as_list(rate)
    if analysis != "phases" and list in (type(level), type(rate)):
        raise ValueError("Give one level= or rate=, or pass several to analysis='phases'.")
    if analysis == "decay_rate" and (level is None) == (options.radius is None):
        raise ValueError("analysis='decay_rate' needs its set: give either level= or radius=.")
    if analysis == "phases" and not (level or rate):
        raise ValueError("analysis='phases' needs a list in level= or in rate=.")
    if analysis == "flexible_design":
        from pyomo_dmpc.lyapunov.design.flexible import FlexibleDesigner

        return FlexibleDesigner(function, options).run()
    system = function._system()
    system.require_autonomous()
    exam = Examination(system, options)
    if analysis == "phases":
        return _against_limits(exam, rates.phases(exam, levels, rates_wanted, options.alpha))
    top = levels[0] if levels else None
    if analysis == "domain":
        return rates.domain(exam, rates_wanted[0], options.alpha, top)
    if analysis == "boundary":
        return flexibility.boundary(exam)
    if analysis == "decay_rate":
        top = top or level_enclosing_ball(system, required(options.radius))
        return _against_limits(exam, rates.decay_rate(exam, top, options.alpha))
    tau = required(options.time_constant)
    if analysis == "flexibility_test":
        return flexibility.flexibility_test(exam, options.uncertainty, tau, options.correction, top)
    return flexibility.flexibility_index(exam, tau, options.correction, top)


def design(function: Lyapunov, options: StochasticOptions) -> Design:
    from pyomo_dmpc.lyapunov.design.offline import design_offline
    from pyomo_dmpc.lyapunov.design.online import design_online

    function._require_quadratic()
    system = function._system({"stage_cost": options.stage_cost})
    system.require_autonomous()
    system.require_steady()
    result = (design_online if options.method == "online" else design_offline)(system, options)
    failed = result._status in (Status.INFEASIBLE, Status.FAILED) or not np.isfinite(result.cost)
    if options.load_solutions and not failed:
        function.P = result.P
    return result


def _as_list(given: float | list[float] | None) -> list[float]:
    return [] if given is None else np.ravel(given).tolist()


def _against_limits(exam: Examination, result: Certificate) -> Certificate:
    crossed = exam.crossed_limit(result.level) if result.level else None
    if crossed is None:
        return result
    note = f"The set crosses {crossed}, so a trajectory within it may too."
    return replace(result, message=f"{result.message} {note}")
