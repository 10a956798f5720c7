"""Integrate the differential-algebraic equations from which a sample was discretised."""

from collections.abc import Sequence
from contextlib import redirect_stderr, suppress
from dataclasses import dataclass
from io import StringIO
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.dynamics.discretized.delayed import DelayedSignals
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import Sample
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.grid import ROUNDING
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.interrupt import raise_pending_interrupt

_QUIET = {"show_eval_warnings": False}
#: The integrator stands for the true process, so its error must be far below that of any
#: discretisation that a controller uses. The limits on steps end a run that diverges.
_METHODS: dict[str, dict[str, Any]] = {
    "idas": {
        "reltol": 1e-10,
        "abstol": 1e-11,
        "max_num_steps": 100_000,
        "disable_internal_warnings": True,
        "suppress_algebraic": True,
    },
    "collocation": {
        "number_of_finite_elements": 24,
        "interpolation_order": 3,
        "rootfinder_options": {"abstol": 1e-11, "max_iter": 50, "error_on_fail": True, **_QUIET},
    },
}
#: With a lag shorter than an element, the element's solution is its own data, and is integrated
#: again until it changes by less than this share. The limit ends a run that does not settle.
_SETTLED, _MOST_SWEEPS = 1e-9, 50
#: Elements whose points agree to so many digits share one integrator.
_GRID_DIGITS = 12


class NotDifferential(Exception):
    """The sample is more than a discretised DAE. The message says why."""


@dataclass
class Staircase:
    """Data that jumps within a sample. ``positions`` are those of its members in the values."""

    positions: Indices
    #: The times of the jumps, on the model's own time.
    jumps: Array
    #: Before the first jump, and after each.
    levels: Array


class Integrator:
    """``x' = w`` and ``0 = F(x, z, p)``, where the derivatives ``w`` are among the unknowns ``z``.

    ``F`` is the rows of one time point. Data that differs between an element's points is
    interpolated through them, unless it is known to jump. SUNDIALS IDAS integrates an index-1
    system. Otherwise, or if that fails, each element is cut into 24 or more Radau elements of
    three points.

    A delayed variable is data too, and the integration restarts wherever it may jump or kink: the
    method of steps (Bellen and Zennaro, Numerical Methods for Delay Differential Equations, 2003).
    """

    def __init__(self, sample: Sample, solved: Array) -> None:
        self._sample, horizon = sample, sample.horizon
        if horizon.is_discrete:
            raise NotDifferential("it is in discrete time")
        edges = [t for t in horizon.time.get_finite_elements() if t <= horizon.next]
        self._elements = list(pairwise(edges))
        self._delayed = DelayedSignals(sample)
        self._instances = self._point_equations()
        first = next(iter(self._instances.values()))
        origin = sample.origin[first.program.variables]
        self._unknowns = horizon.trajectory[origin]
        self._rates = np.flatnonzero(horizon.state_of[origin] >= 0)
        self._states = horizon.trajectory[horizon.state_of[origin[self._rates]]]
        self._algebraic = np.flatnonzero(~np.isin(self._unknowns, self._states))
        if (horizon.state_of[origin] == -2).any():
            raise NotDifferential("it has a higher or mixed derivative in time")
        if len(self._rates) == 0 and horizon.layout.delays:
            raise NotDifferential("it has no derivative in time")
        if len(self._algebraic) != first.functions.m:
            raise NotDifferential("its equations at one time point do not determine the rates")

        start, end = self._elements[0]
        # A delayed state's polynomial has one more coefficient than an element has points.
        count = len(self._points(start, end)) + bool(horizon.layout.delays)
        self._nodes = (np.arange(count) + 0.5) / count
        self._to_coefficients = np.linalg.inv(np.vander(self._nodes, increasing=True))
        self._scales = np.nan_to_num(sample.scales(solved), nan=1.0)
        self._dae = self._scaled_dae(first, solved)
        pattern = first.functions.jacobian_pattern
        incidence = sparse.csc_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)))
        rank = structural_rank(sparse.csr_array(incidence[:, self._algebraic]))
        is_index_one = rank == len(self._algebraic)
        self.methods = list(_METHODS) if is_index_one else ["collocation"]
        self._built: dict[tuple[Any, ...], ca.Function] = {}

    def integrate(self, values: Array, stairs: Sequence[Staircase] = ()) -> Array:
        """``values`` holds the start, the data, and guesses. The result is the true solution."""
        values, count = values.copy(), len(self._sample.trajectory)
        sizes = self._scales[self._sample.trajectory]
        for start, end in self._elements:
            for _ in range(_MOST_SWEEPS):
                before = values[:count].copy()
                self._integrate_element(values, start, end, stairs)
                self._delayed.update(values)
                is_settled = np.abs(values[:count] - before) <= _SETTLED * (sizes + np.abs(before))
                if self._delayed.shortest_lag + ROUNDING >= end - start or is_settled.all():
                    break
            else:
                raise Unsolvable("a dead time within one element does not settle")
        return values

    def _integrate_element(
        self, values: Array, start: float, end: float, stairs: Sequence[Staircase]
    ) -> None:
        sample, horizon = self._sample, self._sample.horizon
        scales, algebraic = self._scales, self._unknowns[self._algebraic]
        points = self._points(start, end)
        snapshot = sample.snapshot(values, start, *points)
        x = snapshot[self._states] / scales[self._states]
        z = sample.snapshot(values, points[0])[algebraic] / scales[algebraic]
        # The grid may be rounded, but a sample lasts exactly the sample time.
        stretch = horizon.sample_time / (horizon.next - horizon.start)
        snapshot[:] = np.nan
        jumps = np.sort(
            np.concatenate([self._delayed.jumps(start, end), *(s.jumps for s in stairs)])
        )
        jumps = jumps[(jumps > start + ROUNDING) & (jumps < end - ROUNDING)]
        jumps = jumps[np.diff(jumps, prepend=start) > ROUNDING]
        for low, high in pairwise([start, *jumps.tolist(), end]):
            held = _on_stairs(values, stairs, (low + high) / 2)
            data = self._data(held, (start, end), low + (high - low) * self._nodes, values)
            # Interpolating the differences from the first point keeps constant data exact.
            coefficients = self._to_coefficients @ (data - data[0])
            coefficients[0] += data[0]
            within = [t for t in horizon.time if low < t <= high]
            grid = tuple(
                sorted({round((t - low) / (high - low), _GRID_DIGITS) for t in within} | {1.0})
            )
            p = np.append(coefficients.ravel(), (high - low) * stretch)
            xs, zs = self._run(grid, x0=x, z0=z, p=p)
            for k, t in enumerate(within):
                snapshot[self._states] = xs[:, k] * scales[self._states]
                snapshot[algebraic] = zs[:, k] * scales[algebraic]
                sample.spread(values, snapshot, sample.unknown & (sample.times == t))
            x, z = xs[:, -1], zs[:, -1]

    def _data(
        self, values: Array, element: tuple[float, float], moments: Array, path: Array
    ) -> Array:
        """The parameters of the equations, with a row for each of these times in one element.

        The delayed variables come from ``path``.
        """
        (start, end), points = element, self._points(*element)
        positions = np.array([self._instances[t].program.parameters for t in points])
        known = values[positions]
        nodes, wanted = ((np.array(t) - start) / (end - start) for t in (points, moments))
        coefficients = np.linalg.solve(np.vander(nodes), known - known[0])
        data = known[0] + np.vander(wanted, len(points)) @ coefficients
        self._delayed.fill(data, positions[0], path, moments)
        return np.asarray(data)

    def _run(self, grid: tuple[float, ...], **arguments: Array) -> tuple[Array, Array]:
        for method in self.methods:
            if (method, grid) not in self._built:
                options = _QUIET | _METHODS[method]
                self._built[method, grid] = ca.integrator(
                    "plant", method, self._dae, 0, list(grid), options
                )
            with suppress(RuntimeError), redirect_stderr(StringIO()):
                result = self._built[method, grid](**arguments)
                x, z = result["xf"].full(), result["zf"].full()
                if np.isfinite(x).all() and np.isfinite(z).all():
                    return x, z
            raise_pending_interrupt()
        raise Unsolvable("the integrator failed")

    def _points(self, start: float, end: float) -> list[float]:
        forward = self._sample.horizon.forward
        return [t for t in self._instances if (start <= t < end if forward else start < t <= end)]

    def _point_equations(self) -> dict[float, CompiledNlp]:
        """The equations at each point. They must have one form, to be a DAE."""
        sample, horizon = self._sample, self._sample.horizon
        earliest, latest = (times[sample.rows] for times in horizon.row_times)
        is_stepped, stepped = self._stepped_part()
        is_apart = is_stepped | horizon.layout.is_delay[sample.rows]
        points = [t for t in horizon.points if t > horizon.start or horizon.forward]
        unknown = sample.unknown | np.isin(sample.origin, horizon.initial)
        unknown &= ~np.isin(sample.trajectory, stepped) & ~self._delayed.is_delayed
        instances = {}
        for t in points:
            rows = ((earliest == t) & (latest == t)) | np.isnan(latest)
            instances[t] = sample.compile(rows & ~is_apart, cost=False, unknown=unknown)
        first, *others = instances.values()
        for other in others:
            ours, theirs = (sample.trajectory[i.program.variables] for i in (first, other))
            if other.functions is not first.functions or not np.array_equal(ours, theirs):
                raise NotDifferential("its equations differ between time points")
        return instances

    def _stepped_part(self) -> tuple[Mask, Indices]:
        """The rows and trajectories of difference equations, such as a chain that delays an input.

        If they depend on no differential variable, the discretised solution is exact for them.
        """
        sample, horizon = self._sample, self._sample.horizon
        layout, rows = horizon.layout, sample.rows
        links = ((layout.earliest < layout.latest) & ~layout.is_scheme & ~layout.is_delay)[rows]
        if not links.any():
            return links, np.zeros(0, np.intp)
        rates = np.flatnonzero(horizon.state_of >= 0)
        flowing = horizon.trajectory[np.append(rates, horizon.state_of[rates])]
        is_flowing = np.isin(horizon.trajectory, flowing)
        is_flowing[sample.origin[self._delayed.is_delayed]] = True
        candidates = np.isin(np.arange(len(is_flowing)), sample.origin[sample.unknown])
        apart = rows[(layout.count(is_flowing) == 0)[rows]]
        used, stepped = square_system(horizon.expressions, apart, candidates & ~is_flowing)
        is_stepped = np.isin(rows, used)
        is_coupled = links & (~is_stepped | layout.is_network[rows] | (len(rates) == 0))
        for row in np.flatnonzero(is_coupled)[:1]:
            component = sample.expressions.problem.constraints[row].parent_component()
            raise NotDifferential(f"'{component.name}' links different times")
        return is_stepped, horizon.trajectory[stepped]

    def _scaled_dae(self, instance: CompiledNlp, solved: Array) -> dict[str, Any]:
        functions, scales, count = instance.functions, self._scales, len(self._to_coefficients)
        x, z = ca.SX.sym("x", len(self._states)), ca.SX.sym("z", len(self._algebraic))
        t, length = ca.SX.sym("t"), ca.SX.sym("length")
        coefficients = ca.SX.sym("p", functions.n_parameters, count)
        order = np.append(self._states, self._unknowns[self._algebraic])
        both = ca.vertcat(x, z) * ca.DM(scales[order])
        unknowns = both[_positions(self._unknowns, order)]
        data = ca.mtimes(coefficients, ca.vertcat(*(t**k for k in range(count))))
        evaluated = self._sample.load(instance, solved, bounded=False)
        estimator = instance.scale_estimator
        row_scales = estimator.for_solver(scales[self._unknowns], evaluated.slopes, None).rows
        return {
            "t": t,
            "x": x,
            "z": z,
            "p": ca.vertcat(ca.vec(coefficients), length),
            "ode": length * unknowns[self._rates.tolist()] / ca.DM(scales[self._states]),
            "alg": functions.values.function(unknowns, data)[:-1] / ca.DM(row_scales),
        }


def _on_stairs(values: Array, stairs: Sequence[Staircase], moment: float) -> Array:
    """``values``, in which the data that jumps has its level of that moment throughout."""
    values = values.copy() if stairs else values
    for own in stairs:
        values[own.positions] = own.levels[np.searchsorted(own.jumps, moment)]
    return values


def _positions(wanted: Indices, among: Indices) -> list[int]:
    position = {number: i for i, number in enumerate(among.tolist())}
    return [position[number] for number in wanted.tolist()]
