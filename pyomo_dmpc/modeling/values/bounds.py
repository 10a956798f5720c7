"""Read the current bounds of variables and rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import is_fixed
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.slot_watch import SlotWatch
from pyomo_dmpc.modeling.value_access import Quantities, number_of

#: As for Ipopt, a bound of this size stands for none.
_NO_BOUND = 1e19


class VariableBounds:
    """The bounds of some variables, with their domains. Rereading is fast if none was set anew."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self._variables = variables
        #: On the fixed flags, bounds and domains, as they were at the last reading.
        self._declared: SlotWatch | None = None
        self._free, self._ranges = np.zeros(0, bool), _Ranges([], ([], []))

    def read(self) -> tuple[Mask, Array, Array]:
        """Which variables are free, and the bounds. A fixed variable has none."""
        if self._declared is None or not self._declared.is_unchanged():
            free = ~np.array([variable._fixed for variable in self._variables], bool)
            self._ranges, self._free = _ranges_of(self._variables, free), free
            self._declared = SlotWatch(self._variables, ("_fixed", "_lb", "_ub", "_domain"))
        return self._free, *self._ranges.read()


class RowBounds:
    def __init__(self, expressions: ExpressionTable) -> None:
        self._expressions = expressions
        self._ranges = _Ranges(expressions.problem.constraints, expressions.bounds)

    def read(self) -> tuple[Array, Array]:
        expressions = self._expressions
        for row in expressions.variable_ranges:
            if not all(is_fixed(side[row]) for side in expressions.bounds):
                raise ValueError(
                    f"The range '{expressions.row_name(row)}' has a free variable in a bound. "
                    "Write it as two inequalities."
                )
        return self._ranges.read()


def variable_bounds(variables: Sequence[Any], free: Mask) -> tuple[Array, Array]:
    """The bounds, with those of the domains. Only the ``free`` variables have any."""
    return _ranges_of(variables, free).read()


def row_bounds(expressions: ExpressionTable) -> tuple[Array, Array]:
    return RowBounds(expressions).read()


class _Ranges:
    """Lower and upper bounds as Pyomo holds them, ``within`` further ones that are numbers."""

    def __init__(
        self,
        components: Sequence[Any],
        given: tuple[list[Any], list[Any]],
        within: tuple[Array | float, Array | float] = (-np.inf, np.inf),
    ) -> None:
        self._components, self._given, self._within = components, given, within
        self._lower, self._upper = Quantities(given[0], -np.inf), Quantities(given[1], np.inf)

    def read(self) -> tuple[Array, Array]:
        lower = np.maximum(self._lower.read(), self._within[0])
        upper = np.minimum(self._upper.read(), self._within[1])
        _require_ordered(lower, upper, self._components, self._given)
        is_range = lower < upper
        lower[is_range & (lower <= -_NO_BOUND)] = -np.inf
        upper[is_range & (upper >= _NO_BOUND)] = np.inf
        return lower, upper


def _ranges_of(variables: Sequence[Any], free: Mask) -> _Ranges:
    """Only a fixed variable may be discrete."""
    given = [v._lb for v in variables], [v._ub for v in variables]
    for i in np.flatnonzero(~free).tolist():
        given[0][i] = given[1][i] = None
    lower, upper = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    domains = np.array([id(v._domain) for v in variables], np.uintp)
    for domain, first in zip(*np.unique(domains, return_index=True), strict=True):
        members = (domains == domain) & free
        if members.any() and not variables[first].is_continuous():
            raise ValueError(
                "Only continuous models can be solved, but these free variables are integer or "
                f"binary: {listed(variables[int(i)] for i in np.flatnonzero(members))}. "
                "Fix them, or relax them with 'core.relax_integer_vars'."
            )
        least, most = variables[first]._domain.bounds()
        lower[members] = -np.inf if least is None else least
        upper[members] = np.inf if most is None else most
    return _Ranges(variables, given, (lower, upper))


def _require_ordered(
    lower: Array, upper: Array, components: Sequence[Any], given: tuple[list[Any], list[Any]]
) -> None:
    # The negation makes a bound of NaN faulty too.
    is_faulty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    for i in is_faulty.nonzero()[0].tolist():
        if np.isnan(lower[i]) or np.isnan(upper[i]):
            parameters = (p for side in given for p in identify_mutable_parameters(side[i]))
            unset = {p.name: None for p in parameters if np.isnan(number_of(p))}
            raise ValueError(
                f"A bound of '{components[i].name}' is NaN or uses a Param with no value"
                f"{f' ({listed(unset)})' if unset else ''}. Give it a finite value."
            )
        raise ValueError(
            f"'{components[i].name}' has crossed bounds: no number lies between "
            f"{lower[i]:g} and {upper[i]:g}. Correct the lower or the upper bound."
        )
