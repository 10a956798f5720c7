"""Problem 9.1 of Tang's thesis by a sample average.

Each scenario is a subsystem of one distributed solve.
"""

import math
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from scipy.interpolate import BarycentricInterpolator

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.level_set import ball_samples, quadratic_level_around
from pyomo_dmpc.lyapunov.options import StochasticOptions, required
from pyomo_dmpc.lyapunov.reports import Design
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.nlp.casadi_graph import column, substituted
from pyomo_dmpc.nlp.subsolvers.pyomo_solver import named_solver
from pyomo_dmpc.nlp.template import Template
from pyomo_dmpc.plugins.base import Plugin

#: The least diagonal of the factor of P, over its first guess. A singular P would ask for nothing.
_LEAST_DIAGONAL = math.sqrt(1e-3)
#: V need only decay towards this share of its largest start. At the centre itself the row has no
#: gradient, and gives each scenario many local optima that differ by almost nothing.
_ALLOWANCE = 1e-4
#: The default horizon, times the rate. The thesis's reactor has the horizon 5 at the rate 1.
_HORIZON = 5
#: A scenario counts as failed if a scaled row is off by more than this. It is well above the usual
#: tolerances of subsolvers.
_ROW_TOLERANCE = 1e-4
_ENDINGS = {
    pyo.TerminationCondition.optimal: Status.SOLVED,
    pyo.TerminationCondition.maxIterations: Status.ITERATION_LIMIT,
    pyo.TerminationCondition.maxTimeLimit: Status.TIME_LIMIT,
    pyo.TerminationCondition.infeasible: Status.INFEASIBLE,
    pyo.TerminationCondition.other: Status.INACCURATE,
}


class Scenarios:
    """The Pyomo model. ``P = U U'`` with ``U`` upper triangular, and ``P[-1, -1] = 1``."""

    def __init__(self, system: System, starts: Array, options: StochasticOptions) -> None:
        self._system, self._options, n = system, options, system.n
        self._rate = required(options.rate)
        self._entries = [(i, j) for i in range(n - 1) for j in range(i, n)]
        normalised = system.frame.matrix / system.frame.matrix[-1, -1]
        # With the states in reverse order, Cholesky's lower factor becomes an upper one.
        first = np.linalg.cholesky(normalised[::-1, ::-1])[::-1, ::-1]
        self._sizes = np.linalg.norm(first, axis=1)
        self._level = float(np.sum((starts @ first) ** 2, axis=1).max()) or 1.0
        self._extent = np.sqrt(self._level * np.diag(np.linalg.inv(first @ first.T)))
        starts = starts / self._extent
        self.model = m = pyo.ConcreteModel(name="scenarios")
        m.factor = pyo.Var(self._entries, initialize=lambda _, i, j: first[i, j] / self._sizes[i])
        for i in range(n - 1):
            m.factor[i, i].setlb(_LEAST_DIAGONAL * m.factor[i, i].value)
        horizon = options.horizon or _HORIZON / self._rate
        roots, weights = np.polynomial.legendre.leggauss(options.nodes)
        self._times, self._weights = (roots + 1) * horizon / 2, weights * horizon / 2
        basis = BarycentricInterpolator(np.append(0, self._times), np.eye(options.nodes + 1))
        self._slopes, self._end = basis.derivative(self._times) / self._rate, basis(horizon)
        self._node, self._offsets = self._node_template()
        m.scenario = pyo.Block(range(len(starts)), rule=lambda b, s: self._fill(b, starts[s]))
        m.cost = pyo.Objective(expr=sum(b.cost / len(starts) for b in m.scenario.values()))

    def matrix(self) -> Array:
        factor = np.eye(self._system.n)
        for (i, j), variable in self.model.factor.items():
            factor[i, j] = variable.value * self._sizes[i]
        return np.asarray(factor @ factor.T)

    def violated(self, tol: float) -> list[str]:
        def is_met(row: Any) -> bool:
            body = pyo.value(row.body, exception=False)
            return body is not None and (abs(body) if row.equality else body) <= tol

        blocks = self.model.scenario.values()
        return [block.name for block in blocks if not all(map(is_met, block.rows.values()))]

    def _node_template(self) -> tuple[Template, list[int]]:
        """The terms of one Gauss point, and where its rates, equations and inequalities begin."""
        system = self._system
        shared, factor = ca.SX.sym("factor", len(self._entries)), ca.SX.eye(system.n)
        for k, (i, j) in enumerate(self._entries):
            factor[i, j] = shared[k] * self._sizes[i]
        projected = ca.mtimes(factor.T, system.x)
        change = 2 * ca.dot(projected, ca.mtimes(factor.T, system.rates))
        rows = system.normalised(column(row.expression for row in system.input_rows))
        decay = (change / self._rate + ca.sumsqr(projected)) / self._level - _ALLOWANCE
        parts = [
            system.scaled(system.plant.extras["stage_cost"]),
            system.rates / ca.DM(self._extent * self._rate),
            column([system.residuals, system.equalities]),
            column([decay, rows]),
            column(row.expression for row in system.state_limits),
        ]
        symbols = column([system.x, system.u, system.z, shared])
        terms = substituted(column(parts), system.x, system.x * ca.DM(self._extent))
        return Template(terms, symbols), np.cumsum([p.numel() for p in parts[:3]]).tolist()

    def _fill(self, block: Any, start: Array) -> None:
        system, nodes, m = self._system, range(len(self._times)), self.model
        decayed = np.outer(np.exp(-self._rate * self._times), start)
        block.x = pyo.Var(nodes, range(system.n), initialize=lambda _, k, i: decayed[k, i])
        bounds = list(zip(system.u_lower.tolist(), system.u_upper.tolist(), strict=True))
        block.u = pyo.Var(nodes, range(len(bounds)), bounds=lambda _, k, i: bounds[i], initialize=0)
        block.z = pyo.Var(nodes, range(system.z.numel()), initialize=0)
        block.part, block.rows = pyo.Expression(pyo.NonNegativeIntegers), pyo.ConstraintList()
        paths = [[float(start[i]), *block.x[:, i]] for i in range(system.n)]
        cost = 0
        for k in nodes:
            own = (
                v for part in (block.x, block.u, block.z) for (j, _), v in part.items() if j == k
            )
            values = [*own, *m.factor.values()]
            terms = self._node.stamp(values, block.part)
            rates, equations, inequalities = self._offsets
            cost += float(self._weights[k]) * terms[0]
            for path, rate in zip(paths, terms[rates:equations], strict=True):
                block.rows.add(_combination(self._slopes[k], path) - rate == 0)
            for term in terms[equations:inequalities]:
                block.rows.add(term == 0)
            for term in terms[inequalities:]:
                block.rows.add(term <= 0)
        if self._options.terminal:
            for path in paths:
                block.rows.add(_combination(self._end, path) == 0)
        block.cost = pyo.Expression(expr=cost)


def design_offline(system: System, options: StochasticOptions) -> Design:
    starts = _starts(system, options)
    scenarios = Scenarios(system, starts, options)
    model, solver = scenarios.model, options.subsolver
    solver = named_solver(solver, "subsolver") if isinstance(solver, str) else solver
    keywords = _keywords(solver, options)
    if "workers" in getattr(solver, "config", ()):
        groups = {block.name: [block] for block in model.scenario.values()}
        pyo.TransformationFactory("dmpc.decompose").apply_to(model, subsystems=groups)
    with LoggingIntercept(None, "pyomo.dmpc"):
        try:
            results = solver.solve(model, **keywords)
        finally:
            if isinstance(options.subsolver, str) and isinstance(solver, Plugin):
                solver.__exit__()
    status = _ENDINGS.get(results.solver.termination_condition, Status.FAILED)
    if results.solver.termination_condition == pyo.TerminationCondition.userInterrupt:
        raise KeyboardInterrupt
    matrix, cost = scenarios.matrix(), pyo.value(model.cost)
    failed = scenarios.violated(_ROW_TOLERANCE)
    message = f"The mean cost of {len(starts)} scenarios is {cost:.6g}. {results.solver.message}"
    if status is not Status.SOLVED or failed:
        status = Status.FAILED if status is Status.SOLVED else status
        message = f"The scenarios were not solved. {results.solver.message}"
        if failed:
            message += (
                f" The constraints are not met in {listed(failed, 4)}. Lower rate= or radius=, "
                "raise horizon=, or pass terminal=False."
            )
    report = results.__dict__.get("dmpc")
    return Design(
        P=matrix,
        cost=math.nan if failed else cost,
        iterations=getattr(report, "iterations", 0),
        rounds=getattr(report, "rounds", None),
        level=quadratic_level_around(matrix, options.radius),
        failures=getattr(report, "_failures", 0),
        message=message,
        _status=status,
        _records=getattr(report, "_records", []),
    )


def _keywords(solver: Any, options: StochasticOptions) -> dict[str, Any]:
    names = ("tol", "max_iter", "time_limit", "workers", "executor")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if isinstance(solver, Plugin):
        return given | {"tee": options.tee} | (options.subsolver_options or {})
    if given:
        name = next(iter(given))
        raise ValueError(f"{name}= applies to our own subsolvers. Use subsolver_options= instead.")
    return {"options": options.subsolver_options or {}, "tee": bool(options.tee)}


def _starts(system: System, options: StochasticOptions) -> Array:
    given = options.samples
    if isinstance(given, int | np.integer) and given > 0:
        return np.asarray(options.radius * ball_samples(system.n, int(given), options.seed))
    try:
        states = np.array(given, float)
    except (TypeError, ValueError):
        states = np.zeros(0)
    if states.shape[1:] != (system.n,) or not states.size or not np.isfinite(states).all():
        raise ValueError(
            f"samples= takes a positive count, or an array with a row of {system.n} finite "
            "states for each scenario."
        )
    return system.frame.deviation(states)


def _combination(weights: Array, terms: list[Any]) -> Any:
    return sum(weight * term for weight, term in zip(weights.tolist(), terms, strict=True))
