"""The result of adaptive dynamic programming."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.laws import FeedbackLoop, Law, MoveFunction
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.adp.basis import Monomials
from pyomo_dmpc.modeling.data.tables import by_name


@dataclass(eq=False)
class Policy(Law):
    """A state feedback and its cost-to-go, as polynomials in the deviations from the centre.

    Attributes
    ----------
    policy : DataFrame
        The coefficient of each monomial, with a column for each input. The bounds clip the sum.
    value : Series
        Those of the cost-to-go.
    residual : float
        The root mean square of the pieces' residuals, as a share of their cost.
    iterations : int
    doubts : list of str
        Why the policy may not be the optimal one. Empty if every check passed.
    """

    policy: pd.DataFrame
    value: pd.Series
    residual: float
    iterations: int
    doubts: list[str]
    _value_basis: Monomials = field(repr=False)
    _policy_basis: Monomials = field(repr=False)
    _bounds: tuple[Array, Array] = field(repr=False)
    _center: Mapping[str, float] = field(repr=False, default_factory=dict)
    _label, _needs_steady_state = "learned policy", True

    def __post_init__(self) -> None:
        self.inputs = list(self.policy.columns)
        self.outputs = [name for name in self._center if name not in self.inputs]

    def moves(self, state: Any) -> dict[str, float]:
        """The inputs at a state, which is a dict."""
        steady = np.array([self._center[name] for name in self.inputs])
        moves = self._moves(self._deviation(state), np.zeros(1), steady)
        return dict(zip(self.inputs, moves.tolist(), strict=True))

    def cost_to_go(self, state: Any) -> float:
        return float(self._value_basis(self._deviation(state)) @ self.value.to_numpy())

    def _deviation(self, state: Any) -> Array:
        values = by_name(state, self.outputs, "state", np.nan)
        if (missing := np.isnan(values)).any():
            i = int(np.argmax(missing))
            raise ValueError(f"The state lacks '{self.outputs[i]}'. Give every state a value.")
        return values - [self._center[name] for name in self.outputs]

    def _moves(self, states: Array, center: Array, steady: Array) -> Array:
        moves = steady + self._policy_basis(states - center) @ self.policy.to_numpy()
        return np.asarray(np.clip(moves, *self._bounds))

    def _start(self, loop: FeedbackLoop) -> MoveFunction:
        return self._moves
