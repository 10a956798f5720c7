"""Steady states of a plant, and its slopes there."""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.plant import Plant
from pyomo_dmpc.dynamics.sensitivity import total_slopes as total_slopes
from pyomo_dmpc.modeling.options import finite, pairs
from pyomo_dmpc.modeling.time.series import Catalogue
from pyomo_dmpc.nlp.casadi_graph import column
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

_RESTARTS = 8


class Specifications:
    """Values, or ranges ``(lower, upper)``, of variables at a steady state."""

    def __init__(self, catalogue: Catalogue, given: Any, option: str) -> None:
        #: The expressions that the plant must translate.
        self.extras: dict[str, Any] = {}
        self._ranges: dict[str, list[float]] = {}
        for key, wanted in pairs(given, option):
            ends = wanted if isinstance(wanted, tuple) and len(wanted) == 2 else (wanted, wanted)
            for series in catalogue.all(key):
                label = f"'{series.name}' in {option}"
                self.extras[label] = series.member
                self._ranges[label] = [
                    missing if end is None and ends is wanted else finite(end, label)
                    for end, missing in zip(ends, (-np.inf, np.inf), strict=True)
                ]

    def place(self, program: SymbolicProgram, plant: Plant, at: list[Any], guess: Array) -> None:
        """Hold the plant at rest and within its limits. ``at`` is (x, u, w, d, z)."""
        equations = [plant.rates, plant.residuals, *(row.expression for row in plant.equalities)]
        limits = [row.expression for row in plant.inequalities]
        for label, (lower, upper) in self._ranges.items():
            term = plant.extras[label]
            if lower == upper:
                equations.append(term - lower)
            else:
                limits += [
                    row
                    for row, end in ((lower - term, lower), (term - upper, upper))
                    if np.isfinite(end)
                ]
        for rows, add in ((equations, program.zero), (limits, program.at_most_zero)):
            placed = plant.at(column(rows), *at)
            if placed.numel():
                variables = column(program.symbols)
                slopes = ca.Function("slopes", [variables], [ca.jacobian(placed, variables)])(guess)
                sizes = np.nan_to_num(abs(slopes.sparse()).max(axis=1).toarray().ravel(), posinf=0)
                add(placed / ca.DM(np.where(sizes > 0, sizes, 1.0)))


def steady_point(
    plant: Plant, specifications: Specifications, start: Array, hold_inputs: bool
) -> Array | None:
    """The (x, u, z) at rest that is nearest to ``start``, in relative terms."""
    ends = np.cumsum([0, len(plant.x), len(plant.u), len(plant.z)]).tolist()
    sizes, inputs = np.where(start == 0, 1.0, np.abs(start)), slice(*ends[1:3])
    lower, upper = np.full((2, len(start)), [[-np.inf], [np.inf]])
    lower[inputs], upper[inputs] = plant.u.lower, plant.u.upper
    if hold_inputs:
        lower[inputs] = upper[inputs] = np.clip(start[inputs], plant.u.lower, plant.u.upper)
    program = SymbolicProgram()
    scaled = program.variables(lower / sizes, upper / sizes)
    x, u, z = ca.vertsplit(scaled * ca.DM(sizes), ends)
    specifications.place(program, plant, [x, u, plant.w.guess, [], z], start / sizes)
    solver = program.compile(ca.sumsqr(scaled - start / sizes), tol=1e-12, bound_relax_factor=1e-12)
    random = np.random.default_rng(0)
    for attempt in range(_RESTARTS):
        solution = solver(start / sizes * (1 + 0.05 * attempt * random.uniform(-1, 1, len(start))))
        if solution.solved:
            return solution.x * sizes
    return None
