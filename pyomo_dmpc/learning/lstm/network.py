"""The weights of an LSTM in the plant's own units, and its equations on arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from pyomo_dmpc.core.arrays import Array

#: Each unit of a layer has an input, a forget, a cell and an output gate.
GATES = 4


@dataclass
class Standardisation:
    """A network works with ``(values - mean) / scale``."""

    mean: Array
    scale: Array

    @classmethod
    def of(cls, rows: Array) -> "Standardisation":
        deviations = rows.std(axis=0)
        return cls(rows.mean(axis=0), np.where(deviations > 0, deviations, 1))

    def apply(self, values: Array) -> Array:
        return (values - self.mean) / self.scale


@dataclass
class LstmLayer:
    """The rows are those of the input, forget, cell and output gates, as in PyTorch."""

    input: Array
    recurrent: Array
    bias: Array

    @property
    def size(self) -> int:
        return int(self.recurrent.shape[1])


@dataclass
class LstmNetwork:
    """Each of the ``steps`` gets the same features: the states, the inputs, the neighbours."""

    layers: list[LstmLayer]
    #: The output is ``head @ hidden + offset``, from the last layer.
    head: Array
    offset: Array
    steps: int
    #: Whether the head gives the change of the states, and not the states.
    increments: bool

    def unroll(self, features: Array) -> tuple[Array, list[Array]]:
        """The states by row and step; and for each layer, (cell, hidden) by row and step."""
        signal, memories = np.repeat(features[:, None], self.steps, axis=1), []
        for layer in self.layers:
            from_below = signal @ layer.input.T + layer.bias
            memory = np.zeros((2, len(features), self.steps + 1, layer.size))
            cell, hidden = memory
            for k in range(self.steps):
                gates = from_below[:, k] + hidden[:, k] @ layer.recurrent.T
                i, f, g, o = np.split(gates, GATES, axis=1)
                cell[:, k + 1] = expit(f) * cell[:, k] + expit(i) * np.tanh(g)
                hidden[:, k + 1] = expit(o) * np.tanh(cell[:, k + 1])
            memories.append(memory[:, :, 1:])
            signal = hidden[:, 1:]
        start = features[:, None, : len(self.head)] if self.increments else 0
        return start + signal @ self.head.T + self.offset, memories


def network_from_torch(
    lstm: Any,
    head: Any,
    steps: int,
    increments: bool,
    features: Standardisation,
    outputs: Standardisation,
) -> LstmNetwork:
    """Copy the weights of PyTorch's modules, and fold the standardisations into them."""

    def weights(module: Any, name: str) -> Any:
        tensor = getattr(module, name, None)
        return 0.0 if tensor is None else tensor.detach().cpu().double().numpy().copy()

    layers = [
        LstmLayer(
            weights(lstm, f"weight_ih_l{i}"),
            weights(lstm, f"weight_hh_l{i}"),
            np.zeros(GATES * lstm.hidden_size)
            + weights(lstm, f"bias_ih_l{i}")
            + weights(lstm, f"bias_hh_l{i}"),
        )
        for i in range(lstm.num_layers)
    ]
    layers[0].input /= features.scale
    layers[0].bias -= layers[0].input @ features.mean
    matrix = outputs.scale[:, None] * weights(head, "weight")
    offset = outputs.mean + outputs.scale * weights(head, "bias")
    return LstmNetwork(layers, matrix, offset, steps, increments)
