"""A subsystem's quadratic model of itself, from one factorisation of its KKT matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from pyomo_dmpc.agents.messages import LocalSensitivity, SolveSubproblem
from pyomo_dmpc.core.arrays import Array, Indices, normal_samples
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.compiled import EvaluatedPoint
from pyomo_dmpc.nlp.penalty_kkt import TOUCHING, PenaltyKktMatrix, PivotedFactors

#: Each bound that is reported costs a back-solve. Those left out still hold in the next solve.
_MOST_BOUNDS = 400
#: So few cost next to nothing, and then even the distant ones are worth reporting.
_FEW_BOUNDS = 30
#: Otherwise a bound is reported within this scaled distance, half of the coordinator's first step.
_NEAR = 0.5
#: A bound whose multiplier is so many times the penalty stays local. No step would release it,
#: and it would make the coordinator's QP ill-conditioned.
_STRONGLY_ACTIVE = 3
#: Over the penalty, the stiffness that lets a bound take a price as if it were rigid.
_TOUCHED_STIFFNESS = 1e4
#: Keeps the stiffness of a bound that is met exactly from dividing by zero.
_LEAST_SLACK = 1e-100
#: A compliance below this, against the penalty's, is a direction in which nothing can move.
_RIGID = 1e-12
#: Beyond the degrees of freedom, so much can come from the regularisation of the KKT matrix alone.
_REGULARISED = 1e-9
#: The usual surplus of a randomised range finder (Halko et al., SIAM Review 53, 2011).
_OVERSAMPLING = 10


class LinearisedKkt:
    """A solved subproblem's KKT conditions. Variables and rows are handled as one vector.

    The methods raise ``RuntimeError`` if the KKT matrix is singular.
    """

    def __init__(
        self, point: EvaluatedPoint, solution: Point, shared: Indices, request: SolveSubproblem
    ) -> None:
        self._point, self._shared, self._request = point, shared, request
        data, self._n = point.instance.data, len(point.x)
        # A variable that comes close to zero keeps the scale that it had elsewhere.
        ranged = np.minimum(point.instance.history.widest, data.upper - data.lower)
        scaling = point.scaling(ranged, by_user=False)
        self._scales = scales = np.concatenate([scaling.variables, scaling.rows])
        scales[shared] = request.scale
        values = np.concatenate([point.x, point.values[:-1]])
        lower, upper = np.append(data.lower, data.row_lower), np.append(data.upper, data.row_upper)
        self._pinned = lower == upper
        self._below = np.maximum(values - lower, 0) / scales
        self._above = np.maximum(upper - values, 0) / scales
        self._multipliers = np.concatenate([solution.z, solution.y]) * scales
        slack = np.maximum(np.where(self._multipliers > 0, self._above, self._below), _LEAST_SLACK)
        self._stiffness = np.where(self._pinned, np.inf, np.abs(self._multipliers) / slack)
        self._matrix_scaling = point.scaling(by_user=False)
        self.y = solution.y

    def nearest_prices(self, expected: Array) -> Array:
        """Move the prices as close to ``expected`` as the rows allow, and ``y`` with them.

        Where the subsystem cannot move, its prices hold the penalty times a mismatch. That
        would pass for curvature in the sensitivity, and for an error in the KKT check.
        """
        shared, request = self._shared, self._request
        # A bound that is only just active has no multiplier yet, but can take one.
        touched = np.minimum(self._below, self._above) < TOUCHING
        stiffness = np.maximum(self._stiffness, _TOUCHED_STIFFNESS * request.penalty * touched)
        stiffness[shared] += request.penalty
        excess = np.zeros(len(stiffness))
        excess[shared] = request.weight * (self._point.x[shared] - request.target) - expected
        change = self._system(stiffness).solve(excess)
        self.y = self.y + change[self._n :]
        return expected + request.weight * change[shared]

    def sensitivity(self) -> LocalSensitivity:
        shared, penalty = self._shared, self._request.penalty
        distance = np.where(self._pinned, np.inf, np.minimum(self._below, self._above))
        distance[shared] = np.inf
        distance[np.abs(self._multipliers) > _STRONGLY_ACTIVE * penalty] = np.inf
        is_few = np.isfinite(distance).sum() <= _FEW_BOUNDS
        near = np.flatnonzero(distance < (np.inf if is_few else _NEAR))
        nearest_first = near[np.argsort(distance[near], kind="stable")]
        near_active_bounds = np.sort(nearest_first[:_MOST_BOUNDS])
        chosen = np.concatenate([shared, near_active_bounds])
        # The coordinator takes over the active bounds among these, and may release them.
        stiffness = self._stiffness.copy()
        active = (stiffness[chosen] > penalty) & ~self._pinned[chosen]
        stiffness[chosen] = penalty + np.where(active, 0, stiffness[chosen])
        selection = _selection(self._point, chosen, self._scales)
        system = self._system(stiffness)

        def respond(forces: Array) -> Array:
            moves = penalty * system.moves_under(selection, forces)
            if not np.isfinite(moves).all():
                raise RuntimeError("The KKT matrix is singular.")
            return moves

        freedom = self._n - int(self._pinned.sum())
        held = np.where(active, self._multipliers[chosen], 0)
        return LocalSensitivity(
            directions=_square_root(respond, len(chosen), freedom),
            bound_multipliers=held,
            below=np.where(held < 0, 0, self._below[chosen]),
            above=np.where(held > 0, 0, self._above[chosen]),
        )

    def _system(self, stiffness: Array) -> PivotedFactors:
        stiffness, penalty = stiffness / self._scales**2, self._request.penalty
        return PivotedFactors(
            PenaltyKktMatrix(self._point, self.y, stiffness, self._matrix_scaling, penalty)
        )


def _selection(point: EvaluatedPoint, chosen: Indices, scales: Array) -> sparse.csr_array:
    """The scaled gradients of the chosen variables and rows."""
    pattern, n = point.instance.functions.jacobian_pattern, len(point.x)
    position = np.full(len(scales) + 1, -1)
    position[chosen] = np.arange(len(chosen))
    variables, entries = chosen[chosen < n], np.flatnonzero(position[n + pattern.rows] >= 0)
    rows = np.append(variables, n + pattern.rows[entries])
    slopes = np.append(np.ones(len(variables)), point.jacobian[entries]) / scales[rows]
    where = (position[rows], np.append(variables, pattern.columns[entries]))
    return sparse.csr_array((slopes, where), shape=(len(chosen), len(scales)))


def _square_root(respond: Callable[[Array], Array], size: int, freedom: int) -> Array:
    """``F`` with ``F F'`` the compliance, which ``respond`` applies, and a column for each rank.

    That rank is at most the degrees of freedom. So about as many random forces show all of the
    compliance, by Nyström's formula. Only dependent rows can leave more freedom than is counted.
    """
    freedom = max(freedom, 0)
    if (count := freedom + _OVERSAMPLING) < size:
        forces = normal_samples(size, count) / np.sqrt(count)
        moves = respond(forces)
        factor, order = _pivoted_cholesky(forces.T @ moves, freedom)
        if (rank := factor.shape[1]) <= freedom:
            return solve_triangular(factor[:rank], moves[:, order[:rank]].T, lower=True).T
    factor, order = _pivoted_cholesky(respond(np.eye(size)), freedom)
    return factor[np.argsort(order)]


def _pivoted_cholesky(matrix: Array, freedom: int) -> tuple[Array, Indices]:
    factor, order, rank, _ = lapack.dpstrf((matrix + matrix.T) / 2, tol=_RIGID, lower=True)
    if matrix.diagonal().max() <= _RIGID:
        rank = 0
    elif rank > freedom and factor[freedom, freedom] ** 2 <= _REGULARISED:
        rank = freedom
    return np.tril(factor[:, :rank]), order - 1
