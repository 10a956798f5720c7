"""When each input may move: control horizons, move blocking, and inputs with slower samples."""

from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.collocation import ROUNDING, held_inputs
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, shown, whole
from pyomo_dmpc.modeling.time.horizon import Horizon

#: A time within this share of a sample is on it: users give sample times to a few digits.
_ON_A_SAMPLE = 1e-4


class MoveTimes:
    """Times are counted in samples from the start of the horizon.

    A move that is due inside a long interval of an uneven grid is made at that interval's end.
    """

    def __init__(self, horizon: Horizon, control_horizon: Any, move_blocking: Any) -> None:
        self._horizon = horizon
        self._margin = _ON_A_SAMPLE + ROUNDING / horizon.sample_time
        edges = (np.array(horizon.edges, float) - horizon.start) / horizon.sample_time
        edges = np.where(self._is_whole(edges), np.round(edges), edges)
        #: The start of each interval.
        self.starts: Array = edges[: len(horizon.intervals)]
        self._samples = np.arange(int(np.ceil(edges[-1])))
        #: For each input, the samples from one move to the next.
        self.periods = self._periods()
        names = [f"of '{series.name}'" for series in horizon.inputs]
        ends = zip(names, by_input(horizon, control_horizon, "control_horizon"), strict=True)
        self._ends = [self._end(given, f"The control_horizon {name}") for name, given in ends]
        blocks = zip(names, by_input(horizon, move_blocking, "move_blocking"), strict=True)
        self._blocks = [self._block_of(given, f"The move_blocking {n}") for n, given in blocks]

    def allowed(self, i: int, step: int) -> Mask:
        """At the start of which intervals input ``i`` may move, in the plan of this step."""
        due = self._samples[: self._ends[i]]
        due = due[(due + step) % self.periods[i] == 0]
        if self._blocks[i] is not None:
            due = due[np.unique(self._blocks[i][due], return_index=True)[1]]
        return np.isin(np.arange(len(self.starts)), np.searchsorted(self.starts, due))

    def _is_whole(self, samples: Array) -> Mask:
        return np.asarray(np.abs(samples - np.round(samples)) <= self._margin)

    def _periods(self) -> Indices:
        horizon = self._horizon
        periods = np.ones(len(horizon.inputs), np.intp)
        for variable, length in held_inputs(horizon.model):
            samples = (length or 0) / horizon.sample_time
            if samples <= 1 + self._margin:
                continue
            for series in horizon.catalogue.all(variable):
                if series not in horizon.inputs:
                    continue
                if not self._is_whole(np.array(samples)):
                    raise ValueError(
                        f"The input '{series.name}' is held for {length:g}, which is no whole "
                        f"number of the controller's samples of {horizon.sample_time:g}. Give a "
                        "sample_time that divides the times of all inputs."
                    )
                periods[horizon.inputs.index(series)] = round(samples)
        return periods

    def _end(self, given: Any, what: str) -> int:
        if given is None:
            return len(self._samples)
        if whole(given, what) > len(self._samples):
            raise ValueError(
                f"{what} is {given}, but the horizon has only {len(self._samples)} samples. "
                "Give it in samples, and not in the model's time."
            )
        return int(given)

    def _block_of(self, given: Any, what: str) -> Any:
        """For each sample, the number of its block; or None without blocking."""
        if given is None:
            return None
        if isinstance(given, Integral):
            return self._samples // whole(given, what)
        if not isinstance(given, list | tuple | range | np.ndarray) or len(given) == 0:
            raise ValueError(
                f"{what} is {shown(given)}. Give the lengths of the blocks in samples, such as "
                "[1, 1, 2, 4]."
            )
        starts = np.cumsum([0, *(whole(n, f"A block in t{what[1:]}") for n in given)])[:-1]
        if starts[-1] >= len(self._samples):
            raise ValueError(
                f"{what} starts its last block after {starts[-1]} samples, but the horizon has "
                f"only {len(self._samples)}. Give fewer or shorter blocks."
            )
        return np.searchsorted(starts, self._samples, "right")


def by_input(horizon: Horizon, given: Any, option: str) -> list[Any]:
    """Each input's setting or None, from a single setting or from a dict by input."""
    inputs = horizon.inputs
    if not _is_by_key(given):
        return [given] * len(inputs)
    settings = [None] * len(inputs)
    for key, setting in pairs(given, option):
        for series in horizon.catalogue.all(key):
            if series not in inputs:
                raise ValueError(
                    f"{option} names '{series.name}', which is no input. "
                    f"The inputs are {listed(inputs)}."
                )
            settings[inputs.index(series)] = setting
    return settings


def _is_by_key(given: Any) -> bool:
    """Text counts too, so that it is refused as no dict."""
    if isinstance(given, IndexedComponent_slice) or hasattr(given, "ctype"):
        return False
    if isinstance(given, list):
        return any(isinstance(item, tuple) for item in given)
    return isinstance(given, str) or hasattr(given, "items")
