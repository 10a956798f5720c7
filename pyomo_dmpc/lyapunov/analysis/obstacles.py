"""States that would silently drop out of a worst-case problem, and so flatter its result."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from pyomo_dmpc.lyapunov.analysis.prover import Prover
from pyomo_dmpc.lyapunov.analysis.search import WorstCaseProblem
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import LevelSet
from pyomo_dmpc.nlp.casadi_graph import column, depends, entries, nodes, numeric, substituted
from pyomo_dmpc.nlp.export import NotExportable
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

NO_INPUT = "no input is admissible"
_LARGEST_DETERMINANT = 6


def obstacles(
    region: LevelSet, inner: InnerProblem
) -> Iterator[tuple[str, WorstCaseProblem | None]]:
    """What may go wrong, each with the question that finds where. None if that cannot be asked."""
    system = region.system
    for problem in lack_of_inputs(inner):
        yield NO_INPUT, problem
    intervals = inner.enclosure(region)
    used = [system.V, system.outer_residuals, inner.gain, inner.rows, inner.equalities]
    for cause, argument, sign, may_be_zero in _restrictions(column(used)):
        try:
            least, most = intervals.interval(argument)
        except NotExportable:
            least, most = -np.inf, np.inf
        if least > 0 or (may_be_zero and least == 0) or (not sign and most < 0):
            continue
        if depends(argument, system.decision):
            yield cause, None
        else:
            yield cause, _vanishing(region, argument, sign, may_be_zero)
    # A root that is regular, and never reaches the ends of its range, exists on the whole set.
    cause = "the algebraic equations lose their solution"
    for rows, unknowns in system.outer_blocks:
        if rows.numel() > _LARGEST_DETERMINANT:
            yield cause, None
        else:
            yield cause, _vanishing(region, ca.det(ca.jacobian(rows, unknowns)), 0, False)
    for z, lower, upper in zip(entries(system.outer), *region.implicit_range, strict=True):
        share = (z - lower) / (upper - lower)
        yield cause, WorstCaseProblem(None, share * (1 - share) - 1e-3)


def lack_of_inputs(inner: InnerProblem) -> list[WorstCaseProblem]:
    return [WorstCaseProblem(inner.most_room(), ca.SX(1e-5))] if inner.varies else []


def is_enclosed(region: LevelSet, prover: Prover) -> bool:
    """Prove that a level set stays within its sampled extent, and its hole within the ball."""
    system, n = region.system, region.system.n
    for on_the_outside in (True, False):
        program = SymbolicProgram()
        normalised = program.variables(-1, 1, size=n)
        state, distance = normalised * ca.DM(region.extent), ca.sumsqr(normalised)
        if on_the_outside:
            program.zero(distance - 1)
        else:
            program.at_most_zero(column([distance - 1, 1 - ca.sumsqr(state) / region.ball**2]))
        level = region.level if on_the_outside else region.floor
        program.at_most_zero(substituted(system.V, system.x, state) / level - 1)
        if prover.minimise(program, ca.SX(0)).bound < np.inf:
            return False
    return True


def _restrictions(expressions: ca.SX) -> Iterator[tuple[str, ca.SX, int, bool]]:
    """Each argument that must be positive (1) or not zero (0), and whether zero will do."""
    seen = set()
    for node in nodes(expressions):
        operation, found = node.op(), None
        if operation in (ca.OP_DIV, ca.OP_INV):
            found = "the model divides by zero", node.dep(node.n_dep() - 1), 0, False
        elif operation in (ca.OP_SQRT, ca.OP_LOG):
            kind = "root" if operation == ca.OP_SQRT else "logarithm"
            found = (
                f"the model takes the {kind} of a negative number",
                node.dep(0),
                1,
                kind == "root",
            )
        elif operation in (ca.OP_POW, ca.OP_CONSTPOW):
            exponent = float(node.dep(1)) if node.dep(1).is_constant() else np.nan
            if not (exponent.is_integer() and exponent >= 0):
                cause = "the model takes a power of a negative number or of zero"
                found = cause, node.dep(0), int(not exponent.is_integer()), exponent > 0
        elif operation == ca.OP_TAN:
            found = "a tangent in the model is infinite", ca.cos(node.dep(0)), 0, False
        elif operation == ca.OP_ATANH:
            found = "an atanh in the model is infinite", 1 - node.dep(0) ** 2, 1, False
        if found and not found[1].is_constant():
            key = (found[1].element_hash(), *found[2:])
            if key not in seen or operation in (ca.OP_TAN, ca.OP_ATANH):
                seen.add(key)
                yield found


def _vanishing(
    region: LevelSet, expression: ca.SX, sign: int, may_be_zero: bool
) -> WorstCaseProblem:
    system, points = region.system, region.samples(256)
    values = numeric(expression, system.point)(points)[:, 0]
    known = np.isfinite(values) & (values != 0)
    if not known.any():
        return WorstCaseProblem(None, expression)
    values, levels = values[known], system.value(points[known, : system.n])
    sign = sign or int(np.sign(values[np.argmin(levels)]))
    if may_be_zero:
        return WorstCaseProblem(None, expression + 1e-5 * np.median(np.abs(values)))
    return WorstCaseProblem(None, sign * expression - 1e-3 * np.abs(values).min())
