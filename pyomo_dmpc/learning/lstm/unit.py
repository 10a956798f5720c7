"""A learned model of a unit: predict with it, embed it in a Pyomo model, save and load it."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import TINY, Array
from pyomo_dmpc.learning.lstm.embedding import UnitDescription, embed
from pyomo_dmpc.learning.lstm.network import (
    GATES,
    LstmLayer,
    LstmNetwork,
    Standardisation,
    network_from_torch,
)
from pyomo_dmpc.learning.lstm.samples import Samples, cut_samples, rows_in
from pyomo_dmpc.modeling.data.documents import read_json, require_format, write_json
from pyomo_dmpc.modeling.data.matrices import matrix_of
from pyomo_dmpc.modeling.data.tables import RecordTable, by_name, center_of, names_of, plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import positive, whole

FORMAT, VERSION = "pyomo-dmpc learned unit", 1
_ROLES = ("states", "inputs", "neighbors")
#: The bound (9) of Chen et al. (2020) is zero at the centre, where no network can meet it. So it
#: is asked only of this share of the samples.
_TESTED_SHARE = 0.95


class LearnedUnit:
    """An LSTM that predicts a unit's states over one sample. ``train_lstm`` makes one.

    Its features ``m`` are the ``states``, the held ``inputs`` and the ``neighbors`` at the start
    of the sample. From ``h = c = 0``, each of ``steps`` equal steps computes::

        i, f, g, o = W m + U h + b,    c = sig(f) c + sig(i) tanh(g),    h = sig(o) tanh(c),

    and a linear head turns ``h`` into the states at the end of that step, or into their change.

    Source: S. Chen, Z. Wu and P. D. Christofides, Chem. Eng. Res. Des. 162 (2020), equation (8).

    Attributes
    ----------
    states, inputs, neighbors : list of str
    sample_time : float
    steps : int
    ranges : dict
        The lowest and highest value of each feature in the training data. Trust it only there.
    history : DataFrame or None
        For a unit that was just trained: the ``training`` and ``validation`` error by epoch.
    """

    def __init__(
        self,
        network: LstmNetwork,
        roles: list[list[str]],
        sample_time: float,
        ranges: dict[str, tuple[float, float]],
    ) -> None:
        self._network, self.steps = network, network.steps
        self.states, self.inputs, self.neighbors = roles
        self._features = [name for role in roles for name in role]
        if not self.states or len({*map(plain, self._features)}) < len(self._features):
            raise ValueError(
                f"The unit's features are {listed(self._features, 12)}. Give it at least one "
                "state, and each name one role."
            )
        self.sample_time, self.ranges = positive(sample_time, "sample_time"), ranges
        self.history: pd.DataFrame | None = None

    @classmethod
    def from_torch(
        cls,
        lstm: Any,
        head: Any,
        states: Any,
        inputs: Any,
        neighbors: Any = None,
        *,
        sample_time: float,
        steps: int = 1,
        increments: bool = False,
        feature_mean: Any = 0,
        feature_scale: Any = 1,
        output_mean: Any = 0,
        output_scale: Any = 1,
    ) -> "LearnedUnit":
        """Copy a ``torch.nn.LSTM`` of any depth, and the ``torch.nn.Linear`` that follows it.

        The LSTM gets ``(m - feature_mean) / feature_scale`` at each of its ``steps``. Then
        ``output_mean + output_scale * head(h)`` is the states, or with ``increments`` their change.
        Each of the four is a number, a list in order, or a dict or Series by name.
        """
        roles = [names_of(keys) for keys in (states, inputs, neighbors)]
        n, count = len(roles[0]), sum(map(len, roles))
        if getattr(lstm, "mode", None) != "LSTM" or not hasattr(head, "in_features"):
            raise TypeError("from_torch takes a torch.nn.LSTM, and then a torch.nn.Linear.")
        if lstm.bidirectional or lstm.proj_size:
            raise ValueError("The LSTM is bidirectional or has a projection. Give a plain one.")
        sizes = lstm.input_size, head.in_features, head.out_features
        if sizes != (count, lstm.hidden_size, n):
            raise ValueError(
                f"The LSTM maps {sizes[0]} to {lstm.hidden_size} numbers and the head {sizes[1]} "
                f"to {sizes[2]}, but there are {count} features and {n} states. Make them agree."
            )
        names = [name for role in roles for name in role]
        features = Standardisation(
            _vector(feature_mean, "feature_mean", names),
            _vector(feature_scale, "feature_scale", names, nonzero=True),
        )
        outputs = Standardisation(
            _vector(output_mean, "output_mean", roles[0]),
            _vector(output_scale, "output_scale", roles[0], nonzero=True),
        )
        steps = whole(steps, "steps")
        network = network_from_torch(lstm, head, steps, bool(increments), features, outputs)
        unchecked = cls(network, roles, sample_time, ranges={})
        # The reader of saved units checks that all weights are finite and of the right shape.
        return cls._read(unchecked._document(), "The network")

    def predict(self, values: Any) -> pd.DataFrame:
        """The states at each step of a sample, from a dict with every feature at its start."""
        features = by_name(values, self._features, "predict", np.nan)
        if (missing := np.isnan(features)).any():
            i = int(np.argmax(missing))
            raise ValueError(f"predict lacks '{self._features[i]}'. Give every feature a value.")
        times = pd.Index(self.sample_time * np.arange(1, self.steps + 1) / self.steps, name="time")
        states, _ = self._network.unroll(features[None])
        return pd.DataFrame(states[0], times, self.states)

    def modeling_error(self, data: Any, center: Any = None) -> float:
        """The least ``gamma`` with ``|F - F_nn| <= gamma |x - center|`` in 95 % of the samples.

        The rates ``F`` are differences over the first step, as in equation (9) of the source.
        ``center`` is a dict of steady values. It is zero by default, where the data is near zero.
        """
        table, roles = RecordTable(data), {role: getattr(self, role) for role in _ROLES}
        stride = rows_in(table, self.sample_time / self.steps)
        samples = cut_samples(table, table.columns(**roles), self.steps, stride, must_vary=False)
        states = samples.features[:, : len(self.states)]
        return self._error_bound(samples, center_of(center, self._features, states))

    def embed(self, block: Any, time: Any = None, variables: Any = None) -> None:
        """Add the network's equations to ``block``, over a ContinuousSet that is discretised.

        Each feature is the variable that ``variables`` maps its name to, or else the one of that
        name on the block or the model. One that does not exist is made on the block, and a new
        state is fixed at the first time point. The network reads each input's mean over the sample.
        The states follow its steps, linearly in between.
        Each sample must start and end at the edge of a finite element.
        """
        unit = UnitDescription(
            self._network, self.states, self.inputs, self.neighbors, self.sample_time, self.ranges
        )
        embed(unit, block, time, variables)

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the unit as JSON."""
        return write_json(path, self._document())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "LearnedUnit":
        """Read a saved unit. This needs no PyTorch, and runs no code from the file."""
        return cls._read(read_json(path), f"'{path}'")

    def __repr__(self) -> str:
        return (
            f"LearnedUnit(states={self.states}, inputs={self.inputs}, neighbors={self.neighbors}, "
            f"sample_time={self.sample_time:g}, steps={self.steps})"
        )

    def _error_bound(self, samples: Samples, center: Array) -> float:
        predicted, _ = self._network.unroll(samples.features)
        errors = predicted[:, 0] - samples.states[:, 0]
        distances = np.linalg.norm(samples.features[:, : len(center)] - center, axis=1)
        ratios = np.linalg.norm(errors, axis=1) / np.maximum(distances, TINY)
        return float(
            np.quantile(ratios, _TESTED_SHARE, method="higher") * self.steps / self.sample_time
        )

    def _document(self) -> dict[str, Any]:
        network = self._network
        return {
            "format": FORMAT,
            "version": VERSION,
            **{role: getattr(self, role) for role in _ROLES},
            "sample_time": self.sample_time,
            "steps": network.steps,
            "increments": network.increments,
            "ranges": self.ranges,
            "layers": [{k: v.tolist() for k, v in vars(layer).items()} for layer in network.layers],
            "head": network.head.tolist(),
            "offset": network.offset.tolist(),
        }

    @classmethod
    def _read(cls, content: Any, what: str) -> "LearnedUnit":
        require_format(content, what, FORMAT, VERSION, "LearnedUnit.save")

        def field(name: str, kind: Any, owner: Any = content) -> Any:
            if not isinstance(owner, dict) or not isinstance(owner.get(name), kind):
                raise ValueError(f'"{name}" is missing or of the wrong kind. Save the unit again.')
            return owner[name]

        def matrix(name: str, rows: int | None, columns: int | None, owner: Any = content) -> Array:
            return matrix_of(field(name, list | tuple, owner), f'"{name}"', rows, columns)

        try:
            roles = [[str(name) for name in field(role, list)] for role in _ROLES]
            width, layers = sum(map(len, roles)), []
            # An empty list of layers gets the error of a layer without weights.
            for layer in field("layers", list) or [None]:
                size = matrix("recurrent", None, None, layer).shape[1]
                input_weights = matrix("input", GATES * size, width, layer)
                recurrent_weights = matrix("recurrent", GATES * size, size, layer)
                bias = matrix("bias", 1, GATES * size, layer)[0]
                layers.append(LstmLayer(input_weights, recurrent_weights, bias))
                width = size
            head, offset = matrix("head", len(roles[0]), width), matrix("offset", 1, len(roles[0]))
            steps, ranges = whole(field("steps", int), '"steps"'), field("ranges", dict)
            network = LstmNetwork(layers, head, offset[0], steps, field("increments", bool))
            ranges = {name: tuple(matrix(name, 1, 2, ranges)[0].tolist()) for name in ranges}
            return cls(network, roles, field("sample_time", int | float), ranges)
        except ValueError as error:
            raise ValueError(f"{what} is no sound unit: {error}") from None


def _vector(given: Any, what: str, names: list[str], nonzero: bool = False) -> Array:
    """A number for each name, from one number, a list in order, or a dict or Series by name."""
    size = len(names)
    is_labelled = isinstance(given, pd.Series) and given.index.dtype.kind == "O"
    if is_labelled or isinstance(given, Mapping):
        known = {plain(names_of([key])[0]): number for key, number in given.items()}
        if missing := [name for name in names if plain(name) not in known]:
            name = missing[0]
            raise ValueError(f"{what} lacks '{name}'. Give a number for each of {listed(names)}.")
        given = [known[plain(name)] for name in names]
    given = given.tolist() if hasattr(given, "tolist") else given
    vector = matrix_of([given] * size if np.ndim(given) == 0 else given, what, 1, size)[0]
    if nonzero and not vector.all():
        raise ValueError(f"{what} holds a zero. Give 1 for a quantity that does not vary.")
    return vector
