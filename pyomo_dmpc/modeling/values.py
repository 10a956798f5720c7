"""Move the values of many variables between a model and an array.

Pyomo's accessors validate each value, which takes longer than a warm solve of a large
plant. Solver results need no validation, so these use the variables' slots directly.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.staleflag import StaleFlagManager

from pyomo_dmpc.core.arrays import Array

#: Pairs of a Param or variable, and its value.
Settings = list[tuple[Any, float]]


def attributes(components: Sequence[Any], name: str) -> list[Any]:
    return list(map(attrgetter(name), components))


def number_of(expression: Any) -> Any:
    """NaN if a Param in it has no value."""
    if expression.__class__ in native_types:
        return expression
    number = value(expression, exception=False)
    return np.nan if number is None else number


def read_values(variables: Sequence[Any]) -> Array:
    """NaN stands for None."""
    return np.fromiter(attributes(variables, "_value"), float, len(variables))


def write_values(variables: Sequence[Any], values: Array) -> None:
    fresh = StaleFlagManager.get_flag(0)
    for variable, number in zip(variables, values.tolist(), strict=True):
        variable._value = number if number == number else None
        variable._stale = fresh


@contextmanager
def overridden(settings: Settings) -> Iterator[None]:
    """Set the values for the duration of the block. Later settings win."""
    before = [(member, member._value) for member, _ in settings]
    try:
        for member, number in settings:
            member._value = number
        yield
    finally:
        for member, number in before:
            member._value = number
