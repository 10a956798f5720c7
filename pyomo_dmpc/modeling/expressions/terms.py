"""Write an expression as a sum of small terms."""

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)

#: Each term repeats the factors around it, so deeper nests would cost quadratic time.
_MOST_FACTORS = 8
#: How deep a factor is searched for free variables. Missing a constant only leaves a term larger.
_FACTOR_DEPTH = 4


def additive_terms(expression: Any, named: dict[int, tuple[Any, Any]]) -> list[Any]:
    """Terms that add up to ``expression``, with constant factors multiplied in.

    Named Expressions that are opened on the way are noted in ``named`` with their content.
    """
    terms = []
    stack: list[tuple[Any, tuple[tuple[type, Any], ...]]] = [(expression, ())]
    while stack:
        node, factors = stack.pop()
        if node.__class__ in native_types or not node.is_potentially_variable():
            opened = None
        elif node.is_named_expression_type():
            content = node.expr
            named[id(node)] = (node, content)
            opened = None if content is None else [(content, factors)]
        elif isinstance(node, SumExpression):
            opened = [(term, factors) for term in reversed(node.args)]
        else:
            scaled = _without_factor(node) if len(factors) < _MOST_FACTORS else None
            opened = None if scaled is None else [(scaled[0], (scaled[1], *factors))]
        if opened is not None:
            stack.extend(opened)
            continue
        for operation, factor in factors:
            node = operation((node, factor))
        terms.append(node)
    return terms


def _without_factor(node: Any) -> tuple[Any, tuple[type, Any]] | None:
    """What a constant factor scales, and the operation and the factor that put it back."""
    if isinstance(node, NegationExpression):
        return node.args[0], (ProductExpression, -1)
    if isinstance(node, ProductExpression):
        left, right = node.args
        if _is_factor(left):
            return right, (ProductExpression, left)
        if _is_factor(right):
            return left, (ProductExpression, right)
    if isinstance(node, DivisionExpression) and _is_factor(node.args[1]):
        return node.args[0], (DivisionExpression, node.args[1])
    return None


def _is_factor(node: Any, depth: int = _FACTOR_DEPTH) -> bool:
    """Whether ``node`` is plainly constant. The terms stay right if it is unfixed later."""
    if node.__class__ in native_types or not node.is_potentially_variable():
        return True
    if node.is_variable_type():
        return bool(node.fixed)
    return depth > 0 and all(_is_factor(arg, depth - 1) for arg in node.args)
