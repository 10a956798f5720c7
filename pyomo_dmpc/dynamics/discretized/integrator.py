"""Integrate the differential-algebraic equations from which a sample was discretised."""

from contextlib import redirect_stderr, suppress
from io import StringIO
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import Sample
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


class NotDifferential(Exception):
    """The sample is more than a discretised DAE. The message says why."""


class Integrator:
    """``x' = w`` and ``0 = F(x, z, p)``, where the derivatives ``w`` are among the unknowns ``z``.

    ``F`` is the rows of one time point. Data that differs between an element's points is
    interpolated through them. SUNDIALS IDAS integrates an index-1 system. Otherwise, or if
    that fails, each element is cut into 24 or more Radau elements of three points.
    """

    def __init__(self, sample: Sample, solved: Array) -> None:
        self._sample, horizon = sample, sample.horizon
        edges = [t for t in horizon.time.get_finite_elements() if t <= horizon.next]
        self._elements = list(pairwise(edges))
        self._instances = self._point_equations()
        first = self._instances[horizon.points[0]]
        origin = sample.origin[first.program.variables]
        self._unknowns = horizon.trajectory[origin]
        self._rates = np.flatnonzero(horizon.state_of[origin] >= 0)
        self._states = horizon.trajectory[horizon.state_of[origin[self._rates]]]
        self._algebraic = np.flatnonzero(~np.isin(self._unknowns, self._states))
        if (horizon.state_of[origin] == -2).any():
            raise NotDifferential("it has a higher or mixed derivative in time")
        if len(self._algebraic) != first.functions.m:
            raise NotDifferential("its equations at one time point do not determine the rates")

        start, end = self._elements[0]
        self._grid = [(t - start) / (end - start) for t in horizon.time if start < t <= end]
        nodes = [(t - start) / (end - start) for t in self._points(start, end)]
        self._to_coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
        self._scales = np.nan_to_num(sample.scales(solved), nan=1.0)
        self._dae = self._scaled_dae(first, solved)
        pattern = first.functions.jacobian_pattern
        incidence = sparse.csc_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)))
        rank = structural_rank(sparse.csr_array(incidence[:, self._algebraic]))
        is_index_one = rank == len(self._algebraic)
        self.methods = list(_METHODS) if is_index_one else ["collocation"]
        self._built: dict[str, ca.Function] = {}

    def integrate(self, values: Array) -> Array:
        """``values`` holds the start, the data, and guesses. The result is the true solution."""
        sample, values = self._sample, values.copy()
        scales, algebraic = self._scales, self._unknowns[self._algebraic]
        for start, end in self._elements:
            points = self._points(start, end)
            snapshot = sample.snapshot(values, start, *points)
            data = np.array([values[self._instances[t].program.parameters] for t in points])
            # Interpolating the differences from the first point keeps constant data exact.
            coefficients = self._to_coefficients @ (data - data[0])
            coefficients[0] += data[0]
            x, z = self._run(
                x0=snapshot[self._states] / scales[self._states],
                z0=sample.snapshot(values, points[0])[algebraic] / scales[algebraic],
                p=np.append(coefficients.ravel(), end - start),
            )
            snapshot[:] = np.nan
            for k, t in enumerate(t for t in sample.horizon.time if start < t <= end):
                snapshot[self._states] = x[:, k] * scales[self._states]
                snapshot[algebraic] = z[:, k] * scales[algebraic]
                sample.spread(values, snapshot, sample.unknown & (sample.times == t))
        return values

    def _run(self, **arguments: Array) -> tuple[Array, Array]:
        for method in self.methods:
            if method not in self._built:
                options = _QUIET | _METHODS[method]
                self._built[method] = ca.integrator(
                    "plant", method, self._dae, 0, self._grid, options
                )
            with suppress(RuntimeError), redirect_stderr(StringIO()):
                result = self._built[method](**arguments)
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
        for row in np.flatnonzero(earliest < latest):
            component = sample.expressions.problem.constraints[row].parent_component()
            if not component.local_name.endswith(("_disc_eq", "_cont_eq")):
                raise NotDifferential(f"'{component.name}' links different times")
        points = [t for t in horizon.points if t > horizon.start or horizon.forward]
        unknown = sample.unknown | np.isin(sample.origin, horizon.initial)
        instances = {}
        for t in points:
            rows = ((earliest == t) & (latest == t)) | np.isnan(latest)
            instances[t] = sample.compile(rows, cost=False, unknown=unknown)
        first, *others = instances.values()
        for other in others:
            ours, theirs = (sample.trajectory[i.program.variables] for i in (first, other))
            if other.functions is not first.functions or not np.array_equal(ours, theirs):
                raise NotDifferential("its equations differ between time points")
        if points[0] != horizon.points[0]:
            raise NotDifferential("it uses central differences")
        return instances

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


def _positions(wanted: Indices, among: Indices) -> list[int]:
    position = {number: i for i, number in enumerate(among.tolist())}
    return [position[number] for number in wanted.tolist()]
