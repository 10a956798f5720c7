"""The component that declares a control-Lyapunov function on a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import Block, ScalarBlock

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.declaration import Declaration, Frame, declared_members
from pyomo_dmpc.modeling.data.matrices import definite
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Series

if TYPE_CHECKING:
    from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
    from pyomo_dmpc.lyapunov.system import System


class Lyapunov(ScalarBlock):
    """A control-Lyapunov function for the plant that a ``pyomo.dae`` model describes.

    By default ``V = e'Pe`` with ``e = (x - center) / scale``. It decays at the rate ``sigma``
    where some admissible input gives ``dV/dt <= -sigma V``. The dynamics and the limits on the
    inputs are read from the model at each use. Other solvers ignore the component.

    Source: W. Tang, *Methods of Distributed and Nonlinear Process Control*, PhD thesis,
    University of Minnesota, 2020, chapters 8 to 10.

    Parameters
    ----------
    states : list of Vars, slices or References
        The differential variables, or as many others that determine them.
    inputs : the same
    P : array, optional
        Symmetric and positive definite, or its diagonal. By default the identity.
    V : optional
        Instead of ``P``: an expression of the states at any one time, an Expression indexed by
        time, or a function of time. It must be zero at the centre and positive around it.
    center : list or dict, optional
        The steady state, by default zero. A dict may give the steady inputs too.
    scale : list or dict, optional
        The size of a deviation of each state, by default one. A dict may give those of the
        inputs and disturbances too.
    disturbances : list of mutable Params or fixed Vars, optional
        For the flexibility analyses. Their present values are nominal.
    """

    def __init__(
        self,
        states: Any,
        inputs: Any = None,
        P: Any = None,
        *,
        V: Any = None,
        center: Any = None,
        scale: Any = None,
        disturbances: Any = None,
    ) -> None:
        super().__init__()
        self._members = declared_members(states=states, inputs=inputs, disturbances=disturbances)
        # In a list, because a Block would adopt a component that is assigned to it.
        self._formula = [] if V is None else [V]
        declared = self._declaration()
        n, m, k = map(len, (declared.states, declared.inputs, declared.disturbances))
        unset = np.full(m, np.nan)
        self._frame = Frame(np.zeros(n), unset, np.ones(n), unset, np.ones(k), None)
        self.center, self.scale = center, scale
        if P is not None or V is None:
            self.P = np.eye(n) if P is None else P

    @property
    def P(self) -> Any:
        """The matrix of a quadratic function, or None. Assign a new one to change it."""
        return None if self._frame.P is None else _read_only(self._frame.P)

    @P.setter
    def P(self, matrix: Any) -> None:
        if self._formula:
            raise ValueError("This Lyapunov function is given by V=. Give either P= or V=.")
        self._frame = replace(self._frame, P=definite(matrix, len(self._frame.center), "P"))

    @property
    def center(self) -> Any:
        """The states at which the function is zero. It takes what ``center=`` takes."""
        return _read_only(self._frame.center)

    @center.setter
    def center(self, given: Any) -> None:
        declared = self._declaration()
        numbers = declared.numbers(given, "center", declared.states + declared.inputs)
        states, inputs = np.split(numbers, [len(declared.states)])
        self._frame = replace(self._frame, center=np.nan_to_num(states), inputs=inputs)

    @property
    def scale(self) -> Any:
        """The scales of the states. It takes what ``scale=`` takes."""
        return _read_only(self._frame.scale)

    @scale.setter
    def scale(self, given: Any) -> None:
        declared = self._declaration()
        among = declared.states + declared.inputs + declared.disturbances
        numbers = declared.numbers(given, "scale", among)
        if (invalid := numbers <= 0).any():
            i = int(np.argmax(invalid))
            raise ValueError(f"The scale of '{among[i].name}' is {numbers[i]:g}. Make it positive.")
        ends = np.cumsum([len(declared.states), len(declared.inputs)])
        states, inputs, disturbances = np.split(numbers, ends)
        self._frame = replace(
            self._frame,
            scale=np.nan_to_num(states, nan=1),
            input_scale=inputs,
            disturbance_scale=np.nan_to_num(disturbances, nan=1),
        )

    def evaluate(self, state: Any) -> float:
        """``V`` at a state, which is a list in the order of ``states`` or a dict."""
        deviation = self._deviation(state)
        if self._frame.P is not None:
            return float(deviation @ self._frame.P @ deviation)
        return float(self._system().value(deviation)[0])

    def steady_state(self, given: Any = None, guess: Any = None) -> dict[str, float]:
        """The states and inputs of a steady state within the model's limits, for ``center``.

        ``given`` maps variables to the values that they must have; by default the inputs keep
        their present values. Of several steady states, it finds one near ``guess``, which by
        default is the values in the model.
        """
        from pyomo_dmpc.lyapunov.steady import steady_state

        return steady_state(self._declaration(), self._plant, given, guess)

    def linearize(self) -> tuple[Array, Array]:
        """``A`` and ``B`` of ``e' = A e + B (u - u_s)`` at the centre, with ``e`` scaled."""
        system = self._system()
        system.require_steady()
        A, B = system.linearisation()
        return A, B / system.input_scale

    def lqr(self, Q: Any = None, R: Any = None, rate: float = 0.0) -> Array:
        """A first guess for ``P``: the cost-to-go of ``integral(e'Qe + u'Ru)``, linearised.

        It solves ``F'P + PF - PB inv(R) B'P + Q = 0`` with ``F = A + rate / 2``, so that ``V``
        can decay faster than ``rate`` near the centre. By default ``Q`` is the identity, and
        ``R`` the inverse squared scales of the inputs, which are half their ranges.
        """
        from pyomo_dmpc.lyapunov.steady import riccati

        return riccati(self._system(), Q, R, rate)

    def sontag(self, state: Any, rate: float = 0.0) -> dict[str, float]:
        """The inputs of Sontag's law at a state, within the model's limits.

        With ``a = grad V'f + rate V`` at the steady input, and ``b = g' grad V`` in scaled
        inputs, ``u = -b (a + sqrt(a^2 + |b|^4)) / |b|^2``. If all inputs are bounded, it is divided
        by ``1 + sqrt(1 + |b|^2)``: the law of Lin and Sontag, equation (10.11) of the thesis. Where
        that falls short of ``rate``, the input moves on towards that of the steepest descent.
        """
        from pyomo_dmpc.lyapunov.sontag import Sontag

        system = self._system()
        moves = Sontag(system)(self._deviation(state), rate)
        return ValuesByName(
            system.plant.catalogue, zip(system.plant.u.names, moves.tolist(), strict=True)
        )

    def _require_quadratic(self) -> None:
        if self.P is None:
            raise ValueError("Only a quadratic function can be designed. Declare it without V=.")

    def _declaration(self) -> Declaration:
        return Declaration(self._members)

    def _deviation(self, state: Any) -> Array:
        return self._frame.deviation(self._declaration().state(state))

    def _plant(
        self,
        extras: Mapping[str, Any] | None = None,
        design: Sequence[Series] = (),
    ) -> "SymbolicPlant":
        from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant

        declared = self._declaration()
        extras = {**(extras or {}), **({"V": self._formula[0]} if self._formula else {})}
        kinds = (declared.states, declared.inputs, declared.disturbances, design)
        return SymbolicPlant(declared.catalogue, *kinds, extras)

    def _system(self, extras: Mapping[str, Any] | None = None) -> "System":
        from pyomo_dmpc.lyapunov.system import System

        return System(self._plant(extras), self._frame)


def function_of(model: Any, given: Any) -> Lyapunov:
    if given is not None:
        if not isinstance(given, Lyapunov):
            raise TypeError(f"lyapunov= takes a dmpc.Lyapunov, not a {type(given).__name__}.")
        try:
            is_own = given._declaration().catalogue.model is model.model()
        except AttributeError:
            # Its model has been freed.
            is_own = False
        if not is_own:
            raise ValueError(
                f"The Lyapunov function belongs to another model than '{model.name}'. "
                "Pass this model's own."
            )
        return given
    found = [b for b in model.component_objects(Block, active=True) if isinstance(b, Lyapunov)]
    if len(found) > 1:
        raise ValueError(f"The model has the functions {listed(found)}. Choose one with lyapunov=.")
    if not found:
        raise ValueError(
            f"Model '{model.name}' has no Lyapunov function. Add one: "
            "m.clf = dmpc.Lyapunov(states=[...], inputs=[...])."
        )
    return function_of(model, found[0])


def _read_only(array: Array) -> Array:
    """An edit in place would bypass the checks."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy
