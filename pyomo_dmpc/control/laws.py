"""Feedback laws that solve no optimisation problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import comb
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.batch import first_point
from pyomo_dmpc.dynamics.continuous.flow import VectorField
from pyomo_dmpc.modeling.data.matrices import matrix_of
from pyomo_dmpc.modeling.data.tables import by_name, names_of
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import column

#: (measurements, the outputs' set points, the inputs' set points) -> moves; a row for each run.
MoveFunction = Callable[[Array, Array, Array], Array]

#: A response that is affine in the inputs takes one Newton step, and others a few.
_NEWTON_STEPS = 20
#: The last step's share of an input's range: far below what an actuator resolves.
_LAST_STEP = 1e-9


@dataclass
class FeedbackLoop:
    """Where a law runs. The bounds are those of the inputs that it moves."""

    step: float
    lower: Any = -np.inf
    upper: Any = np.inf
    horizon: Horizon | None = None
    outputs: list[Series] | None = None


class Law:
    #: Without names of inputs, it moves all of the controller's.
    inputs: list[str] = []  # noqa: RUF012
    outputs: list[str]
    _label: str
    #: Whether it reads the states, and not its outputs.
    _reads_states = False
    #: Whether its set points must together be a steady state.
    _needs_steady_state = False
    #: Set points by name, where the controller has none.
    _center: Mapping[str, float] = {}

    def _start(self, loop: FeedbackLoop) -> MoveFunction:
        raise NotImplementedError


class PID(Law):
    """``u = u_s + P e + I integral(e) + D de/dt``, with ``e = y - y_s``.

    So negative feedback on a plant of positive gain has a negative ``P``. The integral is a
    trapezoid sum, and stops for errors that would drive an input further beyond its bound. The
    derivative is a backward difference.

    Parameters
    ----------
    outputs, inputs : lists of components or names
    P, I, D : matrices with a row for each input and a column for each output
        In the model's own units. A single number is the diagonal.
    """

    _label = "PID"

    def __init__(self, outputs: Any, inputs: Any, P: Any = 0, I: Any = 0, D: Any = 0) -> None:  # noqa: E741
        self.outputs, self.inputs = names_of(outputs), names_of(inputs)
        if not (self.outputs and self.inputs):
            raise ValueError("A PID needs outputs and inputs. List at least one of each.")
        shape = len(self.inputs), len(self.outputs)
        self.P, self.I, self.D = (
            matrix_of(
                gain * np.eye(*shape) if isinstance(gain, int | float) else gain, name, *shape
            )
            for name, gain in zip("PID", (P, I, D), strict=True)
        )

    def _start(self, loop: FeedbackLoop) -> MoveFunction:
        return RunningPid(np.array([self.P, self.I, self.D]), loop)


class RunningPid:
    """A ``MoveFunction``. ``gains`` stacks P, I and D. Each is one matrix, or one for each run."""

    def __init__(self, gains: Array, loop: FeedbackLoop) -> None:
        self._gains, self._loop = gains, loop
        self.last_error: Array | None = None
        self.integral: Any = 0.0

    def __call__(self, values: Array, targets: Array, base: Array) -> Array:
        P, I, D = self._gains  # noqa: E741
        loop, last, error = self._loop, self.last_error, values - targets
        rest = base + _times(P, error)
        if last is not None:
            rest += _times(D, error - last) / loop.step
            now = rest + self.integral
            # Anti-windup: the integral stops where the input reaches its bound.
            room = np.minimum(loop.lower - now, 0), np.maximum(loop.upper - now, 0)
            self.integral = self.integral + np.clip(_times(I, error + last) * loop.step / 2, *room)
        self.last_error = error
        return np.asarray(rest + self.integral)


def _times(gain: Array, errors: Array) -> Any:
    return (gain @ errors[..., None])[..., 0]


class LinearizingLaw(Law):
    """Input-output linearising control: ``(time_constant d/dt + 1)^r y = y_s`` for each output.

    ``r`` is the output's relative degree, and its derivatives are the model's Lie derivatives at
    the measured or estimated states and parameters. The law cancels the plant's zeros, so the zero
    dynamics must be stable. With more inputs than outputs, they move least from their set points.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, equation (11.29).

    Parameters
    ----------
    outputs : list of components or names
    time_constant : float, or dict by output
    """

    _label, _reads_states = "linearising", True

    def __init__(self, outputs: Any, time_constant: Any) -> None:
        self.outputs = names_of(outputs)
        if isinstance(time_constant, int | float | np.number):
            time_constant = dict.fromkeys(self.outputs, time_constant)
        given = by_name(time_constant, self.outputs, "time_constant", np.nan).tolist()
        self._times = [
            positive(number, f"The time_constant of '{name}'")
            for name, number in zip(self.outputs, given, strict=True)
        ]

    def _start(self, loop: FeedbackLoop) -> MoveFunction:
        assert loop.horizon is not None and loop.outputs is not None
        flow = VectorField(loop.horizon, loop.outputs)
        start, responses = first_point(loop.horizon, flow), []
        n, m = flow.x.numel(), flow.u.numel()
        if not 0 < len(loop.outputs) <= m:
            raise ValueError(
                f"LinearizingLaw has {len(loop.outputs)} outputs for {m} inputs. Give it at least "
                "one output, and no more than there are inputs."
            )
        for i, tau in enumerate(self._times):
            if (degree := flow.relative_degree(i, start)) is None:
                raise ValueError(
                    f"No input moves '{self.outputs[i]}', so it has no relative degree. Choose "
                    "another output."
                )
            responses.append(
                sum(comb(degree, r) * tau**r * flow.lie(i, r) for r in range(degree + 1))
            )
        response = column(responses)
        evaluate = flow.numeric(ca.horzcat(response, flow.slopes(response, flow.u)))
        spans = loop.upper - loop.lower
        spans = np.where(np.isfinite(spans) & (spans > 0), spans, 1)

        def moves(states: Array, targets: Array, base: Array) -> Array:
            inputs = np.array(np.broadcast_to(base, (len(states), m)))
            points = np.hstack([states, inputs, np.tile(flow.present(), (len(states), 1))])
            for _ in range(_NEWTON_STEPS):
                table = evaluate(points).reshape(len(states), m + 1, -1)
                slopes = np.nan_to_num(table[:, 1:].transpose(0, 2, 1) * spans)
                step = np.einsum("kij,kj->ki", np.linalg.pinv(slopes), targets - table[:, 0])
                step[np.linalg.matrix_rank(slopes) < len(responses)] = np.nan
                moved = np.clip(inputs + step * spans, loop.lower, loop.upper)
                done = np.abs(moved - inputs) <= _LAST_STEP * (spans + np.abs(inputs))
                inputs = points[:, n : n + m] = moved
                if np.all(done | np.isnan(moved)):
                    break
            return inputs

        return moves
