"""The model of an estimator: states, parameters and biases, and the outputs that show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.sample import Driven, Sample, instant, resting_inputs, starting_point
from pyomo_dmpc.estimation.derivatives import Derivatives
from pyomo_dmpc.estimation.estimators import ExtendedKalmanFilter
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list
from pyomo_dmpc.modeling.time.series import Series


@dataclass
class Conditions:
    """The inputs of one sample, and the model's other numbers at that time."""

    inputs: Array
    values: Array
    #: The data of the Lie derivatives.
    data: Any = None


class _Map:
    """Some of a solution's values as a function of the states and the parameters."""

    def __init__(self, equations: Driven, parameters: list[Series]) -> None:
        self.equations = equations
        self.parameters = [equations.where(series.at.values()) for series in parameters]
        self._differentiate = equations.differentiator(equations.states + self.parameters)

    def solve(self, z: Array, conditions: Conditions) -> Array:
        count = len(self.equations.states)
        values = self.equations.place(conditions.values, z[:count], conditions.inputs)
        for positions, number in zip(self.parameters, z[count:], strict=False):
            values[positions] = number
        return self.equations.solve(values)

    def linearise(self, z: Array, conditions: Conditions, effects: Any) -> tuple[Array, Array]:
        values = self.solve(z, conditions)
        return values[effects], self._differentiate(values, effects)


class Observed:
    """``z`` holds the states, then the parameters, then the biases.

    What is observed is the outputs, then their derivatives if there are any.
    """

    derivatives: Derivatives | None = None

    def __init__(self, horizon: Horizon, options: ExtendedKalmanFilter, tracking: bool) -> None:
        start = starting_point(horizon)
        self._horizon, states, catalogue = horizon, horizon.states, horizon.catalogue
        noise = by_series(options.outputs, "outputs", horizon.output)
        drift = by_series(options.estimate, "estimate", catalogue.data)
        self.outputs, self.parameters = list(noise), list(drift)
        if not self.outputs:
            raise ValueError("The estimator has no outputs. List the measured variables.")
        self.biased = tracking and not drift if options.bias is None else bool(options.bias)
        self._sample = _Map(Sample(horizon), self.parameters)
        self._algebraic = [i for i, series in enumerate(self.outputs) if series not in states]
        self._instant, self._readings = self._output_map()
        for i, series in enumerate(self.parameters):
            if not any(len(part.parameters[i]) for part in (self._sample, self._instant) if part):
                raise ValueError(
                    f"estimate names '{series.name}', which is in none of the model's equations, "
                    "so no output shows it. Leave it out."
                )
        self.quantities = states + self.parameters
        first = [start[horizon.number(series)] for series in states]
        first += [next(iter(series.at.values())).value for series in self.parameters]
        self.first = np.array(first + [0.0] * len(self.outputs) * self.biased, float)

        sample = self._sample.equations
        conditions = Conditions(resting_inputs(horizon), sample.read())
        sample.spread(conditions.values, start, sample.unknown)
        values = self._sample.solve(self.first, conditions)
        if self._instant is not None:
            # Solving here once spares the outputs a start from the model's rough guesses.
            now, point = self.now(conditions.inputs), self._instant.equations
            point.spread(now.values, sample.snapshot(values, horizon.next), point.unknown)
            self._instant.solve(self.first, now)
        sizes = self._sample.equations.scales(values)
        output_sizes = np.nan_to_num([sizes[horizon.number(s)] for s in self.outputs], nan=1.0)
        own = [sizes[horizon.number(series)] for series in states]
        own += list(self._parameter_sizes(conditions, np.array(own)))
        #: The size of each entry of z.
        self.sizes = np.append(own, output_sizes if self.biased else [])
        shares = np.where(np.arange(len(self.first)) < len(states), 1e-3, 1e-2)
        self.noise = _filled(1e-3 * output_sizes, noise, self.outputs)
        drift |= self._of(options.process_noise, "process_noise", states)
        self.drift = _filled(shares * self.sizes, drift, self.quantities)
        errors = self._of(options.initial_error, "initial_error", self.quantities)
        shares = np.where(np.arange(len(self.first)) < len(self.quantities), 0.1, 1e-2)
        self.error = _filled(shares * self.sizes, errors, self.quantities)
        every = self._of(options.every, "every", self.outputs)
        self.every = _filled(np.ones(len(self.outputs)), every, self.outputs)
        if np.any(self.every % 1) or np.any(self.every < 1) or np.any(self.noise == 0):
            raise ValueError(
                "every takes whole numbers of samples, and the noise of an output cannot be zero. "
                f"Check {listed(self.outputs)}."
            )
        if options.derivatives is not False:
            self._add_derivatives(options)

    def bounds(self) -> tuple[Array, Array]:
        members = [series.at.get(self._horizon.next, series.member) for series in self.quantities]
        given = [getattr(member, "bounds", (None, None)) for member in members]
        given += [(None, None)] * (len(self.first) - len(given))
        lower, upper = np.array(given, float).T
        return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)

    def during(self, inputs: Array) -> Conditions:
        return Conditions(inputs, self._sample.equations.read())

    def now(self, inputs: Array) -> Conditions:
        values = np.zeros(0) if self._instant is None else self._instant.equations.read()
        data = None if self.derivatives is None else self.derivatives.flow.present()
        return Conditions(inputs, values, data)

    def advance(self, z: Array, conditions: Conditions) -> tuple[Array, Array]:
        """``z`` a sample later, and its Jacobian."""
        sample: Any = self._sample.equations
        states, slopes = self._sample.linearise(z, conditions, sample.ends)
        jacobian = np.eye(len(z))
        jacobian[: len(states), : slopes.shape[1]] = slopes
        return np.append(states, z[len(states) :]), jacobian

    def observe(self, z: Array, conditions: Conditions) -> tuple[Array, Array]:
        """The outputs, and their Jacobian."""
        jacobian = np.zeros((len(self.outputs), len(z)))
        for i, series in enumerate(self.outputs):
            if i not in self._algebraic:
                jacobian[i, self.quantities.index(series)] = 1
        if self.biased:
            jacobian[:, len(self.quantities) :] = np.eye(len(self.outputs))
        outputs = jacobian @ z
        if self._instant is not None:
            values, slopes = self._instant.linearise(z, conditions, self._readings)
            outputs[self._algebraic] += values
            jacobian[self._algebraic, : slopes.shape[1]] = slopes
        if self.derivatives is None:
            return outputs, jacobian
        count = len(self.quantities)
        point = np.concatenate([z[:count], conditions.inputs, conditions.data])
        lie = self._lie(point).reshape(count + 1, -1).T
        slopes = np.pad(lie[:, 1:], ((0, 0), (0, len(z) - count)))
        return np.append(outputs, lie[:, 0]), np.vstack([jacobian, slopes])

    def _add_derivatives(self, options: ExtendedKalmanFilter) -> None:
        self.derivatives = derivatives = Derivatives(
            self._horizon, self.outputs, self.parameters, options.derivatives, options.lipschitz
        )
        flow, predicted = derivatives.flow, derivatives.expressions
        slopes = flow.slopes(predicted, ca.vertcat(flow.x, flow.p))
        self._lie = flow.numeric(ca.horzcat(predicted, slopes))
        self.noise = np.append(self.noise, derivatives.noise(self.noise, self._horizon.sample_time))

    def _output_map(self) -> tuple[_Map | None, Any]:
        """Some models skip their first time point, and others are complete only there."""
        horizon, wanted = self._horizon, [self.outputs[i] for i in self._algebraic]
        if not wanted:
            return None, None
        for point in (horizon.start, horizon.next):
            equations = instant(horizon, point)
            found = [equations.where([series.at[point]]) for series in wanted]
            lacking = [
                s for s, i in zip(wanted, found, strict=True) if not equations.unknown[i].any()
            ]
            if not lacking:
                return _Map(equations, self.parameters), np.concatenate(found)
        raise ValueError(
            f"The output {listed(lacking, 1)} is no function of the states at the same time, so "
            "it says nothing about them. Leave it out of the estimator's outputs."
        )

    def _parameter_sizes(self, conditions: Conditions, state_sizes: Array) -> Array:
        """One that is zero gets the size that moves some state by a tenth in a sample."""
        count = len(state_sizes)
        chosen = slice(count, len(self.quantities))
        slopes = self.advance(self.first, conditions)[1][:count, chosen]
        effect = 10 * np.abs(slopes / state_sizes[:, None]).max(axis=0)
        sizes = np.abs(self.first[chosen])
        return np.where(sizes > 0, sizes, 1 / np.where(effect > 0, effect, 1))

    def _of(self, given: Any, option: str, allowed: list[Series]) -> dict[Series, float | None]:
        found = by_series(pairs(given, option), option, lambda k, _: self._horizon.catalogue.all(k))
        for series in found.keys() - set(allowed):
            raise ValueError(f"{option} names '{series.name}'. Name one of {listed(allowed)}.")
        return found


def by_series(given: Any, option: str, find: Any) -> dict[Series, float | None]:
    """From a dict, or from a list of keys or of pairs."""
    if given is None or isinstance(given, Mapping):
        items = pairs(given, option)
    else:
        items = [item if isinstance(item, tuple) else (item, None) for item in as_list(given)]
    return {
        series: None
        if number is None
        else positive(number, f"{option} for '{series.name}'", or_zero=True)
        for key, number in items
        for series in find(key, option)
    }


def _filled(defaults: Array, given: dict[Series, float | None], order: list[Series]) -> Array:
    for series, number in given.items():
        if number is not None:
            defaults[order.index(series)] = number
    return defaults
