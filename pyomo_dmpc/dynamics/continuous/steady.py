"""The steady state of a plant in continuous time.

It needs no discretisation and no objective, but its model must have differential equations in
closed form. ``discretized/steady.py`` has those of a discretised model, which may also hold
difference equations, learned units and external functions.
"""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
from pyomo_dmpc.modeling.options import finite, pairs
from pyomo_dmpc.modeling.time.series import Catalogue
from pyomo_dmpc.nlp.casadi_graph import column
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: The starts that Ipopt gets. It may fail from one at which the equations are singular.
_ATTEMPTS = 8
#: Attempt ``k`` moves each entry of the start at random, by up to ``k * _SPREAD`` of its value.
_SPREAD = 0.05
#: Ipopt's tolerance. It is near machine precision, because a linearisation has to tell derivatives
#: that vanish at rest from small ones.
_TOLERANCE = 1e-12


class Specifications:
    """Values, or ranges ``(lower, upper)``, of variables at a steady state."""

    def __init__(self, catalogue: Catalogue, given: Any, option: str) -> None:
        #: The expressions that the plant must translate.
        self.extras: dict[str, Any] = {}
        self._ranges: dict[str, tuple[float, float]] = {}
        for key, wanted in pairs(given, option):
            for series in catalogue.all(key):
                label = f"'{series.name}' in {option}"
                self.extras[label] = series.member
                self._ranges[label] = _range(wanted, label)

    def add_to(
        self, program: SymbolicProgram, plant: SymbolicPlant, at: list[Any], guess: Array
    ) -> None:
        """Hold the plant at rest and within its limits. ``at`` is (x, u, w, p, z)."""
        equations = [plant.rates, plant.residuals, *(row.expression for row in plant.equalities)]
        limits = [row.expression for row in plant.inequalities]
        for label, (lower, upper) in self._ranges.items():
            term = plant.extras[label]
            if lower == upper:
                equations.append(term - lower)
                continue
            if np.isfinite(lower):
                limits.append(lower - term)
            if np.isfinite(upper):
                limits.append(term - upper)
        variables = column(program.symbols)
        program.zero(_equilibrated(plant.at(column(equations), *at), variables, guess))
        program.at_most_zero(_equilibrated(plant.at(column(limits), *at), variables, guess))


def _range(wanted: Any, label: str) -> tuple[float, float]:
    """A pair may leave an end open with None. Anything else is a value."""
    if not (isinstance(wanted, tuple) and len(wanted) == 2):
        number = finite(wanted, label)
        return number, number
    lower, upper = wanted
    return (
        -np.inf if lower is None else finite(lower, label),
        np.inf if upper is None else finite(upper, label),
    )


def _equilibrated(rows: ca.SX, variables: ca.SX, guess: Array) -> ca.SX:
    """Each row divided by the largest entry of its gradient at the guess."""
    if not rows.numel():
        return rows
    jacobian = ca.Function("jacobian", [variables], [ca.jacobian(rows, variables)])(guess)
    sizes = np.nan_to_num(abs(jacobian.sparse()).max(axis=1).toarray().ravel(), posinf=0)
    return rows / ca.DM(np.where(sizes > 0, sizes, 1.0))


def first_guess(plant: SymbolicPlant) -> Array:
    """The model's own values of (x, u, z)."""
    return np.concatenate([plant.x.guess, plant.u.guess, plant.z.guess])


def steady_point(
    plant: SymbolicPlant, specifications: Specifications, start: Array, hold_inputs: bool
) -> Array | None:
    """The (x, u, z) at rest that is nearest to ``start``, in relative terms."""
    ends = np.cumsum([0, len(plant.x), len(plant.u), len(plant.z)]).tolist()
    sizes, inputs = np.where(start == 0, 1.0, np.abs(start)), slice(*ends[1:3])
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    lower[inputs], upper[inputs] = plant.u.lower, plant.u.upper
    if hold_inputs:
        lower[inputs] = upper[inputs] = np.clip(start[inputs], plant.u.lower, plant.u.upper)
    program = SymbolicProgram()
    scaled = program.variables(lower / sizes, upper / sizes)
    x, u, z = ca.vertsplit(scaled * ca.DM(sizes), ends)
    specifications.add_to(program, plant, [x, u, plant.w.guess, [], z], start / sizes)
    distance = ca.sumsqr(scaled - start / sizes)
    solver = program.compile(distance, tol=_TOLERANCE, bound_relax_factor=_TOLERANCE)
    random = np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        moved = 1 + _SPREAD * attempt * random.uniform(-1, 1, len(start))
        solution = solver(start / sizes * moved)
        if solution.solved:
            return solution.x * sizes
    return None
