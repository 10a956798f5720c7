"""One solve, from the user's model to Pyomo's results."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_dmpc.agents.transports.mpi import communicator
from pyomo_dmpc.coordination.constant_rows import violated_constant_row
from pyomo_dmpc.coordination.control_loop import ControlLoop
from pyomo_dmpc.coordination.options import DistributedOptions, NlpOptions
from pyomo_dmpc.coordination.session import Session, SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.modeling.expressions.table import expressions_of
from pyomo_dmpc.modeling.problem import RowListing, stated_problem
from pyomo_dmpc.modeling.values.model_values import ModelValues, ValueReader
from pyomo_dmpc.nlp.interrupt import interrupts_noted
from pyomo_dmpc.nlp.threads import blas_threads
from pyomo_dmpc.plugins.results import Delivery
from pyomo_dmpc.report.iterations import IterationTable


def run(
    name: str,
    new_session: Callable[[WholeProblem, ModelValues, Any], Session[Any]],
    session: Session[Any] | None,
    model: Any,
    config: SolverConfig,
    options: NlpOptions,
    loop: ControlLoop | None,
) -> tuple[Any, Session[Any]]:
    """Solve, reusing as much of ``session`` as still describes the model."""
    started_at, start = datetime.now(timezone.utc), time.monotonic()
    deadline = start + (math.inf if options.time_limit is None else options.time_limit)
    if isinstance(options, DistributedOptions) and options.executor == "mpi":
        communicator()
    listing = RowListing() if session is None else session.problem.listing
    # A first solve outside a control loop may be the last, and would not repay the listing.
    is_repeated = loop is not None or session is not None
    with stated_problem(model, listing if is_repeated else None) as stated, ExitStack() as on_error:
        # Workers may be in the middle of a round, so they cannot be used again.
        on_error.callback(lambda: None if session is None else session.close())
        with PauseGC():
            if session is not None and session.expressions.describes(stated):
                reader = session.problem.reader
            else:
                reader = ValueReader(expressions_of(stated))
            expressions = reader.expressions
            numbers = reader.read(stated.suffixes, loop.start_of(expressions) if loop else None)
            read = time.monotonic()
            numbers.is_repeated = is_repeated
            if session is None or not _serves(session, reader, numbers, options):
                numbers.is_repeated = loop is not None
                if session is not None:
                    session.close()
                session = new_session(WholeProblem(reader, numbers, listing), numbers, options)
        compiled = time.monotonic()
        log = IterationLog(options.max_iter, deadline, _observer(options, stated.sign))
        call = SolveCall(numbers, options, log, loop, loop.shift_of(expressions) if loop else None)
        with blas_threads(options.threads or 1), interrupts_noted():
            outcome = violated_constant_row(session.problem, numbers, options.tol)
            outcome = outcome or session.solve(call)
        timing = {
            "read": read - start,
            "compile": compiled - read,
            "solve": time.monotonic() - compiled,
            "subsystems": outcome.subsystem_time,
        }
        delivery = Delivery(name, session.problem, call, outcome, config, timing, started_at)
        results = delivery.to_user() if loop is None else delivery.to_loop(loop, stated.suffixes)
        on_error.pop_all()
    timing["total"] = time.monotonic() - start
    if loop is None:
        results.timing_info.wall_time = timing["total"]
    return results, session


def _serves(
    session: Session[Any], reader: ValueReader, numbers: ModelValues, options: NlpOptions
) -> bool:
    """Whether it has compiled these expressions, with the same variables fixed."""
    is_same = session.problem.reader is reader and np.array_equal(
        session.problem.free, numbers.free
    )
    return is_same and session.suits(numbers, options)


def _observer(options: NlpOptions, sign: int) -> Callable[[dict[str, Any]], bool]:
    """Shows each iteration to the user, with the objective in their own sense."""
    table = IterationTable(options.tee)
    callback = options.callback if isinstance(options, DistributedOptions) else None

    def observe(row: dict[str, Any]) -> bool:
        row["objective"] *= sign
        table.add(row)
        return callback is not None and callback(dict(row)) is True

    return observe
