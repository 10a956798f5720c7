"""The session of ``dmpc.newton``."""

from typing import Any

from pyomo_dmpc.algorithms.tally import Tally
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.plugins.distributed import DistributedSession
from pyomo_dmpc.plugins.session import Outcome


class NewtonSession(DistributedSession):
    # A round is a back-solve, so messages cost as much as the work until plants are very large.
    processes_pay_from = 1_000_000

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)
        #: It stays here, and not in the workers, so that losing one of them loses nothing.
        self._solution: Point | None = None

    def restart(self) -> None:
        self._solution = None

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        earlier, self._solution = self._solution if config.warmstart else None, None
        earlier = earlier and earlier.shifted(self.whole_successors())
        if earlier is not None and config.realtime:
            ended = self.members.track(numbers, earlier, config.realtime, tally)
            if ended.status is Status.FAILED:
                message = f"The real-time step failed: {ended.reason}."
                return self.outcome(ended.status, message, None, tally)
            message = "Took the real-time steps."
        else:
            ended = self.interior_point(numbers, earlier, config, tally)
            message = self.explainer.interior_point(ended, tally, config)
        if ended.status in (Status.SOLVED, Status.REAL_TIME, *LIMITS):
            self._solution = ended.report.point
        return self.outcome(ended.status, message, ended.report, tally)
