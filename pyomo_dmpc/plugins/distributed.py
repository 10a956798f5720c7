"""The session of the distributed solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.driver import Memory, Method, coordinate
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Ending, Limits, Network
from pyomo_dmpc.exchange.messages import Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.record import BLOCK_NAME, record_of
from pyomo_dmpc.nlp.outside import Outside
from pyomo_dmpc.nlp.subproblem import Subsolver
from pyomo_dmpc.partition.choose import current_split
from pyomo_dmpc.plugins.central import ipopt_with
from pyomo_dmpc.plugins.diagnosis import explain_failure, explain_verdict
from pyomo_dmpc.plugins.session import Outcome, Session
from pyomo_dmpc.report.iterations import IterationTable
from pyomo_dmpc.runtime.serial import Serial


class DistributedSession(Session):
    """``method`` makes the coordination method from the options of a solve."""

    def __init__(self, algebra: Algebra, numbers: Numbers, method: Callable[[Any], Method]) -> None:
        record = record_of(algebra.problem.model.component(BLOCK_NAME))
        if record is not None and algebra.problem.decomposition is None:
            raise ValueError(
                f"The subsystems cannot be coordinated, because {record.broken_link()}. "
                "Undo that, and fix or bound the original variable instead."
            )
        super().__init__(algebra, numbers)
        split = current_split(algebra, self.incidence)
        self.cut(split.names, split.row_part)
        self._method = method
        self.layout = Layout(
            [program.variables for program in self.programs], split.owner, algebra.kind
        )
        self._subsystems = Serial(self.programs, self.layout.local)
        self._memory: Memory | None = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        method, subsolver = self._method(config), _subsolver(config)
        memory, self._memory = self._memory if config.warmstart else None, None
        table = IterationTable(config.tee)
        table.announce(len(self.programs), self.layout.size)

        def observe(record: dict[str, Any]) -> bool:
            record["objective"] *= self.algebra.problem.sign
            table.add(record)
            return config.callback is not None and config.callback(dict(record)) is True

        limits = Limits(config.tol, config.max_iter, deadline, observe)
        bounds = (numbers.lower, numbers.upper)
        network = Network(self._subsystems, self.layout, bounds, self.priced, limits)
        loads = [(p.data(numbers), subsolver, deadline, memory is not None) for p in self.programs]
        ending, self._memory = coordinate(network, loads, method, memory, config.rho)
        return Outcome(
            status=ending.status,
            message=self._explain(ending, network, config),
            verdict=ending.verdict,
            iterations=len(network.history),
            rounds=network.rounds,
            primal_residual=network.residuals[0],
            dual_residual=network.residuals[1],
            history=network.history,
            subsystem_time=network.subsystem_time,
        )

    def _explain(self, ending: Ending, network: Network, config: Any) -> str:
        retried = ", ".join(f"{n} in '{self.names[i]}'" for i, n in network.failures.items())
        note = f" Subproblem attempts that failed: {retried}." if retried else ""
        verdict = ending.verdict
        if ending.failure is not None:
            part, reply = ending.failure
            row = self.row_name(part, reply.worst_row)
            return explain_failure(
                f"Subsystem '{self.names[part]}'", ending.status, row, reply.message
            )
        if ending.status is Status.SOLVED and verdict is not None:
            error = f"the KKT error is {verdict.error:.1e}"
            return f"Optimal after {network.rounds} rounds: {error}.{note}"
        if ending.status is Status.UNBOUNDED:
            name = self.algebra.variables[self.layout.variables[np.argmax(network.scale)]].name
            return explain_failure("The model", ending.status, "", f"most of all '{name}'")
        if ending.status is Status.INFEASIBLE:
            return (
                "The coupling is infeasible near this start: each subsystem can be solved alone, "
                f"but {self._worst_stream(network)}, whatever the price. Check the bounds and "
                f"specifications on both sides of it, or start from other values.{note}"
            )
        cause, advice = {
            Status.ITERATION_LIMIT: (f"max_iter={config.max_iter} was reached", "Raise max_iter"),
            Status.TIME_LIMIT: (f"time_limit={config.time_limit} was reached", "Raise time_limit"),
            Status.STOPPED: ("The callback stopped the run", "Solve again to go on"),
            Status.APPROXIMATE: (
                "The preset's own stopping test was met",
                "Use the default preset",
            ),
        }.get(ending.status, ("Convergence stalled", "Loosen tol"))
        text = f"{cause} after {network.rounds} rounds."
        if verdict is not None:
            text += f" {explain_verdict(self, verdict, config.tol)}"
        if network.residuals[0] > config.tol:
            text += f" Convergence is slowest where {self._worst_stream(network)}."
        return f"{text} {advice}, start from a simulation, or merge tightly coupled units.{note}"

    def _worst_stream(self, network: Network) -> str:
        layout, shared = self.layout, network.latest.shared
        mismatch = np.abs(layout.mismatch(shared)) / network.scale[layout.variable]
        number = layout.variable[np.argmax(mismatch)]
        copies = np.flatnonzero(layout.variable == number)
        low, high = copies[np.argmin(shared[copies])], copies[np.argmax(shared[copies])]
        return (
            f"'{self.algebra.variables[layout.variables[number]].name}' is {shared[low]:.6g} in "
            f"'{self.names[layout.holder[low]]}' and {shared[high]:.6g} in "
            f"'{self.names[layout.holder[high]]}'"
        )


def _subsolver(config: Any) -> Subsolver:
    subsolver, options = config.subsolver, config.subsolver_options or {}
    if getattr(subsolver, "name", subsolver) != "dmpc.ipopt":
        return Outside(subsolver, options)
    if not isinstance(subsolver, str):
        own = subsolver._configuration(getattr(subsolver, "options", {}))
        options = own.solver_options.value() | options
    return ipopt_with(options, "The subsolver dmpc.ipopt", [])
