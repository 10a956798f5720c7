"""From data to the regression, and from its solution to a checked policy."""

import logging
import math
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.agents.placement import Placement
from pyomo_dmpc.agents.transports.choose import open_transport
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.learning.adp.basis import Monomials
from pyomo_dmpc.learning.adp.consensus import METHODS, RegressionResult, fit
from pyomo_dmpc.learning.adp.exploration import unexplained_share
from pyomo_dmpc.learning.adp.pieces import PieceGroup, SolvePieces, SumResiduals
from pyomo_dmpc.learning.adp.policy import Policy
from pyomo_dmpc.modeling.data.matrices import definite
from pyomo_dmpc.modeling.data.tables import RecordTable, by_name, center_of, names_of, plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import one_of, pairs, positive, unknown_option, whole
from pyomo_dmpc.nlp.threads import blas_threads

logger = logging.getLogger("pyomo.dmpc")

#: Longer pieces average out noise, but the fit needs many more pieces than it has coefficients.
_PIECES_PER_COEFFICIENT = 10
#: A piece is no longer than this quantile of the unbroken stretches, so that most of them give one.
_STRETCH_QUANTILE = 0.25
#: Each residual is divided by its piece's cost, so a piece at the centre must be left out. A piece
#: is kept if ``cost > share * quantile(costs)``. Unlike the maximum, a quantile ignores outliers.
_LEAST_COST_SHARE, _LARGE_COST_QUANTILE = 1e-6, 0.9

# The remaining thresholds only decide when to warn. They do not change the policy.
#: If the states explain all but this share of an input's spread, the rest may be mere noise.
_LEAST_EXPLORATION = 0.02
#: With a residual above this share of the cost, the polynomials do not describe the data.
_LARGEST_RESIDUAL = 0.1
#: Below this eigenvalue, the Hessian with a unit diagonal is singular to working accuracy.
_LEAST_EIGENVALUE = 1e-10
#: The error of the fit may take the cost-to-go below zero by this share of its largest value.
_NEGATIVE_VALUE_SHARE = 1e-3


def learn_policy(
    data: Any,
    states: Any,
    inputs: Any,
    Q: Any = 1,
    R: Any = 1,
    *,
    center: Any = None,
    bounds: Any = None,
    policy_degrees: Any = 1,
    value_degrees: Any = 2,
    duration: float | None = None,
    held: bool = True,
    method: str = "accelerated",
    rho: float | None = None,
    first_policy: Any = None,
    first_value: Any = None,
    max_iter: int = 10_000,
    tol: float = 1e-8,
    workers: int | None = None,
    executor: Any = None,
) -> Policy:
    """Learn the state feedback that minimises ``integral(x'Qx + u'Ru)``, without a model.

    ``x`` and ``u`` are deviations from a steady state of an input-affine plant. Along any piece of
    any trajectory, the optimal policy ``u*`` and its cost-to-go ``V`` satisfy::

        V(x(start)) - V(x(end)) + integral(u*'R(u* - 2u) - x'Qx) = 0.

    Consensus ADMM over the pieces fits polynomials to that. The data's inputs must explore: if they
    are a function ``u_b(x)``, then ``2 u_b - u*`` fits as well as ``u*``. The result's ``doubts``
    say so, and are logged as warnings.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, chapter 12.

    Parameters
    ----------
    data : DataFrame, or list of them
    states, inputs : lists of columns or components
    Q, R : numbers, diagonals or matrices
    center : dict, optional
        The steady states and inputs. Zero by default.
    bounds : dict, optional
        Input -> ``(lower, upper)``.
    policy_degrees, value_degrees : int or list
        The degrees of the monomials, such as ``[1, 3]`` and ``[2, 4]``.
    duration : float, optional
        Of a piece. By default as long as gives ten pieces for each coefficient.
    held : bool
        Whether each row's inputs hold until the next row. Otherwise they are interpolated.
    method : {"accelerated", "linearized", "exact"}
        With ``"exact"`` each piece minimises its own loss. The others linearise it.
    rho : float, optional
        The thesis's ``mu``, which must exceed the curvature of the loss. By default that
        curvature itself is the penalty, as a matrix.
    first_policy, first_value : dict, optional
        Coefficients by monomial, such as ``{"x1*x2": -2}``; for several inputs, a dict of them. The
        first policy should stabilise the plant. By default it is fitted to the data's inputs.
    workers, executor
        As for the solvers.
    """
    one_of(method, METHODS, "method")
    rho = None if rho is None else positive(rho, "rho")
    max_iter = whole(max_iter, "max_iter")
    table = RecordTable(data)
    state_names, input_names = table.columns(states=states, inputs=inputs)
    if not (state_names and input_names):
        raise ValueError("A policy needs states and inputs. List at least one of each.")
    names, n = state_names + input_names, len(state_names)
    value = Monomials(state_names, value_degrees, "value_degrees", 2)
    policy = Monomials(state_names, policy_degrees, "policy_degrees", 1)
    count = len(value.names) + len(input_names) * len(policy.names)
    times, values = _cut_pieces(table, names, duration, count)
    steady = center_of(center, names, values.reshape(-1, len(names)))
    limits = _bounds(bounds, input_names)
    inside = (limits[0] <= steady[n:]) & (steady[n:] <= limits[1])
    if not inside.all():
        i = int(np.argmin(inside))
        raise ValueError(f"The center of '{input_names[i]}' lies outside its bounds. Correct one.")
    x, u = np.split(values - steady, [n], axis=2)
    weights = definite(Q, n, "Q", or_singular=True), definite(R, len(input_names), "R")
    pieces = _piece_group(times, x, u, held, weights, (value, policy), limits - steady[n:])
    if len(pieces.value_drops) < 2 * count:
        raise table.too_little(
            f"{len(pieces.value_drops)} pieces away from the centre, for {count} coefficients, "
            "which need twice as many"
        )
    x, u = x[:, :-1].reshape(-1, n), u[:, :-1].reshape(-1, len(input_names))
    first = _first_policy(first_policy, policy, input_names, x, u)
    start = np.append(_coefficients(first_value, value, "first_value"), first)
    found = _solve(pieces, start, method, rho, max_iter, positive(tol, "tol"), executor, workers)
    value_coefficients, policy_coefficients = np.split(found.point.z, [len(value.names)])
    doubts = _doubts(
        found, unexplained_share(x, u, policy(x)), input_names, value(x) @ value_coefficients
    )
    for doubt in doubts:
        logger.warning("The learned policy may not be optimal. %s", doubt)
    return Policy(
        pd.DataFrame(
            policy_coefficients.reshape(len(input_names), -1).T, policy.names, input_names
        ),
        pd.Series(value_coefficients, value.names),
        math.sqrt(found.point.loss),
        found.iterations,
        doubts,
        value,
        policy,
        (limits[0], limits[1]),
        dict(zip(names, steady.tolist(), strict=True)),
    )


def _bounds(given: Any, inputs: list[str]) -> Array:
    """A row of lower bounds and a row of upper bounds."""
    lower: list[tuple[Any, Any]] = []
    upper: list[tuple[Any, Any]] = []
    for key, ends in pairs(given, "bounds"):
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError(f"The bounds of '{key}' are {ends!r}. Give (lower, upper).")
        for side, end in zip((lower, upper), ends, strict=True):
            if end not in (None, -np.inf, np.inf):
                side.append((key, end))
    return np.array(
        [by_name(lower, inputs, "bounds", -np.inf), by_name(upper, inputs, "bounds", np.inf)]
    )


def _cut_pieces(
    table: RecordTable, names: list[str], duration: Any, count: int
) -> tuple[Array, Array]:
    """The times and the values, by piece and row."""
    stretches = [piece for piece in table.pieces(names, names) if len(piece.times) > 1]
    if not stretches:
        raise table.too_little("no two consecutive rows")
    lengths = [len(stretch.times) - 1 for stretch in stretches]
    longest = np.quantile(lengths, _STRETCH_QUANTILE)
    rows = int(np.clip(sum(lengths) // (_PIECES_PER_COEFFICIENT * count), 1, longest))
    if duration is not None:
        rows = max(1, round(positive(duration, "duration") / table.step))
    pieces = [
        stretch[k : k + rows + 1]
        for stretch, length in zip(stretches, lengths, strict=True)
        for k in range(0, length - rows + 1, rows)
    ]
    if not pieces:
        raise table.too_little(f"no stretch as long as duration={duration:g}")
    return np.array([piece.times for piece in pieces]), np.array([piece.values for piece in pieces])


def _piece_group(
    times: Array,
    x: Array,
    u: Array,
    held: bool,
    weights: tuple[Array, Array],
    bases: tuple[Monomials, Monomials],
    limits: Array,
) -> PieceGroup:
    """Integrate over each piece by the trapezoid rule."""
    (Q, R), (value_basis, policy_basis) = weights, bases
    halves = np.diff(times)[:, :, None] / 2
    before = np.pad(halves, ((0, 0), (1, 0), (0, 0)))
    after = np.pad(halves, ((0, 0), (0, 1), (0, 0)))
    if held:
        # The inputs jump at each row. The integrand is linear in them, so their mean serves.
        u = (before * np.roll(u, 1, axis=1) + after * u) / (before + after)
    spans = (before + after)[:, :, 0]
    costs = np.sum(spans * np.sum((x @ Q) * x, axis=2), axis=1)
    kept = costs > _LEAST_COST_SHARE * np.quantile(costs, _LARGE_COST_QUANTILE)
    x, costs = x[kept], costs[kept, None]
    value_drops = (value_basis(x[:, 0]) - value_basis(x[:, -1])) / costs
    return PieceGroup(value_drops, policy_basis(x), u[kept], spans[kept] / costs, R, *limits)


def _coefficients(given: Any, basis: Monomials, option: str) -> Array:
    for name, _ in pairs(given, option):
        if name not in basis.names:
            raise unknown_option(name, basis.names, option, "monomial")
    return by_name(given, basis.names, option, 0)


def _first_policy(given: Any, basis: Monomials, inputs: list[str], x: Array, u: Array) -> Array:
    if given is None:
        # Higher terms fit the exploration, and could spoil the stability of the linear part.
        count = basis.linear_count or len(basis.names)
        linear = np.linalg.lstsq(basis(x)[:, :count], u)[0].T
        return np.pad(linear, ((0, 0), (0, len(basis.names) - linear.shape[1]))).ravel()
    items = pairs(given, "first_policy")
    if len(inputs) == 1 and not any(hasattr(own, "items") for _, own in items):
        items = [(inputs[0], given)]
    found = {plain(names_of([key])[0]): own for key, own in items}
    if others := found.keys() - set(map(plain, inputs)):
        name = min(others)
        raise ValueError(f"first_policy names '{name}'. Give a dict for each of {listed(inputs)}.")
    return np.concatenate(
        [_coefficients(found.get(plain(n)), basis, "first_policy") for n in inputs]
    )


def _solve(
    pieces: PieceGroup,
    start: Array,
    method: str,
    rho: float | None,
    max_iter: int,
    tol: float,
    executor: Any,
    workers: int | None,
) -> RegressionResult:
    count = len(pieces.value_drops)
    workers = None if workers is None else whole(workers, "workers")
    transport = open_transport(executor, workers, count, pays=False)
    try:
        groups = np.array_split(np.arange(count), min(transport.size, count))
        one_each = [[i] for i in range(len(groups))]
        placement = Placement(transport, dict, [pieces.subset(group) for group in groups], one_each)
        placement.begin_solve(math.inf)

        def ask(message: SumResiduals | SolvePieces) -> list[Any]:
            answers = placement.ask(dict.fromkeys(range(len(groups)), message))
            return [sum(parts) / count for parts in zip(*answers.values(), strict=True)]

        with blas_threads(1), np.errstate(all="ignore"):
            found = fit(ask, start, method, rho, max_iter, tol)
    finally:
        transport.close()
    if found.status is Status.DIVERGED:
        remedy = "Give a first_policy that stabilises" if rho is None else "Raise rho"
        raise ValueError(f"The {method} iteration diverged. {remedy}, or try another method.")
    return found


def _doubts(
    found: RegressionResult, explored: Array, inputs: list[str], values: Array
) -> list[str]:
    sizes = np.sqrt(np.diag(found.point.hessian))
    sizes[sizes == 0] = 1
    idle = [
        name for name, share in zip(inputs, explored, strict=True) if share < _LEAST_EXPLORATION
    ]
    doubts, residual = [], math.sqrt(found.point.loss)
    if idle:
        doubts.append(
            f"The data has no exploration: {listed(idle)} follows from the states, so a wrong "
            "policy fits as well as the right one. Add an independent signal to it."
        )
    if np.linalg.eigvalsh(found.point.hessian / np.outer(sizes, sizes))[0] < _LEAST_EIGENVALUE:
        doubts.append(
            "The data does not determine every coefficient. Excite the plant more, or lower the "
            "degrees."
        )
    if found.status is not Status.SOLVED:
        doubts.append(
            f"The fit has not converged in {found.iterations} iterations. Raise max_iter, or take "
            "the default method and rho."
        )
    if residual > _LARGEST_RESIDUAL:
        doubts.append(
            f"The residual is {residual:.0%} of the cost. Check center, raise the degrees, or give "
            "data that is nearer to the centre, finer or less noisy."
        )
    if values.min() < -_NEGATIVE_VALUE_SHARE * np.abs(values).max():
        doubts.append(
            "The cost-to-go is negative in the data, so the policy may not stabilise the plant. "
            "Give a first_policy that does."
        )
    return doubts
