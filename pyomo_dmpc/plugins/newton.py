"""The session of ``dmpc.newton``."""

from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.tally import Tally
from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.attempt import Termination
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.partition.slabs import split_by_time
from pyomo_dmpc.partition.split import Split
from pyomo_dmpc.plugins.distributed import DistributedSession
from pyomo_dmpc.plugins.session import Outcome
from pyomo_dmpc.runtime.cuts import cut_width, narrowest_groups

#: A cut by units has names that a user knows, so one in time must be clearly narrower.
_NARROWER = 1.2


class NewtonSession(DistributedSession):
    # A round is a back-solve, so messages cost as much as the work until plants are very large.
    processes_pay_from = 1_000_000

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)
        self._given_split, self._slabs = self.split, self._narrower_slabs()
        #: It stays here, and not in the workers, so that losing one of them loses nothing.
        self._solution: Point | None = None
        #: Whether that is the solution for the coming sample, from its predicted states.
        self._is_prepared = False

    def protected_variables(self) -> Indices:
        if self._slabs is None:
            return self.layout.variables
        return np.flatnonzero((self._slabs.holdings(self.incidence) > 0).sum(axis=0) > 1)

    def most_workers(self) -> int:
        return len((self._slabs or self.split).names)

    def fit_split(self, workers: int) -> None:
        wanted = self._slabs if self._slabs is not None and workers > 1 else self._given_split
        if wanted is not self.split:
            self.adopt(wanted)

    def _narrower_slabs(self) -> Split | None:
        """A slab for each finite element, if the user has chosen no split and time cuts better."""
        algebra = self.algebra
        if algebra.problem.decomposition is not None or algebra.trial_split is not None:
            return None
        try:
            slabs = split_by_time(algebra, self.incidence, count=None, finest=True).without_empty()
        except ValueError:
            return None
        if min(len(slabs.names), len(self.split.names)) < 2:
            return None
        return slabs if _NARROWER * self._width(slabs) <= self._width(self.split) else None

    def _width(self, split: Split) -> int:
        """Of the narrowest cut into two."""
        holdings, sizes = split.holdings(self.incidence), np.bincount(split.row_part).tolist()
        return cut_width(holdings, narrowest_groups(holdings, sizes, 2))

    def restart(self) -> None:
        self._solution = None

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        earlier, self._solution = self._solution if config.warmstart else None, None
        earlier = earlier and earlier.shifted(self.whole_successors())
        is_ahead = self.loop is not None and self.loop.is_preparing
        is_prepared, self._is_prepared = self._is_prepared, is_ahead
        if earlier is not None and config.realtime and not is_ahead:
            ended = self.members.track(numbers, earlier, config.realtime, tally)
            # A controller's steps that go astray are dropped, and the sample is solved in full. A
            # prepared step that does not settle has met other active bounds.
            usable = [Status.REAL_TIME] if is_prepared else [Status.REAL_TIME, Status.UNSETTLED]
            if self.loop is None or ended.status in usable:
                return self._real_time_outcome(ended, tally)
        ended = self.interior_point(numbers, earlier, config, tally)
        if ended.status in (Status.SOLVED, *LIMITS):
            self._solution = ended.report.point
        message = self.explainer.interior_point(ended, tally, config)
        return self.outcome(ended.status, message, ended.report, tally)

    def _real_time_outcome(self, ended: Termination, tally: Tally) -> Outcome:
        if ended.status is Status.FAILED:
            message = f"The real-time step failed: {ended.reason}."
            return self.outcome(Status.FAILED, message, None, tally)
        self._solution = ended.report.point
        return self.outcome(Status.REAL_TIME, "Took the real-time steps.", ended.report, tally)
