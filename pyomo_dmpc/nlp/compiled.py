"""A compiled programme with its numbers, in the form that the core solves."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, finite_or_zero
from pyomo_dmpc.core.team import Team
from pyomo_dmpc.nlp.functions import Functions
from pyomo_dmpc.nlp.program import Data

#: The share by which constants are changed to see how large their terms are. It is far above
#: rounding, and small enough for the rows to respond linearly.
_PROBE = 1e-6
_PROBES = 2


class CompiledNlp:
    """Follows ``core.problem.Model``."""

    def __init__(
        self, functions: Functions, data: Data, labels: Indices, team: Team, derived: dict[Any, Any]
    ) -> None:
        self.labels, self.linear_rows, self.curved = labels, functions.linear_rows, functions.curved
        self._functions, self._parameters, self.team = functions, data.parameters, team
        self.least_size = data.least_size
        self.lower, self.upper = data.lower, data.upper
        self.row_lower, self.row_upper = data.row_lower, data.row_upper
        self.jacobian_pattern = functions.jacobian_pattern
        self.hessian_pattern = functions.hessian_pattern
        self.derived = derived

    def values(self, x: Array) -> Array:
        return self._functions.values(x, self._parameters)[0]

    def jacobian(self, x: Array) -> Array:
        return self._functions.jacobian(x, self._parameters)[0]

    def hessian(self, x: Array, weights: Array) -> Array:
        return self._functions.hessian(x, self._parameters, weights)[0]

    def constant_terms(self, x: Array) -> Array:
        """From the response to random changes, since nothing is differentiated in the constants."""
        random, values = np.random.default_rng(0), self.values(x)
        terms = np.abs(values)
        for _ in range(_PROBES):
            changed = self._parameters * (1 + _PROBE * random.normal(size=len(self._parameters)))
            response = self._functions.values(x, changed)[0] - values
            terms = np.maximum(terms, np.abs(finite_or_zero(response)) / _PROBE)
        return terms
