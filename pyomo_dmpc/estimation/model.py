"""The model of an estimator: states, parameters and biases, and the outputs that show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import (
    DrivenEquations,
    Sample,
    algebraic_equations_at,
    resting_inputs,
    starting_point,
)
from pyomo_dmpc.estimation.derivatives import OutputDifferentiator
from pyomo_dmpc.estimation.estimators import ExtendedKalmanFilter
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list
from pyomo_dmpc.modeling.time.series import Series

# The defaults of ``ExtendedKalmanFilter``, as standard deviations relative to each scale.
#: Of a measurement, and of a state's equation over a sample. Both are taken to be good.
_OUTPUT_NOISE = _STATE_NOISE = 1e-3
#: Of the stored past of an input, which is known. A little keeps the covariance regular.
_KNOWN_PAST_NOISE = 1e-6
#: Of a parameter's or a bias's change in a sample. It is larger, to take up a lasting mismatch.
_PARAMETER_NOISE = 1e-2
#: Of the initial states and parameters, which are only a guess.
_INITIAL_ERROR = 0.1
#: Of an initial bias, which is zero.
_INITIAL_BIAS_ERROR = _PARAMETER_NOISE
#: A parameter that is zero gets the scale ``1 / (parts * max |dx/dp|)``, with ``x`` the scaled
#: states a sample later. A change by that scale moves some state by a tenth of its own.
_PARTS_OF_A_STATE = 10


@dataclass
class KnownValues:
    """What the equations need besides ``z``, copied at one time, since the model may change."""

    inputs: Array
    #: All of the equations' numbers, as ``HorizonExcerpt.read`` gives them. Those that count are
    #: the Params and fixed variables, such as measured disturbances.
    values: Array
    #: The Params and fixed variables that the Lie derivatives read.
    lie_data: Any = None


class _SolutionMap:
    """Some of a solution's values as a function of the states and the parameters."""

    def __init__(self, equations: DrivenEquations, parameters: list[Series]) -> None:
        self.equations = equations
        self.parameters = [equations.where(series.at.values()) for series in parameters]
        self._differentiate = equations.sensitivity(equations.states + self.parameters)

    def solve(self, z: Array, conditions: KnownValues) -> Array:
        count = len(self.equations.states)
        values = self.equations.place(conditions.values, z[:count], conditions.inputs)
        for positions, number in zip(self.parameters, z[count:], strict=False):
            values[positions] = number
        return self.equations.solve(values)

    def linearise(self, z: Array, conditions: KnownValues, effects: Any) -> tuple[Array, Array]:
        values = self.solve(z, conditions)
        return values[effects], self._differentiate(values, effects)


class EstimationModel:
    """``z`` holds the states, then the parameters, then the biases.

    What is observed is the outputs, then their derivatives if there are any.
    """

    def __init__(self, horizon: Horizon, options: ExtendedKalmanFilter, tracking: bool) -> None:
        start = starting_point(horizon)
        self.horizon, states = horizon, horizon.states
        noise = by_series(options.outputs, "outputs", horizon.output)
        given_noise = by_series(options.estimate, "estimate", horizon.catalogue.data)
        self.outputs, self.parameters = list(noise), list(given_noise)
        if not self.outputs:
            raise ValueError("The estimator has no outputs. List the measured variables.")
        # Offset-free tracking needs something that takes up a mismatch: parameters, or else biases.
        needs_bias = tracking and not self.parameters
        self.biased = needs_bias if options.bias is None else bool(options.bias)
        self._sample = _SolutionMap(Sample(horizon), self.parameters)
        self._algebraic = [i for i, series in enumerate(self.outputs) if series not in states]
        self._instant, self._output_positions = self._output_map()
        for i, series in enumerate(self.parameters):
            if not any(len(part.parameters[i]) for part in (self._sample, self._instant) if part):
                raise ValueError(
                    f"estimate names '{series.name}', which is in none of the model's equations, "
                    "so no output shows it. Leave it out."
                )
        self.quantities = states + self.parameters
        first = [start[horizon.number(series)] for series in states]
        first += [next(iter(series.at.values())).value for series in self.parameters]
        biases = [0.0] * len(self.outputs) if self.biased else []
        self.initial_mean = np.array(first + biases, float)
        scales, output_scales = self._typical_scales(start)
        #: The typical magnitude of each entry of z.
        self.scales = np.append(scales, output_scales if self.biased else [])

        #: This, ``process_noise`` (of z, per sample) and ``initial_error`` are standard deviations.
        self.measurement_noise = _overridden(_OUTPUT_NOISE * output_scales, noise, self.outputs)
        entries = np.arange(len(self.scales))
        given_noise |= self._numbers_for(options.process_noise, "process_noise", states)
        shares = np.where(entries < len(states), _STATE_NOISE, _PARAMETER_NOISE)
        shares[_known_memories(horizon)] = _KNOWN_PAST_NOISE
        self.process_noise = _overridden(shares * self.scales, given_noise, self.quantities)
        errors = self._numbers_for(options.initial_error, "initial_error", self.quantities)
        shares = np.where(entries < len(self.quantities), _INITIAL_ERROR, _INITIAL_BIAS_ERROR)
        self.initial_error = _overridden(shares * self.scales, errors, self.quantities)
        every = self._numbers_for(options.every, "every", self.outputs)
        #: The samples from one measurement of each output to the next.
        self.every = _overridden(np.ones(len(self.outputs)), every, self.outputs)
        if np.any(self.every % 1) or np.any(self.every < 1) or np.any(self.measurement_noise == 0):
            raise ValueError(
                "every takes whole numbers of samples, and the noise of an output cannot be zero. "
                f"Check {listed(self.outputs)}."
            )
        self.differentiator: OutputDifferentiator | None = None
        if options.derivatives is not False:
            self.differentiator = differentiator = OutputDifferentiator(
                horizon, self.outputs, self.parameters, options.derivatives, options.lipschitz
            )
            flow, predicted = differentiator.flow, differentiator.expressions
            partial = flow.slopes(predicted, ca.vertcat(flow.x, flow.p))
            self._lie = flow.numeric(ca.horzcat(predicted, partial))
            self.measurement_noise = differentiator.sampled_noise(
                self.measurement_noise, horizon.sample_time
            )

    @property
    def names(self) -> list[str]:
        """Of the entries of ``z``."""
        biases = [f"{series.name} bias" for series in self.outputs] if self.biased else []
        return [series.name for series in self.quantities] + biases

    def keep_tuning_of(self, earlier: "EstimationModel") -> None:
        """The default noise depends on the model's values, which have moved on since the start."""
        both = slice(min(len(self.scales), len(earlier.scales)))
        self.scales[both], self.process_noise[both] = (
            earlier.scales[both],
            earlier.process_noise[both],
        )
        if len(self.measurement_noise) == len(earlier.measurement_noise):
            self.measurement_noise = earlier.measurement_noise

    def bounds(self) -> tuple[Array, Array]:
        members = [series.at.get(self.horizon.next, series.member) for series in self.quantities]
        lower, upper = bounds_of(members)
        unbounded = np.full(len(self.initial_mean) - len(members), np.inf)
        return np.append(lower, -unbounded), np.append(upper, unbounded)

    def during(self, inputs: Array) -> KnownValues:
        """What ``advance`` needs for the sample that starts now, as the Pyomo model has it."""
        return KnownValues(inputs, self._sample.equations.read())

    def now(self, inputs: Array) -> KnownValues:
        """What ``observe`` needs for this instant, as the Pyomo model has it."""
        values = np.zeros(0) if self._instant is None else self._instant.equations.read()
        data = None if self.differentiator is None else self.differentiator.flow.present()
        return KnownValues(inputs, values, data)

    def advance(self, z: Array, conditions: KnownValues) -> tuple[Array, Array]:
        """``z`` a sample later, and its Jacobian."""
        sample: Any = self._sample.equations
        states, partial = self._sample.linearise(z, conditions, sample.ends)
        jacobian = np.eye(len(z))
        jacobian[: len(states), : partial.shape[1]] = partial
        return np.append(states, z[len(states) :]), jacobian

    def observe(self, z: Array, conditions: KnownValues) -> tuple[Array, Array]:
        """The outputs, and their Jacobian."""
        jacobian = np.zeros((len(self.outputs), len(z)))
        for i, series in enumerate(self.outputs):
            if i not in self._algebraic:
                jacobian[i, self.quantities.index(series)] = 1
        if self.biased:
            jacobian[:, len(self.quantities) :] = np.eye(len(self.outputs))
        outputs = jacobian @ z
        if self._instant is not None:
            values, partial = self._instant.linearise(z, conditions, self._output_positions)
            outputs[self._algebraic] += values
            jacobian[self._algebraic, : partial.shape[1]] = partial
        if self.differentiator is None:
            return outputs, jacobian
        count = len(self.quantities)
        point = np.concatenate([z[:count], conditions.inputs, conditions.lie_data])
        lie = self._lie(point).reshape(count + 1, -1).T
        partial = np.pad(lie[:, 1:], ((0, 0), (0, len(z) - count)))
        return np.append(outputs, lie[:, 0]), np.vstack([jacobian, partial])

    def _typical_scales(self, start: Array) -> tuple[Array, Array]:
        """Of the states and parameters, and of the outputs, from a simulation of one sample."""
        horizon = self.horizon
        sample = self._sample.equations
        conditions = KnownValues(resting_inputs(horizon), sample.read())
        sample.spread(conditions.values, start, sample.unknown)
        values = self._sample.solve(self.initial_mean, conditions)
        if self._instant is not None:
            # Solving here once spares the outputs a start from the model's rough guesses.
            point = self._instant.equations
            now = KnownValues(conditions.inputs, point.read())
            point.spread(now.values, sample.snapshot(values, horizon.next), point.unknown)
            self._instant.solve(self.initial_mean, now)
        scales = sample.scales(values)
        output_scales = np.nan_to_num([scales[horizon.number(s)] for s in self.outputs], nan=1.0)
        state_scales = np.array([scales[horizon.number(series)] for series in horizon.states])
        parameter_scales = self._parameter_scales(conditions, state_scales)
        return np.append(state_scales, parameter_scales), output_scales

    def _output_map(self) -> tuple[_SolutionMap | None, Any]:
        """The equations of one instant, and the positions of the algebraic outputs in them.

        Two points are tried: some models skip their first one, and others are complete only there.
        """
        horizon, wanted = self.horizon, [self.outputs[i] for i in self._algebraic]
        if not wanted:
            return None, None
        for point in (horizon.start, horizon.next):
            equations = algebraic_equations_at(horizon, point)
            found = [equations.where([series.at[point]]) for series in wanted]
            lacking = [
                s for s, i in zip(wanted, found, strict=True) if not equations.unknown[i].any()
            ]
            if not lacking:
                return _SolutionMap(equations, self.parameters), np.concatenate(found)
        raise ValueError(
            f"The output {listed(lacking, 1)} is no function of the states at the same time, so "
            "it says nothing about them. Leave it out of the estimator's outputs."
        )

    def _parameter_scales(self, conditions: KnownValues, state_scales: Array) -> Array:
        count = len(state_scales)
        chosen = slice(count, len(self.quantities))
        partial = self.advance(self.initial_mean, conditions)[1][:count, chosen]
        effect = _PARTS_OF_A_STATE * np.abs(partial / state_scales[:, None]).max(axis=0)
        scales = np.abs(self.initial_mean[chosen])
        return np.where(scales > 0, scales, 1 / np.where(effect > 0, effect, 1))

    def _numbers_for(
        self, given: Any, option: str, allowed: list[Series]
    ) -> dict[Series, float | None]:
        found = by_series(pairs(given, option), option, lambda k, _: self.horizon.catalogue.all(k))
        if others := [series.name for series in found if series not in allowed]:
            raise ValueError(f"{option} names '{others[0]}'. Name one of {listed(allowed)}.")
        return found


def _known_memories(horizon: Horizon) -> list[int]:
    """The numbers of the states that hold the past of an input or of a fixed variable."""
    known = set()
    for delay in horizon.layout.delays:
        for memory, _, source, _ in delay.first_memories():
            series = horizon.catalogue.distinct([source])[0]
            if series in horizon.inputs or all(member.fixed for member in series.at.values()):
                known.add(id(memory))
    return [i for i, series in enumerate(horizon.states) if id(series.at[horizon.start]) in known]


def bounds_of(members: list[Any]) -> tuple[Array, Array]:
    """The lower and upper bounds of variables, fixed or not. A Param has infinite ones."""
    given = [getattr(member, "bounds", (None, None)) for member in members]
    lower, upper = np.array(given, float).reshape(-1, 2).T
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def by_series(given: Any, option: str, find: Any) -> dict[Series, float | None]:
    """The number for each quantity, or None, from a dict or a list of keys or of pairs."""
    if given is None or isinstance(given, Mapping):
        items = pairs(given, option)
    else:
        items = [item if isinstance(item, tuple) else (item, None) for item in as_list(given)]
    found: dict[Series, float | None] = {}
    for key, number in items:
        for series in find(key, option):
            what = f"{option} for '{series.name}'"
            found[series] = None if number is None else positive(number, what, or_zero=True)
    return found


def _overridden(defaults: Array, given: dict[Series, float | None], order: list[Series]) -> Array:
    for series, number in given.items():
        if number is not None:
            defaults[order.index(series)] = number
    return defaults
