"""The subsolver that the subsystems use, and what happens when it fails."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_dmpc.agents.messages import LocalSolution
from pyomo_dmpc.coordination.options import DistributedOptions
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import DeadlinePassed
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.subsolvers.ipopt import IpoptSubsolver
from pyomo_dmpc.nlp.subsolvers.ipopt_options import accepted_options
from pyomo_dmpc.nlp.subsolvers.pyomo_solver import PyomoSubsolver
from pyomo_dmpc.nlp.subsolvers.task import Subsolver

#: A subproblem counts as solved exactly at this much below ``tol``, or at Ipopt's default.
_FINER_THAN_TOL, _IPOPT_TOLERANCE = 1e3, 1e-8


def exact_tolerance(tolerance: float) -> float:
    return min(tolerance / _FINER_THAN_TOL, _IPOPT_TOLERANCE)


def subsolver_of(options: DistributedOptions) -> Subsolver:
    subsolver, given = options.subsolver, options.subsolver_options or {}
    if getattr(subsolver, "name", subsolver) != "dmpc.ipopt":
        return PyomoSubsolver(subsolver, given)
    if not isinstance(subsolver, str):
        own = subsolver._configuration(getattr(subsolver, "options", {}))
        given = own.solver_options.value() | given
    return IpoptSubsolver(accepted_options(given, "The subsolver dmpc.ipopt", []))


@dataclass(kw_only=True)
class FailedSubproblem(Termination):
    subsystem: int
    answer: LocalSolution


class SubproblemError(Exception):
    """A method may catch this and ask for something easier. If it does not, the run ends."""

    def __init__(self, subsystem: int, answer: LocalSolution) -> None:
        findings = (Status.INFEASIBLE, Status.UNBOUNDED, Status.EVALUATION_ERROR)
        status = answer.status if answer.status in findings else Status.FAILED
        self.termination = FailedSubproblem(status, subsystem=subsystem, answer=answer)


def require_in_time(answers: Mapping[int, LocalSolution]) -> None:
    if any(answer.status is Status.TIME_LIMIT for answer in answers.values()):
        raise DeadlinePassed


def require_solved(answers: Mapping[int, LocalSolution]) -> None:
    require_in_time(answers)
    for subsystem, answer in answers.items():
        if answer.status is not Status.SOLVED:
            raise SubproblemError(subsystem, answer)
