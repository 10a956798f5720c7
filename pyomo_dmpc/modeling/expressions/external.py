"""An ``ExternalFunction`` as a function of its numeric arguments alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.external import ExternalFunction, PythonCallbackFunction

from pyomo_dmpc.core.arrays import Array

#: The relative step of a forward difference. Near the square root of the machine's precision, it
#: balances the error of truncation against that of rounding.
_DIFFERENCE_STEP = 1e-7


class External:
    """``texts`` has an entry per argument: its content if it is text, else None."""

    def __init__(self, function: Any, texts: tuple[Any, ...]) -> None:
        self.function = function
        self.name: str = function.name
        self._texts = texts
        self._numeric = [i for i, text in enumerate(texts) if text is None]
        separate = isinstance(function, PythonCallbackFunction) and function._fgh is None
        self.has_gradient = not separate or function._grad is not None
        self._has_hessian = not separate or function._hess is not None
        #: The last exception that the function raised inside a solver.
        self.error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets a new ``ExternalFunction``. The model's own would take the model along."""
        function = self.function
        if not isinstance(function, PythonCallbackFunction):
            settings = {"library": function._library, "function": function._function}
        elif function._fgh is not None:
            settings = {"fgh": function._fgh}
        else:
            settings = {
                "function": function._fcn,
                "gradient": function._grad,
                "hessian": function._hess,
            }
        return self.__dict__ | {"function": settings, "error": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"function": ExternalFunction(**state["function"])}

    def arguments(self, numbers: Sequence[Any]) -> list[Any]:
        remaining = iter(numbers)
        return [next(remaining) if text is None else text for text in self._texts]

    def evaluate(self, numbers: Sequence[float], order: int) -> Array:
        """The value, the gradient and the Hessian in one vector; zeros beyond ``order``."""
        count = len(self._numeric)
        if order == 2 and not self._has_hessian:
            result = self.evaluate(numbers, 1)
            result[1 + count :] = self._differenced_hessian(np.array(numbers)).ravel()
            return result
        result = np.zeros(1 + count + count * count)
        arguments = self.arguments(numbers)
        if isinstance(self.function, PythonCallbackFunction):
            arguments.append(self.function._fcn_id)
        result[0], gradient, triangle = self.function.evaluate_fgh(arguments, fgh=order)
        if order >= 1:
            result[1 : 1 + count] = [gradient[i] for i in self._numeric]
        if order == 2:
            # Pyomo returns the upper triangle, column by column.
            result[1 + count :] = [
                triangle[min(i, j) + max(i, j) * (max(i, j) + 1) // 2]
                for i in self._numeric
                for j in self._numeric
            ]
        return result

    def _differenced_hessian(self, point: Array) -> Array:
        """Only steps depend on the Hessian, so its error does not reach the optimum."""
        gradient = slice(1, 1 + len(point))
        here = self.evaluate(list(point), 1)[gradient]
        steps = _DIFFERENCE_STEP * np.where(point == 0, 1, np.abs(point))
        moved = [self.evaluate(list(point + step), 1)[gradient] for step in np.diag(steps)]
        hessian = (np.array(moved) - here) / steps[:, None]
        return (hessian + hessian.T) / 2
