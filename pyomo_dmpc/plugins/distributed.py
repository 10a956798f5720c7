"""The session of the distributed solvers."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_dmpc.algorithms.driver import Memory, Method, coordinate
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Network
from pyomo_dmpc.algorithms.startup import start_up
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.attempt import Termination
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.record import BLOCK_NAME, record_of
from pyomo_dmpc.modeling.shift import among
from pyomo_dmpc.nlp.outside import Outside
from pyomo_dmpc.nlp.program import Program, Relaxation
from pyomo_dmpc.nlp.subproblem import Subsolver
from pyomo_dmpc.partition.choose import current_split
from pyomo_dmpc.partition.split import Split
from pyomo_dmpc.plugins.central import ipopt_with
from pyomo_dmpc.plugins.endings import HANDED_OVER, Explainer
from pyomo_dmpc.plugins.session import Outcome, Session
from pyomo_dmpc.plugins.team import Members
from pyomo_dmpc.report.iterations import IterationTable
from pyomo_dmpc.runtime.choose import open_transport
from pyomo_dmpc.runtime.mpi import Mpi
from pyomo_dmpc.runtime.placement import Placement, WorkerLost

#: The relative mismatch below which a stall hints at infeasibility, and not at a poor start.
_CLOSE = 1e-2


class DistributedSession(Session):
    """``method`` makes the coordination method from the options of a solve."""

    #: The number of variables from which local processes repay the seconds that they take to start.
    processes_pay_from = 50_000

    def __init__(
        self, algebra: Algebra, numbers: Numbers, method: Callable[[Any], Method] | None
    ) -> None:
        record = record_of(algebra.problem.model.component(BLOCK_NAME))
        if record is not None and algebra.problem.decomposition is None:
            raise ValueError(
                f"The subsystems cannot be coordinated, because {record.broken_link()}. "
                "Undo that, and fix or bound the original variable instead."
            )
        super().__init__(algebra, numbers)
        self._method = method
        self.adopt(current_split(algebra, self.incidence))
        self._memory: Memory | None = None
        self._runtime: tuple[Any, Any] | None = None
        self._members: Members | None = None

    def adopt(self, split: Split) -> None:
        self.split = split
        self.cut(split.names, split.row_part)
        held = [program.variables for program in self.programs]
        self.layout = Layout(held, split.owner, self.algebra.kind)

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        self._place(config)
        transport = self.placement.transport
        solve = partial(self._lead, numbers, config, deadline)
        outcome: Outcome = (
            transport.lead_or_follow(solve) if isinstance(transport, Mpi) else solve()
        )
        return outcome

    def close(self) -> None:
        if self._runtime is not None:
            self.placement.transport.close()
        self._runtime = self._members = None

    def restart(self) -> None:
        self._memory = None

    def method(self, config: Any) -> Method:
        assert self._method is not None
        return self._method(config)

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        memory, self._memory = self._memory if config.warmstart else None, None
        if memory is not None and self.moved is not None:
            memory.prices = self.layout.mismatch(memory.prices[self._copy_successors()])
        network = self.loaded_network(numbers, config, tally, warm=memory is not None)
        ending, self._memory = coordinate(network, self.method(config), memory, config.rho)
        if ending.status in HANDED_OVER and not (ending.failure and ending.failure[1].raised):
            ended = self._handed_over(ending, network, numbers, config, tally)
            message = self.explainer.hand_over(ending, ended, tally, config, network)
            outcome = self.outcome(ended.status, message, ended.report, tally)
        else:
            message = self.explainer.explain(ending, tally, config, network)
            outcome = self.outcome(ending.status, message, ending.verdict, tally)
        return replace(outcome, failures=sum(network.failures.values()))

    def loaded_network(self, numbers: Numbers, config: Any, tally: Tally, warm: bool) -> Network:
        def check(consensus: Array, correct: bool) -> KktReport:
            return self.members.check(numbers, consensus, correct, tally)

        def load(guessed: bool) -> None:
            seconds = tally.deadline - time.monotonic()
            network.load([(own, subsolver, seconds, warm, guessed) for own in data])

        network = Network(self.placement, self.layout, check, self.priced, tally)
        network.is_warm = warm
        subsolver = subsolver_of(config)
        data = [
            replace(program.data(numbers), successors=self.successors(i))
            for i, program in enumerate(self.programs)
        ]
        load(guessed=False)
        rough = sum(reply.rough_rows for reply in network.first.replies)
        network.is_guessed = rough > settings.ROUGH_ROWS * len(numbers.row_lower)
        if network.is_guessed and any(np.any(own.like_feeds != own.start) for own in data):
            load(guessed=True)
        return network

    @property
    def members(self) -> Members:
        if self._members is None:
            self._members = Members(
                self.placement, self.programs, self.layout, self.protected_variables(), self.priced
            )
        return self._members

    def protected_variables(self) -> Indices:
        """Those that workers may share. One worker protects them too, and so iterates alike."""
        return self.layout.variables

    def most_workers(self) -> int:
        return len(self.programs)

    def fit_split(self, workers: int) -> None:
        """Take another split, if one suits that many workers better."""

    def interior_point(
        self, numbers: Numbers, earlier: Point | None, config: Any, tally: Tally
    ) -> Termination:
        """From the user's start, and from a simulation if mere guesses get nowhere."""
        ended = self.members.solve(numbers, earlier, tally)
        if ended.status is not Status.UNSETTLED:
            return ended
        try:
            network = self.loaded_network(numbers, config, tally, warm=False)
            start_up(network, network.iterate_at(network.first))
        except Ending as limit:
            return replace(ended, status=limit.status)
        return self.members.solve(numbers, None, tally, self._latest_values(network, numbers))

    def _latest_values(self, network: Network, numbers: Numbers) -> Array:
        values = numbers.values.copy()
        for program, x in zip(self.programs, network.latest_values(), strict=True):
            values[program.variables] = x
        return values

    def _handed_over(
        self, ending: Ending, network: Network, numbers: Numbers, config: Any, tally: Tally
    ) -> Termination:
        """The splitting methods have no evidence for a failure. The interior point may find it."""
        self._memory = None
        if not network.is_guessed or ending.status is Status.UNBOUNDED:
            return self.interior_point(numbers, None, config, tally)
        # The subsystems' latest solutions can serve as the simulation. But the method may have led
        # them into a trap, so only the user's own start can show infeasibility.
        latest = self._latest_values(network, numbers)
        if ending.status is Status.INFEASIBLE or config.tol < network.mismatch < _CLOSE:
            afresh = self.interior_point(numbers, None, config, tally)
            if afresh.status is not Status.FAILED:
                return afresh
            ended = self.members.solve(numbers, None, tally, latest)
            return afresh if ended.status is Status.INFEASIBLE else ended
        ended = self.members.solve(numbers, None, tally, latest)
        if ended.status is Status.INFEASIBLE:
            return self.interior_point(numbers, None, config, tally)
        return ended

    @property
    def explainer(self) -> Explainer:
        return Explainer(self, self.layout, self.split.row_part)

    def outcome(
        self, status: Status, message: str, verdict: KktReport | None, tally: Tally
    ) -> Outcome:
        if self.placement.replacements:
            message += f" Workers that were lost and replaced: {self.placement.replacements}."
        counts = (len(tally.history), tally.rounds)
        return Outcome(
            status, message, verdict, *counts, *tally.residuals, tally.history, tally.subsystem_time
        )

    def parts(self) -> list[tuple[Program, Indices, Mask]]:
        """Each subsystem's programme, its shared variables, and which of them it owns."""
        owned = [self.layout.owned[own] for own in self.layout.slices]
        return list(zip(self.programs, self.layout.local, owned, strict=True))

    def relax(self, bounds: Array, rows: Array, paper: bool) -> None:
        """Let the subsystems only price the bounds and rows that have a weight."""
        weights = np.append(bounds, rows)
        unit = 1.0 if paper or not weights.any() else weights[weights > 0].mean()
        for program in self.programs:
            own = np.append(bounds[program.variables], rows[program.constraints])
            program.relaxation = Relaxation(own / unit, scaled=not paper)

    def _place(self, config: Any) -> None:
        if self._runtime == (config.executor, config.workers):
            return
        self.close()
        # Another solver's object, or a Python callback, may not survive the trip to a process.
        portable = config.subsolver == "dmpc.ipopt" and not self.algebra.has_externals
        pays = portable and len(self.solved) >= self.processes_pay_from
        transport = open_transport(config.executor, config.workers, self.most_workers(), pays)
        self.fit_split(transport.size)
        parts = self.parts()
        sizes = [len(program.variables) + len(program.constraints) for program, _, _ in parts]
        self.placement = Placement(transport, parts, sizes, self._holdings(parts))
        self._runtime = config.executor, config.workers

    def _holdings(self, parts: list[tuple[Program, Indices, Mask]]) -> sparse.csr_array:
        held = [program.variables for program, _, _ in parts]
        starts = np.cumsum([0, *map(len, held)])
        entries = np.ones(starts[-1], bool), np.concatenate(held), starts
        return sparse.csr_array(entries, shape=(len(held), len(self.free)))

    def _lead(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        table = IterationTable(config.tee)
        table.announce(len(self.programs), self.layout.size)

        def observe(record: dict[str, Any]) -> bool:
            record["objective"] *= self.algebra.problem.sign
            table.add(record)
            return config.callback is not None and config.callback(dict(record)) is True

        tally = Tally(config.tol, config.max_iter, deadline, observe)
        try:
            self.placement.open(deadline)
            return self.coordinate(numbers, config, tally)
        except TimeoutError:
            status, message = Status.TIME_LIMIT, "A worker did not answer within time_limit."
        except WorkerLost as error:
            status = Status.FAILED
            message = f"Workers keep dying ({error}). Use executor='serial' to see why."
        self.close()
        return self.outcome(status, message, None, tally)

    def _copy_successors(self) -> Indices:
        found = []
        for i, (local, own) in enumerate(zip(self.layout.local, self.layout.slices, strict=True)):
            successor = self.successors(i)
            assert successor is not None
            found.append(own.start + among(local, successor))
        return np.concatenate(found)


def subsolver_of(config: Any) -> Subsolver:
    subsolver, options = config.subsolver, config.subsolver_options or {}
    if getattr(subsolver, "name", subsolver) != "dmpc.ipopt":
        return Outside(subsolver, options)
    if not isinstance(subsolver, str):
        own = subsolver._configuration(getattr(subsolver, "options", {}))
        options = own.solver_options.value() | options
    return ipopt_with(options, "The subsolver dmpc.ipopt", [])
