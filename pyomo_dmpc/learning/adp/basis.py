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
    """All of the given degrees, with names such as ``x1^2*x2``. Errors name the ``option``."""

    def __init__(self, states: list[str], degrees: Any, option: str, least_degree: int) -> None:
        # An empty list gets the error of a degree that is no number.
        given = list(degrees) if isinstance(degrees, range) else as_list(degrees) or [None]
        checked = {whole(degree, f"A degree in {option}", least_degree) for degree in given}
        #: For each monomial, the indices of the states that it multiplies.
        self._factors = [
            list(factors)
            for degree in sorted(checked)
            for factors in combinations_with_replacement(range(len(states)), degree)
        ]
        self.names = [_name(factors, states) for factors in self._factors]
        #: The linear monomials come first.
        self.linear_count = len(states) if 1 in checked else 0

    def __call__(self, x: Array) -> Array:
        """The states are the last axis, and so are the monomials."""
        return np.stack([x[..., factors].prod(axis=-1) for factors in self._factors], axis=-1)


def _name(factors: list[int], states: list[str]) -> str:
    powers = [(plain(states[i]), power) for i, power in Counter(factors).items()]
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers)
