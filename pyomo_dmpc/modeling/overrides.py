"""Change a model's bounds and rows for a while, and then put them back as they were."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import Reals

from pyomo_dmpc.core.arrays import Array


@contextmanager
def bounds_replaced(
    variables: Sequence[Any], lower: Array | float, upper: Array | float
) -> Iterator[None]:
    """The domains count as bounds, so they are replaced too. An infinite bound is none."""
    before = [(v, v._lb, v._ub, v._domain) for v in variables]
    sides = (np.broadcast_to(side, len(variables)).tolist() for side in (lower, upper))
    try:
        for variable, least, most in zip(variables, *sides, strict=True):
            variable._lb = None if least == -np.inf else least
            variable._ub = None if most == np.inf else most
            variable._domain = Reals
        yield
    finally:
        for variable, *limits in before:
            variable._lb, variable._ub, variable._domain = limits


@contextmanager
def deactivated(components: Iterable[Any]) -> Iterator[None]:
    active = [component for component in components if component.active]
    try:
        for component in active:
            component.deactivate()
        yield
    finally:
        for component in active:
            component.activate()
