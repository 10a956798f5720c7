"""A limit or a weight as a user gives it: a number or a Param, with or without units."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Expression, Param, Var, is_constant
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr.visitor import identify_variables
from pyomo.util.check_units import assert_units_consistent

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.quantities import converted, parsed_unit, units_of
from pyomo_dmpc.modeling.options import shown
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series, unit_of
from pyomo_dmpc.modeling.value_access import Quantities

#: From numbers in a unit to the model's own, given the words for an error.
Conversion = Callable[[Array, Any, str], Array]


class TuningValue:
    """Its values at some ``times`` of the horizon. A Param is read anew each time.

    ``what`` starts a message, as in "The rate_limit of 'u[*]'".
    """

    def __init__(
        self, horizon: Horizon, given: Any, times: Sequence[float], what: str, convert: Conversion
    ) -> None:
        self.what, self._given = what, given
        members, unit = _members(horizon, given, times, what)
        #: Whether it can change, and so must not enter a row as a number.
        self.varies = not all(is_constant(member) for member in members)
        self.members = members
        self._members = Quantities(members, np.nan)
        # Every change of units is affine, and pint is too slow to ask in each step.
        self._offset, self._factor = 0.0, 1.0
        if unit is not None:
            self._offset, at_one = convert(np.array([0.0, 1.0]), unit, what).tolist()
            self._factor = at_one - self._offset

    def read(self) -> Array:
        numbers = self._offset + self._factor * self._members.read()
        if np.isnan(numbers).any():
            raise ValueError(f"{self.what} is {shown(self._given)}, with no value. Give it one.")
        return numbers

    def read_size(self, may_be_infinite: bool = False) -> Array:
        """Of a weight or a rate, which cannot be negative."""
        numbers = self.read()
        if (faulty := (numbers < 0) | (np.isinf(numbers) & (not may_be_infinite))).any():
            raise ValueError(
                f"{self.what} is {numbers[faulty][0]:g}. Give zero or a positive number."
            )
        return numbers


def as_level(series: Series) -> Conversion:
    return lambda numbers, unit, what: converted(numbers, unit, series.member, what)


def as_change_per_sample(horizon: Horizon, series: Series) -> Conversion:
    """A change, such as 2 K, or a change per time, such as 2 K/min."""

    def convert(numbers: Array, unit: Any, what: str) -> Array:
        if (clock := unit_of(horizon.time)) and parsed_unit(clock) is not None:
            with suppress(ValueError):
                per_sample = numbers * horizon.sample_time
                return converted(per_sample, unit * parsed_unit(clock), series.member, what, True)
        return converted(numbers, unit, series.member, what, difference=True)

    return convert


def as_weight(horizon: Horizon, series: Series, power: int) -> Conversion:
    """The objective's units, per those of the quantity to this ``power``."""

    def convert(numbers: Array, unit: Any, what: str) -> Array:
        cost = Expression(expr=next(iter(horizon.expressions.cost_terms), 0), name="objective")
        cost.construct()
        own, wanted = (parsed_unit(units_of(c) or "dimensionless") for c in (series.member, cost))
        if own is not None and wanted is not None:
            with suppress(TypeError):
                return np.asarray(numbers * (1.0 * (unit * own**power)).to(wanted).magnitude)
        raise ValueError(
            f"{what} is in {unit}, which is not the unit of the objective ({wanted}) per that "
            f"of '{series.name}' ({own}){', squared' * (power == 2)}. Give a plain number."
        )

    return convert


def _members(
    horizon: Horizon, given: Any, times: Sequence[float], what: str
) -> tuple[list[Any], Any]:
    """A number or an expression of data for each time, and pint's unit or None."""
    if isinstance(given, Real):
        return [float(given)] * len(times), None
    if isinstance(given, str):
        with suppress(ValueError):
            return [float(given)] * len(times), None
    if hasattr(given, "magnitude") and not isinstance(given, IndexedComponent_slice):
        return [float(given.magnitude)] * len(times), parsed_unit(format(given.units, "D"))
    members = [given] * len(times)
    if isinstance(given, str | IndexedComponent_slice) or _is_indexed(given):
        members = _over_time(horizon, given, times, what)
    elif not hasattr(given, "is_expression_type"):
        with suppress(TypeError, ValueError):
            return [float(given)] * len(times), None
        raise ValueError(f"{what} is {shown(given)}. Give a number or a mutable Param.")
    for member in {id(member): member for member in members}.values():
        if free := [variable for variable in identify_variables(member) if not variable.fixed]:
            raise ValueError(
                f"{what} uses '{free[0].name}', which is a free variable. Give a number, a "
                "mutable Param, or a variable that is fixed."
            )
    return members, _unit_of_data(members[0], what) if members else None


def _unit_of_data(member: Any, what: str) -> Any:
    if not _mentions_units(member):
        return None
    try:
        assert_units_consistent(member)
    except UnitsError:
        raise ValueError(f"{what} is {shown(member)}, whose units differ. Use one unit.") from None
    return parsed_unit(str(units.get_units(member)))


def _mentions_units(node: Any) -> bool:
    """A model without units must not need pint."""
    if isinstance(node, Real):
        return False
    if node.is_expression_type():
        return any(map(_mentions_units, node.args))
    return hasattr(node, "_get_pint_unit") or getattr(node, "get_units", type(None))() is not None


def _is_indexed(given: Any) -> bool:
    return getattr(given, "ctype", None) in (Param, Var) and given.is_indexed()


def _over_time(horizon: Horizon, given: Any, times: Sequence[float], what: str) -> list[Any]:
    at: dict[Any, Any]
    if _is_indexed(given) and given.ctype is Param and not given.mutable:
        name, at = given.name, {t: given[t] for t in times if t in given}
    else:
        try:
            series = horizon.catalogue.one(given)
        except ValueError as error:
            raise ValueError(f"{what} cannot be read. {error}") from None
        name, at = series.name, series.at
    if None in at:
        return [at[None]] * len(times)
    if lacking := [t for t in times if t not in at]:
        raise ValueError(
            f"{what} is '{name}', which has no value at time {lacking[0]:g}. Index it by "
            f"'{horizon.time.name}', and give it a default."
        )
    return [at[t] for t in times]
