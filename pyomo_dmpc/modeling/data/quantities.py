"""Single values as users give them: with units, or as a marker of a bad reading."""

import re
from contextlib import suppress
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.dependencies import pint_available
from pyomo.core import Expression
from pyomo.core import value as evaluated
from pyomo.core.base.units_container import units
from pyomo.core.expr.visitor import identify_variables
from pyomo.util.check_units import assert_units_consistent

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.options import shown
from pyomo_dmpc.modeling.time.series import unit_of

#: What historians, loggers and PLCs write for a bad value: runs of nines, the null of well logs,
#: and the ends of the integers of 16 and 32 bits.
_SENTINELS = (
    *(sign * (10.0**digits - 1) for digits in range(4, 10) for sign in (1, -1)),
    *(-999.0, -999.9, -999.99, -9999.9, -9999.99, 9999.9, 9999.99, -999.25),
    *(32767.0, -32767.0, -32768.0, 65535.0, 2.0**31 - 1, 1 - 2.0**31, -(2.0**31), 2.0**32 - 1),
)
#: Markers such as 1e30 and the largest float. No process variable is this large.
_HUGE = 1e30
#: A marker may have passed through a float of 32 bits.
_SINGLE_PRECISION = 1e-7
#: A marker's number is a true value if it lies within so many ranges of a signal's other values.
_PLAUSIBLE_RANGES = 3
#: How instrument lists spell units that pint knows by other names, or takes for other units.
_SPELLINGS = {"C": "degC", "F": "degF", "deg C": "degC", "deg F": "degF", "bara": "bar"}


def is_sentinel(numbers: Array) -> Mask:
    """Which numbers are a usual marker of a bad value, such as -9999 or 1e30. NaN is none.

    The caller judges whether the signal could have that value: 9999 can be a true pressure.
    """
    numbers = np.asarray(numbers, float)
    marked = np.isclose(numbers[..., None], _SENTINELS, rtol=_SINGLE_PRECISION, atol=0).any(axis=-1)
    return np.asarray(marked | (np.abs(numbers) >= _HUGE * (1 - _SINGLE_PRECISION)))


def bad_value_markers(signal: Array) -> Mask:
    """The sentinels in one signal that its other values make implausible."""
    marked = is_sentinel(signal)
    others = signal[~marked & ~np.isnan(signal)]
    if not marked.any():
        return marked
    if not len(others):
        return np.asarray(marked & ((signal < 0) | (signal >= _HUGE / 2)))
    low, high = others.min(), others.max()
    # A few values say little about the range, which may be as large as they are.
    spread = max(high - low, np.abs(others).max() / len(others))
    is_far = np.maximum(low - signal, signal - high) > _PLAUSIBLE_RANGES * spread
    return np.asarray(marked & (is_far | ((signal < 0) & (low >= 0))))


def as_declared(numbers: Array, unit: str, component: Any, what: str) -> Array:
    """From the unit that a table gives. A model that declares none takes them as they are."""
    own = units_of(component)
    if not own or own.replace(" ", "") == unit.replace(" ", ""):
        return numbers
    return converted(numbers, unit, component, what)


def is_quantity(value: Any) -> bool:
    """Whether it is a pint Quantity, or one of Pyomo's scalar expressions."""
    if hasattr(value, "is_expression_type"):
        return not value.is_indexed()
    return hasattr(value, "magnitude") and hasattr(value, "units")


def in_units_of(value: Any, component: Any, what: str, difference: bool = False) -> float:
    """``value`` as a number in the units of a Var, Param, Expression or time set.

    A plain number stays as it is, also NaN and infinity. A pint Quantity, or a Pyomo expression of
    Params and units, is converted. 20 °C is 293.15 K, but as a ``difference``, such as a limit on a
    move, it is 20 K.
    """
    if isinstance(value, Real):
        return float(value)
    number, unit = _number_and_unit(value, what)
    if unit is None:
        return number
    return float(converted(np.array(number), unit, component, what, difference))


def converted(
    numbers: Array, unit: Any, component: Any, what: str, difference: bool = False
) -> Array:
    """From ``unit``, which is pint's or a text, to the units of ``component``."""
    if not pint_available:
        raise ImportError(f"{what} is in {unit}, and converting that needs pint. Install it.")
    own, registry = units_of(component), units.pint_registry
    source = parsed_unit(unit) if isinstance(unit, str) else unit
    target = parsed_unit(own) if own else registry.dimensionless
    if source is None:
        raise ValueError(f"{what} is in '{unit}', which is no known unit. Give a plain number.")
    name = "the model" if component is None else f"'{component.parent_component().name}'"
    if target is None or not (own or source.dimensionless):
        raise ValueError(
            f"{what} is in {source}, but {name} has no units to convert that to. Give a plain "
            "number in the model's own unit, or declare that unit: with units=, or at the end of "
            'its doc, as in doc="time [min]".'
        )
    given = registry.Quantity(np.asarray(numbers, float), source)
    try:
        if difference:
            step = registry.Quantity(1.0, target) - registry.Quantity(0.0, target)
            given, target = given - registry.Quantity(0.0, source), step.units
        return np.asarray(given.to(target).magnitude, float)
    except TypeError:
        # Pint's errors of dimensions and of offsets are TypeErrors.
        raise ValueError(
            f"{what} is in {source}, which cannot be converted to {own}, the unit of {name}. "
            f"Give it in {own}."
        ) from None


def units_of(component: Any) -> str:
    """As ``unit_of``, but also for a member of a component, and for what an Expression computes."""
    if component is None:
        return ""
    if component.ctype is Expression:
        member: Any = next(iter(component.values()), None) if component.is_indexed() else component
        # A model without units needs no pint, and one with inconsistent units has none here.
        with suppress(Exception):
            if str(found := units.get_units(member.expr)) not in ("None", "dimensionless"):
                return str(found)
        # ``unit_of`` would take it for a time set, and give the unit of its flowsheet's time.
        doc = component.parent_component().doc
        return unit_of(SimpleNamespace(get_units=lambda: None, doc=doc))
    return unit_of(component.parent_component())


def parsed_unit(text: str) -> Any:
    """Pint's unit, or None if it knows none of that name."""
    # Tables write m3/h for m**3/h.
    text = re.sub(r"\b([cdkm]?m|ft|in|s)([23])\b", r"\1**\2", _SPELLINGS.get(text, text))
    try:
        return units.pint_registry.parse_units(text)
    except Exception:
        # Pint evaluates the text as an expression, which can fail in any way.
        return None


def _number_and_unit(value: Any, what: str) -> tuple[float, Any]:
    """The unit is pint's, or None for a value that has none."""
    try:
        if hasattr(value, "magnitude") and hasattr(value, "units"):
            # By name, since the Quantity may belong to another registry than Pyomo's.
            return float(value.magnitude), format(value.units, "D") or "dimensionless"
        if hasattr(value, "_get_pint_unit"):
            return 1.0, value._get_pint_unit()
        if not hasattr(value, "is_expression_type"):
            if not isinstance(value, str | bytes) and np.ndim(value) == 0:
                return float(value), None
        elif all(variable.fixed for variable in identify_variables(value)):
            number = float(evaluated(value, exception=False))
            return number, _unit_in(value) if _has_units(value) else None
    except Exception:
        # Pyomo and pint have many errors for what cannot be evaluated or has mixed units.
        pass
    raise ValueError(
        f"{what} is {shown(value)}. Give a number, or one number with one unit, such as "
        "80 * units.cm."
    )


def _has_units(node: Any) -> bool:
    if hasattr(node, "_get_pint_unit"):
        return True
    if hasattr(node, "is_expression_type") and node.is_expression_type():
        return any(_has_units(argument) for argument in node.args)
    return hasattr(node, "get_units") and node.get_units() is not None


def _unit_in(expression: Any) -> Any:
    assert_units_consistent(expression)
    return units.get_units(expression)._get_pint_unit()
