"""Differentiate one shape: its value, gradient and Hessian as small CasADi functions."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.expressions.external import External
from pyomo_dmpc.modeling.expressions.shapes import Shape, rebuild
from pyomo_dmpc.nlp.interrupt import note_interrupt
from pyomo_dmpc.nlp.operations import CASADI_OPERATIONS


@dataclass
class Kernel:
    """Functions of a shape's slots. Derivatives come as their structural nonzeros."""

    value: ca.Function
    gradient: ca.Function
    #: Takes the row's multiplier as well.
    hessian: ca.Function
    gradient_slots: Indices
    hessian_slots: tuple[Indices, Indices]
    #: Whether the value is linear in the free slots.
    is_linear: bool
    #: CasADi holds no reference to a Python callback.
    callbacks: list["_Call"]


@lru_cache(maxsize=4096)
def kernel(shape: Shape, free: tuple[bool, ...]) -> Kernel:
    slots, multiplier = ca.SX.sym("s", len(free)), ca.SX.sym("y")
    free_slots = np.flatnonzero(free)
    symbols = ca.vertsplit(slots)
    variables = ca.vertcat(ca.SX(0, 1), *(symbols[i] for i in free_slots))
    translator = _Translator(variables)
    value = ca.densify(ca.SX(rebuild(shape, symbols, translator.operations)))
    gradient = ca.jacobian(value, variables)
    hessian = ca.triu(ca.jacobian(gradient, variables))

    def function(order: int, inputs: list[ca.SX], nonzeros: ca.SX) -> ca.Function:
        return ca.Function("kernel", inputs, [translator.resolved(nonzeros, order)], {"cse": True})

    def column(matrix: ca.SX) -> ca.SX:
        return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))

    # A row without a multiplier adds nothing, even where its curvature is infinite.
    weighted = ca.if_else(multiplier != 0, multiplier * column(hessian), 0)
    first, second = hessian.sparsity().get_triplet()
    return Kernel(
        value=function(0, [slots], value),
        gradient=function(1, [slots], column(gradient)),
        hessian=function(2, [slots, multiplier], weighted),
        gradient_slots=free_slots[gradient.sparsity().get_col()],
        hessian_slots=(free_slots[first], free_slots[second]),
        is_linear=len(first) == 0 and not _has_branches(shape),
        callbacks=translator.callbacks,
    )


def _has_branches(shape: Shape) -> bool:
    """A function that is linear by pieces has no curvature either."""
    operations = [token for token in shape if isinstance(token, tuple)]
    return any(
        name in ("if", "min", "max", "external", "ordered", "equal")
        or detail in ("abs", "floor", "ceil")
        for name, _, detail in operations
    )


class _Translator:
    """The operations that need to know which slots are free.

    An external function is differentiated as its own second-order Taylor polynomial. The
    centre and the coefficients are symbols until then, and are filled in afterwards.
    """

    def __init__(self, variables: ca.SX) -> None:
        self._variables = variables
        self._expansions: list[tuple[External, ca.SX, ca.SX, bool]] = []
        self.callbacks: list[_Call] = []
        self.operations: dict[str, Any] = dict(
            CASADI_OPERATIONS, power=self._power, external=self._external
        )

    def _power(self, _: None, base: ca.SX, exponent: ca.SX) -> ca.SX:
        if ca.depends_on(exponent, self._variables):
            return base**exponent
        # The power rule gives 0 * inf at a zero base for these two exponents.
        return ca.if_else(exponent == 0, 1, ca.if_else(exponent == 1, base, base**exponent))

    def _external(self, external: External, *terms: ca.SX) -> ca.SX:
        size = len(terms)
        arguments = ca.vertcat(ca.SX(0, 1), *terms)
        varies = ca.depends_on(arguments, self._variables)
        if varies and not external.has_gradient:
            raise ValueError(
                f"The ExternalFunction '{external.name}' takes free variables but has no "
                "gradient. Declare it with gradient= or fgh=."
            )
        centre, coefficients = ca.SX.sym("a", size), ca.SX.sym("c", 1 + size + size * size)
        self._expansions.append((external, arguments, ca.vertcat(centre, coefficients), varies))
        if not varies:
            return coefficients[0]
        step = arguments - centre
        curvature = ca.bilin(ca.reshape(coefficients[1 + size :], size, size), step, step)
        return coefficients[0] + ca.dot(coefficients[1 : 1 + size], step) + curvature / 2

    def resolved(self, expression: ca.SX, order: int) -> ca.SX:
        for external, arguments, symbols, varies in reversed(self._expansions):
            call = _Call(external, arguments.numel(), order if varies else 0)
            self.callbacks.append(call)
            expression = ca.substitute(expression, symbols, ca.vertcat(arguments, call(arguments)))
        return expression


class _Call(ca.Callback):
    def __init__(self, external: External, size: int, order: int) -> None:
        super().__init__()
        self.external, self._size, self._order = external, size, order
        # Only the plant's integrator and the estimators differentiate through this call.
        self.construct("external", {"enable_fd": True})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(1 + self._size + self._size**2)

    def eval(self, arguments: list[ca.DM]) -> list[Any]:
        try:
            return [self.external.evaluate(arguments[0].nonzeros(), self._order)]
        except KeyboardInterrupt:
            note_interrupt()
        except Exception as error:
            self.external.error = error
        # No exception can cross the solver. NaN makes it step back instead.
        return [np.full(1 + self._size + self._size**2, np.nan)]
