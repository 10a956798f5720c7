"""One solve, from the user's model to Pyomo's results."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime, timezone
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_dmpc.modeling.algebra import Algebra, algebra_of
from pyomo_dmpc.modeling.numbers import NumberReader, Numbers
from pyomo_dmpc.modeling.problem import stated_problem
from pyomo_dmpc.nlp.interrupt import interrupts_noted
from pyomo_dmpc.nlp.threads import blas_threads
from pyomo_dmpc.plugins.loop import Loop
from pyomo_dmpc.plugins.results import Delivery
from pyomo_dmpc.plugins.session import Session
from pyomo_dmpc.runtime.mpi import communicator


def run(
    name: str,
    new_session: Callable[[Algebra, Numbers], Session],
    session: Session | None,
    model: Any,
    config: Any,
    loop: Loop | None,
) -> tuple[Any, Session]:
    """Solve, reusing as much of ``session`` as still describes the model."""
    started_at, start = datetime.now(timezone.utc), time.monotonic()
    deadline = start + (math.inf if config.time_limit is None else config.time_limit)
    if getattr(config, "executor", None) == "mpi":
        communicator()
    with stated_problem(model) as problem, ExitStack() as on_error:
        # Workers may be in the middle of a round, so they cannot be used again.
        on_error.callback(lambda: None if session is None else session.close())
        with PauseGC():
            same = session is not None and session.algebra.describes(problem)
            algebra = session.algebra if session is not None and same else algebra_of(problem)
            reader = session.reader if session is not None and same else NumberReader(algebra)
            numbers = reader.read(problem.suffixes, loop.start_of(algebra) if loop else None)
            read = time.monotonic()
            if session is None or not same or not np.array_equal(session.free, numbers.free):
                if session is not None:
                    session.close()
                session = new_session(algebra, numbers)
                session.reader = reader
            session.loop = loop
            if loop is not None:
                session.expect_moves(loop.horizon.time, loop.horizon.sample_time)
        compiled = time.monotonic()
        with blas_threads(config.threads or 1), interrupts_noted():
            outcome = session.violated_constant_row(numbers, config.tol)
            outcome = outcome or session.solve(numbers, config, deadline)
        timing = {
            "read": read - start,
            "compile": compiled - read,
            "solve": time.monotonic() - compiled,
            "subsystems": outcome.subsystem_time,
        }
        delivery = Delivery(name, session, numbers, outcome, config, timing, started_at)
        results = delivery.to_user() if loop is None else delivery.to_loop(loop, problem.suffixes)
        session.moved = None
        on_error.pop_all()
    timing["total"] = time.monotonic() - start
    if loop is None:
        results.timing_info.wall_time = timing["total"]
    return results, session
