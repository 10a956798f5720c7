"""Problem 9.2 of Tang's thesis by the stochastic proximal algorithm, Algorithm 9.2.

The cost ``c0(P, x)`` is averaged over ``K = {x'Px <= M}``, which moves with ``P``. With
``g = dc0/dx``, an unbiased gradient is::

    G = dc0/dP + (x'g) d(ln M)/dP / 2 - (x g'inv(P) + inv(P) g x') / 4

The printed equation (9.46) differentiates a matrix function as if it were a product, and is biased.
"""

import math
import time
from enum import Enum, auto

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.level_set import (
    FEW_SAMPLES,
    ball_samples,
    quadratic_level_around,
    uniform_in_ball,
)
from pyomo_dmpc.lyapunov.options import StochasticOptions, required
from pyomo_dmpc.lyapunov.reports import Design
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, numeric
from pyomo_dmpc.nlp.symbolic_program import RepeatedSolver, SymbolicProgram

#: The default number of steps. The thesis's reactor stops after 15,731.
_STEPS = 16_000
#: The first step, for a cost of order one. On the thesis's reactor it amounts to the thesis's 0.01.
_FIRST_STEP = 0.034
#: The average leaves out the first ``steps / parts`` steps: by default, the thesis's 1,000.
_BURN_IN_PARTS = 16
#: The thesis's stopping test: the average changes by less than ``_SETTLED`` in ``_WINDOW`` steps.
_SETTLED, _WINDOW = 1e-4, 1000
#: About this many rows of history are enough for a plot.
_RECORDS = 400
#: The price of missing the rate. It steers P away from states at which no input will do.
_SHORTFALL_PRICE = 1e4
#: A smaller shortfall is the solver's tolerance, and not a missed rate.
_MISSED = 1e-6
#: The eigenvalues of an iterate are raised to this share of the largest, to keep it definite.
_LEAST_EIGENVALUE = 1e-4
#: The quadrature points for the reported cost, and fewer if the time has run out.
_FINAL_POINTS, _HURRIED_POINTS = 8192, 512
#: The default ``tol``: the share of the cost that a nearby P may save.
_TOLERANCE = 1e-3
#: The search for such a P: its quadrature points, and the length of its first step in the factor.
_CHECK_POINTS, _CHECK_STEP = 1024, 0.02
#: It is short, because each evaluation solves a programme at each point.
_CHECK_LIMITS = {"maxfun": 12, "maxiter": 8, "ftol": 1e-6, "gtol": 1e-7}
#: A cost below this counts as zero when a decrease is taken relative to it.
_LEAST_COST = 1e-12


class _Moving(Enum):
    """What a proximal problem may change besides the input."""

    NOTHING = auto()
    MATRIX = auto()
    STATE = auto()


class PointwiseCost:
    """``c0``, and its proximal points, in coordinates ``y`` where the first ``K`` is the unit ball.

    There the function is ``y'Qy``, and ``Q`` starts as the identity.
    """

    def __init__(self, system: System, rate: float, radius: float) -> None:
        self._system, self._rate, n = system, rate, system.n
        first = system.frame.matrix / np.linalg.eigvalsh(system.frame.matrix)[-1]
        self._to_y = np.linalg.cholesky(first).T / radius
        #: The ball of starting states is this matrix times the unit ball.
        self._ball = radius * self._to_y
        self._upper = np.triu_indices(n)
        self._stage_cost = system.scaled(system.plant.extras["stage_cost"])
        states = ball_samples(n, FEW_SAMPLES) @ np.linalg.inv(self._to_y).T
        rest = np.zeros((FEW_SAMPLES, system.u.numel() + system.z.numel()))
        costs = numeric(self._stage_cost, system.x, system.u, system.z)(states, rest)
        # The unit of cost is first that of steady inputs. The optimal cost in that unit refines it.
        self.unit = float(np.nanmean(np.abs(costs))) or 1.0
        self._plain = self._solver(_Moving.NOTHING)
        self.unit *= abs(self.mean(np.eye(n), FEW_SAMPLES, skip_missed=True)[0]) or 1.0
        self._plain, self._in_matrix, self._in_state = map(self._solver, _Moving)

    def matrix(self, shape: Array) -> Array:
        """The ``P`` of a ``Q``, scaled so that its last entry is one."""
        matrix = self._to_y.T @ shape @ self._to_y
        return np.asarray((matrix + matrix.T) / (2 * matrix[-1, -1]))

    def level(self, shape: Array) -> tuple[float, Array]:
        """``M``, and the gradient of its logarithm."""
        values, vectors = np.linalg.eigh(self._ball.T @ shape @ self._ball)
        farthest = self._ball @ vectors[:, -1]
        return values[-1], np.outer(farthest, farthest) / values[-1]

    def proximal(self, shape: Array, state: Array, step: float) -> tuple[Array, Array] | None:
        """Equations (9.52) and (9.53): the new ``Q``, and ``step`` times the gradient in ``y``."""
        reach = math.sqrt(step)
        parameters = np.concatenate([shape[self._upper], state, [reach]])
        first, second = self._in_matrix(parameters), self._in_state(parameters)
        if first is None or second is None:
            return None
        change = self._symmetric(first[0][: len(self._upper[0])])
        return shape + reach * change, -reach * second[0][: len(state)]

    def mean(
        self, factor: Array, count: int, skip_missed: bool = False
    ) -> tuple[float, Array, int]:
        """The cost of ``factor factor'``, its gradient in ``factor``, and the failed states."""
        shape, inverse, size = factor @ factor.T, np.linalg.inv(factor), len(self._upper[0])
        level, growth = self.level(shape)
        states = math.sqrt(level) * ball_samples(len(shape), count) @ inverse
        # Each row has the cost at one state, and its gradient in the parameters Q, y and reach.
        table, failed = np.zeros((count, 1 + size + len(shape) + 1)), 0
        for row, state in zip(table, states, strict=True):
            found = self._plain(np.concatenate([shape[self._upper], state, [0.0]]))
            missed = found is None or found[0][-1] > _MISSED
            failed += missed
            if found is not None and not (missed and skip_missed):
                row[0], row[1:] = found[1:]
        slopes = table[:, 1 + size : -1]
        direct = self._symmetric(table[:, 1 : 1 + size].mean(axis=0))
        direct = (direct + np.diag(np.diag(direct))) / 2
        stretched = np.mean(np.sum(slopes * states, axis=1)) / 2 * growth
        gradient = 2 * (direct + stretched) @ factor - states.T @ slopes @ inverse.T / count
        return float(table[:, 0].mean()), gradient, failed

    def _symmetric(self, entries: Array) -> Array:
        matrix = np.empty(self._ball.shape)
        matrix[self._upper] = matrix.T[self._upper] = entries
        return matrix

    def _solver(self, moving: _Moving) -> RepeatedSolver:
        system, program, n = self._system, SymbolicProgram(), self._system.n
        entries, y, reach = ca.SX.sym("Q", len(self._upper[0])), ca.SX.sym("y", n), ca.SX.sym("r")
        given = [entries, y, reach]
        distance = ca.SX(0)
        if moving is _Moving.MATRIX:
            change = program.variables(-1, 1, size=entries.numel())
            # The Frobenius norm counts an entry off the diagonal twice.
            counted = 2.0 - (self._upper[0] == self._upper[1])
            entries, distance = entries + reach * change, ca.dot(counted, change**2)
        elif moving is _Moving.STATE:
            change = program.variables(-1, 1, size=n)
            y, distance = y + reach * change, ca.sumsqr(change)
        shape = ca.SX(n, n)
        for k, (i, j) in enumerate(zip(*self._upper, strict=True)):
            shape[i, j] = shape[j, i] = entries[k]
        x = ca.mtimes(np.linalg.inv(self._to_y), y)
        u = program.variables(system.u_lower, system.u_upper)
        rates, cost = system.add_equations(program, x, u, system.rates, self._stage_cost)
        shortfall = program.variables(0, np.inf)
        change = 2 * ca.bilin(shape, y, ca.mtimes(self._to_y, rates))
        program.at_most_zero(change / self._rate + ca.bilin(shape, y, y) - shortfall)
        objective = cost / self.unit + distance / 2 + _SHORTFALL_PRICE * shortfall + shortfall**2
        return RepeatedSolver(program, objective, column(given))


def design_online(system: System, options: StochasticOptions) -> Design:
    deadline = time.monotonic() + (math.inf if options.time_limit is None else options.time_limit)
    pointwise, n = PointwiseCost(system, required(options.rate), options.radius), system.n
    first_step = _FIRST_STEP if options.step is None else options.step * pointwise.unit
    random, steps = np.random.default_rng(options.seed), options.max_iter or _STEPS
    shape = average = earlier = np.eye(n)
    total, failures, records, status = 0.0, 0, [], Status.SOLVED
    for number in range(1, steps + 1):
        step = first_step / math.sqrt(number)
        moved = _step(pointwise, shape, step, random, options.gradient)
        failures += moved is None
        shape = shape if moved is None else moved
        # The result is the average of the iterates, weighted by their step sizes: (9.34).
        total += step if number > steps // _BURN_IN_PARTS else 0.0
        average = average + (shape - average) * step / total if total else shape
        if number % max(1, steps // _RECORDS) == 0:
            matrix = pointwise.matrix(average)
            entries = {f"P[{i},{j}]": matrix[i, j] for i in range(n) for j in range(i, n)}
            records.append({"iteration": number, **entries})
        if number % _WINDOW == 0:
            for stream in options.tee:
                print(
                    f"step {number}: P = {pointwise.matrix(average).round(4).tolist()}", file=stream
                )
            if n == 1 or np.abs(average - earlier).max() < _SETTLED:
                break
            earlier = average
        if time.monotonic() > deadline:
            status = Status.TIME_LIMIT
            break
    factor, matrix = np.asarray(np.linalg.cholesky(average), float), pointwise.matrix(average)
    count = _FINAL_POINTS if status is Status.SOLVED else _HURRIED_POINTS
    cost, _, missed = pointwise.mean(factor, count)
    cost *= pointwise.unit
    message = f"After {number} steps, the mean cost on the level set is {cost:.6g}."
    if missed:
        status, cost = Status.INFEASIBLE, math.inf
        message = (
            f"After {number} steps, no input was found that achieves the rate in "
            f"{100 * missed / count:.2g} % of the level set. Lower rate= or radius=."
        )
    elif status is Status.TIME_LIMIT:
        message += " The time ran out."
    elif (gap := _room_for_improvement(pointwise, factor)) > (options.tol or _TOLERANCE):
        status = Status.ITERATION_LIMIT if options.gradient == "corrected" else Status.APPROXIMATE
        advice = "Raise max_iter= or step=" if options.gradient == "corrected" else "It is biased"
        message += (
            f" The {options.gradient} gradient ended {100 * gap:.2g} % above a nearby P. {advice}."
        )
    if failures:
        message += f" {failures} samples could not be solved, and were skipped."
    return Design(
        P=matrix,
        cost=cost,
        iterations=number,
        level=quadratic_level_around(matrix, options.radius),
        failures=failures,
        message=message,
        _status=status,
        _records=records,
    )


def _step(
    pointwise: PointwiseCost, shape: Array, step: float, random: np.random.Generator, kind: str
) -> Array | None:
    """The next ``Q``, from one random state of the level set. None if a solve fails."""
    level, growth = pointwise.level(shape)
    values, vectors = np.linalg.eigh(shape)
    state = vectors @ (np.sqrt(level / values) * uniform_in_ball(random, (1, len(shape)))[0])
    found = pointwise.proximal(shape, state, step)
    if found is None:
        return None
    (moved, slope), inverse = found, vectors / values @ vectors.T
    if kind == "corrected":
        half = np.outer(state, slope) @ inverse / 4
        moved = moved - (state @ slope) / 2 * growth + half + half.T
    else:
        half = np.outer(state, slope) @ (growth - inverse) / 4
        moved = moved - half - half.T
    values, vectors = np.linalg.eigh(moved)
    moved = vectors * np.maximum(values, _LEAST_EIGENVALUE * abs(values[-1])) @ vectors.T
    return np.asarray(moved / moved[-1, -1])


def _room_for_improvement(pointwise: PointwiseCost, factor: Array) -> float:
    """The relative decrease that quasi-Newton steps find, on fixed quadrature points."""
    lower, costs = np.tril_indices(len(factor)), list[float]()

    def evaluate(entries: Array) -> tuple[float, Array]:
        trial = np.zeros_like(factor)
        trial[lower] = factor[lower] + _CHECK_STEP * entries
        cost, gradient, missed = pointwise.mean(trial, _CHECK_POINTS)
        costs.append(math.inf if missed and costs else cost)
        return cost, _CHECK_STEP * gradient[lower]

    minimize(evaluate, np.zeros(len(lower[0])), jac=True, method="L-BFGS-B", options=_CHECK_LIMITS)
    return (costs[0] - min(costs)) / max(abs(min(costs)), _LEAST_COST)
