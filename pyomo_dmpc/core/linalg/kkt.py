"""Solve the Newton system of a programme in standard form, by factors and iterative refinement.

The factors need not be those of the matrix itself. They may have a shifted diagonal, or come from
an earlier matrix, as long as refinement against the true one converges.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, joined, max_norm, normal_samples, sum_by
from pyomo_dmpc.core.inertia import Inertia
from pyomo_dmpc.core.linalg.factors import Factors, KktMatrix, KktStructure
from pyomo_dmpc.core.linalg.ldl import Ldl
from pyomo_dmpc.core.problem import Nlp


@dataclass
class Solution:
    step: Array
    #: What is left of the right side, and the caller's measure of that.
    residual: Array
    error: float


#: Takes the step and its residual, and gives this member's largest error.
ErrorMeasure = Callable[[Array, Array], float]


class KktSystem:
    """Starts with the fastest factorisation, and takes a more careful one when asked to.

    Vectors hold the whole value of a shared variable's entry, the same in all its holders.
    """

    _factors: Factors

    def __init__(self, nlp: Nlp) -> None:
        self._structure = KktStructure.of(nlp)
        self._team, self._n, self._m = nlp.team, self._structure.n, self._structure.m
        self._repays_analysis = nlp.repays_analysis
        #: 0 for fixed pivots; then each of the thresholds for pivoting.
        self._care = 0
        #: If the factors are borrowed from an earlier matrix: its scales over the present ones.
        self._conversion: Array | None = None

    @property
    def pivots(self) -> bool:
        return self._care > 0

    def has_factors_for(self, slack_rows: Indices) -> bool:
        """Whether the last matrix had these slacks, and its factors are regular and still there."""
        latest = self._structure.latest
        is_ours = latest is not None and latest is getattr(self, "_factors", None)
        return is_ours and not self._team.any(self._matrix.slack_rows is not slack_rows)

    def take_more_care(self) -> bool:
        """Say whether later factorisations can be made more accurate, and make them so."""
        possible = self._care < len(settings.PIVOT_THRESHOLDS)
        self._care += possible
        return possible

    def factorise(self, matrix: KktMatrix) -> Inertia:
        """The inertia of the undivided matrix. At a minimum, each row has a negative eigenvalue."""
        structure = self._structure
        ldl: Ldl = structure.pivoting if self.pivots else structure.quasi_definite
        if self.pivots:
            structure.pivoting.threshold = settings.PIVOT_THRESHOLDS[self._care - 1]
        elif self._repays_analysis:
            structure.quasi_definite.seek_better_order(self._team.shared)
        structure.latest = None
        self._adopt(matrix, Factors(structure, ldl, matrix, self._team))
        structure.latest = None if self._factors.inertia.singular else self._factors
        return self._factors.inertia

    def borrow_factors(self, matrix: KktMatrix) -> Inertia | None:
        """Take the latest factors for this matrix's, and give their inertia.

        None if there are none, or if new ones cost too little for the attempt to pay.
        """
        factors = self._structure.latest
        if factors is None or factors.thread is not threading.current_thread():
            return None
        is_small = self._team.size * (self._n + self._m) < settings.BORROWING_PAYS_FROM
        if self._team.any(is_small or len(factors.matrix.scales) != len(matrix.scales)):
            return None
        self._adopt(matrix, factors)
        self._conversion = factors.matrix.scales / matrix.scales
        self._released = np.flatnonzero(factors.matrix.held & ~matrix.held)
        return factors.inertia

    def has_inertia_of_factors(self) -> bool:
        """Whether refinement contracts every error, as it does one that is drawn at random.

        No matrix between the factorised one and this one is then singular, so both have the same
        inertia. The chance of being misled is about ``UNSEEN_ERROR`` (Dixon, SIAM Journal on
        Numerical Analysis 20, 1983).
        """
        team, counted = self._team, self._team.counted(len(self._diagonal))
        error = team.add_shared(normal_samples(1, len(counted))[0] * counted)
        error[self._held] = 0
        before = np.sqrt(team.sum(error @ (error * counted))[0])
        while before > settings.UNSEEN_ERROR:
            error -= self.back_solve(self.times(error))
            after = np.sqrt(team.sum(error @ (error * counted))[0])
            if not after <= settings.BORROWED_GAIN * before:
                return False
            before = after
        return True

    def solve(
        self,
        right: Array,
        measure: ErrorMeasure | None = None,
        regularised: bool = True,
        start: Solution | None = None,
        forcing: float = settings.FORCING_TERM,
    ) -> Solution:
        """Refine until the error is at most 1, or no longer falls fast enough.

        The default measure is Ipopt's ratio of residual to solution. With borrowed factors, the
        share ``forcing`` of the right side may be left, as in an inexact Newton method. If not
        ``regularised``, the refinement works against the matrix without its compliance.
        """
        right = self._without_held(right)
        largest = max_norm(right)
        gain = settings.REFINEMENT_GAIN if self._conversion is None else settings.BORROWED_GAIN

        def judged(step: Array) -> Solution:
            if measure is not None:
                residual = right - self.times(step, regularised)
                return Solution(step, residual, self._team.max(measure(step, residual))[0])
            coupled = self._coupled(self._entries, self._matrix.slack_signs, step)
            surplus = self._on_diagonal(step, regularised) - right
            left, _, (size, given) = self._team.complete(
                coupled, surplus, (), (max_norm(step), largest)
            )
            residual = -(coupled + surplus)
            if self._conversion is not None:
                return Solution(step, residual, left / (forcing * given) if left else 0.0)
            allowed = settings.REFINED * (min(size, settings.LARGEST_CONDITION * given) + given)
            return Solution(step, residual, left / allowed if left else 0.0)

        best = judged(self.back_solve(right) if start is None else start.step)
        for _ in range(settings.MOST_REFINEMENTS):
            if not best.error > 1:
                break
            refined = judged(best.step + self.back_solve(best.residual))
            if not refined.error < gain * best.error:
                return refined if refined.error < best.error else best
            best = refined
        return best

    def back_solve(self, right: Array) -> Array:
        """One pass through the factors."""
        if self._conversion is None:
            step = self._factors.solve(right, self._team)
        else:
            converted = self._without_held(right) * self._conversion
            step = self._factors.solve(converted, self._team) * self._conversion
            # What the factors hold can only be near a bound, whose spring outweighs all else.
            step[self._released] = right[self._released] / self._diagonal[self._released]
        step[self._held] = 0
        return step

    def times(self, step: Array, regularised: bool = True) -> Array:
        """``step`` is zero for the held variables."""
        coupled = self._coupled(self._entries, self._matrix.slack_signs, step)
        return self._team.add_shared(coupled) + self._on_diagonal(step, regularised)

    def terms(self, step: Array) -> Array:
        """``|K| |step|``, which rounding errors in a product are proportional to."""
        sizes, signs = np.abs(step), np.abs(self._matrix.slack_signs)
        coupled = self._coupled(np.abs(self._entries), signs, sizes)
        return self._team.add_shared(coupled) + self._diagonal * sizes

    def _adopt(self, matrix: KktMatrix, factors: Factors) -> None:
        self._matrix, self._factors, self._conversion = matrix, factors, None
        self._entries = joined(matrix.hessian, matrix.jacobian)[self._structure.sources]
        self._diagonal = joined(matrix.stiffness, np.zeros(self._m))
        self._held, self._is_regularised = matrix.held.nonzero()[0], matrix.compliance.any()

    def _on_diagonal(self, step: Array, regularised: bool) -> Array:
        """The product with the stiffness, and with the compliance if ``regularised``."""
        product = self._diagonal * step
        if regularised and self._is_regularised:
            product[-self._m :] -= self._matrix.compliance * step[-self._m :]
        return product

    def _coupled(self, entries: Array, signs: Array, step: Array) -> Array:
        """This member's part of the product with the Hessian and the Jacobian."""
        matrix, symmetric = self._matrix, self._structure.symmetric
        n, size, symmetric.data = self._n, len(matrix.stiffness), entries
        if size == n:
            product = symmetric @ step
        else:
            product = symmetric @ joined(step[:n], step[size:])
            of_rows = product[n:] + sum_by(signs * step[n:size], matrix.slack_rows, self._m)
            product = joined(product[:n], signs * step[size + matrix.slack_rows], of_rows)
        product[self._held] = 0
        return product

    def _without_held(self, vector: Array) -> Array:
        if len(self._held):
            vector = vector.copy()
            vector[self._held] = 0
        return vector
