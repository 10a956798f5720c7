"""``dmpc.newton``: the core's interior point, with its linear algebra spread over the workers."""

import numpy as np

from pyomo_dmpc.agents.cuts import cut_width, narrowest_groups
from pyomo_dmpc.coordination.consensus.coupled_session import CoupledSession
from pyomo_dmpc.coordination.options import NewtonOptions
from pyomo_dmpc.coordination.session import Outcome, SolveCall, gave_up
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.partition.slabs import split_by_time
from pyomo_dmpc.partition.split import Split

#: A cut by units has names that a user knows, so one in time must be narrower by this factor.
_NARROWER = 1.2


class NewtonSession(CoupledSession[NewtonOptions]):
    # A round is a back-solve, so messages cost as much as the work until plants are very large.
    processes_pay_from = 1_000_000

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: NewtonOptions) -> None:
        super().__init__(problem, numbers, options)
        self._given_split, self._slabs = self.split, self._narrower_slabs()
        #: It stays here, and not in the workers, so that losing one of them loses nothing.
        self._solution: Point | None = None
        #: Whether that is the solution for the coming sample, from its predicted states.
        self._is_prepared = False

    def protected_variables(self) -> Indices:
        if self._slabs is None:
            return self.layout.variables
        return np.flatnonzero((self._slabs.holdings(self.problem.incidence) > 0).sum(axis=0) > 1)

    def most_workers(self) -> int:
        return len((self._slabs or self.split).names)

    def fit_split(self, workers: int) -> None:
        wanted = self._slabs if self._slabs is not None and workers > 1 else self._given_split
        if wanted is not self.split:
            self.split = wanted
            self.programs, self.layout = self.cut_along(wanted)

    def restart(self) -> None:
        self._solution = None

    def coordinate(self, call: SolveCall[NewtonOptions]) -> Outcome:
        earlier, self._solution = self._solution if call.options.warmstart else None, None
        if earlier is not None and call.shift is not None:
            earlier = earlier.shifted(call.shift.of_whole)
        is_preparing = call.loop is not None and call.loop.is_preparing
        is_prepared, self._is_prepared = self._is_prepared, is_preparing
        if earlier is not None and call.options.realtime and not is_preparing:
            ended = self.members.track(call, earlier, call.options.realtime, is_prepared)
            # A controller's steps that go astray are dropped, and the sample is solved in full. A
            # prepared step that does not settle has met other active bounds.
            usable = [Status.REAL_TIME] if is_prepared else [Status.REAL_TIME, Status.UNSETTLED]
            if ended.status in usable or (call.loop is None and ended.status not in LIMITS):
                return self._real_time_outcome(ended, call.log)
        ended = self.interior_point(call, earlier)
        if ended.status is Status.GAVE_UP:
            return gave_up()
        if ended.status in (Status.SOLVED, Status.APPROXIMATE, *LIMITS):
            self._solution = ended.report.point
        if ended.status is Status.SOLVED and is_preparing and call.options.realtime:
            self.members.prepare(call, ended.report.point)
        if ended.status is Status.APPROXIMATE:
            return self.outcome(ended, "Converged, and was not checked.", call.log)
        return self.outcome(ended, self.explain_interior_point(ended, call), call.log)

    def _real_time_outcome(self, ended: Termination, log: IterationLog) -> Outcome:
        if ended.status is Status.FAILED:
            message = f"The real-time step failed: {ended.reason}."
            return self.outcome(Termination(Status.FAILED), message, log)
        self._solution = ended.report.point
        ended = Termination(Status.REAL_TIME, ended.report)
        return self.outcome(ended, "Took the real-time steps.", log)

    def _narrower_slabs(self) -> Split | None:
        """A slab for each finite element, if the user has chosen no split and time cuts better."""
        expressions = self.expressions
        if expressions.problem.decomposition is not None or expressions.trial_split is not None:
            return None
        try:
            slabs = split_by_time(expressions, self.problem.incidence, count=None, finest=True)
        except ValueError:
            return None
        slabs = slabs.without_empty()
        if min(len(slabs.names), len(self.split.names)) < 2:
            return None
        return slabs if _NARROWER * self._width(slabs) <= self._width(self.split) else None

    def _width(self, split: Split) -> int:
        """Of the narrowest cut into two."""
        holdings, sizes = split.holdings(self.problem.incidence), np.bincount(split.row_part)
        return cut_width(holdings, narrowest_groups(holdings, sizes.tolist(), 2))
