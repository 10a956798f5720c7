"""The limits that may give way when they cannot all be met, and their order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import ComponentUID, Constraint
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.control.planning.initial_limits import InitialPointLimits
from pyomo_dmpc.core.arrays import Array, Indices, Mask, max_by
from pyomo_dmpc.modeling.options import finite
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list
from pyomo_dmpc.modeling.time.limit_kinds import Occurrences, is_sign_bound, state_dependent
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import are_identical, number_of, read_values
from pyomo_dmpc.modeling.values.bounds import RowBounds, variable_bounds

#: A bound is far if it is this many times its variable.
_FAR = 100


class LimitFinder:
    """Knows which variables and rows can have such limits. Bounds may be set at any time."""

    def __init__(self, horizon: Horizon, initial: InitialPointLimits, priorities: Any) -> None:
        self.horizon, expressions = horizon, horizon.expressions
        self.ranks = _read_priorities(horizon, priorities)
        is_movable = state_dependent(horizon)
        is_movable[initial.positions] = False
        self.positions = np.flatnonzero(is_movable)
        self.variables = [expressions.variables[i] for i in self.positions]
        self.is_terminal = np.isin(self.positions, horizon.terminal)

        has_movable = np.diff(expressions.incidence(is_movable).indptr) > 0
        is_limit = (has_movable & ~horizon.is_equation)[: expressions.n_constraints]
        self.rows = np.union1d(np.flatnonzero(is_limit), horizon.terminal_rows)
        self._row_bounds = RowBounds(expressions)

        used, trajectory = Occurrences.of(horizon), horizon.trajectory
        is_state = np.isin(trajectory, trajectory[horizon.initial])
        named = [horizon.number(series) for series in self.ranks if _is_variable(series)]
        needs_sign = used.is_restricted | (used.is_nonlinear & ~is_state)
        #: A level under a root must stay positive, or the model cannot be evaluated.
        self._keeps_sign = (needs_sign & ~np.isin(trajectory, named))[self.positions]
        self._require_limits()

    def levels(self) -> Array:
        """The lower limits and the upper ones, of the variables and then of the rows."""
        lower, upper = self.bounds()
        lower[self._keeps_sign & is_sign_bound(lower)] = -np.inf
        ends = np.flatnonzero(self.is_terminal)
        lower[ends] = upper[ends] = read_values([self.variables[i] for i in ends])
        of_rows = np.array(self._row_bounds.read())[:, self.rows]
        return np.hstack([[lower, upper], of_rows])

    def bounds(self) -> tuple[Array, Array]:
        return variable_bounds(self.variables, np.ones(len(self.variables), bool))

    def components(self, numbers: Indices) -> list[Any]:
        """The variables and rows with these numbers in ``levels``."""
        constraints, count = self.horizon.expressions.problem.constraints, len(self.variables)
        return [
            self.variables[i] if i < count else constraints[self.rows[i - count]]
            for i in numbers.tolist()
        ]

    def _require_limits(self) -> None:
        if not self.ranks:
            return
        limited = self.components(np.flatnonzero(np.isfinite(self.levels()).any(axis=0)))
        known = set(self.horizon.catalogue.distinct(limited))
        if lacking := [series.name for series in self.ranks if series not in known]:
            raise ValueError(
                f"priorities names '{lacking[0]}', which has no limit that can give way. Name a "
                "bounded variable or an inequality that depends on the states. Limits on inputs "
                "never give way, and soft_bounds have their own weights."
            )


class StateLimits:
    """The finite limits of the present model. Each side is one ``sign body <= sign level``."""

    def __init__(self, finder: LimitFinder) -> None:
        self._finder, horizon, count = finder, finder.horizon, len(finder.variables)
        levels = finder.levels()
        self._is_finite: Mask = np.isfinite(levels)
        side, self._number = np.nonzero(self._is_finite)
        self.sign = 2.0 * side - 1
        components, is_row = finder.components(self._number), self._number >= count
        #: Of a limited variable in the horizon, and -1 for a row.
        self.position = np.append(finder.positions, -1)[np.minimum(self._number, count)]
        self.bodies = [
            horizon.expressions.body(finder.rows[number - count]) if row else component
            for number, row, component in zip(self._number, is_row, components, strict=True)
        ]
        self.rows = finder.components(np.unique(self._number[is_row]))
        self.terminal = finder.components(np.flatnonzero(finder.is_terminal))

        series = horizon.catalogue.distinct(components)
        number_of_key = {own.key: i for i, own in enumerate(series)}
        locate = horizon.catalogue.trajectories.locate
        #: The limits of one quantity at all times form a group, which has a name.
        self.group = np.array([number_of_key[locate(c)[0]] for c in components], np.intp)
        self.names = [own.name for own in series]
        lowest = max(finder.ranks.values(), default=-1) + 1
        #: 0 is the highest priority.
        self.rank = np.array([finder.ranks.get(own, lowest) for own in series], np.intp)[self.group]
        self.ranks: list[int] = np.unique(self.rank).tolist()
        self.size = self._sizes(levels[self._is_finite])
        #: Each limit that is an expression of Params, or else 0.
        self.formulas = self._formulas()

    @property
    def is_empty(self) -> bool:
        return len(self.sign) == 0

    def is_current(self) -> bool:
        """Whether no bound has been added, removed or given another formula since."""
        is_same = np.array_equal(np.isfinite(self._finder.levels()), self._is_finite)
        return is_same and are_identical(self._formulas(), self.formulas)

    def levels(self) -> Array:
        return np.asarray(self._finder.levels()[self._is_finite])

    def remaining_bounds(self) -> tuple[list[Any], Array, Array]:
        """The limited variables, with the bounds that do not give way."""
        finder = self._finder
        gives_way = self._is_finite[:, : len(finder.variables)]
        lower, upper = np.where(gives_way, [[-np.inf], [np.inf]], finder.bounds())
        changed = np.flatnonzero(gives_way.any(axis=0))
        return finder.components(changed), lower[changed], upper[changed]

    def _formulas(self) -> list[Any]:
        finder, of_rows = self._finder, self._finder.horizon.expressions.bounds
        lower, upper = [v._lb for v in finder.variables], [v._ub for v in finder.variables]
        for own, side in zip((lower, upper), of_rows, strict=True):
            own += [side[row] for row in finder.rows.tolist()]
        places = zip(self.sign.tolist(), self._number.tolist(), strict=True)
        stated = ((upper if sign > 0 else lower)[i] for sign, i in places)
        return [0 if bound.__class__ in native_types else bound for bound in stated]

    def _sizes(self, levels: Array) -> Array:
        """The magnitude of each quantity. A far bound, such as 1e8 on a flow, is no guide to it."""
        values = np.abs(np.nan_to_num([number_of(body) for body in self.bodies]))
        count = len(self.names)
        nearest = np.full(count, np.inf)
        np.minimum.at(nearest, self.group, np.where(levels == 0, np.inf, np.abs(levels)))
        sizes = max_by(values, self.group, count)
        sizes = np.where(nearest <= _FAR * np.maximum(sizes, 1), np.maximum(nearest, sizes), sizes)
        return np.asarray(np.where(sizes > 0, sizes, 1.0)[self.group])


def _is_variable(series: Series) -> bool:
    return series.member.ctype is not Constraint


def _read_priorities(horizon: Horizon, given: Any) -> dict[Series, int]:
    """The rank of each quantity, from a list with the most important first, or from numbers."""
    if isinstance(given, Mapping):
        numbers = {i: finite(n, f"The priority of '{k}'") for i, (k, n) in enumerate(given.items())}
        keys, order = list(given), sorted(set(numbers.values()), reverse=True)
        levels = [[keys[i] for i in numbers if numbers[i] == own] for own in order]
    elif isinstance(given, set | frozenset):
        raise TypeError("priorities takes a list, with the most important first, and not a set.")
    else:
        levels = [as_list(level) for level in as_list([] if given is None else given)]
    ranks: dict[Series, int] = {}
    for rank, level in enumerate(levels):
        for series in (series for key in level for series in _limited(horizon, key)):
            ranks.setdefault(series, rank)
    return ranks


def _limited(horizon: Horizon, key: Any) -> list[Series]:
    """The rows or the variables that a key stands for."""
    found = key
    if isinstance(key, str | ComponentUID):
        try:
            found = horizon.model.find_component(key)
        except (AssertionError, OSError, TypeError, ValueError, KeyError):
            found = None
    if rows := [row for row in _members(found) if row.ctype is Constraint]:
        return horizon.catalogue.distinct(row for row in rows if row.active)
    return horizon.catalogue.all(key)


def _members(found: Any) -> list[Any]:
    if isinstance(found, IndexedComponent_slice):
        return [member for part in found for member in _members(part)]
    if not hasattr(found, "ctype"):
        return []
    if found.is_indexed():
        return [member for part in found.values() for member in _members(part)]
    return [found]
