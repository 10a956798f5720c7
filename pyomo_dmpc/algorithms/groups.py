"""The workers' groups of subsystems, as ``dmpc.newton`` sees them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.tally import Tally
from pyomo_dmpc.exchange.messages import Array, Subsystems


class Groups:
    """Each worker holds a run of consecutive subsystems, and so a run of the copies."""

    def __init__(self, subsystems: Subsystems, layout: Layout, tally: Tally) -> None:
        self._subsystems, self._tally = subsystems, tally
        slices = layout.slices
        self._slices = [
            slice(slices[g.start].start, slices[g.stop - 1].stop) for g in subsystems.groups
        ]

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        with self._tally.round():
            return self._subsystems.call_groups(method, arguments)

    def all(self, method: str, *arguments: Any) -> list[Any]:
        """One round. Each group gets its own part of any array of copies."""
        return self.each(
            method,
            [
                tuple(a[own] if isinstance(a, np.ndarray) else a for a in arguments)
                for own in self._slices
            ],
        )

    def respond(self, target: Array) -> Array:
        return np.concatenate(self.all("respond", target))
