"""A compiled programme with its numbers, in the form that the core solves."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, finite_or_zero, normal_samples
from pyomo_dmpc.core.team import Team
from pyomo_dmpc.nlp.functions import BufferedFunction, CompiledFunctions
from pyomo_dmpc.nlp.program import ProgramValues

#: The share by which constants are changed to see how large their terms are. It is far above
#: rounding, and small enough for the rows to respond linearly.
_PROBE = 1e-6
_PROBES = 2


class _Remembering:
    """A function of ``x`` that keeps its last result, as a point is often looked at again."""

    def __init__(self, function: BufferedFunction, parameters: Array) -> None:
        self._function, self._parameters = function, parameters
        self._argument: bytes | None = None

    def __call__(self, x: Array) -> Array:
        if (argument := x.tobytes()) != self._argument:
            (self._result,) = self._function(x, self._parameters)
            self._result.flags.writeable, self._argument = False, argument
        return self._result


class NlpEvaluator:
    """Follows ``core.problem.Model``."""

    def __init__(
        self,
        functions: CompiledFunctions,
        data: ProgramValues,
        labels: Indices,
        team: Team,
        derived: dict[Any, Any],
    ) -> None:
        self.labels, self.linear_rows, self.curved = labels, functions.linear_rows, functions.curved
        self._functions, self._parameters, self.team = functions, data.parameters, team
        self.least_size = data.least_size
        self.lower, self.upper = data.lower, data.upper
        self.row_lower, self.row_upper = data.row_lower, data.row_upper
        self.jacobian_pattern = functions.jacobian_pattern
        self.hessian_pattern = functions.hessian_pattern
        self.derived, self.repays_analysis = derived, False
        self._values = _Remembering(functions.values, data.parameters)
        self._jacobian = _Remembering(functions.jacobian, data.parameters)

    def values(self, x: Array) -> Array:
        return self._values(x)

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Array:
        return self._functions.hessian(x, self._parameters, weights)[0]

    def inherited_terms(self, x: Array) -> Array:
        return np.zeros(len(self.row_lower) + 1)

    def terms(self, x: Array, sizes: Array) -> Array:
        """Nothing is differentiated in the constants, so random changes show their terms."""
        values = self.values(x)
        constants = np.abs(values)
        for sample in normal_samples(_PROBES, len(self._parameters)):
            (changed,) = self._functions.values(x, self._parameters * (1 + _PROBE * sample))
            constants = np.maximum(constants, np.abs(finite_or_zero(changed - values)) / _PROBE)
        return self.jacobian_pattern.times(np.abs(self.jacobian(x)), sizes) + constants
