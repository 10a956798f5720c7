"""States that would silently drop out of a worst-case problem, and so flatter its result."""

from collections.abc import Iterator
from enum import Enum, auto

import casadi as ca
import numpy as np

from pyomo_dmpc.lyapunov.analysis.prover import Prover
from pyomo_dmpc.lyapunov.analysis.search import WorstCaseProblem
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import FEW_SAMPLES, LevelSet
from pyomo_dmpc.nlp.casadi_graph import column, depends, entries, nodes, numeric, substituted
from pyomo_dmpc.nlp.export import NotExportable
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

NO_INPUT = "no input is admissible"
#: The formula of a determinant grows as the factorial of its size, so larger blocks stay unchecked.
_LARGEST_DETERMINANT = 6
#: A solver cannot tell zero from nearly zero. So what must not be zero has to keep this share of
#: its size as a distance.
_CLEARANCE = 1e-3
#: For the same reason, what may be zero is allowed to be negative by this share of its size.
_LEEWAY = 1e-5


class _Requirement(Enum):
    """What a function asks of its argument."""

    NONZERO = auto()
    POSITIVE = auto()
    NONNEGATIVE = auto()

    def is_met_between(self, least: float, most: float) -> bool:
        if self is _Requirement.NONZERO:
            return least > 0 or most < 0
        return least > 0 if self is _Requirement.POSITIVE else least >= 0


def obstacles(
    region: LevelSet, inner: InnerProblem
) -> Iterator[tuple[str, WorstCaseProblem | None]]:
    """What may go wrong, each with the problem that finds where, or None if none can be posed."""
    system = region.system
    for problem in lack_of_inputs(inner):
        yield NO_INPUT, problem
    intervals = inner.enclosure(region)
    used = [system.V, system.undriven_residuals, inner.payoff, inner.rows, inner.equalities]
    for cause, argument, requirement in _restrictions(column(used)):
        try:
            least, most = intervals.interval(argument)
        except NotExportable:
            least, most = -np.inf, np.inf
        if requirement.is_met_between(least, most):
            continue
        if depends(argument, system.decision):
            yield cause, None
        else:
            yield cause, _violation(region, argument, requirement)
    # A root that is regular, and never reaches the ends of its range, exists on the whole set.
    cause = "the algebraic equations lose their solution"
    for rows, unknowns in system.undriven_blocks:
        if rows.numel() > _LARGEST_DETERMINANT:
            yield cause, None
        else:
            determinant = ca.det(ca.jacobian(rows, unknowns))
            yield cause, _violation(region, determinant, _Requirement.NONZERO)
    for z, lower, upper in zip(entries(system.undriven_z), *region.implicit_range, strict=True):
        share = (z - lower) / (upper - lower)
        yield cause, WorstCaseProblem(None, share * (1 - share) - _CLEARANCE)


def lack_of_inputs(inner: InnerProblem) -> list[WorstCaseProblem]:
    return [WorstCaseProblem(inner.most_room(), ca.SX(_LEEWAY))] if inner.varies else []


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


def _restrictions(expressions: ca.SX) -> Iterator[tuple[str, ca.SX, _Requirement]]:
    """Each restricted argument, once: what goes wrong, the argument, and what it must be."""
    seen = set()
    for node in nodes(expressions):
        if (found := _restriction(node)) is None:
            continue
        _, argument, requirement = found
        key = argument.element_hash(), requirement
        # These two arguments are made anew. Their hash is an address, which may be used again.
        is_new = key not in seen or node.op() in (ca.OP_TAN, ca.OP_ATANH)
        if is_new and not argument.is_constant():
            seen.add(key)
            yield found


def _restriction(node: ca.SX) -> tuple[str, ca.SX, _Requirement] | None:
    operation = node.op()
    if operation in (ca.OP_DIV, ca.OP_INV):
        return "the model divides by zero", node.dep(node.n_dep() - 1), _Requirement.NONZERO
    if operation == ca.OP_SQRT:
        cause = "the model takes the root of a negative number"
        return cause, node.dep(0), _Requirement.NONNEGATIVE
    if operation == ca.OP_LOG:
        cause = "the model takes the logarithm of a negative number"
        return cause, node.dep(0), _Requirement.POSITIVE
    if operation in (ca.OP_POW, ca.OP_CONSTPOW):
        cause = "the model takes a power of a negative number or of zero"
        exponent = float(node.dep(1)) if node.dep(1).is_constant() else np.nan
        if exponent.is_integer():
            return None if exponent >= 0 else (cause, node.dep(0), _Requirement.NONZERO)
        requirement = _Requirement.NONNEGATIVE if exponent > 0 else _Requirement.POSITIVE
        return cause, node.dep(0), requirement
    if operation == ca.OP_TAN:
        return "a tangent in the model is infinite", ca.cos(node.dep(0)), _Requirement.NONZERO
    if operation == ca.OP_ATANH:
        return "an atanh in the model is infinite", 1 - node.dep(0) ** 2, _Requirement.POSITIVE
    return None


def _violation(region: LevelSet, expression: ca.SX, requirement: _Requirement) -> WorstCaseProblem:
    """The problem that finds the least level at which the expression fails its requirement."""
    system, points = region.system, region.samples(FEW_SAMPLES)
    values = numeric(expression, system.point)(points)[:, 0]
    known = np.isfinite(values) & (values != 0)
    if not known.any():
        return WorstCaseProblem(None, expression)
    values, levels = values[known], system.value(points[known, : system.n])
    if requirement is _Requirement.NONNEGATIVE:
        return WorstCaseProblem(None, expression + _LEEWAY * np.median(np.abs(values)))
    sign = 1
    if requirement is _Requirement.NONZERO:
        # It has to keep the sign that it has next to the centre.
        sign = int(np.sign(values[np.argmin(levels)]))
    return WorstCaseProblem(None, sign * expression - _CLEARANCE * np.abs(values).min())
