"""Monomials of the states."""

from collections import Counter
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.tables import plain
from pyomo_dmpc.modeling.options import whole
from pyomo_dmpc.modeling.time.horizon import as_list


class Monomials:
    """All of the given degrees, with names such as ``x1^2*x2``."""

    def __init__(self, states: list[str], degrees: Any, option: str, least: int) -> None:
        given = list(degrees) if isinstance(degrees, range) else as_list(degrees) or [None]
        self._factors = [
            list(factors)
            for degree in sorted(
                {whole(degree, f"A degree in {option}", least) for degree in given}
            )
            for factors in combinations_with_replacement(range(len(states)), degree)
        ]
        self.names = [
            "*".join(
                plain(states[i]) + f"^{power}" * (power > 1) for i, power in Counter(own).items()
            )
            for own in self._factors
        ]

    def __call__(self, x: Array) -> Array:
        """The states are the last axis, and so are the monomials."""
        return np.stack([x[..., factors].prod(axis=-1) for factors in self._factors], axis=-1)
