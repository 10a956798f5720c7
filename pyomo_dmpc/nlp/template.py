"""Stamp CasADi expressions into a Pyomo model many times, for a local solver."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_dmpc.nlp.to_pyomo import GraphTranslator

_FUNCTIONS = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"


def _constant(number: float) -> Callable[[], float]:
    return lambda: number


def _indicator(relation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """In CasADi a comparison is the number 1 or 0, which may enter any arithmetic."""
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


class _Slot(NamedTuple):
    """A node's position among the symbols and the results of the steps, and its size as a tree."""

    position: int
    size: int = 1


class Template(GraphTranslator[_Slot]):
    """The steps that build ``vector`` from ``symbols``. Replaying them beats walking CasADi again.

    For a global solver, use ``ScaledExport``.
    """

    def __init__(self, vector: ca.SX, symbols: ca.SX) -> None:
        self._n_symbols = symbols.numel()
        super().__init__(symbols, [_Slot(i) for i in range(self._n_symbols)])
        #: Each is an operation and the positions of its operands.
        self._steps: list[tuple[Callable[..., Any], list[int]]] = []
        self._named_positions: set[int] = set()
        self._outputs = [slot.position for slot in self._terms(vector)]

    def stamp(self, values: Sequence[Any], named: Any) -> list[Any]:
        """Large parts that repeat go into the indexed Expression ``named``, and are read once."""
        built = list(values)
        for operation, operands in self._steps:
            term = operation(*(built[i] for i in operands))
            if len(built) in self._named_positions:
                term = named.add(len(named), term)
            built.append(term)
        return [built[i] for i in self._outputs]

    def _built(self, node: ca.SX, operands: list[_Slot]) -> _Slot:
        operation = _constant(float(node)) if node.is_constant() else _OPERATIONS[node.op()]
        position = self._n_symbols + len(self._steps)
        self._steps.append((operation, [operand.position for operand in operands]))
        return _Slot(position, 1 + sum(operand.size for operand in operands))

    def _named(self, term: _Slot) -> _Slot:
        self._named_positions.add(term.position)
        return _Slot(term.position)
