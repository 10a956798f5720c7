"""Write CasADi expressions as a Pyomo model that a global solver can take without harm.

An Arrhenius term is 1e10 times an exponential of 1e-10. SCIP takes a coefficient below 1e-9 for
zero, and then proves things about another plant. So every node is written as a factor times an
expression of order one, and the factors are multiplied out here.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_dmpc.nlp.casadi_graph import arguments
from pyomo_dmpc.nlp.to_pyomo import GraphTranslator

#: An exponent is centred if its range is narrower than this. The exponential then stays within
#: e^15 of one. A wider one is shifted just enough that its range includes zero.
_WIDEST_CENTRED_EXPONENT = 30
#: The exponential of a shift must stay a float, and those end near e^709.
_LARGEST_SHIFT = 600.0
#: Functions in terms of those that global solvers know.
_REWRITTEN: dict[int, Callable[..., Any]] = {
    ca.OP_TAN: lambda a: ca.sin(a) / ca.cos(a),
    ca.OP_FMAX: lambda a, b: (a + b + ca.fabs(a - b)) / 2,
    ca.OP_FMIN: lambda a, b: (a + b - ca.fabs(a - b)) / 2,
    # With the argument once, its relaxation is much tighter than that of sinh / cosh.
    ca.OP_TANH: lambda a: 1 - 2 / (ca.exp(2 * a) + 1),
    ca.OP_SINH: lambda a: (ca.exp(a) - ca.exp(-a)) / 2,
    ca.OP_COSH: lambda a: (ca.exp(a) + ca.exp(-a)) / 2,
    ca.OP_ASINH: lambda a: ca.log(a + ca.sqrt(a**2 + 1)),
    ca.OP_ATANH: lambda a: ca.log((1 + a) / (1 - a)) / 2,
}
_EXPONENTS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in ("asin", "acos", "atan", "acosh")}


class NotExportable(Exception):
    """The message names the operation."""


class _Term(NamedTuple):
    """``factor * body``. ``size`` counts the nodes of the body, which is 1.0 for a constant."""

    factor: float
    body: Any = 1.0
    size: int = 0

    @property
    def whole(self) -> Any:
        return self.factor * self.body


class ScaledExport(GraphTranslator[_Term]):
    """``model.v`` are the given symbols. ``model.part`` are pieces that have their own variable.

    For a local solver, use ``Template``, which needs no bounds and knows more operations.
    """

    def __init__(self, symbols: ca.SX, lower: Sequence[float], upper: Sequence[float]) -> None:
        self.model = model = pyo.ConcreteModel()
        model.v = pyo.Var(range(len(lower)), bounds=lambda _, i: (lower[i], upper[i]))
        model.part, model.rows = pyo.VarList(), pyo.ConstraintList()
        super().__init__(symbols, [_Term(1.0, variable, 1) for variable in model.v.values()])

    def translate(self, vector: ca.SX) -> list[Any]:
        return [term.whole for term in self._terms(vector)]

    def interval(self, scalar: ca.SX) -> tuple[float, float]:
        """Encloses the values within the variables' bounds."""
        return interval_of(self.translate(scalar)[0])

    def _built(self, node: ca.SX, operands: list[_Term]) -> _Term:
        operation = node.op()
        if node.is_constant():
            return _Term(float(node))
        if operation in _REWRITTEN:
            return self._terms(_REWRITTEN[operation](*arguments(node)))[0]
        a, b = operands[0], operands[1] if len(operands) > 1 else _Term(1.0)
        size = 1 + a.size + b.size
        if operation in (ca.OP_NEG, ca.OP_TWICE):
            return a._replace(factor=a.factor * (-1 if operation == ca.OP_NEG else 2))
        if operation in (ca.OP_ADD, ca.OP_SUB):
            factor = max(abs(a.factor), abs(b.factor)) or 1.0
            second = b.factor / factor * (1 if operation == ca.OP_ADD else -1)
            return _Term(factor, a.factor / factor * a.body + second * b.body, size)
        if operation == ca.OP_DIV:
            b = self._power(b, -1.0)
        if operation in (ca.OP_MUL, ca.OP_DIV):
            return _Term(a.factor * b.factor, a.body * b.body, size)
        if operation in (ca.OP_POW, ca.OP_CONSTPOW) and b.size:
            return self._terms(ca.exp(node.dep(1) * ca.log(node.dep(0))))[0]
        if operation in (ca.OP_POW, ca.OP_CONSTPOW, *_EXPONENTS):
            return self._power(a, _EXPONENTS.get(operation, b.factor))
        if operation == ca.OP_EXP:
            shift = _shift_of_exponent(*interval_of(a.whole))
            return _Term(math.exp(shift), pyo.exp(a.whole - shift), size)
        if operation == ca.OP_LOG:
            body = math.log(abs(a.factor)) + pyo.log(math.copysign(1, a.factor) * a.body)
            return _Term(1.0, body, size)
        if operation == ca.OP_FABS:
            # Pyomo's interface to SCIP knows the function, but not the class that abs() makes.
            return _Term(abs(a.factor), UnaryFunctionExpression((a.body,), "abs", abs), size)
        if operation in (ca.OP_SIN, ca.OP_COS):
            return _Term(1.0, (pyo.sin if operation == ca.OP_SIN else pyo.cos)(a.whole), size)
        raise NotExportable(_NAMES.get(operation, "a conditional or a step"))

    def _power(self, base: _Term, exponent: float) -> _Term:
        if not base.size:
            return _Term(base.factor**exponent)
        body = math.copysign(1, base.factor) * base.body
        raised = 1 / body if exponent == -1 else body**exponent
        return _Term(abs(base.factor) ** exponent, raised, base.size + 1)

    def _named(self, term: _Term) -> _Term:
        variable = self.model.part.add()
        variable.bounds = interval_of(term.body)
        self.model.rows.add(variable == term.body)
        return _Term(term.factor, variable, 1)


def _shift_of_exponent(lower: float, upper: float) -> float:
    """The ``s`` in ``exp(a) = exp(s) exp(a - s)``, for an ``a`` in this range."""
    if upper - lower < _WIDEST_CENTRED_EXPONENT:
        shift = (lower + upper) / 2
    else:
        shift = min(max(0.0, lower), upper)
    return min(max(shift, -_LARGEST_SHIFT), _LARGEST_SHIFT)


class _WithPyomosAbs(ExpressionReplacementVisitor):
    """Pyomo can only bound the class that ``abs()`` makes, and not the one that SCIP needs."""

    def exitNode(self, node: Any, data: Any) -> Any:
        built = super().exitNode(node, data)
        is_ours = type(built) is UnaryFunctionExpression and built.getname() == "abs"
        return abs(built.arg(0)) if is_ours else built


def interval_of(expression: Any) -> tuple[float, float]:
    if isinstance(expression, float):
        return expression, expression
    try:
        lower, upper = compute_bounds_on_expr(_WithPyomosAbs().walk_expression(expression))
    except (InfeasibleConstraintException, IntervalException, OverflowError):
        lower = upper = None
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
