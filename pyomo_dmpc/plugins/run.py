"""One solve, from the user's model to Pyomo's results."""

import math
import time
from collections.abc import Callable
from datetime import datetime, timezone
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from threadpoolctl import ThreadpoolController

from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.numbers import Numbers, read_numbers
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.nlp.interrupt import interrupts_noted
from pyomo_dmpc.plugins.results import deliver
from pyomo_dmpc.plugins.session import Session

_thread_pools = cache(ThreadpoolController)


def run(
    name: str,
    new_session: Callable[[Algebra, Numbers], Session],
    session: Session | None,
    model: Any,
    config: Any,
) -> tuple[Any, Session]:
    """Solve, reusing as much of ``session`` as still describes the model."""
    started_at, start = datetime.now(timezone.utc), time.monotonic()
    deadline = start + (math.inf if config.time_limit is None else config.time_limit)
    with arcs_expanded(model):
        with PauseGC():
            problem = read_problem(model)
            same = session is not None and session.algebra.describes(problem)
            algebra = session.algebra if session is not None and same else Algebra(problem)
            numbers = read_numbers(algebra)
            read = time.monotonic()
            if session is None or not same or not np.array_equal(session.free, numbers.free):
                session = new_session(algebra, numbers)
        compiled = time.monotonic()
        # The dense blocks are small, so threads would only wait for each other.
        with _thread_pools().limit(limits=config.threads or 1, user_api="blas"), interrupts_noted():
            outcome = session.violated_constant_row(numbers, config.tol)
            outcome = outcome or session.solve(numbers, config, deadline)
        timing = {
            "read": read - start,
            "compile": compiled - read,
            "solve": time.monotonic() - compiled,
            "subsystems": outcome.subsystem_time,
        }
        results = deliver(name, session, numbers, outcome, config, timing)
    results.timing_info.start_timestamp = started_at
    results.timing_info.wall_time = timing["total"] = time.monotonic() - start
    return results, session
