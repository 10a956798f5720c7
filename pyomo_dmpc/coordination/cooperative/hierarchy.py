"""Neighbourhoods and rates of hierarchical cooperative MPC."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.coordination.distributed import subsystem_numbers
from pyomo_dmpc.coordination.options import CooperativeOptions
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.time.horizon import Horizon


class Hierarchy:
    """``owners`` has each move's subsystem. Subsystems without moves take no part."""

    def __init__(
        self,
        names: Sequence[Any],
        owners: Indices,
        options: CooperativeOptions,
        horizon: Horizon | None,
    ) -> None:
        self._owners, self._horizon = owners, horizon
        self._periods = np.ones(len(names), np.intp)
        for name, period in (options.periods or {}).items():
            self._periods[subsystem_numbers([[name]], names, None)[0][0]] = period
        if options.periods and horizon is None:
            raise ValueError(
                "periods= counts the samples of a Controller. For one solve, give the slow inputs "
                "a longer sample_time in hold_input."
            )
        players = np.unique(owners).tolist()
        slowest = math.lcm(*self._periods.tolist())
        #: The samples, or outside a controller the iterations, from one exchange to the next.
        self.period: int = options.exchange_every or slowest
        if options.neighborhoods is not None:
            groups = subsystem_numbers(options.neighborhoods, names, "neighborhoods", players)
        elif options.periods or self.period == 1:
            groups = [np.flatnonzero(self._periods == p).tolist() for p in np.unique(self._periods)]
        else:
            groups = [[i] for i in players]
        self.groups = [own for group in groups if (own := [i for i in group if i in players])]
        #: If not, all subsystems exchange their plans at every iteration.
        self.is_hierarchical = len(self.groups) > 1 or self.period > 1
        samples = math.inf if horizon is None else len(horizon.intervals)
        if self.period % slowest or self.period > samples:
            raise ValueError(
                f"Plans are exchanged every {self.period} samples. Make that a multiple of all "
                f"periods=, and at most the horizon's {samples}."
            )

    def blocks(self, trajectory: Indices, times: Array, phase: int | None) -> Indices:
        """A number for each move, from its input's ``trajectory`` and its time.

        Moves with the same number change together. ``phase`` counts the samples since the last
        exchange. The moves that are past by then, and those kept for later phases, get -1.
        """
        horizon = self._horizon
        assert horizon is not None
        count, nudge = len(horizon.intervals), ROUNDING if horizon.forward else -ROUNDING
        sample = np.searchsorted(horizon.edges[1:-1], np.nan_to_num(times, nan=-np.inf) + nudge)
        period = self._periods[self._owners]
        together = np.where(period > 1, sample // period, count + np.arange(len(times)))
        blocks = np.unique([trajectory, together], axis=1, return_inverse=True)[1].ravel()
        if phase is None:
            return blocks
        outside = ~np.isnan(times) & ((sample < phase) | (sample > phase + count - self.period))
        return np.where(np.isin(blocks, blocks[outside]), -1, blocks)
