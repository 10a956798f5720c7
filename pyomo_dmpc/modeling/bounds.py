"""Read the current bounds of variables and rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import is_fixed
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.values import attributes, number_of


def variable_bounds(variables: Sequence[Any], free: Mask) -> tuple[Array, Array]:
    """Domains included. A fixed variable has none, and only a fixed one may be discrete."""
    given = (attributes(variables, "_lb"), attributes(variables, "_ub"))
    lower, upper = _numbers(given[0], -np.inf), _numbers(given[1], np.inf)
    domains = attributes(variables, "_domain")
    identities = np.fromiter(map(id, domains), np.uintp, len(domains))
    for identity, first in zip(*np.unique(identities, return_index=True), strict=True):
        members = (identities == identity) & free
        if members.any() and not variables[first].is_continuous():
            raise ValueError(
                "Only continuous models can be solved, but these free variables are integer or "
                f"binary: {listed(variables[int(i)] for i in np.flatnonzero(members))}. "
                "Fix them, or relax them with 'core.relax_integer_vars'."
            )
        least, most = domains[first].bounds()
        np.maximum(lower, -np.inf if least is None else least, out=lower, where=members)
        np.minimum(upper, np.inf if most is None else most, out=upper, where=members)
    lower[~free], upper[~free] = -np.inf, np.inf
    _require_ordered(lower, upper, variables, given)
    return _without_huge(lower, upper)


def row_bounds(algebra: Algebra) -> tuple[Array, Array]:
    for row in algebra.variable_ranges:
        if not all(is_fixed(side[row]) for side in algebra.bounds):
            raise ValueError(
                f"The range '{algebra.row_name(row)}' has a free variable in a bound. "
                "Write it as two inequalities."
            )
    lower, upper = _numbers(algebra.bounds[0], -np.inf), _numbers(algebra.bounds[1], np.inf)
    _require_ordered(lower, upper, algebra.problem.constraints, algebra.bounds)
    return _without_huge(lower, upper)


def _without_huge(lower: Array, upper: Array) -> tuple[Array, Array]:
    """As for Ipopt, a bound of 1e19 or more stands for none."""
    lower[(lower <= -1e19) & (lower < upper)] = -np.inf
    upper[(upper >= 1e19) & (lower < upper)] = np.inf
    return lower, upper


def _numbers(bounds: list[Any], absent: float) -> Array:
    kinds = set(map(type, bounds))
    if not kinds <= {int, float, type(None)}:
        return np.array([absent if b is None else number_of(b) for b in bounds], dtype=float)
    if type(None) in kinds:
        bounds = [absent if bound is None else bound for bound in bounds]
    return np.fromiter(bounds, float, len(bounds))


def _require_ordered(
    lower: Array, upper: Array, components: Sequence[Any], given: tuple[list[Any], list[Any]]
) -> None:
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).tolist():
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
