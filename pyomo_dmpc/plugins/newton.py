"""The session of ``dmpc.newton``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.ellada import Ellada
from pyomo_dmpc.algorithms.groups import Groups
from pyomo_dmpc.algorithms.interior_point import WARM_BARRIER, GivenUp, InteriorPoint, Tuning
from pyomo_dmpc.algorithms.startup import start_up
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.exchange.messages import ROUGH, Status
from pyomo_dmpc.exchange.optimality import Verdict
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.stack import stack
from pyomo_dmpc.plugins.distributed import DistributedSession
from pyomo_dmpc.plugins.session import Outcome


class NewtonSession(DistributedSession):
    # A round is a back-solve, so messages cost as much as the work until plants are very large.
    processes_pay_from = 1_000_000

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, lambda _: Ellada("ellada", "auto", "default"))
        self._stacks: dict[range, Program] = {}
        self._tuning: Tuning | None = None

    def restart(self) -> None:
        super().restart()
        self._tuning = None

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        groups = Groups(self.placement, self.layout, tally)
        method = InteriorPoint(
            groups, self.layout, (numbers.lower, numbers.upper), self.priced, tally
        )
        earlier, self._tuning = self._tuning if config.warmstart else None, None
        try:
            if earlier is not None and config.realtime:
                tracked = self._track(method, groups, numbers, earlier, config.realtime)
                if tracked is not None:
                    self._tuning = earlier
                    return self.outcome(
                        Status.REAL_TIME, "Took the real-time steps.", tracked, tally
                    )
                earlier = None
            replies = groups.each("load", self._data(numbers))
            if earlier is None and max(reply.violation for reply in replies) > ROUGH:
                replies = groups.each("load", self._data(self._started_up(numbers, config, tally)))
            method.solve(replies, earlier)
        except GivenUp as reason:
            if config.realtime and earlier is not None:
                return self.outcome(
                    Status.FAILED, f"The real-time step failed: {reason}.", None, tally
                )
            outcome = super().coordinate(numbers, config, tally)
            outcome.message = f"Handed over to ELLADA, because {reason}. {outcome.message}"
            return outcome
        except Ending as raised:
            ending = raised
        if hasattr(method, "tuning"):
            ending.verdict, self._tuning = ending.verdict or method.verdict(), method.tuning
        return self.outcome(
            ending.status, self.explain(ending, tally, config), ending.verdict, tally
        )

    def _track(
        self, method: InteriorPoint, groups: Groups, numbers: Numbers, tuning: Tuning, steps: int
    ) -> Verdict | None:
        """None if the workers have lost the last solution."""
        standings = groups.each("resume", [(data, WARM_BARRIER) for (data,) in self._data(numbers)])
        if any(standing is None for standing in standings):
            return None
        method.track(standings, tuning, steps)
        x = np.zeros(len(numbers.lower))
        for group, values in zip(self.placement.groups, groups.all("point"), strict=True):
            x[self._stacks[group].variables] = values
        return Verdict.unchecked(x, method.cost)

    def _started_up(self, numbers: Numbers, config: Any, tally: Tally) -> Numbers:
        network = self.loaded_network(numbers, config, tally, warm=False)
        start_up(network, network.iterate_at(network.first))
        values = numbers.values.copy()
        values[self.solved] = network.verdict().x[self.solved]
        return replace(numbers, values=values)

    def _data(self, numbers: Numbers) -> list[tuple[Data]]:
        for group in set(self.placement.groups) - set(self._stacks):
            self._stacks[group] = stack(self.programs[group.start : group.stop])
        return [
            (replace(self._stacks[group].data(numbers), successors=self.successors(group)),)
            for group in self.placement.groups
        ]
