"""Stamp CasADi expressions into a Pyomo model many times, for a local solver."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_dmpc.nlp.casadi_graph import arguments, entries, nodes

_FUNCTIONS = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
_LARGEST_REPEATED = 40


def _indicator(relation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: pyo.Expr_if(relation(a, b), 1, 0)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _FUNCTIONS.split()},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMAX: lambda *terms: MaxExpression(terms),
    ca.OP_FMIN: lambda *terms: MinExpression(terms),
    ca.OP_LT: _indicator(operator.lt),
    ca.OP_LE: _indicator(operator.le),
    ca.OP_EQ: _indicator(operator.eq),
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: operator.mul,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_SIGN: lambda a: pyo.Expr_if(a >= 0, 1, -1),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: pyo.Expr_if(condition >= 0.5, a, 0),
}


class Template:
    def __init__(self, vector: ca.SX, symbols: ca.SX) -> None:
        vector = ca.densify(vector)
        order = entries(symbols) + [node for node in nodes(vector) if not node.is_symbolic()]
        position = {node.element_hash(): i for i, node in enumerate(order)}
        uses = Counter(a.element_hash() for node in order for a in arguments(node))
        sizes = [1] * symbols.numel()
        self._steps: list[tuple[Any, list[int], bool]] = []
        for node in order[symbols.numel() :]:
            used = [position[argument.element_hash()] for argument in arguments(node)]
            size = 1 + sum(sizes[i] for i in used)
            is_named = size > _LARGEST_REPEATED and uses[node.element_hash()] > 1
            sizes.append(1 if is_named else size)
            self._steps.append((_OPERATIONS[node.op()] if used else float(node), used, is_named))
        self._outputs = [position[node.element_hash()] for node in entries(vector)]

    def stamp(self, values: Sequence[Any], named: Any) -> list[Any]:
        """Large parts that repeat go into the indexed Expression ``named``, and are read once."""
        built = list(values)
        for operation, used, is_named in self._steps:
            term = operation(*(built[i] for i in used)) if used else operation
            built.append(named.add(len(named), term) if is_named else term)
        return [built[i] for i in self._outputs]
