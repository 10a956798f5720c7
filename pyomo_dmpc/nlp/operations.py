"""The operations of a shape, in CasADi."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca


def _ordered(strict: tuple[bool, ...], *terms: Any) -> Any:
    steps = zip(strict, terms, terms[1:], strict=False)
    return reduce(ca.logic_and, (a < b if is_strict else a <= b for is_strict, a, b in steps))


def _folded(combine: Callable) -> Callable:
    return lambda _, *terms: reduce(combine, terms)


OPERATIONS: dict[str, Callable] = {
    "sum": lambda _, *terms: reduce(operator.add, terms, ca.SX(0)),
    "multiply": _folded(operator.mul),
    "divide": _folded(operator.truediv),
    "negate": lambda _, term: -term,
    "raised": lambda exponent, base: base**exponent,
    "function": lambda name, term: getattr(ca, "fabs" if name == "abs" else name)(term),
    "if": lambda _, condition, then, otherwise: ca.if_else(condition, then, otherwise),
    "max": _folded(ca.fmax),
    "min": _folded(ca.fmin),
    "equal": _folded(ca.eq),
    "ordered": _ordered,
    "and": _folded(ca.logic_and),
    "or": _folded(ca.logic_or),
    "not": lambda _, term: ca.logic_not(term),
}
