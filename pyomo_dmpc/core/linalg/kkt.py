"""The Newton system of a programme in standard form, for one member of a team.

    [ H + diag(stiffness)   J'                ] [dv]
    [ J                     -diag(compliance) ] [dy] = right

The variables ``v`` are the model's ``x`` and then the slacks. A slack enters one row, with a
coefficient of 1 or -1, so it is eliminated into that row's diagonal. One pattern, and one symbolic
analysis, thus serve the interior point, its restoration phase and the optimality check.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, max_norm, sum_by
from pyomo_dmpc.core.linalg.ldl import Inertia, Ldl, PivotingLdl, QuasiDefiniteLdl
from pyomo_dmpc.core.problem import Nlp
from pyomo_dmpc.core.team import FactoriseInterface, SolveInterface


@dataclass
class KktMatrix:
    """``hessian`` and ``jacobian`` are nonzeros in the model's patterns, without the cost's row."""

    hessian: Array
    jacobian: Array
    slack_rows: Indices
    slack_signs: Array
    stiffness: Array
    compliance: Array
    #: The variables that do not move. Their equations are left out.
    held: Mask


@dataclass
class Solution:
    step: Array
    #: What is left of the right side, and the caller's measure of that.
    residual: Array
    error: float


#: Takes the step and its residual, and gives this member's largest error.
ErrorMeasure = Callable[[Array, Array], float]


class KktStructure:
    """The pattern of the matrix without slacks, and the solvers that have analysed it."""

    def __init__(self, nlp: Nlp) -> None:
        hessian, jacobian = nlp.hessian_pattern, nlp.jacobian_pattern
        self.n, self.m = n, m = len(nlp.lower), len(nlp.row_lower)
        in_rows, corner = jacobian.rows < m, n + np.arange(m)
        self.upper = upper = Pattern(
            np.concatenate([hessian.rows, jacobian.columns[in_rows], corner]),
            np.concatenate([hessian.columns, n + jacobian.rows[in_rows], corner]),
            (n + m, n + m),
        )
        self.order = np.argsort(upper.position)
        self.diagonal = np.flatnonzero(upper.rows == upper.columns)

    @cached_property
    def pivoting(self) -> PivotingLdl:
        return PivotingLdl(self.upper)

    @cached_property
    def quasi_definite(self) -> QuasiDefiniteLdl:
        return QuasiDefiniteLdl(self.upper, self.n)


class KktSystem:
    """Starts with the fastest factorisation, and takes a more careful one when asked to.

    Vectors hold the whole value of a shared variable's entry, the same in all its holders.
    """

    def __init__(self, nlp: Nlp) -> None:
        if KktStructure not in nlp.derived:
            nlp.derived[KktStructure] = KktStructure(nlp)
        self._structure: KktStructure = nlp.derived[KktStructure]
        self._team, self._n, self._m = nlp.team, self._structure.n, self._structure.m
        self._counted = self._team.counted(self._n + self._m)
        #: 0 for fixed pivots; then each of the thresholds for pivoting.
        self._care = 0

    @property
    def pivots(self) -> bool:
        return self._care > 0

    def take_more_care(self) -> bool:
        """Say whether later factorisations can be made more accurate, and make them so."""
        possible = self._care < len(settings.PIVOT_THRESHOLDS)
        self._care += possible
        return possible

    def factorise(self, matrix: KktMatrix) -> Inertia:
        """The inertia of the undivided matrix. At a minimum, each row has a negative eigenvalue."""
        structure, team = self._structure, self._team
        entries = self._assemble(matrix)
        self._ldl: Ldl = structure.pivoting if self.pivots else structure.quasi_definite
        if self.pivots:
            structure.pivoting.threshold = settings.PIVOT_THRESHOLDS[self._care - 1]
        if team.size == 1:
            return self._ldl.factorise(entries)
        penalty = np.full(len(team.shared), settings.COPY_PENALTY)
        entries[structure.diagonal[team.shared]] += penalty
        inertia = self._ldl.factorise(entries)
        forces = np.zeros((self._n + self._m, len(team.shared)), order="F")
        forces[team.shared, np.arange(len(team.shared))] = 1
        self._responses = forces if inertia.singular else self._ldl.solve(forces)
        compliance = self._responses[team.shared]
        whole: Inertia = team.ask(
            FactoriseInterface((compliance + compliance.T) / 2, penalty, inertia)
        )
        return whole

    def solve(
        self,
        right: Array,
        measure: ErrorMeasure | None = None,
        regularised: bool = True,
        start: Solution | None = None,
    ) -> Solution:
        """Refine until the error is at most 1, or no longer falls.

        The default measure is Ipopt's ratio of residual to solution. If not ``regularised``, the
        refinement works against the matrix without its compliance.
        """
        right = np.where(self._moves, right, 0.0)

        def judged(step: Array) -> Solution:
            residual = right - self.times(step, regularised)
            if measure is not None:
                return Solution(step, residual, self._team.max(measure(step, residual))[0])
            left, size, given = self._team.max(*map(max_norm, (residual, step, right)))
            allowed = settings.REFINED * (min(size, settings.LARGEST_CONDITION * given) + given)
            return Solution(step, residual, left / allowed if left else 0.0)

        best = judged(self.back_solve(right) if start is None else start.step)
        for _ in range(settings.MOST_REFINEMENTS):
            if not best.error > 1:
                break
            refined = judged(best.step + self.back_solve(best.residual))
            if not refined.error < settings.REFINEMENT_GAIN * best.error:
                return refined if refined.error < best.error else best
            best = refined
        return best

    def back_solve(self, right: Array) -> Array:
        """One pass through the factors."""
        matrix, n, team = self._matrix, self._n, self._team
        of_x, of_slacks, of_rows = np.split(right, [n, len(matrix.stiffness)])
        alone = of_slacks * self._slack_compliance
        of_rows = of_rows - sum_by(matrix.slack_signs * alone, matrix.slack_rows, self._m)
        step = self._ldl.solve(np.append(of_x, of_rows) * self._counted)
        if team.size > 1:
            forces, agreed = team.ask(SolveInterface(step[team.shared]))
            step -= self._responses @ forces
            step[team.shared] = agreed
        slacks = alone - matrix.slack_signs * self._slack_compliance * step[n + matrix.slack_rows]
        return np.where(self._moves, np.concatenate([step[:n], slacks, step[n:]]), 0.0)

    def times(self, step: Array, regularised: bool = True) -> Array:
        product = self._product(self._upper, self._matrix.slack_signs, step)
        if regularised:
            product[len(product) - self._m :] -= (
                self._matrix.compliance * step[len(step) - self._m :]
            )
        return product

    def terms(self, step: Array) -> Array:
        """``|K| |step|``, which rounding errors in a product are proportional to."""
        signs = np.ones(len(self._matrix.slack_signs))
        return self._product(abs(self._upper), signs, np.abs(step))

    def _product(self, upper: sparse.csc_array, signs: Array, step: Array) -> Array:
        matrix, n = self._matrix, self._n
        dx, slacks, dy = np.split(step, [n, len(matrix.stiffness)])
        both = np.append(dx, dy)
        product = upper @ both + upper.T @ both - upper.data[self._structure.diagonal] * both
        of_slacks = matrix.stiffness[n:] * slacks + signs * dy[matrix.slack_rows]
        of_rows = product[n:] + sum_by(signs * slacks, matrix.slack_rows, self._m)
        whole = np.concatenate([self._team.add_shared(product[:n]), of_slacks, of_rows])
        return np.where(self._moves, whole, 0.0)

    def _assemble(self, matrix: KktMatrix) -> Array:
        """Keep the matrix for products, and return the entries to factorise."""
        structure, n, m = self._structure, self._n, self._m
        upper, diagonal = structure.upper, structure.diagonal
        entries = np.concatenate([matrix.hessian, matrix.jacobian, np.zeros(m)])[structure.order]
        held = np.append(matrix.held[:n], np.zeros(m, bool))
        if held.any():
            entries[held[upper.rows] | held[upper.columns]] = 0
        entries[diagonal[:n]] += np.where(held[:n], 1.0, matrix.stiffness[:n]) * self._counted[:n]
        self._matrix, self._moves = matrix, np.append(~matrix.held, np.ones(m, bool))
        self._upper = sparse.csc_array((entries, upper.rows, upper.starts), shape=upper.shape)
        self._slack_compliance = np.where(
            matrix.held[n:], 0.0, 1 / np.maximum(matrix.stiffness[n:], settings.SOFTEST_SLACK)
        )
        entries = entries.copy()
        entries[diagonal[n:]] -= matrix.compliance
        entries[diagonal[n:]] -= sum_by(self._slack_compliance, matrix.slack_rows, m)
        return entries
