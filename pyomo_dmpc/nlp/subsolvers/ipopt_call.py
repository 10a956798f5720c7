"""Ipopt in the process, on a compiled programme."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask, Pattern
from pyomo_dmpc.core.presolve.reduction import Presolved
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.compiled import NlpInstance, ProximalTerm
from pyomo_dmpc.nlp.functions import BufferedFunction, CompiledFunctions, gather, sparsity
from pyomo_dmpc.nlp.subsolvers.presolved import PresolvedFunctions
from pyomo_dmpc.nlp.subsolvers.task import SubsolverRun

_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    "Invalid_Number_Detected": Status.EVALUATION_ERROR,
}
#: An Ipopt instance takes several MB, so the least recently used ones are dropped.
_MOST_INSTANCES = 64
#: Turns a scaled equation into a range, and is far below any tolerance on rows.
_HAIRLINE = 1e-11
#: A warm start is pushed off its bounds by the barrier over this, and at least by that.
_PUSH_BELOW_BARRIER, _LEAST_PUSH = 100, 1e-11
#: Ipopt's own infinity, so that it cuts no multiplier of a warm start.
_ANY_MULTIPLIER = 1e20
#: Time limits are rounded up to one of so many values in each doubling.
_TIME_STEPS = 4
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")


@dataclass
class IpoptProblem:
    """Compiled functions with their numbers."""

    functions: CompiledFunctions | PresolvedFunctions
    parameters: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    #: Whether as many equations as variables may be taken to leave no freedom.
    may_be_square: bool = True

    @classmethod
    def of(cls, instance: NlpInstance, reduced: Presolved | None = None) -> "IpoptProblem":
        data = instance.data
        if reduced is None:
            bounds = data.lower, data.upper, data.row_lower, data.row_upper
            return cls(instance.functions, data.parameters, *bounds)
        functions = PresolvedFunctions.of(instance.functions, reduced.reduction)
        bounds = reduced.lower, reduced.upper, reduced.row_lower, reduced.row_upper
        return cls(functions, np.append(data.parameters, reduced.offset), *bounds)


def run_ipopt(
    problem: IpoptProblem,
    start: Point,
    scaling: Scaling,
    proximal: ProximalTerm | None,
    options: Mapping[str, Any],
) -> SubsolverRun:
    """The point may lie outside its bounds, by as much as Ipopt relaxes them."""
    columns, rows, cost_scale = scaling.variables, scaling.rows, scaling.cost
    weight, target = (0.0, 0.0) if proximal is None else (proximal.weight, proximal.target)
    parameters = np.concatenate(
        [
            problem.parameters,
            columns,
            1 / rows,
            [1 / cost_scale],
            weight * columns**2 / cost_scale,
            target / columns,
        ]
    )
    row_lower, row_upper = problem.row_lower / rows, problem.row_upper / rows
    # Ipopt refuses more equations than variables, even if the surplus ones are redundant.
    # With as many it ignores the cost, though dependent rows may leave some freedom.
    equations = row_lower == row_upper
    surplus = equations.sum() - (problem.lower < problem.upper).sum()
    if surplus > 0 or (surplus == 0 and not problem.may_be_square):
        row_lower, row_upper = row_lower - _HAIRLINE * equations, row_upper + _HAIRLINE * equations
    solver = _solver(problem.functions, options)
    x, _, _, z, y, _ = solver(
        start.x / columns,
        parameters,
        problem.lower / columns,
        problem.upper / columns,
        row_lower,
        row_upper,
        start.z * columns / cost_scale,
        start.y * rows / cost_scale,
    )
    statistics = solver.buffer.stats()
    message = statistics["return_status"]
    if message == "NonIpopt_Exception_Thrown":
        # CasADi turns Ctrl-C into this status; our functions raise nothing else.
        raise KeyboardInterrupt
    if message == "Invalid_Option":
        raise ValueError(
            f"Ipopt cannot run with the options {dict(options)}. "
            "This build has the linear solver 'mumps' only."
        )
    point = Point(x * columns, y * cost_scale / rows, z * cost_scale / columns)
    status = _STATUS.get(message, Status.FAILED)
    iterations = statistics.get("iter_count", 0)
    return SubsolverRun(status, point, message, iterations, statistics.get("iterations"))


def warm_start_options(barrier: float) -> dict[str, Any]:
    """For a start with multipliers, which is to stay as close to its bounds as it is."""
    push = max(barrier / _PUSH_BELOW_BARRIER, _LEAST_PUSH)
    options = {f"warm_start_{name}": push for name in _PUSHES}
    return options | {
        "warm_start_init_point": "yes",
        "warm_start_mult_init_max": _ANY_MULTIPLIER,
        "mu_init": barrier,
    }


def strict_deadline(deadline: float) -> float:
    """So much earlier that the rounding of ``wall_time`` cannot lead beyond ``deadline``."""
    now = time.monotonic()
    return now + (deadline - now) / 2 ** (1 / _TIME_STEPS)


def wall_time(deadline: float) -> dict[str, Any]:
    """Rounded up by at most a fifth, because each new set of options costs an Ipopt instance."""
    if deadline == math.inf:
        return {}
    # Ipopt takes no limit of zero.
    seconds = max(deadline - time.monotonic(), 1e-6)
    return {"max_wall_time": 2 ** (math.ceil(_TIME_STEPS * math.log2(seconds)) / _TIME_STEPS)}


def _solver(
    functions: CompiledFunctions | PresolvedFunctions, options: Mapping[str, Any]
) -> BufferedFunction:
    """CasADi fixes Ipopt's options at creation, so each set of them has its own instance."""
    if "ipopt" not in functions.derived:
        functions.derived["ipopt"] = (_scaled_problem(functions), {})
    (problem, derivatives), solvers = functions.derived["ipopt"]
    key = tuple(sorted(options.items()))
    solver = solvers.pop(key, None)
    if solver is None:
        settings = {
            "ipopt": {"print_level": 0, "sb": "yes", **options},
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            **derivatives,
        }
        solver = BufferedFunction(ca.nlpsol("ipopt", "ipopt", problem, settings))
    solvers[key] = solver
    if len(solvers) > _MOST_INSTANCES:
        del solvers[next(iter(solvers))]
    return solver


def _scaled_problem(
    functions: CompiledFunctions | PresolvedFunctions,
) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The programme in scaled variables, with the scales and the proximal term as parameters."""
    n, m = functions.n, functions.m
    offsets = np.cumsum([0, functions.n_parameters, n, m + 1, n, n]).tolist()
    x, parameters = ca.MX.sym("x", n), ca.MX.sym("p", offsets[-1])
    cost_multiplier, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", m)
    p, columns, rows, weight, target = ca.vertsplit(parameters, offsets)
    unscaled = x * columns

    constraints, cost = ca.vertsplit(functions.values.function(unscaled, p) * rows, [0, m, m + 1])
    cost += ca.dot(weight, (x - target) ** 2) / 2

    pattern = functions.jacobian_pattern
    slopes = functions.jacobian.function(unscaled, p)
    slopes *= gather(rows, pattern.rows) * gather(columns, pattern.columns)

    def part(entries: Mask, first_row: int, shape: tuple[int, int]) -> ca.MX:
        block = Pattern(pattern.rows[entries] - first_row, pattern.columns[entries], shape)
        return ca.MX(sparsity(block), gather(slopes, np.flatnonzero(entries)))

    jacobian = part(pattern.rows < m, 0, (m, n))
    gradient = ca.densify(part(pattern.rows == m, m, (1, n)).T) + weight * (x - target)

    pattern = functions.hessian_pattern
    curvatures = functions.hessian.function(
        unscaled, p, ca.vertcat(multipliers, cost_multiplier) * rows
    )
    curvatures *= gather(columns, pattern.rows) * gather(columns, pattern.columns)
    hessian = ca.MX(sparsity(pattern), curvatures) + ca.diag(cost_multiplier * weight)

    inputs = [x, parameters]
    return ca.Function("nlp", inputs, [cost, constraints], ["x", "p"], ["f", "g"]), {
        "grad_f": ca.Function("nlp_grad_f", inputs, [cost, gradient]),
        "jac_g": ca.Function("nlp_jac_g", inputs, [constraints, jacobian]),
        "hess_lag": ca.Function("nlp_hess_l", [*inputs, cost_multiplier, multipliers], [hessian]),
    }
