"""Write a learned unit's equations on a Pyomo block."""

import re
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.dae import ContinuousSet

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.lstm.network import GATES, LstmNetwork
from pyomo_dmpc.modeling.collocation import (
    ROUNDING,
    hold_intervals,
    quadrature_weights,
    sample_points,
)
from pyomo_dmpc.modeling.data.tables import names_of, plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.record import NETWORK_ROWS
from pyomo_dmpc.modeling.time.series import Catalogue, Series
from pyomo_dmpc.modeling.value_access import number_of

_COMPONENTS = ("lstm_cell", "lstm_hidden", "lstm_input", *NETWORK_ROWS)
#: A sample time is often a rounded decimal, so the last sample may be off by this share.
_SAMPLE_TIME_TOLERANCE = 1e-6

#: By the time at which a sample ends, the Pyomo terms that the network reads for that sample.
FeaturesBySample = dict[float, list[Any]]


@dataclass
class UnitDescription:
    """What the equations need to know of a ``LearnedUnit``, which explains the attributes."""

    network: LstmNetwork
    states: list[str]
    inputs: list[str]
    neighbors: list[str]
    sample_time: float
    ranges: dict[str, tuple[float, float]]

    @property
    def features(self) -> list[str]:
        return self.states + self.inputs + self.neighbors

    def typical_value(self, feature: str) -> float:
        """The middle of the training data, or zero if that is not known."""
        return float(np.mean(self.ranges.get(feature, 0)))


def embed(unit: UnitDescription, block: Any, time: Any, variables: Any) -> None:
    if not isinstance(block, BlockData):
        raise TypeError(f"embed takes one Pyomo block, not a {type(block).__name__}.")
    if any(block.component(name) is not None for name in _COMPONENTS):
        raise ValueError(f"Block '{block.name}' has a network already. Give each its own block.")
    time = _only_time(block.model()) if time is None else time
    intervals = hold_intervals(time, unit.sample_time)
    edges = sample_points(time, time.get_finite_elements(), unit.sample_time)
    tolerance = max(ROUNDING, _SAMPLE_TIME_TOLERANCE * unit.sample_time)
    if abs(edges[-1] - edges[-2] - unit.sample_time) > tolerance:
        raise ValueError(
            f"'{time.name}' ends within a sample of {unit.sample_time:g}. Make the horizon a whole "
            "number of samples."
        )
    features = _resolve_features(unit, block, Catalogue(block.model(), time), variables)
    samples = {
        end: [series.at.get(start, series.member) for series in features]
        for start, end in pairwise(edges)
    }
    _write_inputs(unit, block, time, features, samples, intervals)
    _write_layers(unit, block, time, samples)
    _write_predictions(unit, block, time, samples, edges, features[: len(unit.states)])


def _only_time(model: Any) -> Any:
    found = list(model.component_objects(ContinuousSet))
    if len(found) != 1:
        raise ValueError(f"The model has {len(found)} ContinuousSets. Pass its time in time=.")
    return found[0]


def _resolve_features(
    unit: UnitDescription, block: Any, catalogue: Catalogue, variables: Any
) -> list[Series]:
    """Find each feature's variable, or make it. All checks come first, so an error adds nothing."""
    given, known = {}, [plain(name) for name in unit.features]
    for key, variable in pairs(variables, "variables"):
        if (name := plain(names_of([key])[0])) not in known:
            raise ValueError(f"variables names '{name}'. The unit has {listed(unit.features, 12)}.")
        given[name] = catalogue.one(variable)
    found = {
        name: given.get(plain(name)) or _find_feature(unit, name, block, catalogue)
        for name in unit.features
    }
    for name in unit.states:
        series = found[name]
        if series is not None and (None in series.at or not series.member.is_variable_type()):
            raise ValueError(f"The state '{series.name}' must be a Var that is indexed by time.")
    for name in [name for name, series in found.items() if series is None]:
        label = re.sub(r"\W+", "_", plain(name).rpartition(".")[2]).strip("_")
        while hasattr(block, label):
            label += "_in" if name in unit.neighbors else "_"
        variable = pyo.Var(catalogue.time, initialize=unit.typical_value(name))
        block.add_component(label, variable)
        if name in unit.states:
            variable[catalogue.time.first()].fix()
        found[name] = catalogue.one(variable)
    return [series for series in found.values() if series is not None]


def _find_feature(
    unit: UnitDescription, name: str, block: Any, catalogue: Catalogue
) -> Series | None:
    """The block's own variable comes first, so that one network can serve several units."""
    own = name if name in unit.neighbors else name.rpartition(".")[2]
    for owner, label in ((block, own), (catalogue.model, name)):
        without_index = re.sub(r"\[[^.]*$", "", label)
        component = owner.component(without_index)
        try:
            among = catalogue.all(owner.find_component(label) if component is None else component)
        except (AssertionError, KeyError, OSError, TypeError, ValueError):
            continue
        for series in among:
            if len(among) == 1 or plain(series.name).endswith(plain(label)):
                return series
    return None


def _write_inputs(
    unit: UnitDescription,
    block: Any,
    time: Any,
    features: list[Series],
    samples: FeaturesBySample,
    intervals: list[list[float]],
) -> None:
    """The network reads each input's mean, so that no move within a sample is without effect."""
    held = range(len(unit.states), len(unit.states) + len(unit.inputs))
    block.lstm_input = pyo.Var(held, time, dense=False)
    block.lstm_average = pyo.Constraint(held, time)
    weights = quadrature_weights(time)
    for (end, interval), i in product(zip(samples, intervals, strict=True), held):
        points = [t for t in interval if weights.get(t)]
        if len(points) == 1 or None in features[i].at:
            samples[end][i] = features[i].at.get(points[-1], features[i].member)
            continue
        shares = np.array([weights[t] for t in points]) / sum(weights[t] for t in points)
        terms = [features[i].at[t] for t in points]
        samples[end][i] = mean = block.lstm_input[i, end]
        guess = float(shares @ np.array([number_of(term) for term in terms], float))
        mean.value = None if np.isnan(guess) else guess
        block.lstm_average[i, end] = mean == _affine(0, shares, terms)


def _affine(constant: float, weights: Array, terms: list[Any]) -> Any:
    products = zip(weights.tolist(), terms, strict=True)
    if all(term.is_variable_type() for term in terms):
        return LinearExpression([float(constant), *map(MonomialTermExpression, products)])
    return float(constant) + sum(weight * term for weight, term in products)


def _sigmoid(argument: Any) -> Any:
    """It is written with tanh, because the usual exponential can overflow."""
    return 0.5 + 0.5 * pyo.tanh(0.5 * argument)


def _write_layers(unit: UnitDescription, block: Any, time: Any, samples: FeaturesBySample) -> None:
    """A sample's cells are indexed by its end time, so that a controller can shift them."""
    network = unit.network
    cells = [
        (depth, k, i)
        for depth, layer in enumerate(network.layers)
        for k, i in product(range(network.steps), range(layer.size))
    ]
    block.lstm_cell = cell = pyo.Var(cells, time, dense=False)
    block.lstm_hidden = hidden = pyo.Var(cells, time, dense=False)
    block.lstm_memory = pyo.Constraint(cells, time)
    block.lstm_output = pyo.Constraint(cells, time)
    # A forward pass from the features' present values gives the new variables a consistent start.
    guesses = np.array([[number_of(term) for term in terms] for terms in samples.values()], float)
    typical = [unit.typical_value(name) for name in unit.features]
    memories = network.unroll(np.where(np.isnan(guesses), typical, guesses))[1]
    for number, (t, features) in enumerate(samples.items()):
        for depth, k, i in cells:
            layer, index = network.layers[depth], (depth, k, i, t)
            if i == 0:  # All units of a layer read the same terms in one step.
                below = range(layer.input.shape[1])
                terms = [hidden[depth - 1, k, j, t] for j in below] if depth else list(features)
                terms += [hidden[depth, k - 1, j, t] for j in range(layer.size) if k]
                weights = np.hstack([layer.input, layer.recurrent])[:, : len(terms)]
            rows = range(i, GATES * layer.size, layer.size)
            gates = [_affine(layer.bias[row], weights[row], terms) for row in rows]
            input_gate, forget_gate, candidate, output_gate = gates
            cell[index].value, hidden[index].value = memories[depth][:, number, k, i].tolist()
            kept = _sigmoid(forget_gate) * cell[depth, k - 1, i, t] if k else 0
            added = _sigmoid(input_gate) * pyo.tanh(candidate)
            block.lstm_memory[index] = cell[index] == kept + added
            block.lstm_output[index] = hidden[index] == _sigmoid(output_gate) * pyo.tanh(
                cell[index]
            )


def _write_predictions(
    unit: UnitDescription,
    block: Any,
    time: Any,
    samples: FeaturesBySample,
    edges: list[float],
    states: list[Series],
) -> None:
    """The states follow the network's steps, and are interpolated linearly between them."""
    network = unit.network
    depth, width = len(network.layers) - 1, range(network.layers[-1].size)
    block.lstm_prediction = pyo.Constraint(range(len(states)), time)

    def after(step: int, i: int, end: float) -> Any:
        if step == 0:
            return samples[end][i]
        terms = [block.lstm_hidden[depth, step - 1, j, end] for j in width]
        output = _affine(network.offset[i], network.head[i], terms)
        return samples[end][i] + output if network.increments else output

    for start, end in pairwise(edges):
        points = [t for t in time if start < t <= end]
        for t, (i, series) in product(points, enumerate(states)):
            steps = (t - start) / (end - start) * network.steps
            if abs(steps - round(steps)) * (end - start) <= ROUNDING * network.steps / 2:
                predicted = after(round(steps), i, end)
            else:
                step, share = int(steps), steps % 1
                predicted = (1 - share) * after(step, i, end) + share * after(step + 1, i, end)
            block.lstm_prediction[i, t] = series.at[t] == predicted
