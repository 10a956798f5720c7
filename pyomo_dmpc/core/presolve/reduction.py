"""A programme without its eliminated variables and rows, and the way back to the user's.

Params and fixed values stay data. Right sides and bounds are read anew in each solve, and the
reduction is made again when a coefficient changes. One that does not hold for the present
numbers, as when a fixed variable would leave its bounds, is not applied: the solver then meets
the conflict in the user's own rows, and can name them.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, compact, finite_or_zero, joined
from pyomo_dmpc.core.presolve.eliminations import LinearEquations, find_eliminations
from pyomo_dmpc.core.problem import Model, Point, is_guard


class Reduction:
    """All that depends on the coefficients alone: ``x = T u + offset``, and the rows that stay."""

    def __init__(self, model: Model, equations: LinearEquations) -> None:
        self.equations, pattern = equations, model.jacobian_pattern
        ones = np.ones(len(pattern.rows))
        incidence = sparse.csr_array((ones, (pattern.rows, pattern.columns)), shape=pattern.shape)
        self.found = found = find_eliminations(equations, incidence, model.curved, model.labels)
        gone = equations.rows[np.append(found.rows, found.duplicates)]
        #: For each linear equation.
        self.is_eliminated: Mask = np.isin(equations.rows, gone)
        #: The rows that stay, and then the cost.
        self.rows: Indices = np.delete(np.arange(pattern.shape[0]), gone)
        pivots = sparse.csc_array(equations.coefficients[found.rows][:, found.variables])
        self._factors = splu(pivots) if len(found.rows) else None
        substitution = found.substitution
        self.magnitudes = _magnitudes(substitution)
        self.coefficient_magnitudes = _magnitudes(equations.coefficients)
        self.transposed = substitution.T
        #: The variables whose value the rows alone settle.
        self.constants: Indices = np.flatnonzero(np.diff(substitution.indptr) == 0)
        aliases = np.flatnonzero(np.diff(substitution.indptr) == 1)
        leaders = substitution.indices[substitution.indptr[aliases]]
        #: The variables that are a multiple of one that stays, with that one and the multiple.
        #: They come in groups by their leader, and each group starts with the leader itself.
        self.aliases: Indices = aliases[np.lexsort((aliases != found.kept[leaders], leaders))]
        self.leaders: Indices = np.sort(leaders).astype(np.intp)
        self.group_starts = np.searchsorted(self.leaders, np.arange(len(found.kept)))
        self.multiples: Array = substitution.data[substitution.indptr[self.aliases]]
        self.jacobian_pattern, self.jacobian_map = self._jacobian_map(pattern)
        self.hessian_pattern, self.hessian_map = self._hessian_map(model.hessian_pattern)
        self.derived: dict[Any, Any] = {}

    def solve(self, right: Array, form: str = "N") -> Array:
        """With the matrix of the eliminated rows and variables, or with its transpose."""
        return right if self._factors is None else np.asarray(self._factors.solve(right, form))

    def _jacobian_map(self, pattern: Pattern) -> tuple[Pattern, sparse.csr_array]:
        """From the nonzeros of ``J`` to those of ``J[rows] T``."""
        entries = np.flatnonzero(np.isin(pattern.rows, self.rows))
        terms = self.found.substitution[pattern.columns[entries]].tocoo()
        source, shape = entries[terms.row], (len(self.rows), len(self.found.kept))
        rows = np.searchsorted(self.rows, pattern.rows[source])
        reduced, position = Pattern.placing(rows, terms.col.astype(np.intp), shape)
        size = len(reduced.rows), len(pattern.rows)
        return reduced, compact(sparse.csr_array((terms.data, (position, source)), shape=size))

    def _hessian_map(self, pattern: Pattern) -> tuple[Pattern, sparse.csr_array]:
        """From the nonzeros of ``H`` to those of ``T'HT``. Only aliases have curvature."""
        leader, multiple = np.full(pattern.shape[0], -1), np.zeros(pattern.shape[0])
        leader[self.aliases], multiple[self.aliases] = self.leaders, self.multiples
        source = np.flatnonzero((leader[pattern.rows] >= 0) & (leader[pattern.columns] >= 0))
        i, j = pattern.rows[source], pattern.columns[source]
        # An entry off the diagonal that lands on it brings its mirror image along.
        weights = multiple[i] * multiple[j] * (1 + ((i != j) & (leader[i] == leader[j])))
        ends = np.minimum(leader[i], leader[j]), np.maximum(leader[i], leader[j])
        reduced, position = Pattern.placing(*ends, (len(self.found.kept),) * 2)
        size = len(reduced.rows), len(pattern.rows)
        return reduced, compact(sparse.csr_array((weights, (position, source)), shape=size))


def _magnitudes(matrix: sparse.csr_array) -> sparse.csr_array:
    """``abs(matrix)``, without another copy of its indices."""
    matrix.sum_duplicates()
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


class _KeptRows:
    """The rows that stay, at the model's point ``x``. A point is often looked at again."""

    def __init__(self, model: Model, reduction: Reduction, x: Array) -> None:
        self._model, self._reduction, self.x = model, reduction, x

    @cached_property
    def values(self) -> Array:
        return self._model.values(self.x)[self._reduction.rows]

    @cached_property
    def jacobian(self) -> Array:
        return np.asarray(self._reduction.jacobian_map @ self._model.jacobian(self.x))


class Presolved:
    """The programme in the variables ``u`` that stay, as a ``Measurable``.

    Each of them takes on the bounds of its aliases. ``holds`` says whether the reduction is valid
    for the present right sides and bounds.
    """

    def __init__(self, model: Model, reduction: Reduction, x: Array) -> None:
        self.model, self.reduction, found = model, reduction, reduction.found
        self.kept, self.rows = found.kept, reduction.rows[:-1]
        self.team = replace(model.team, shared=np.searchsorted(self.kept, model.team.shared))
        self.row_lower, self.row_upper = model.row_lower[self.rows], model.row_upper[self.rows]
        self.jacobian_pattern = reduction.jacobian_pattern
        self.hessian_pattern = reduction.hessian_pattern
        self.labels, self.derived = model.labels[self.kept], reduction.derived
        self.least_size, self.repays_analysis = model.least_size, model.repays_analysis
        self._latest: tuple[bytes, _KeptRows] | None = None

        # A linear row at zero is its constant, whatever the other rows give there.
        linear = reduction.equations.rows
        at_zero = model.values(np.zeros(len(x)))[linear]
        right = model.row_lower[linear] - at_zero
        self._constants = np.abs(model.row_lower[linear]) + np.abs(at_zero)
        self.offset = np.zeros(len(x))
        self.offset[found.variables] = reduction.solve(right[found.rows])
        # A guard such as ``x >= 1e-12`` may be crossed a little. Carried over to a larger variable,
        # it would become a real limit, so it counts as zero on an eliminated variable.
        guards = is_guard(model.lower, model.upper)
        guards[self.kept] = False
        self._own_lower = np.where(guards, 0.0, model.lower)
        #: The lower bounds, and the negated upper ones, that the aliases imply for their leaders.
        self._implied_bounds = self._implied_by(self._own_lower, model.upper)
        self._tightest = self._tightest_of(self._implied_bounds)
        self.lower, self.upper = self._tightest[0], -self._tightest[1]
        self.holds = not self.team.any(not self._is_consistent(right))

    def _implied_by(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        aliases, multiples = self.reduction.aliases, self.reduction.multiples
        offset = self.offset[aliases]
        ends = [(bound[aliases] - offset) / multiples for bound in (lower, upper)]
        return np.minimum(*ends), -np.maximum(*ends)

    def _tightest_of(self, implied: tuple[Array, Array]) -> list[Array]:
        """The tightest bound of a shared variable may be another member's."""
        return [self.team.max_shared(self._by_leader(np.maximum, side)) for side in implied]

    def relaxations(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """How far the lower and the upper bounds give way, if the model's are relaxed to these."""
        relaxed = self._implied_by(np.minimum(lower, self._own_lower), upper)
        below, above = map(np.subtract, self._tightest, self._tightest_of(relaxed))
        return finite_or_zero(below), finite_or_zero(above)

    def _is_consistent(self, right: Array) -> bool:
        """Whether the offset agrees with the bounds, and with the rows dropped as duplicates."""
        reduction, found, at = self.reduction, self.reduction.found, self.reduction.constants
        if not (np.isfinite(self.offset).all() and (self.lower <= self.upper).all()):
            return False
        constants = self.offset[at]
        outside = np.maximum(self._own_lower[at] - constants, constants - self.model.upper[at])
        if (outside > settings.CANCELLED * np.abs(constants)).any():
            return False
        if len(found.duplicates) == 0:
            return True
        left = right - reduction.equations.coefficients @ self.offset
        terms = np.abs(right) + reduction.coefficient_magnitudes @ np.abs(self.offset)
        conflict = np.abs(left[found.duplicates] - found.multiples * left[found.originals])
        return bool(np.all(conflict <= settings.CANCELLED * terms[found.duplicates]))

    def _by_leader(self, extreme: np.ufunc, of_aliases: Any) -> Any:
        return extreme.reduceat(of_aliases, self.reduction.group_starts)

    def expand(self, u: Array) -> Array:
        return self.expand_move(u) + self.offset

    def expand_move(self, move: Array) -> Array:
        return np.asarray(self.reduction.found.substitution @ move)

    def expand_sizes(self, sizes: Array) -> Array:
        """The sum of the magnitudes of the terms that each of the model's variables is made of."""
        return np.asarray(self.reduction.magnitudes @ sizes + np.abs(self.offset))

    @property
    def is_smaller(self) -> bool:
        return self.team.any(len(self.rows) < len(self.model.row_lower))

    def meets_eliminated_rows(self, x: Array, sizes: Array) -> bool:
        """Judged by the model's own functions. ``sizes`` are those of ``expand_sizes``."""
        reduction, model = self.reduction, self.model
        rows = reduction.equations.rows
        violations = np.abs(model.values(x)[rows] - model.row_lower[rows])
        terms = reduction.coefficient_magnitudes @ sizes + self._constants
        return not np.any((violations > settings.NOISE_IN_DATA * terms) & reduction.is_eliminated)

    def terms(self, u: Array, sizes: Array) -> Array:
        return self.model.terms(self._at(u).x, self.expand_sizes(sizes))[self.reduction.rows]

    def inherited_terms(self, u: Array) -> Array:
        """The part of each row's terms that only substitution has brought in."""
        model, x = self.model, self._at(u).x
        cancelled = self.expand_sizes(np.abs(u)) - np.abs(x)
        terms = model.jacobian_pattern.times(np.abs(model.jacobian(x)), cancelled)
        return terms[self.reduction.rows]

    def values(self, u: Array) -> Array:
        return self._at(u).values

    def jacobian(self, u: Array) -> Array:
        return self._at(u).jacobian

    def hessian(self, u: Array, weights: Array) -> Array:
        whole = np.zeros(len(self.model.row_lower) + 1)
        whole[self.reduction.rows] = weights
        return np.asarray(self.reduction.hessian_map @ self.model.hessian(self._at(u).x, whole))

    def _at(self, u: Array) -> _KeptRows:
        key = u.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, _KeptRows(self.model, self.reduction, self.expand(u))
        return self._latest[1]

    def apply(self, point: Point) -> Point:
        """A point of the model as one of this programme. ``recover`` is the way back."""
        z = self.reduction.transposed @ (point.z * self.model.team.counted(len(point.z)))
        return Point(point.x[self.kept], point.y[self.rows], self.team.add_shared(z))

    def recover(self, point: Point) -> Point:
        """An eliminated row's multiplier is the one that makes its variable stationary."""
        model, reduction, found = self.model, self.reduction, self.reduction.found
        x, y = self.expand(point.x), np.zeros(len(model.row_lower))
        y[self.rows] = point.y
        z = self._bound_multipliers(point.z)
        slopes = finite_or_zero(model.jacobian(x))
        gradient = model.jacobian_pattern.transposed_times(slopes, joined(y, [1.0])) + z
        y[reduction.equations.rows[found.rows]] = reduction.solve(-gradient[found.variables], "T")
        return Point(x, y, z)

    def _bound_multipliers(self, of_leaders: Array) -> Array:
        """Each goes to the first alias with the tightest bound, shared among its holders."""
        reduction, count = self.reduction, len(self.reduction.aliases)
        is_lower = of_leaders < 0
        implied = np.where(is_lower[reduction.leaders], *self._implied_bounds)
        is_tightest = implied == np.where(is_lower, *self._tightest)[reduction.leaders]
        source = self._by_leader(np.minimum, np.where(is_tightest, np.arange(count), count))
        is_ours = source < count
        share = of_leaders / self.team.add_shared(is_ours.astype(float))
        z, source = np.zeros(len(self.offset)), source[is_ours]
        z[reduction.aliases[source]] = share[is_ours] / reduction.multiples[source]
        return self.model.team.add_shared(z)


def presolve(
    model: Model, x: Array, protected: Mask, others: Iterable[Reduction] = ()
) -> Presolved:
    """The reduced programme. The ``protected`` variables stay.

    The model's last reduction is used again if it fits, or else one of the ``others``.
    """
    slopes = finite_or_zero(model.jacobian(x))
    is_linear_equation = model.linear_rows & (model.row_lower == model.row_upper)
    bounded = np.isfinite(model.lower) | np.isfinite(model.upper)
    last = model.derived.get(presolve)
    for reduction in filter(None, [last, *others]):
        if reduction.equations.match(slopes, is_linear_equation, protected, bounded):
            break
    else:
        if last is not None:
            # A controller's bounds come and go. Keeping the earlier ones saves a search each time.
            bounded |= last.equations.bounded
        equations = LinearEquations(
            model.jacobian_pattern, slopes, is_linear_equation, protected, bounded
        )
        reduction = Reduction(model, equations)
    model.derived[presolve] = reduction
    presolved = Presolved(model, reduction, x)
    return presolved if presolved.holds else as_written(model, x)


def as_written(model: Model, x: Array) -> Presolved:
    """The reduction that leaves everything in place."""
    if as_written not in model.derived:
        pattern, everything = model.jacobian_pattern, np.ones(len(x), bool)
        slopes, no_rows = np.zeros(len(pattern.rows)), np.zeros(len(model.row_lower), bool)
        nothing = LinearEquations(pattern, slopes, no_rows, everything, everything)
        model.derived[as_written] = Reduction(model, nothing)
        model.derived[as_written].derived = model.derived
    return Presolved(model, model.derived[as_written], x)
