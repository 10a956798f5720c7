"""One Lyapunov-based MPC for each subsystem, with no exchange of plans."""

from inspect import signature
from typing import Any

import numpy as np
from pyomo.core import Block

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.controller import Controller
from pyomo_dmpc.control.local import LocalController
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs, starting_point
from pyomo_dmpc.lyapunov.function import Lyapunov, function_of
from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.data.documents import saved_array
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list
from pyomo_dmpc.modeling.value_access import overridden


class DecentralizedLyapunovMPC(BaseController):
    """Each ``Lyapunov`` function's states and inputs are a subsystem with an MPC of its own.

    It minimises the terms of the objective that its inputs move, with the other subsystems' states
    frozen at their measurements. The model may hold first principles or learned units. With ``F``
    the change of the states over the first step of the time grid, divided by that step::

        grad V' F(x, u_0) <= grad V' F(x, sontag(x))    if V(x) > level,
        V(x(t)) <= level over the whole horizon         otherwise.

    ``sontag = u_s - q (p + sqrt(p^2 + |q|^4)) / |q|^2``, clipped to the bounds, where
    ``p = grad V' F(x, u_s)`` and ``q`` is its slope in the inputs, in the model's own units. A
    subsystem whose solve fails applies that move, flagged ``"failed"`` and ``"sontag"``.

    Source: S. Chen, Z. Wu and P. D. Christofides, Chem. Eng. Res. Des. 162 (2020), (4), (11), (13).

    Parameters
    ----------
    model, sample_time, schedule, estimator, validate
        As for ``Controller``.
    level : float, or list with one for each function
    lyapunov : list of quadratic Lyapunov functions, optional
        By default all that the model has.
    domain : float or list, optional
        The level up to which the functions are trusted. A state beyond it is flagged ``"outside"``.
    solver : str
        For each subsystem, with ``**options``.
    """

    _label = "decentralised Lyapunov MPC"

    def __init__(
        self,
        model: Any,
        level: Any,
        lyapunov: Any = None,
        *,
        domain: Any = None,
        sample_time: float | None = None,
        schedule: Any = None,
        estimator: Any = None,
        solver: str = "dmpc.ipopt",
        validate: bool = True,
        **options: Any,
    ) -> None:
        require_concrete(model)
        if faulty := sorted(
            set(options) & set(signature(Controller).parameters) - {"options"}, key=str
        ):
            name = faulty[0]
            raise TypeError(
                f"{name}= is an option of Controller, and not of DecentralizedLyapunovMPC. Write "
                "it into the model's objective or constraints, or use Controller(lyapunov=, "
                "decay=)."
            )
        if lyapunov is None:
            blocks = model.component_objects(Block, active=True)
            lyapunov = [block for block in blocks if isinstance(block, Lyapunov)]
        functions = [function_of(model, given) for given in as_list(lyapunov) or [None]]
        levels = _each(level, "level", len(functions))
        self._domains = (
            [np.inf] * len(levels) if domain is None else _each(domain, "domain", len(levels))
        )
        inputs = [s.member for function in functions for s in function._declaration().inputs]
        if sample_time is None:
            sample_time = next((length for _, length in held_inputs(model)), None)
        self._functions, self._levels = functions, levels
        self._solver, self._options = solver, options
        super().__init__(model, inputs, sample_time, schedule, True, estimator, None, validate)

    def _set_up(self, horizon: Horizon) -> None:
        if self._setpoints:
            raise ValueError(
                "DecentralizedLyapunovMPC steers to the centres of its functions, so it takes no "
                "set points. Use a Controller."
            )
        for variable, _ in held_inputs(horizon.model):
            for series in horizon.catalogue.all(variable):
                if series not in horizon.inputs and not series.at[horizon.next].fixed:
                    raise ValueError(
                        f"The input '{series.name}' is in none of the Lyapunov functions, so "
                        "no subsystem moves it. Add it to one, or fix it."
                    )
        self._parts = [
            LocalController(horizon, function, own, self._solver, self._options)
            for function, own in zip(self._functions, self._levels, strict=True)
        ]
        for kind, known in (("states", horizon.states), ("inputs", horizon.inputs)):
            owners = np.concatenate([getattr(part, kind) for part in self._parts])
            if faulty := np.flatnonzero(np.bincount(owners) > 1).tolist():
                i = faulty[0]
                raise ValueError(
                    f"'{known[i].name}' is in two Lyapunov functions. Give each subsystem its "
                    f"own {kind}, or choose the functions with lyapunov=."
                )
        self._first = starting_point(horizon)[horizon.trajectory[horizon.initial]]
        centers, self._steady = self._first.copy(), resting_inputs(horizon)
        for part in self._parts:
            part.restart()
            centers[part.states] = part.center
        for part in self._parts:
            self._steady[part.inputs] = part.steady_inputs(centers, self._steady)

    def _restart(self) -> None:
        super()._restart()
        self._expected_states = self._first
        for part in self._parts:
            part.restart()

    def _saved_parts(self) -> dict[str, Any]:
        return {"expected": self._expected_states}

    def _restore_parts(self, parts: dict[str, Any]) -> None:
        self._expected_states = saved_array(parts.get("expected", self._first), len(self._first))

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        states, parameters, _ = self._estimate(self._expected_states, measured, previous, flags)
        moves, self._expected_states = previous.copy(), states.copy()
        with overridden(parameters):
            for part, domain in zip(self._parts, self._domains, strict=True):
                if part.value(states[part.states]) > domain:
                    flags.append("outside")
                own, expected = part.move(states, self._steady, flags)
                moves[part.inputs] = np.where(np.isfinite(own), own, previous[part.inputs])
                self._expected_states[part.states] = expected
        return np.asarray(np.clip(moves, *self._move_limits(previous)))


def _each(given: Any, option: str, count: int) -> list[float]:
    numbers = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * count
    if len(numbers) != count:
        raise ValueError(
            f"{option} has {len(numbers)} numbers for {count} functions. Give one each."
        )
    return [positive(number, option) for number in numbers]
