"""A model's vector field with its outputs, their Lie derivatives and relative degrees."""

from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, suppress
from functools import cached_property
from io import StringIO
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.instant import Instant
from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
from pyomo_dmpc.dynamics.continuous.roots import root_finder
from pyomo_dmpc.dynamics.continuous.sensitivity import total_jacobian
from pyomo_dmpc.modeling.record import network_rows
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import number_of
from pyomo_dmpc.nlp.casadi_graph import column, entries, numeric

#: Relative degrees are judged at this many points, since a derivative can vanish at one by chance.
_PROBES = 3
#: The range of their relative distances from the given point.
_PROBE_DISTANCE = (0.001, 0.01)
#: An input's effect below this share of the largest effect is what rounding leaves of zero.
_ROUNDING = 1e-11
#: Tight enough that an estimator sees the model's error, and not the integrator's. The limit on
#: the steps ends a run that diverges.
_SUNDIALS_ACCURACY = {"reltol": 1e-9, "abstol": 1e-11, "max_num_steps": 20_000}
_SUNDIALS_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}


class VectorField:
    """``x' = f(x, p, u, data, z)``, with ``z`` given by the algebraic equations.

    A *point* is the row ``(x, p, u, data)``. ``p`` is the ``parameters``, and ``data`` every other
    Param and fixed variable, so that a change in the model needs no new translation.
    """

    def __init__(
        self, horizon: Horizon, outputs: Sequence[Series], parameters: Sequence[Series] = ()
    ) -> None:
        self._horizon, catalogue = horizon, horizon.catalogue
        if networks := network_rows(horizon.model):
            name = networks[0][0].parent_block().name
            raise ValueError(
                f"This needs differential equations, but '{name}' is a "
                "learned unit. Use a model of first principles; or else simulate, Controller, "
                "ExtendedKalmanFilter and MovingHorizonEstimator without derivatives."
            )
        declared = [*horizon.states, *horizon.inputs, *parameters]
        self._data = list(Instant(catalogue, declared, strict=False).data)
        extras = {f"The output '{series.name}'": series.at.get for series in outputs}
        plant = SymbolicPlant(
            catalogue, horizon.states, horizon.inputs, self._data, parameters, extras
        )
        if plant.varying:
            raise ValueError(
                f"{plant.varying} changes with time, but this needs equations that do not. Put "
                "what changes into a mutable Param."
            )
        self.x, self.p, self.u, self.z = (g.symbols for g in (plant.x, plant.p, plant.u, plant.z))
        self.data = plant.w.symbols
        self.point = column([self.x, self.p, self.u, self.data])
        # A Pyomo expression repeats a shared part at each use, so common parts are merged.
        self.rates, self.outputs = ca.cse([plant.rates, column(plant.extras.values())])
        self.residuals = plant.residuals
        self._find = root_finder(self.residuals, self.z, self.point)
        self._guess = plant.z.guess

    def present(self, chosen: Sequence[Series] | None = None) -> Array:
        """The values that ``data``, or the chosen quantities, have in the first sample."""
        point, chosen = self._horizon.points[-1], self._data if chosen is None else chosen
        return np.array([number_of(s.at.get(point, s.member)) for s in chosen], float)

    def roots(self, points: Array) -> Array:
        """``z`` at each point, or NaN."""
        roots = self._find(self._guess, points)
        found = roots[np.isfinite(roots).all(axis=1)]
        if len(found):
            self._guess = found[0]
        return roots

    def numeric(self, vector: ca.SX) -> Callable[[Array], Array]:
        """A row for each point. A matrix comes by columns."""
        evaluate = numeric(vector, self.point, self.z)
        return lambda points: evaluate(points, self.roots(points))

    def slopes(self, vector: ca.SX, symbols: ca.SX) -> ca.SX:
        """The Jacobian, with ``z`` following its equations."""
        return total_jacobian(vector, symbols, self.residuals, self.z)

    def lie(self, output: int, order: int) -> ca.SX:
        """The output's derivative of that order in time, while the inputs are held."""
        chain = self._chains[output]
        while len(chain) <= order:
            chain.append(ca.densify(ca.mtimes(self.slopes(chain[-1], self.x), self.rates)))
        return chain[order]

    def relative_degree(self, output: int, point: Array) -> int | None:
        """The lowest order that an input shows in, near ``point``; None if there is none."""
        n, moved = self.x.numel(), column([self.x, self.u])
        where = np.r_[:n, n + self.p.numel() : moved.numel() + self.p.numel()]
        sizes = np.where(point[where] == 0, 1, np.abs(point[where]))
        points = np.tile(point, (_PROBES, 1))
        shares = np.random.default_rng(0).uniform(*_PROBE_DISTANCE, (_PROBES, len(where)))
        points[:, where] += sizes * shares
        # An unknown parameter that is guessed at zero still counts.
        guesses = points[:, n : n + self.p.numel()]
        guesses[guesses == 0] = _PROBE_DISTANCE[1]
        for order in range(n + 1):
            effects = np.abs(self.numeric(self.slopes(self.lie(output, order), moved))(points))
            effects = np.nan_to_num(effects * sizes)
            if np.any(effects[:, n:].max(axis=1) > _ROUNDING * effects.max(axis=1)):
                return order
        return None

    @cached_property
    def _chains(self) -> list[list[ca.SX]]:
        """For each output, its Lie derivatives as far as they were asked for."""
        return [[output] for output in entries(self.outputs)]


class StiffIntegrator:
    """Integrates ``states' = rates`` beside a flow's algebraic equations, by SUNDIALS.

    ``share`` goes from 0 to 1 within a step. ``sizes`` are those of the states. The rates may be
    any expression, such as an observer's. ``Integrator`` is for the simulated plant: it takes the
    rows of a discretised model as they are, with external functions and data that varies in time.
    """

    def __init__(
        self,
        flow: VectorField,
        states: ca.SX,
        rates: ca.SX,
        given: ca.SX,
        sizes: Array,
        share: Any = None,
    ) -> None:
        length, scaled = ca.SX.sym("length"), ca.SX.sym("scaled", states.numel())
        ode, algebraic = ca.substitute(
            [length * rates / ca.DM(sizes), flow.residuals], [states], [scaled * ca.DM(sizes)]
        )
        problem = {"x": scaled, "z": flow.z, "p": column([given, length]), "ode": ode}
        problem |= {"alg": algebraic, "t": ca.SX.sym("t") if share is None else share}
        options = _SUNDIALS_ACCURACY | _SUNDIALS_QUIET
        method = "idas" if flow.z.numel() else "cvodes"
        self._sizes = sizes
        self._run = ca.integrator("flow", method, problem, 0, 1, options)

    def __call__(self, start: Array, roots: Array, given: Array, length: float) -> Array:
        """NaN if the integration fails."""
        with suppress(RuntimeError), redirect_stderr(StringIO()):
            result = self._run(x0=start / self._sizes, z0=roots, p=np.append(given, length))
            return np.asarray(result["xf"].full().ravel() * self._sizes)
        return np.full(len(start), np.nan)
