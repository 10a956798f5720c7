"""A group of subsystems' part in a primal-dual interior-point method.

Each row gets a slack, ``c(x) = w``, so that all limits are bounds on ``v = [x; w]``. The copies
of a variable stay equal, and only its owner keeps its bounds. All state is scaled.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyomo_dmpc.exchange.interior import Direction, Merit, Standing
from pyomo_dmpc.exchange.messages import Array, CostSize, Indices, Mask, Reply, Residuals, Status
from pyomo_dmpc.nlp.instance import Instance, View
from pyomo_dmpc.nlp.ldl import Ldl
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.stack import stack

_RIGID = 1e14
# Gives an interior to variables that their rows pin to a bound.
_RELAXATION = 1e-9


class Interior:
    """The subsystems are stacked, so their KKT blocks are factorised in one call."""

    #: The rows' multipliers and the bounds', the Newton step, and the trial point along it.
    _y: Array
    _z: Array
    _dv: Array
    _dy: Array
    _dz: Array
    _trial: Array
    #: At the current point: the gradients of the Lagrangian and of the cost, and ``c(x) - w``.
    _gradient: Array
    _cost_gradient: Array
    _residual: Array

    def __init__(
        self, programs: Sequence[Program], shared: Sequence[Indices], owned: Sequence[Mask]
    ) -> None:
        self._instance = Instance(stack(programs))
        self._n, self._m = self._instance.functions.n, self._instance.functions.m
        self._ldl = Ldl(self._instance.functions)
        sizes = [(0, 0), *((len(p.variables), len(p.constraints)) for p in programs)]
        self._starts = np.cumsum(sizes, axis=0)
        self._shared_of = [
            at + start for at, start in zip(shared, self._starts[:, 0], strict=False)
        ]
        self._shared = np.concatenate(self._shared_of)
        self._copies = self._shared[~np.concatenate(owned)]
        self._multipliers: Array | None = None
        self._assembled = False

    def load(self, data: Data) -> Reply:
        self._view = self._instance.load(data, warm=True)
        return self._view.reply(Status.SOLVED, self._shared)

    def pause(self) -> Reply:
        """Describe the current point, to begin again from it in other scales."""
        self._view = self._instance.at(self.point())
        return self._view.reply(Status.SOLVED, self._shared)

    def begin(self, scale: Array, cost_scale: float, mu: float, warm: bool) -> Standing:
        at_least = np.zeros(self._n)
        at_least[self._shared] = scale
        scaling = self._view.scaling(at_least)
        scaling.variables[self._shared] = scale
        self._sizes, self._cost_scale = np.append(scaling.variables, scaling.rows), cost_scale
        both = np.append(scaling.variables, cost_scale / scaling.rows)
        self._factors = both[self._ldl.rows] * both[self._ldl.columns] / cost_scale
        return self._start(self._view.x, self._view.values[:-1], mu, warm)

    def resume(self, data: Data, mu: float) -> Standing | None:
        """Start warm in the scales of the last solve. None if there was none."""
        if self._multipliers is None:
            return None
        self._instance.data = data
        rows = data.row_lower
        if not np.array_equal(rows, data.row_upper):
            rows = self._instance.functions.values(data.start, data.parameters)[0][:-1]
        return self._start(data.start, rows, mu, warm=True)

    def accept(self, length: float, dual_length: float, mu: float) -> Standing:
        """Move to the last trial point."""
        self._v, self._y = self._trial, self._y + length * self._dy
        slack = self._slack(self._v)
        self._z = np.clip(self._z + dual_length * self._dz, mu / slack / 1e10, mu / slack * 1e10)
        return self._standing()

    def project(self, mu: float) -> Standing:
        """Take the whole step, with each variable and multiplier stopped at its own bound."""
        least, most = 0.99 * (self._lower - self._v), 0.99 * (self._upper - self._v)
        self._trial = self._v + np.clip(self._dv, least, most)
        self._dz = np.maximum(self._dz, -0.99 * self._z)
        return self.accept(1.0, 1.0, mu)

    def factorise(self, gradient: Array, mu: float, shift: float, penalty: float) -> Array | None:
        """The copies' step if each is pulled towards 0, or None if the inertia is wrong.

        ``gradient`` is the mean over each copy's holders; the rest is their prices.
        """
        n, slack = self._n, self._slack(self._v)
        self._mu, self._penalty = mu, penalty
        if not self._assembled:
            hessian = self._view.hessian(self._y * self._cost_scale / self._sizes[n:])
            self._ldl.assemble(hessian, self._view.jacobian, self._factors)
            self._assembled = True
        stiffness = self._spread(self._z / slack) + shift
        stiffness[self._pinned] = _RIGID
        self._compliance = 1 / np.maximum(stiffness[n:], 1 / _RIGID)
        self._compliance[self._pinned[n:]] = 0
        stiffness[self._shared] += penalty
        if not self._ldl.factorise(stiffness[:n], self._compliance):
            return None
        self._force = self._gradient + self._spread(self._sign * (self._z - mu / slack))
        self._force[self._shared] += gradient - self._gradient[self._shared]
        self._right = -np.append(
            self._force[:n], self._residual + self._compliance * self._force[n:]
        )
        try:
            return self._ldl.solve(self._right)[self._shared]
        except RuntimeError:
            return None

    def respond(self, target: Array) -> Array:
        """The change in the copies' step when their targets move."""
        right = np.zeros(self._n + self._m)
        right[self._shared] = self._penalty * target
        return self._ldl.solve(right)[self._shared]

    def responses(self) -> list[Array]:
        """That map as a matrix for each subsystem. One back-solve gives a column of each."""
        counts = np.array([len(at) for at in self._shared_of])
        rank = np.concatenate([np.arange(count) for count in counts])
        columns = np.array([self.respond(1.0 * (rank == k)) for k in range(counts.max())])
        columns = columns.reshape(counts.max(), len(rank))
        return [columns[: b - a, a:b] for a, b in pairwise(np.cumsum([0, *counts]))]

    def complete(self, target: Array, agreed: Array) -> Direction:
        """Finish the step for these targets. The copies take the ``agreed`` one."""
        n, right, slack = self._n, self._right.copy(), self._slack(self._v)
        right[self._shared] += self._penalty * target
        step = self._ldl.solve(right)
        dx, self._dy = step[:n], step[n:]
        dx[self._shared] = agreed
        self._dv = np.append(dx, self._compliance * (self._dy - self._force[n:]))
        self._dv[self._pinned] = 0
        change = self._sign * self._dv[self._at]
        self._dz = (self._mu - self._z * change) / slack - self._z
        keep = max(0.99, 1 - self._mu)
        bent = self._ldl.times(np.append(dx, np.zeros(self._m)))[:n]
        rows = self._at >= n
        return Direction(
            primal_length=keep / float(np.max(-change / slack, initial=keep)),
            dual_length=keep / float(np.max(-self._dz / self._z, initial=keep)),
            slope=float(self._cost_gradient @ dx - self._mu * np.sum(change / slack)),
            curvature=float(
                dx @ bent
                - self._penalty * (agreed @ agreed)
                + (self._z / slack)[rows] @ change[rows] ** 2
            ),
            size=float(np.abs(dx).max(initial=0)),
        )

    def trial(self, length: float) -> Merit:
        self._trial = self._v + length * self._dv
        x = self._trial[: self._n] * self._sizes[: self._n]
        (values,) = self._instance.functions.values(x, self._instance.data.parameters)
        return self._merit(self._trial, values)

    def point(self) -> Array:
        data = self._instance.data
        self._multipliers = np.append(self._spread(self._sign * self._z), self._y)
        self._multipliers *= self._cost_scale / np.concatenate(
            [self._sizes, self._sizes[self._n :]]
        )
        return np.clip(self._view.x, data.lower, data.upper)

    def check(self, priced: bool) -> list[Residuals]:
        """Each subsystem's part of the KKT check. Sums over the group go with the first."""
        x, y = self.point(), self._y * self._cost_scale / self._sizes[self._n :]
        view = self._view if np.array_equal(x, self._view.x) else self._instance.at(x)
        whole = view.residuals(y * priced)
        parts: list[Residuals] = []
        for (a, first), (b, last) in pairwise(self._starts.tolist()):
            vectors = ("x", "gradient", "cancellation", "own_cost", "scales", "reach")
            part = replace(whole, **{name: getattr(whole, name)[a:b] for name in vectors})
            part.multipliers, part.worst_row = (
                whole.multipliers[first:last],
                whole.worst_row - first,
            )
            if not first <= whole.worst_row < last and whole.worst_row < self._m:
                part.violation = 0.0
            if parts:
                part.cost, part.violation_cost, part.slack_cost = (
                    CostSize(0, 0, np.inf, 0, np.inf),
                    0,
                    0,
                )
            parts.append(part)
        return parts

    def _start(self, x: Array, rows: Array, mu: float, warm: bool) -> Standing:
        n, data, sizes = self._n, self._instance.data, self._sizes
        lower = np.append(data.lower, data.row_lower) / sizes
        upper = np.append(data.upper, data.row_upper) / sizes
        self._pinned = lower == upper
        relaxed = _RELAXATION * ~self._pinned
        self._lower, self._upper = lower - relaxed, upper + relaxed
        kept = ~self._pinned
        kept[self._copies] = False
        below, above = (np.flatnonzero(kept & np.isfinite(bound)) for bound in (lower, upper))
        # Each bound: the entry of v that it limits, and sign * (v - bound) is its slack.
        self._at, self._sign = (
            np.append(below, above),
            np.repeat([1.0, -1], [len(below), len(above)]),
        )
        self._bound = np.append(self._lower[below], self._upper[above])

        earlier = self._multipliers if warm else None
        push = np.minimum(1e-3 if earlier is None else mu, (upper - lower) / 100)
        self._v = np.clip(np.nan_to_num(np.append(x, rows) / sizes), lower + push, upper - push)
        self._y, self._z = np.zeros(self._m), mu / self._slack(self._v)
        if earlier is not None:
            held, y = np.split(earlier, [n + self._m])
            if data.successors is not None:
                held, y = held[data.successors], y[data.successors[n:] - n]
                data.successors = None
            self._y = y * sizes[n:] / self._cost_scale
            self._z = np.maximum(
                self._sign * (held * sizes)[self._at] / self._cost_scale, self._z / 100
            )
        return self._standing()

    def _standing(self) -> Standing:
        n, sizes = self._n, self._sizes
        view = self._view = View(self._instance, self._v[:n] * sizes[:n])
        y = self._y * self._cost_scale / sizes[n:]
        self._assembled = False
        self._cost_gradient = view.cost_gradient * sizes[:n] / self._cost_scale
        self._gradient = np.append(view.gradient(y) * sizes[:n] / self._cost_scale, -self._y)
        self._gradient -= self._spread(self._sign * self._z)
        self._gradient[self._pinned] = 0
        self._residual = view.values[:-1] / sizes[n:] - self._v[n:]
        own = np.abs(self._gradient)
        own[self._shared] = 0
        products = self._z * self._slack(self._v)
        return Standing(
            merit=self._merit(self._v, view.values),
            primal=float(np.abs(self._residual).max(initial=0)),
            dual=float(own.max(initial=0)),
            least_product=float(products.min(initial=np.inf)),
            greatest_product=float(products.max(initial=0)),
            largest=float(np.abs(self._v[:n]).max(initial=0)),
            gradient=self._gradient[self._shared],
        )

    def _merit(self, v: Array, values: Array) -> Merit:
        with np.errstate(all="ignore"):
            violation = np.abs(values[:-1] / self._sizes[self._n :] - v[self._n :]).sum()
            logs = np.log(self._slack(v)).sum()
        return Merit(float(values[-1] / self._cost_scale), float(logs), float(violation))

    def _slack(self, v: Array) -> Array:
        return self._sign * (v[self._at] - self._bound)

    def _spread(self, of_bounds: Array) -> Array:
        return np.bincount(self._at, of_bounds, self._n + self._m).astype(float)
