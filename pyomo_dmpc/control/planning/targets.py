"""From set points to the steady states on which the objective is centred."""

import logging
from time import monotonic

import numpy as np

from pyomo_dmpc.control.schedule import Signal
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.steady import SteadyTarget
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")


class Targets:
    def __init__(self, horizon: Horizon, signals: dict[Series, Signal], preview: bool) -> None:
        """The controller may replace a signal in ``signals`` at any time."""
        self._horizon, self.signals = horizon, signals
        self._steady = SteadyTarget(horizon, list(signals))
        self._ahead = np.array(horizon.edges[:-1] if preview else [horizon.start]) - horizon.start
        sample_of = {t: k for k, interval in enumerate(horizon.intervals) for t in interval}
        samples = np.array([sample_of.get(t, 0) for t in horizon.times.tolist()])
        self._sample = np.minimum(samples, len(self._ahead) - 1)
        self._centred = np.isin(horizon.trajectory, self._steady.physical)
        self._known: dict[bytes, tuple[Array, bool]] = {}

    def reset(self) -> None:
        self._known = {}
        self._steady.forget()

    def compute(
        self, now: float, biases: dict[Series, float], deadline: float
    ) -> tuple[Array | None, bool]:
        """Each variable's target or NaN, and whether the present set points can be met."""
        wanted = np.column_stack(
            [
                signal.at(now + self._ahead) - biases.get(s, 0.0)
                for s, signal in self.signals.items()
            ]
        )
        situation, known = self._steady.situation(), self._known
        self._known, found = {}, []
        try:
            for setpoints in wanted:
                key = setpoints.tobytes() + situation
                if key not in known and monotonic() > deadline:
                    raise Unsolvable("its time has run out")
                known[key] = known.get(key) or self._steady.solve(setpoints, deadline)
                self._known[key] = known[key]
                found.append(known[key])
        except Unsolvable as error:
            if not found or monotonic() < deadline:
                logger.warning("The last target stays, because %s.", error)
                return None, False
            # The rest of the preview has to wait for the next step.
            found += found[-1:] * (len(wanted) - len(found))
        states = np.array([state for state, _ in found])
        targets = states[self._sample, self._horizon.trajectory]
        return np.where(self._centred, targets, np.nan), found[0][1]
