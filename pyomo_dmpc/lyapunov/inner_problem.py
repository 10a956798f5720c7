"""The inner problem: the best that an input can do at a given state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import fbbt

from pyomo_dmpc.core.arrays import TINY, Array, Mask
from pyomo_dmpc.lyapunov.level_set import LevelSet
from pyomo_dmpc.lyapunov.norm_bounds import ROUNDING, InputSet, as_input_set, smooth_rows
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, entries, is_affine, numeric, substituted
from pyomo_dmpc.nlp.export import NotExportable, ScaledExport
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: The points in one call of Ipopt, which share the overhead of that call.
_BATCH = 32
#: The price of breaking a row. It is far above the payoff's gradient, which is scaled to one.
_ELASTIC_PRICE = 1e4
#: A decision may break a row by this much, since Ipopt does not meet rows exactly.
_ADMISSIBLE = 1e-6
#: A nonlinear problem gets ``_RANDOM_STARTS`` starts, with scaled inputs within ``_START_RANGE``.
_RANDOM_STARTS, _START_RANGE = 3, 3
#: That scaling divides by the norm of the gradient, but by no less than this.
_LEAST_GRADIENT = 1e-12
#: Bounds from interval arithmetic are widened by this, so that rounding excludes no decision.
_BOUND_MARGIN = 1e-7
#: An interior point only approaches a bound. From this share of it, a decision counts as on it.
_ON_BOUND = 0.99
#: Stands in for a missing bound on a scaled input, where one is needed to compare states.
STAND_IN_BOUND = 1e3
#: The one kind of nonconvexity under which a proof of the KKT conditions proves nothing.
NO_BEST_INPUT = "an input is unbounded, so a best one need not exist"


@dataclass
class InnerProblem:
    """Maximise ``payoff`` over a bounded decision, with ``rows <= 0`` and ``equalities = 0``."""

    point: ca.SX
    decision: ca.SX
    lower: Array
    upper: Array
    payoff: ca.SX
    rows: ca.SX
    equalities: ca.SX
    #: The latest numerical solve and its arguments. A search asks for the same points repeatedly.
    _last: tuple[tuple[bytes, ...], tuple[Array, Mask]] | None = None

    @classmethod
    def steepest_descent(cls, system: System) -> "InnerProblem":
        """The problem whose payoff is ``-dV/dt``."""
        free = np.full(system.decision.numel() - system.u.numel(), np.inf)
        rows = [s for row in system.input_rows for s in smooth_rows(row.expression, system.u)]
        return cls(
            system.point,
            system.decision,
            np.append(system.u_lower, -free),
            np.append(system.u_upper, free),
            system.descent,
            system.normalised(column(rows)),
            column([system.driven_residuals, system.equalities]),
        )

    def most_room(self) -> "InnerProblem":
        """Its payoff is negative exactly where this problem has no admissible decision."""
        room = ca.SX.sym("room")
        rows = column([self.rows, self.equalities, -self.equalities]) + room
        bounds = np.append(self.lower, -np.inf), np.append(self.upper, 1.0)
        return InnerProblem(
            self.point, column([self.decision, room]), *bounds, room, rows, column([])
        )

    @cached_property
    def is_affine(self) -> bool:
        return is_affine(self.payoff, self.decision)

    @cached_property
    def input_set(self) -> InputSet | None:
        """If the payoff is affine, and the rows are separate norm bounds or do not vary."""
        if not self.is_affine:
            return None
        found = as_input_set(self.rows, self.equalities, self.decision)
        if found is None or (self.varies and not found.are_separate(self.lower, self.upper)):
            return None
        return found

    @cached_property
    def has_closed_form(self) -> bool:
        return self.input_set is not None and self.input_set.are_separate(self.lower, self.upper)

    def enclosure(self, region: LevelSet) -> ScaledExport:
        """Intervals for the point and the decision, tightened by the rows."""
        least, most = region.implicit_range
        lower = np.concatenate([-region.extent, least, self.lower])
        upper = np.concatenate([region.extent, most, self.upper])
        export = ScaledExport(column([self.point, self.decision]), lower.tolist(), upper.tolist())
        for row in export.translate(column([self.rows, self.equalities, -self.equalities])):
            if not isinstance(row, float):
                export.model.rows.add(row <= 0)
        before = [variable.bounds for variable in export.model.v.values()]
        try:
            fbbt(export.model)
        except (InfeasibleConstraintException, IntervalException):
            # The tightening stopped half way, so none of its bounds can be trusted.
            before += [(None, None)] * len(export.model.part)
            for variable, bounds in zip(
                [*export.model.v.values(), *export.model.part.values()], before, strict=True
            ):
                variable.bounds = bounds
        # Only the decisions may be narrowed, or states that admit no input would be hidden.
        for i in range(self.point.numel()):
            export.model.v[i].bounds = before[i]
        return export

    def bounds_in(self, region: LevelSet) -> tuple[Array, Array]:
        variables = list(self.enclosure(region).model.v.values())[self.point.numel() :]
        lower, upper = np.array([v.bounds for v in variables], float).reshape(-1, 2).T
        return np.fmax(lower - _BOUND_MARGIN, self.lower), np.fmin(
            upper + _BOUND_MARGIN, self.upper
        )

    def nonconvexity(self, region: LevelSet) -> str | None:
        """Why the KKT conditions may hold where the payoff is not the greatest, if they may."""
        if not is_affine(self.equalities, self.decision):
            return "an equation is not linear in the inputs"
        if not self._is_convex(-self.payoff, region):
            return "dV/dt is not known to be convex in the inputs"
        if not all(self._is_convex(row, region) for row in entries(self.rows)):
            return "a constraint on the inputs is not known to be convex"
        if self.input_set is None and not (self.is_affine and is_affine(self.rows, self.decision)):
            # The extra variable of ``most_room`` needs no bound, because the inputs settle it.
            bounds = np.array(self.bounds_in(region))[:, : self._real_decisions]
            if not np.isfinite(bounds).all():
                return NO_BEST_INPUT
        return None

    def best(self, points: Array, far: float = STAND_IN_BOUND) -> tuple[Array, Array]:
        """The greatest payoff and its decision at each point; minus infinity if there is none."""
        lower, upper = np.nan_to_num([self.lower, self.upper], posinf=far, neginf=-far)
        if not self.has_closed_form:
            key = (points.tobytes(), lower.tobytes(), upper.tobytes())
            if self._last is None or self._last[0] != key:
                self._last = key, self._numerically(points, lower, upper)
            decisions, admissible = self._last[1]
        else:
            decisions, admissible = self._in_closed_form(points, lower, upper)
        payoffs = self._payoff(points, decisions)[:, 0]
        return np.where(admissible, payoffs, -np.inf), decisions

    def is_cut_short(self, decisions: Array, far: float) -> Mask:
        """Where the stand-in for a missing bound held a decision back."""
        above = np.isinf(self.upper) & (decisions >= _ON_BOUND * far)
        below = np.isinf(self.lower) & (decisions <= -_ON_BOUND * far)
        return np.asarray((above | below).any(axis=1))

    def steepness(self, points: Array) -> Array:
        gradients = self._gradients(points, np.zeros((len(points), len(self.lower))))
        return np.asarray(np.linalg.norm(gradients, axis=1))

    def payoff_at_rest(self, points: Array) -> Array:
        return self._payoff(points, np.zeros((len(points), len(self.lower))))[:, 0]

    @property
    def _real_decisions(self) -> int:
        """The number of decisions, without the variable that ``most_room`` adds as its payoff."""
        return len(self.lower) - bool(self.payoff.is_symbolic())

    @cached_property
    def _payoff(self) -> Any:
        return numeric(self.payoff, self.point, self.decision)

    @cached_property
    def _gradients(self) -> Any:
        return numeric(ca.jacobian(self.payoff, self.decision), self.point, self.decision)

    def _is_convex(self, expression: ca.SX, region: LevelSet) -> bool:
        if is_affine(expression, self.decision):
            return True
        try:
            export = self.enclosure(region)
            # A kink shows as a sign in the gradient, which cannot be exported.
            hessian, gradient = ca.hessian(expression, self.decision)
            export.translate(gradient)
            ends = np.array([export.interval(entry) for entry in entries(ca.vec(hessian))])
        except NotExportable:
            return False
        least, most = ends.T.reshape(2, len(self.lower), -1)
        if np.array_equal(least, most):
            return bool(np.linalg.eigvalsh(least)[0] >= -ROUNDING * np.abs(least).max())
        # By Gershgorin's theorem, a dominant diagonal makes every such Hessian semidefinite.
        beside = np.maximum(np.abs(least), np.abs(most))
        np.fill_diagonal(beside, 0)
        return bool(np.all(np.diag(least) >= beside.sum(axis=1)))

    def _in_closed_form(self, points: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
        gradients = self._gradients(points, np.zeros((len(points), len(lower))))
        decisions = np.where(gradients > 0, upper, np.where(gradients < 0, lower, 0.0))
        admissible = np.ones(len(points), bool)
        for ellipsoid in self.input_set.ellipsoids if self.input_set else []:
            room = numeric(ellipsoid.room, self.point)(points)
            pull = gradients[:, ellipsoid.members] @ ellipsoid.shape
            pull *= np.sqrt(np.abs(room)) / (np.linalg.norm(pull, axis=1, keepdims=True) + TINY)
            decisions[:, ellipsoid.members] = ellipsoid.middle + pull @ ellipsoid.shape.T
            admissible &= ~(room[:, 0] < -_ADMISSIBLE)
        return decisions, admissible

    def _numerically(self, points: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
        """Ipopt takes a batch of points at once. Unless all is linear, from several starts."""
        middle = np.clip(0.0, lower, upper)
        starts = [np.tile(middle, (len(points), 1))]
        if not (self.is_affine and is_affine(self.equalities, self.decision)):
            random = np.random.default_rng(0)
            near = np.maximum(lower, -_START_RANGE), np.minimum(upper, _START_RANGE)
            starts += [random.uniform(*near, starts[0].shape) for _ in range(_RANDOM_STARTS)]
        rows = column([0, self.rows, ca.fabs(self.equalities)])
        violation = numeric(rows, self.point, self.decision)
        best, score = starts[0].copy(), np.full(len(points), -np.inf)
        for start in starts:
            sizes = np.linalg.norm(self._gradients(points, start), axis=1)
            usable = np.flatnonzero(np.isfinite(sizes + violation(points, start).sum(axis=1)))
            # NaN marks a point where the model is undefined, unlike one that admits no input.
            score[np.isnan(sizes) & np.isinf(score)] = np.nan
            found = start.copy()
            for first in range(0, len(usable), _BATCH):
                # The solver has a fixed size, so a short batch is filled up with repetitions.
                batch = np.resize(usable[first : first + _BATCH], _BATCH)
                weights = 1 / np.maximum(sizes[batch], _LEAST_GRADIENT)
                found[batch] = self._solve_batch(points[batch], weights, start[batch], lower, upper)
            payoffs = self._payoff(points, found)[:, 0]
            better = (violation(points, found).max(axis=1) <= _ADMISSIBLE) & ~(payoffs <= score)
            best[better], score[better] = found[better], payoffs[better]
        return best, score != -np.inf

    def _solve_batch(
        self, points: Array, weights: Array, starts: Array, lower: Array, upper: Array
    ) -> Array:
        solver, size = self._batch_solver, len(lower)
        # Each point has a row: its decision, and then its slacks.
        shape = (_BATCH, len(solver.limits["lbx"]) // _BATCH)
        start, least, most = np.zeros(shape), np.zeros(shape), np.full(shape, np.inf)
        start[:, :size], least[:, :size], most[:, :size] = starts, lower, upper
        solver.limits["lbx"], solver.limits["ubx"] = least.ravel(), most.ravel()
        solution = solver(start.ravel(), np.column_stack([points, weights]).ravel())
        return np.asarray(solution.x.reshape(_BATCH, -1)[:, :size])

    @cached_property
    def _batch_solver(self) -> Any:
        """Slacks keep one point that admits nothing from failing the whole batch."""
        program, cost, parameters = SymbolicProgram(), ca.SX(0), []
        for _ in range(_BATCH):
            point, weight = ca.SX.sym("q", self.point.numel()), ca.SX.sym("weight")
            decision = program.variables(self.lower, self.upper)
            slack = program.variables(0, np.inf)
            above = program.variables(0, np.inf, size=self.equalities.numel())
            below = program.variables(0, np.inf, size=self.equalities.numel())
            payoff, rows, equalities = self.at(point, decision)
            program.at_most_zero(rows - slack)
            program.zero(equalities - above + below)
            cost += _ELASTIC_PRICE * (slack + ca.sum1(column([0, above, below]))) - weight * payoff
            parameters += [point, weight]
        return program.compile(cost, column(parameters), nlp_scaling_method="none")

    def at(self, point: ca.SX, decision: ca.SX) -> list[ca.SX]:
        """The payoff, the rows and the equalities."""
        old, new = column([self.point, self.decision]), column([point, decision])
        return [substituted(part, old, new) for part in (self.payoff, self.rows, self.equalities)]

    @property
    def varies(self) -> bool:
        """Whether the admissible decisions depend on the state."""
        return depends(column([self.rows, self.equalities]), self.point)
