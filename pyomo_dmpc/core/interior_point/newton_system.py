"""The Newton step of the barrier problem, with the inertia correction of section 3.1."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, finite_or_zero, joined, max_norm
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Direction, Iterate, Trial
from pyomo_dmpc.core.linalg.factors import KktMatrix
from pyomo_dmpc.core.linalg.kkt import KktSystem, Solution


class NewtonSystem:
    """Solves (13), with the least shifts for which the step leads to a minimum."""

    def __init__(self, problem: BarrierProblem, kkt: KktSystem) -> None:
        self._problem, self._kkt = problem, kkt
        #: The shifts in use, delta_w and delta_c.
        self.hessian_shift, self._row_shift = 0.0, 0.0
        self._last_hessian_shift = 0.0
        #: How many iterations in a row have needed delta_c.
        self._singular_iterations = 0
        #: How many steps in a row have left most of the linearised rows' violation.
        self._conflicts = 0

    def direction(
        self, iterate: Iterate, mu: float, may_borrow: bool, forcing: float = settings.FORCING_TERM
    ) -> Direction | None:
        """None if no shift gives the right inertia, or if the linearised rows cannot be met.

        ``may_borrow`` says that the latest factors stand a chance of fitting this matrix too.
        A step with those may leave the share ``forcing`` of its right side.
        """
        matrix, right = self._matrix(iterate), self._aim(iterate, mu)
        may_borrow &= not (self.hessian_shift or self._row_shift)
        if may_borrow and self._kkt.borrow_factors(matrix) == (self._problem.rows, False):
            borrowed = self._kkt.solve(right, forcing=forcing)
            if borrowed.error <= 1:
                return self._problem.direction(iterate, borrowed.step, mu)
        step = self._factorise_and_solve(iterate.point, matrix, right, mu)
        return None if step is None else self._problem.direction(iterate, step, mu)

    def predictor(self, iterate: Iterate, mu: float) -> Direction | None:
        """The step towards no barrier. ``mu`` only sets the shift of the rows."""
        matrix, right = self._matrix(iterate), self._aim(iterate, 0.0)
        step = self._factorise_and_solve(iterate.point, matrix, right, mu)
        return None if step is None else self._problem.direction(iterate, step, 0.0)

    def corrector(self, iterate: Iterate, mu: float, overshoot: Array) -> Direction:
        """With the predictor's factors."""
        step = self._solve_again(self._aim(iterate, mu, overshoot))
        return self._problem.direction(iterate, step, mu, overshoot)

    def with_last_factors(self, iterate: Iterate, mu: float) -> Direction:
        """One back-solve, which is as accurate as the last matrix is for this iterate."""
        return self._problem.direction(iterate, self._kkt.back_solve(self._aim(iterate, mu)), mu)

    def corrected(self, iterate: Iterate, residual: Array, mu: float) -> Direction:
        """The step for another residual of the rows, with the same factors: equation (26)."""
        step = self._solve_again(-joined(self._force, residual))
        return self._problem.direction(iterate, step, mu)

    def first_multipliers(self, iterate: Iterate) -> Array:
        """The least-squares estimate (36), or zero if that is too large to trust."""
        problem, form, size = self._problem, self._problem.form, len(iterate.point.v)
        no_curvature = np.zeros(len(form.nlp.hessian_pattern.rows))
        matrix = form.matrix(no_curvature, iterate.slopes, np.ones(size))
        if self._kkt.factorise(matrix) != (problem.rows, False):
            return iterate.y
        force = iterate.gradient - problem.spread(problem.sign * iterate.z)
        y = iterate.y + self._kkt.solve(-np.append(force, np.zeros(form.m))).step[size:]
        trusted = problem.team.max(max_norm(y))[0] <= settings.LARGEST_FIRST_MULTIPLIER
        return y if trusted else iterate.y

    def _matrix(self, iterate: Iterate) -> KktMatrix:
        problem, point = self._problem, iterate.point
        hessian = finite_or_zero(problem.form.hessian(point.v, iterate.y))
        stiffness = problem.spread(iterate.z / point.distance)
        return problem.form.matrix(hessian, iterate.slopes, stiffness)

    def _aim(self, iterate: Iterate, mu: float, overshoot: Array | float = 0.0) -> Array:
        """The right side."""
        barrier = self._problem.barrier_gradient(iterate.point, mu, overshoot)
        self._force = iterate.gradient + barrier
        return -joined(self._force, iterate.point.residual)

    def _solve_again(self, right: Array) -> Array:
        return self._unshifted(right, self._kkt.solve(right)).step

    def _factorise_and_solve(
        self, point: Trial, matrix: KktMatrix, right: Array, mu: float
    ) -> Array | None:
        row_shift = settings.DELTA_C * mu**settings.KAPPA_C
        always_singular = self._singular_iterations >= settings.DEGENERATE_ITERATIONS
        self.hessian_shift, self._row_shift = 0.0, row_shift * always_singular
        while self.hessian_shift <= settings.DELTA_W_MAX:
            solution, singular = self._attempt(matrix, right)
            if solution is not None:
                self._last_hessian_shift = self.hessian_shift or self._last_hessian_shift
                self._singular_iterations = (self._singular_iterations + 1) * (self._row_shift > 0)
                solution = self._unshifted(right, solution)
                return None if self._keeps_conflicting(point, solution) else solution.step
            if singular and not self._row_shift and self._problem.rows:
                self._row_shift = row_shift
            else:
                self.hessian_shift = self._larger_shift()
        return None

    def _attempt(self, matrix: KktMatrix, right: Array) -> tuple[Solution | None, bool]:
        """The solution at the present shifts; or None, and whether the matrix seems singular."""
        kkt, rows = self._kkt, self._problem.rows
        shifted = replace(
            matrix,
            stiffness=matrix.stiffness + self.hessian_shift,
            compliance=matrix.compliance + self._row_shift,
        )
        raised = False
        while True:
            negative, singular = kkt.factorise(shifted)
            solution = None if singular or negative != rows else kkt.solve(right)
            if solution is not None and solution.error <= 1:
                return solution, False
            # Only a factorisation with pivoting may say that the matrix itself is at fault.
            if kkt.pivots and (singular or negative > rows):
                return None, singular
            # As in Ipopt, one attempt raises the threshold for pivots only once.
            may_raise, raised = not raised, kkt.pivots
            if not (may_raise and kkt.take_more_care()):
                return solution if solution and self._is_usable(solution, right) else None, True

    def _is_usable(self, solution: Solution, right: Array) -> bool:
        """A pivot that is mere rounding gives a huge solution, which excuses any residual."""
        left, given = self._problem.team.max(max_norm(solution.residual), max_norm(right))
        return solution.error <= settings.USABLE_RESIDUAL and left <= settings.USABLE_SHARE * given

    def _unshifted(self, right: Array, solution: Solution) -> Solution:
        """Refine the shift of the rows away, as far as their Jacobian allows."""
        if self._row_shift:
            return self._kkt.solve(right, regularised=False, start=solution)
        return solution

    def _keeps_conflicting(self, point: Trial, solution: Solution) -> bool:
        """Dependent rows that disagree only inflate the multipliers, step after step."""
        conflicts = False
        if self._row_shift and point.violation > settings.THETA_MIN:
            (left,) = self._problem.team.sum(np.abs(solution.residual[len(point.v) :]).sum())
            conflicts = left > point.violation / 2
        self._conflicts = (self._conflicts + 1) * conflicts
        return self._conflicts > settings.DEGENERATE_ITERATIONS

    def _larger_shift(self) -> float:
        """Steps IC-3 and IC-5."""
        last = self._last_hessian_shift
        if self.hessian_shift == 0:
            lower = max(settings.DELTA_W_MIN, settings.KAPPA_W_MINUS * last)
            return lower if last else settings.DELTA_W_FIRST
        is_new = last == 0 or self.hessian_shift > settings.FORGOTTEN_SHIFT * last
        return self.hessian_shift * (settings.KAPPA_W_FIRST if is_new else settings.KAPPA_W_PLUS)
