"""Time-indexed Expressions, which can be bounded and watched like variables."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import ComponentUID, Expression, value
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series


def outputs_or_expressions(horizon: Horizon, key: Any, option: str) -> list[Series]:
    """The variables or the Expressions that a component, a slice or a name stands for."""
    found = expressions_named(horizon, key)
    for series in found:
        if None in series.at:
            raise ValueError(
                f"{option} names '{series.name}', which is not a time-indexed variable or "
                "Expression. Name one that is."
            )
    return found or horizon.output(key, option)


def expressions_named(horizon: Horizon, key: Any) -> list[Series]:
    """Empty if ``key`` stands for anything else.

    They stay out of the catalogue, since they can be neither measured nor set.
    """
    catalogue, members = horizon.catalogue, []
    # Pyomo's parser of names raises all of these.
    with suppress(AssertionError, OSError, TypeError, ValueError, KeyError):
        is_name = isinstance(key, str | ComponentUID)
        members = _members(horizon.model.find_component(key) if is_name else key)
    if any(member.model() is not horizon.model.model() for member in members):
        return []
    first = {catalogue.trajectories.locate(member)[0]: member for member in members}
    return [Series(catalogue, member) for member in first.values()]


def is_expression(series: Series) -> bool:
    return series.member.ctype is Expression


def evaluated(expression: Any) -> float:
    """At the variables' present values. NaN where it has no real value."""
    with suppress(ArithmeticError, TypeError, ValueError), np.errstate(all="ignore"):
        return float(value(expression, exception=False))
    return np.nan


def _members(found: Any) -> list[Any]:
    if isinstance(found, IndexedComponent_slice):
        return [member for part in found for member in _members(part)]
    if getattr(found, "ctype", None) is IndexedComponent:
        return [member for part in found.values() for member in _members(part)]
    if getattr(found, "ctype", None) is Expression:
        return list(found.values()) if found.is_indexed() else [found]
    return []
