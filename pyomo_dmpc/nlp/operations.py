"""The operations of a shape, in CasADi and in Pyomo. ``rebuild`` takes either table.

A shape is the form into which every Pyomo expression is read, so rebuilding it in CasADi is the
one way from Pyomo to CasADi. Rebuilding it in Pyomo gives a subsolver the user's own expression,
external functions included, without a detour through CasADi. What was derived in CasADi has no
shape, and goes back by ``to_pyomo.py``.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression


def _ordered_in_casadi(strict: tuple[bool, ...], *terms: Any) -> Any:
    steps = zip(strict, terms, terms[1:], strict=False)
    return reduce(ca.logic_and, (a < b if is_strict else a <= b for is_strict, a, b in steps))


def _ordered_in_pyomo(strict: tuple[bool, ...], *terms: Any) -> Any:
    if len(terms) == 2:
        return terms[0] < terms[1] if strict[0] else terms[0] <= terms[1]
    return pyo.inequality(*terms, strict=strict)


def _folded(combine: Callable) -> Callable:
    return lambda _, *terms: reduce(combine, terms)


_ARITHMETIC: dict[str, Callable] = {
    "multiply": _folded(operator.mul),
    "divide": _folded(operator.truediv),
    "power": _folded(operator.pow),
    "negate": lambda _, term: -term,
}

#: In CasADi. Each caller adds its own treatment of ``"external"``.
CASADI_OPERATIONS: dict[str, Callable] = {
    **_ARITHMETIC,
    "sum": lambda _, *terms: reduce(operator.add, terms, ca.SX(0)),
    "raised": lambda exponent, base: base**exponent,
    "function": lambda name, term: getattr(ca, "fabs" if name == "abs" else name)(term),
    "if": lambda _, condition, then, otherwise: ca.if_else(condition, then, otherwise),
    "max": _folded(ca.fmax),
    "min": _folded(ca.fmin),
    "equal": _folded(ca.eq),
    "ordered": _ordered_in_casadi,
    "and": _folded(ca.logic_and),
    "or": _folded(ca.logic_or),
    "not": lambda _, term: ca.logic_not(term),
}

PYOMO_OPERATIONS: dict[str, Callable] = {
    **_ARITHMETIC,
    "sum": lambda _, *terms: pyo.quicksum(terms),
    "raised": lambda exponent, base: base ** (int(exponent) if exponent % 1 == 0 else exponent),
    "function": lambda name, term: abs(term) if name == "abs" else getattr(pyo, name)(term),
    "if": lambda _, *terms: pyo.Expr_if(*terms),
    "max": lambda _, *terms: MaxExpression(terms),
    "min": lambda _, *terms: MinExpression(terms),
    "equal": _folded(operator.eq),
    "ordered": _ordered_in_pyomo,
    "and": lambda _, *terms: pyo.land(*terms),
    "or": lambda _, *terms: pyo.lor(*terms),
    "not": lambda _, term: pyo.lnot(term),
    "external": lambda external, *terms: external.function(*external.arguments(terms)),
}
