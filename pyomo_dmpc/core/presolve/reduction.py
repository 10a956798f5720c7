"""A programme without its eliminated variables and rows, and the way back to the user's.

Params and fixed values stay data. Right sides and bounds are read anew in each solve, and the
reduction is made again when a coefficient changes. One that does not hold for the present
numbers, as when a fixed variable would leave its bounds, is not applied: the solver then meets
the conflict in the user's own rows, and can name them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, finite_or_zero, sum_by
from pyomo_dmpc.core.presolve.eliminations import Candidates, find_eliminations
from pyomo_dmpc.core.problem import Model, Point, is_guard


class Reduction:
    """All that depends on the coefficients alone: ``x = T u + offset``, and the rows that stay."""

    def __init__(self, model: Model, candidates: Candidates) -> None:
        self.candidates, pattern = candidates, model.jacobian_pattern
        ones = np.ones(len(pattern.rows))
        incidence = sparse.csr_array((ones, (pattern.rows, pattern.columns)), shape=pattern.shape)
        self.found = found = find_eliminations(candidates, incidence, model.curved, model.labels)
        gone = candidates.rows[np.append(found.rows, found.duplicates)]
        #: The rows that stay, and then the cost.
        self.rows: Indices = np.setdiff1d(np.arange(pattern.shape[0]), gone)
        pivots = sparse.csc_array(candidates.coefficients[found.rows][:, found.variables])
        self._factors = splu(pivots) if len(found.rows) else None
        substitution = found.substitution
        #: The variables that are a multiple of one that stays, with that one and the multiple.
        self.aliases: Indices = np.flatnonzero(np.diff(substitution.indptr) == 1)
        self.leaders: Indices = substitution.indices[substitution.indptr[self.aliases]]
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
        reduced = Pattern(rows, terms.col.astype(np.intp), shape)
        size = len(reduced.rows), len(pattern.rows)
        return reduced, sparse.csr_array((terms.data, (reduced.position, source)), shape=size)

    def _hessian_map(self, pattern: Pattern) -> tuple[Pattern, sparse.csr_array]:
        """From the nonzeros of ``H`` to those of ``T'HT``. Only aliases have curvature."""
        leader, multiple = np.full(pattern.shape[0], -1), np.zeros(pattern.shape[0])
        leader[self.aliases], multiple[self.aliases] = self.leaders, self.multiples
        source = np.flatnonzero((leader[pattern.rows] >= 0) & (leader[pattern.columns] >= 0))
        i, j = pattern.rows[source], pattern.columns[source]
        weights = multiple[i] * multiple[j] * (1 + ((i != j) & (leader[i] == leader[j])))
        ends = np.minimum(leader[i], leader[j]), np.maximum(leader[i], leader[j])
        reduced = Pattern(*ends, (len(self.found.kept),) * 2)
        size = len(reduced.rows), len(pattern.rows)
        return reduced, sparse.csr_array((weights, (reduced.position, source)), shape=size)


class Presolved:
    """Follows ``Nlp``, in the variables that stay. Each takes over the bounds of its aliases."""

    def __init__(self, model: Model, reduction: Reduction, x: Array) -> None:
        self._model, self.reduction, found = model, reduction, reduction.found
        self.kept, self.rows = found.kept, reduction.rows[:-1]
        self.team = replace(model.team, shared=np.searchsorted(self.kept, model.team.shared))
        self.row_lower, self.row_upper = model.row_lower[self.rows], model.row_upper[self.rows]
        self.jacobian_pattern = reduction.jacobian_pattern
        self.hessian_pattern = reduction.hessian_pattern
        self.labels, self.derived = model.labels[self.kept], reduction.derived

        # A linear row at zero is its constant, whatever the other rows give there.
        linear = reduction.candidates.rows
        right = model.row_lower[linear] - model.values(np.zeros(len(x)))[linear]
        self.offset = np.zeros(len(x))
        self.offset[found.variables] = reduction.solve(right[found.rows])
        left = right - reduction.candidates.coefficients @ self.offset
        terms = np.abs(right) + abs(reduction.candidates.coefficients) @ np.abs(self.offset)
        conflict = np.abs(left[found.duplicates] - found.multiples * left[found.originals])
        self._inherit_bounds()
        constant = np.diff(found.substitution.indptr) == 0
        outside = np.maximum(self._own_lower - self.offset, self.offset - model.upper)[constant]
        holds = (
            np.isfinite(self.offset).all()
            and np.all(conflict <= settings.CANCELLED * terms[found.duplicates])
            and np.all(outside <= settings.CANCELLED * np.abs(self.offset[constant]))
            and np.all(self.lower <= self.upper)
        )
        self.holds = not self.team.any(not holds)

    def _inherit_bounds(self) -> None:
        model, reduction, count = self._model, self.reduction, len(self.kept)
        aliases, leaders, multiples = reduction.aliases, reduction.leaders, reduction.multiples
        # Carried over to a larger variable, a guard would lose its allowance and become a limit.
        guards = is_guard(model.lower, model.upper)
        guards[self.kept] = False
        self._own_lower = np.where(guards, 0.0, model.lower)
        ends = np.array([self._own_lower, model.upper])[:, aliases]
        ends = np.sort((ends - self.offset[aliases]) / multiples, axis=0)
        is_leader = aliases == self.kept[leaders]
        #: For the lower and the upper bounds: which of the aliases each one comes from, and this
        #: member's share in it. The tightest bound of a shared variable may be another member's.
        self._sources, self._shares, tightest = [], [], []
        for tightness in (ends[0], -ends[1]):
            order = np.lexsort((~is_leader, -tightness, leaders))
            source = order[np.searchsorted(leaders[order], np.arange(count))]
            tightest.append(self.team.max_shared(tightness[source]))
            is_ours = (tightness[source] == tightest[-1]).astype(float)
            self._sources.append(source)
            self._shares.append(is_ours / self.team.add_shared(is_ours.copy()))
        self.lower, self.upper = tightest[0], -tightest[1]

    def expand(self, u: Array) -> Array:
        return np.asarray(self.reduction.found.substitution @ u + self.offset)

    def values(self, u: Array) -> Array:
        return self._model.values(self.expand(u))[self.reduction.rows]

    def jacobian(self, u: Array) -> Array:
        return np.asarray(self.reduction.jacobian_map @ self._model.jacobian(self.expand(u)))

    def hessian(self, u: Array, weights: Array) -> Array:
        whole = np.zeros(len(self._model.row_lower) + 1)
        whole[self.reduction.rows] = weights
        return np.asarray(self.reduction.hessian_map @ self._model.hessian(self.expand(u), whole))

    def apply(self, point: Point) -> Point:
        z = (point.z * self._model.team.counted(len(point.z))) @ self.reduction.found.substitution
        return Point(point.x[self.kept], point.y[self.rows], self.team.add_shared(z))

    def recover(self, point: Point) -> Point:
        """An eliminated row's multiplier is the one that makes its variable stationary."""
        model, reduction, found = self._model, self.reduction, self.reduction.found
        x, y, z = self.expand(point.x), np.zeros(len(model.row_lower)), np.zeros(len(self.offset))
        y[self.rows] = point.y
        source, share = (np.where(point.z < 0, *sides) for sides in (self._sources, self._shares))
        z[reduction.aliases[source]] = share * point.z / reduction.multiples[source]
        model.team.add_shared(z)
        pattern = model.jacobian_pattern
        terms = finite_or_zero(model.jacobian(x)) * np.append(y, 1.0)[pattern.rows]
        gradient = sum_by(terms, pattern.columns, len(x)) + z
        y[reduction.candidates.rows[found.rows]] = reduction.solve(-gradient[found.variables], "T")
        return Point(x, y, z)


def presolve(model: Model, x: Array, protected: Mask) -> Presolved:
    """The reduced programme. The ``protected`` variables stay."""
    pattern = model.jacobian_pattern
    slopes = finite_or_zero(model.jacobian(x))
    rows = np.flatnonzero(model.linear_rows & (model.row_lower == model.row_upper))
    jacobian = sparse.csc_array((slopes, pattern.rows, pattern.starts), shape=pattern.shape).tocsr()
    bounded = np.isfinite(model.lower) | np.isfinite(model.upper)
    candidates = Candidates(rows, jacobian[rows], protected, bounded)
    reduction = model.derived.get(presolve)
    if reduction is None or not reduction.candidates.same_as(candidates):
        reduction = model.derived[presolve] = Reduction(model, candidates)
    presolved = Presolved(model, reduction, x)
    return presolved if presolved.holds else as_written(model, x)


def as_written(model: Model, x: Array) -> Presolved:
    """The reduction that leaves everything in place."""
    if as_written not in model.derived:
        count, rows = len(x), np.zeros(0, np.intp)
        nothing = Candidates(rows, sparse.csr_array((0, count)), *np.ones((2, count), bool))
        model.derived[as_written] = Reduction(model, nothing)
        model.derived[as_written].derived = model.derived
    return Presolved(model, model.derived[as_written], x)
