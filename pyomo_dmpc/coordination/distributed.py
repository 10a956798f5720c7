"""What the sessions of all distributed solvers share: a split, and workers that hold its parts."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from pyomo_dmpc.agents.cuts import narrowest_groups
from pyomo_dmpc.agents.placement import Placement
from pyomo_dmpc.agents.transports.base import WorkerLost
from pyomo_dmpc.agents.transports.choose import open_transport
from pyomo_dmpc.coordination.diagnosis import explain_failure, explain_run
from pyomo_dmpc.coordination.options import DistributedOptions
from pyomo_dmpc.coordination.session import Outcome, Session, SolveCall
from pyomo_dmpc.coordination.subproblems import FailedSubproblem
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import unknown_option
from pyomo_dmpc.modeling.record import BLOCK_NAME, record_of
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.program import Program, Relaxation
from pyomo_dmpc.partition.choose import current_split

Options = TypeVar("Options", bound=DistributedOptions, covariant=True)


class DistributedSession(Session[Options]):
    """The constructor of a subclass sets ``programs``, one for each subsystem of ``split``."""

    #: The number of variables from which local processes repay the seconds that they take to start.
    processes_pay_from = 50_000
    programs: list[Program]

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        stated = self.expressions.problem
        record = record_of(stated.model.component(BLOCK_NAME))
        if record is not None and stated.decomposition is None:
            raise ValueError(
                f"The subsystems cannot be coordinated, because {record.broken_link()}. "
                "Undo that, and fix or bound the original variable instead."
            )
        self.split = current_split(self.expressions, problem.incidence)
        #: Workers start with the first solve. ``close`` ends them, and a later solve starts others.
        self._placement: Placement | None = None
        self._placed_for: tuple[Any, int | None] | None = None

    @abstractmethod
    def parts(self) -> tuple[Callable[[Mapping[int, Any]], Any], Sequence[Any]]:
        """What builds the recipient of a worker's messages, and each subsystem's part of that."""

    @abstractmethod
    def coordinate(self, call: SolveCall[Options]) -> Outcome:
        """The solve itself, with the workers in place."""

    def most_workers(self) -> int:
        return len(self.programs)

    def fit_split(self, workers: int) -> None:
        """Take another split, if one suits that many workers better."""

    @property
    def placement(self) -> Placement:
        assert self._placement is not None
        return self._placement

    def solve(self, call: SolveCall[Options]) -> Outcome:
        if self._placed_for != (call.options.executor, call.options.workers):
            self._start_workers(call.options)
        return self.placement.transport.lead_or_follow(lambda: self._lead(call))

    def close(self) -> None:
        if self._placement is not None:
            self._placement.transport.close()
        self._placement = self._placed_for = None

    def explain(self, ended: Termination, call: SolveCall[Options], remark: str = "") -> str:
        """``remark`` is a sentence on a run that has not converged."""
        if not isinstance(ended, FailedSubproblem):
            return explain_run(self.expressions, ended, call, remark)
        subject = f"Subsystem '{self.split.names[ended.subsystem]}'"
        row = self.problem.row_name(self.programs[ended.subsystem], ended.answer.worst_row)
        return explain_failure(subject, ended.status, row, ended.answer.message)

    def outcome(self, ended: Termination, message: str, log: IterationLog) -> Outcome:
        if self.placement.replacements:
            message += f" Workers that were lost and replaced: {self.placement.replacements}."
        return Outcome(
            ended.status,
            message,
            ended.report,
            iterations=len(log.history),
            rounds=log.rounds,
            primal_residual=log.primal_residual,
            dual_residual=log.dual_residual,
            history=log.history,
            subsystem_time=log.subsystem_time,
        )

    def relax(self, bounds: Array, rows: Array, as_published: bool) -> None:
        """Let the subsystems only price the bounds and rows that have a weight."""
        weights = np.append(bounds, rows)
        unit = 1.0 if as_published or not weights.any() else weights[weights > 0].mean()
        for program in self.programs:
            own = np.append(bounds[program.variables], rows[program.constraints])
            program.relaxation = Relaxation(own / unit, scaled=not as_published)

    def _start_workers(self, options: DistributedOptions) -> None:
        self.close()
        # Another solver's object, or a Python callback, may not survive the trip to a process.
        is_portable = options.subsolver == "dmpc.ipopt" and not self.expressions.has_externals
        pays = is_portable and len(self.problem.solved) >= self.processes_pay_from
        transport = open_transport(options.executor, options.workers, self.most_workers(), pays)
        self.fit_split(transport.size)
        sizes = [len(program.variables) + len(program.constraints) for program in self.programs]
        groups = narrowest_groups(self._holdings(), sizes, min(transport.size, len(sizes)))
        self._placement = Placement(transport, *self.parts(), groups)
        self._placed_for = options.executor, options.workers

    def _holdings(self) -> sparse.csr_array:
        """Subsystems by variables: which holds which."""
        held = [program.variables for program in self.programs]
        starts = np.cumsum([0, *map(len, held)])
        entries = np.ones(starts[-1], bool), np.concatenate(held), starts
        return sparse.csr_array(entries, shape=(len(held), len(self.problem.free)))

    def _lead(self, call: SolveCall[Options]) -> Outcome:
        for stream in call.options.tee:
            holdings = self.split.holdings(self.problem.incidence)
            shared = np.count_nonzero((holdings > 0).sum(axis=0) > 1)
            print(f"{len(self.programs)} subsystems share {shared} variables", file=stream)
        # A controller goes on meanwhile, so a late or new worker catches up in the background.
        is_urgent = call.loop is not None and self.placement.transport.can_replace
        try:
            self.placement.begin_solve(call.log.deadline, is_urgent)
            return self.coordinate(call)
        except TimeoutError:
            status, message = Status.TIME_LIMIT, "A worker did not answer within time_limit."
        except WorkerLost as error:
            status = Status.FAILED
            message = f"Workers keep dying ({error}). Use executor='serial' to see why."
        outcome = self.outcome(Termination(status), message, call.log)
        if not (is_urgent and status is Status.TIME_LIMIT):
            self.close()
        return outcome


def subsystem_numbers(
    groups: Any, names: Sequence[Any], option: str | None, required: Sequence[int] = ()
) -> list[list[int]]:
    """An option's lists of subsystems, by name or as their blocks, as lists of their numbers."""
    known = {str(name): i for i, name in enumerate(names)}
    if not isinstance(groups, list | tuple) or not all(isinstance(g, list | tuple) for g in groups):
        raise ValueError(f"{option}= takes lists of subsystems, such as [['a', 'b'], ['c']].")
    if faulty := [str(name) for group in groups for name in group if str(name) not in known]:
        name = faulty[0]
        raise unknown_option(name, known, "The split", "subsystem")
    numbers = [[known[str(name)] for name in group] for group in groups if group]
    flat = [i for group in numbers for i in group]
    if wrong := [str(names[i]) for i in {*flat, *required} if flat.count(i) != 1]:
        raise ValueError(f"{option}= must list each subsystem once, but not so {listed(wrong)}.")
    return numbers
