"""The Newton correction at a point: the solution of its quadratic programme, by active sets.

To first order the correction is the point's error. Where the solution is not unique, a tiny
curvature picks the shortest one. Its rounding error comes from solving for random right sides
of the size of rounding: Kenney and Laub, SIAM Journal on Scientific Computing 15, 1994.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, joined, max_norm, normal_samples
from pyomo_dmpc.core.linalg.factors import KktMatrix
from pyomo_dmpc.core.linalg.kkt import KktSystem, Solution
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.team import team_property

#: If the number of bounds that change sides grows by this factor, the first guess was wrong.
#: A point closer to the solution then finds the active set sooner than more guesses would.
_DIVERGING_CHANGES = 2


class RoundingSamples:
    """Samples of how far rounding alone could move the variables.

    Each costs a back-solve, and is only drawn when asked for. That must be before the next
    factorisation, and in all members of a team alike.
    """

    def __init__(self, model: LocalModel, kkt: KktSystem) -> None:
        self._model, self._kkt = model, kkt

    @team_property
    def by_rows(self) -> list[Array]:
        return self._responses(np.zeros(len(self._model.v)), self._model.row_rounding)

    @team_property
    def by_forces(self) -> list[Array]:
        return self._responses(self._model.force_rounding, np.zeros(self._model.form.m))

    @team_property
    def leeway(self) -> Array:
        """How far each variable may cross a bound. Only rounding in the rows can excuse that."""
        largest = settings.ROUNDING_MARGIN * np.abs(self.by_rows).max(axis=0)
        return np.minimum(largest, settings.DEPENDENT_ROWS_DISAGREE)

    def _responses(self, of_forces: Array, of_rows: Array) -> list[Array]:
        sizes = joined(of_forces, of_rows)
        samples = sizes * normal_samples(settings.ROUNDING_SAMPLES, len(sizes))
        return [self._kkt.back_solve(sample)[: len(of_forces)] for sample in samples]


@dataclass
class Correction:
    """A Newton step in the scaled variables and slacks, with what its solve has shown."""

    move: Array
    #: The multipliers after the move, and the gradient of the Lagrangian with them.
    y: Array
    gradient: Array
    rounding: RoundingSamples
    #: For each variable: -1 if it is held at its lower bound, 1 at its upper one, else 0.
    side: Array
    #: The variables that keep their distance to a bound, and this member's cost of that.
    resting: Mask
    gap: float
    has_negative_curvature: bool
    #: Whether the linearised rows are met, and whether the active bounds are the right ones.
    is_consistent: bool
    is_settled: bool = False


@dataclass
class _SolvedSystem:
    solution: Solution
    has_negative_curvature: bool
    is_consistent: bool


class ActiveSetSolver:
    """Finds the correction at one point. The corrected point stays within ``lower`` and ``upper``.

    The variables that are ``resting`` next to a bound keep that bound's force, as under a barrier.
    Every other active bound holds its variable exactly. Dependent rows may disagree by the share
    ``disagreement`` of their terms. The ``relaxations`` are how far the point's solver has moved
    the lower and the upper bounds, if that was not Ipopt's relaxation of those in ``model``.
    """

    def __init__(
        self,
        model: LocalModel,
        kkt: KktSystem,
        lower: Array,
        upper: Array,
        resting: Mask,
        disagreement: float,
        relaxations: tuple[Array, Array] | None = None,
    ) -> None:
        self._model, self._kkt, self._team = model, kkt, model.team
        self._lower, self._upper, self._disagreement = lower, upper, disagreement
        form, gradient = model.form, model.gradient(model.y)
        #: The bound that the gradient pushes each variable towards, coded as ``Correction.side``.
        self._pushed_side = side = np.where(form.pinned, 0.0, -np.sign(gradient))
        bound = np.where(side < 0, form.lower, form.upper)
        side[~np.isfinite(bound)] = 0
        self._gap = side * np.where(side == 0, 0.0, bound - model.v)
        relaxation = form.ipopt_relaxation(bound)
        if relaxations is not None:
            of_x = np.where(side[: form.n] < 0, *relaxations) / form.scaling.variables
            relaxation = joined(of_x, relaxation[form.n :])
        self._distance = np.maximum(self._gap + relaxation, settings.EPSILON * model.sizes)
        #: The barrier's curvature ``z / distance``, with the gradient in the place of ``z``.
        self._springs = np.abs(side * gradient) / self._distance
        is_zero = np.abs(bound * form.units) <= settings.BOUND_RELAXATION
        is_touched = np.abs(self._gap) <= relaxation
        self._resting = resting & (side != 0) & (is_zero | is_touched)
        self._gradient = gradient
        self._row_count = int(self._team.sum(model.form.m)[0])

    def likely_active(self) -> Array:
        """The side of each bound that a primal-dual step would close faster than its multiplier.

        These are Tapia's indicators (El-Bakry, Tapia and Zhang, SIAM Review 36, 1994), which do
        not depend on units. The bounds are relaxed as in the solver that found the point, so one
        that the rows alone keep a variable on comes out as inactive.
        """
        model, side = self._model, self._pushed_side * ~self._resting
        if not self._team.any(side):
            return side
        matrix = model.form.matrix(model.hessian, model.slopes, self._springs)
        solved = self._solve_regularised(
            matrix, -np.append(self._gradient * ~self._resting, model.residual)
        )
        if solved is None:
            # Without a step, a bound counts as active if its multiplier exceeds its distance.
            return side * (self._springs > 1)
        # The indicator tends to 1 at an active bound and to 0 at an inactive one.
        return side * (side * solved.solution.step[: len(side)] > self._distance / 2)

    def correction(self, side: Array) -> Correction | None:
        """The primal-dual active-set method, from that guess. None if a matrix stays singular."""
        side = side * ~self._resting
        found, changes, counted = None, np.inf, self._team.counted(len(side))
        for _ in range(settings.MOST_ACTIVE_SETS):
            found = self._correction_holding(side)
            if found is None:
                return None
            side = self._next_sides(found)
            changes_before = changes
            (changes,) = self._team.sum(np.sum((side != found.side)[counted]))
            if changes == 0 or changes > _DIVERGING_CHANGES * changes_before:
                break
        return found and replace(found, is_settled=changes == 0)

    def _correction_holding(self, side: Array) -> Correction | None:
        """Solve the equality-constrained programme in which these bounds are active."""
        model, form, size = self._model, self._model.form, len(side)
        held = (side != 0) | form.pinned
        move = np.where(held, np.where(side > 0, form.upper, form.lower) - model.v, 0.0)
        # A variable that was put just inside its bound, to be evaluable, counts as on it.
        move[np.abs(move) <= 2 * inside_gap(model.v * form.units) / form.units] = 0
        y, inactive_rows = model.y.copy(), form.slack_rows[~held[form.n :]]
        y[inactive_rows] = 0
        matrix = replace(
            form.matrix(model.hessian, model.slopes, self._springs * self._resting), held=held
        )
        gradient = model.gradient(y, move) - self._gradient * self._resting
        right = -joined(gradient, model.residual_after(move))
        solved = self._solve_regularised(matrix, right)
        if solved is None:
            return None
        move += solved.solution.step[:size]
        y += solved.solution.step[size:]
        y[inactive_rows] = 0
        resting_here = self._resting & self._team.counted(size)
        return Correction(
            move,
            y,
            model.gradient(y, move),
            RoundingSamples(model, self._kkt),
            side,
            self._resting,
            float(np.abs(self._gradient * self._gap) @ resting_here),
            solved.has_negative_curvature,
            solved.is_consistent,
        )

    def _next_sides(self, found: Correction) -> Array:
        """Release the bounds whose multipliers have the wrong sign, and hold those crossed."""
        model, side, move = self._model, found.side.copy(), found.move
        has_wrong_sign = side * found.gradient > settings.ROUNDING_MARGIN * model.force_rounding
        side[has_wrong_sign] = 0
        if not found.is_consistent:
            return side
        end, is_free = model.v + move, (found.side == 0) & ~model.form.pinned & ~self._resting
        if not self._team.any(is_free & ((end > self._upper) | (end < self._lower))):
            return side
        leeway = settings.EPSILON * np.abs(model.v) + settings.NOTHING * model.least_sizes
        leeway += found.rounding.leeway
        crossed = (end > self._upper + leeway).astype(float) - (end < self._lower - leeway)
        crossed *= is_free
        with np.errstate(all="ignore"):
            room = np.where(crossed > 0, self._upper - model.v, model.v - self._lower)
            reached_at = np.where(crossed != 0, np.maximum(room, 0) / np.abs(move), np.inf)
        reached_at[np.isnan(reached_at)] = 0
        length, minus_first = self._team.max(
            max_norm(move[: model.form.n]), -reached_at.min(initial=np.inf)
        )
        # Beyond the first bound that a long move reaches, it says nothing about the others.
        trusted = -minus_first + settings.SHORT_CORRECTION / max(length, settings.EPSILON)
        return side + crossed * (reached_at <= trusted)

    def _solve_regularised(self, matrix: KktMatrix, right: Array) -> _SolvedSystem | None:
        """Solve with the least regularisation that works."""
        model, kkt = self._model, self._kkt
        if (solved := self._solve_with_old_factors(matrix, right)) is not None:
            return solved
        if not kkt.pivots:
            solved = self._solve_convexified(matrix, right, np.zeros(model.form.m))
            if solved is not None and solved.is_consistent:
                return solved
            kkt.take_more_care()
        return self._solve_with_shifted_rows(matrix, right)

    def _solve_with_shifted_rows(self, matrix: KktMatrix, right: Array) -> _SolvedSystem | None:
        """Dependent rows make the matrix singular, so each row gets a little compliance."""
        model = self._model
        own = model.row_terms**2 / (1 + np.abs(model.y) * model.row_terms)
        best = None
        for share, least in settings.ROW_SHIFTS:
            compliance = share * own + least
            solved = self._solve_convexified(matrix, right, compliance)
            if solved is not None and solved.is_consistent:
                return solved
            if solved is not None and best is None:
                best = compliance
        if best is None:
            return None
        solved = self._solve_convexified(matrix, right, best)
        if solved is None:
            return None
        left = solved.solution.residual[len(matrix.held) :]
        allowed = self._disagreement * model.row_terms
        allowed += settings.SOLVED_COMPONENTWISE * np.abs(right[len(matrix.held) :])
        if self._team.any(np.abs(left) > allowed):
            return solved
        # Dependent rows disagree a little. Asking them to agree would only inflate multipliers.
        right = right - np.append(np.zeros(len(matrix.held)), left)
        return _SolvedSystem(self._refined_solution(right), solved.has_negative_curvature, True)

    def _solve_with_old_factors(self, matrix: KktMatrix, right: Array) -> _SolvedSystem | None:
        """With the latest factors, if they are as good as this matrix's own."""
        stiffness = matrix.stiffness + settings.FLAT_CURVATURE * self._model.forces
        inertia = self._kkt.borrow_factors(replace(matrix, stiffness=stiffness))
        if inertia != (self._row_count, False) or not self._kkt.has_inertia_of_factors():
            return None
        solution = self._refined_solution(right)
        return _SolvedSystem(solution, False, True) if solution.error <= 1 else None

    def _solve_convexified(
        self, matrix: KktMatrix, right: Array, compliance: Array
    ) -> _SolvedSystem | None:
        """Add ever more curvature, until the matrix has the inertia of a minimum."""
        flat = settings.FLAT_CURVATURE * self._model.forces
        for number, factor in enumerate(settings.CONVEXIFYING_FACTORS):
            shifted = replace(
                matrix, stiffness=matrix.stiffness + factor * flat, compliance=compliance
            )
            negative, singular = self._kkt.factorise(shifted)
            if not singular and negative == self._row_count:
                solution = self._refined_solution(right)
                return _SolvedSystem(solution, number > 1, solution.error <= 1)
            if not self._kkt.pivots or ((singular or negative < self._row_count) and number > 0):
                break
        return None

    def _refined_solution(self, right: Array) -> Solution:
        """Every equation must hold to its own terms, however small they are.

        Where the terms of a row vanish, refinement cannot reach that aim. A second run then
        allows the residual that a negligible change of the row's variables would cause.
        """
        model = self._model
        aim = settings.SOLVED_COMPONENTWISE * np.abs(right) + np.finfo(float).tiny
        aim += joined(model.force_rounding, model.row_rounding) * settings.ROUNDING_MARGIN

        def error(floor: Array, step: Array, residual: Array) -> float:
            allowed = floor + settings.ROUNDING_MARGIN * settings.EPSILON * self._kkt.terms(step)
            return max_norm(residual / allowed)

        solution = self._kkt.solve(right, partial(error, aim), regularised=False)
        if solution.error <= 1:
            return solution
        enough = aim.copy()
        enough[len(model.v) :] += model.row_sums(settings.NOTHING * model.least_sizes)
        return self._kkt.solve(right, partial(error, enough), regularised=False, start=solution)


def inside_gap(x: Array) -> Array:
    """How far inside its bound a variable stays if the model cannot be evaluated on it."""
    return np.maximum(settings.EPSILON * np.abs(x), settings.EPSILON * settings.ZERO_SIZE)
