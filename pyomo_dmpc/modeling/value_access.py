"""Move the values of many variables between a model and an array.

Pyomo's accessors validate each value, which takes longer than a warm solve of a large
plant. Solver results need no validation, so these use the variables' slots directly.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import is_
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_types, value
from pyomo.core.staleflag import StaleFlagManager

from pyomo_dmpc.core.arrays import Array

#: Pairs of a Param or variable, and its value.
Assignments = list[tuple[Any, float]]


def are_same(first: list[Any], second: list[Any]) -> bool:
    """Whether two lists hold the same objects, or equal numbers.

    Python compares lists far faster than a loop can. It only asks ``==`` of objects that differ,
    and Pyomo's expressions refuse to answer that.
    """
    try:
        return first == second
    except (PyomoException, TypeError, ValueError):
        return False


def are_identical(first: list[Any], second: list[Any]) -> bool:
    """Whether two lists hold the very same objects. It never asks ``==`` of them."""
    return len(first) == len(second) and all(map(is_, first, second))


def number_of(expression: Any) -> Any:
    """NaN if a Param in it has no value."""
    if expression.__class__ in native_types:
        return expression
    number = value(expression, exception=False)
    return np.nan if number is None else number


class Quantities:
    """Numbers, expressions of Params, or None for ``absent``. Only expressions are read anew."""

    def __init__(self, given: Sequence[Any], absent: float) -> None:
        self._varying = {i: q for i, q in enumerate(given) if q.__class__ not in native_types}
        numbers = [absent if quantity is None else quantity for quantity in given]
        for i in self._varying:
            numbers[i] = np.nan
        self._numbers = np.array(numbers, float)

    def read(self) -> Array:
        numbers = self._numbers.copy()
        if self._varying:
            numbers[list(self._varying)] = [number_of(q) for q in self._varying.values()]
        return numbers


def read_parameters(parameters: Sequence[Any]) -> Array:
    """NaN for one that has no value."""
    numbers = [parameter._value for parameter in parameters]
    if set(map(type, numbers)) <= {int, float, np.float64}:
        return np.array(numbers, float)
    return np.array([number_of(parameter) for parameter in parameters], float)


def read_values(variables: Sequence[Any]) -> Array:
    """NaN stands for None."""
    return np.array([variable._value for variable in variables], float)


def write_values(variables: Sequence[Any], values: Array) -> None:
    fresh = StaleFlagManager.get_flag(0)
    for variable, number in zip(variables, np.asarray(values, float).data, strict=True):
        variable._value = number
        variable._stale = fresh
    for i in np.isnan(values).nonzero()[0].tolist():
        variables[i]._value = None


def write_free_values(variables: Sequence[Any], values: Array) -> None:
    """The fixed variables keep theirs."""
    free = [i for i, variable in enumerate(variables) if not variable._fixed]
    write_values([variables[i] for i in free], values[free])


@contextmanager
def overridden(settings: Assignments) -> Iterator[None]:
    """Set the values for the duration of the block. Later settings win."""
    before = [(member, member._value) for member, _ in settings]
    try:
        for member, number in settings:
            member._value = number
        yield
    finally:
        for member, number in before:
            member._value = number
