"""A linear plant, and the groups into which its inputs and outputs fall."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.data.matrices import matrix_of, square
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.record import find_decomposition, record_of
from pyomo_dmpc.modeling.time.series import members_of
from pyomo_dmpc.partition import interaction
from pyomo_dmpc.partition.modularity import bisection, in_order, louvain, modularity

#: A default sweep has so many time scales: several in each decade, for plants that span a few.
_SWEEP_POINTS = 25
#: It starts at this share of the fastest time constant, and ends no earlier than this multiple of
#: it, so that a plant with one time constant is swept too.
_SWEEP_START, _LEAST_SWEEP_END = 0.5, 10
#: A pole this much slower than the fastest counts as an integrator, and does not widen the sweep.
_SLOWEST_POLE = 1e-6
#: A relative gain below this, or a pole below this share of the largest, is a rounded zero.
_ROUNDING = 1e-9


@dataclass
class Grouping:
    """``labels`` are those of the inputs, then of the outputs."""

    labels: Indices
    modularity: float
    time_scale: float | None = None


class Linearization:
    """``x' = Ax + Bu`` and ``y = Cx + Du``, in deviations from a steady state.

    ``dmpc.linearize`` makes one from a model. By default the outputs are the states. Source of the
    methods: W. Tang, *Methods of Distributed and Nonlinear Process Control*, PhD thesis,
    University of Minnesota, 2020, chapters 4 and 5.

    Attributes
    ----------
    A, B, C, D : arrays
    states, inputs, outputs : lists of names
    steady_state : dict
        Their values, if it comes from a model.
    """

    def __init__(self, A: Any, B: Any, C: Any = None, D: Any = None) -> None:
        self.A = square(A, "A")
        n = len(self.A)
        self.B = matrix_of(B, "B", n)
        self.C = np.eye(n) if C is None else matrix_of(C, "C", None, n)
        shape = (len(self.C), self.B.shape[1])
        self.D = np.zeros(shape) if D is None else matrix_of(D, "D", *shape)
        self.states = [f"x{i + 1}" for i in range(n)]
        self.outputs = [f"y{i + 1}" for i in range(shape[0])]
        self.inputs = [f"u{i + 1}" for i in range(shape[1])]
        self.steady_state: dict[str, float] = {}
        self._input_scale, self._output_scale = np.ones(shape[1]), np.ones(shape[0])

    def affinity(self, time_unit: float | None = None) -> pd.DataFrame:
        """Outputs by inputs: ``1 / (L - min L + 1)``, or 0 where there is no path.

        ``L`` is the shortest path, on which an edge into a state counts ``1 - log10|S|`` and one
        into an output ``-log10|S|``. ``S`` is the scaled slope, with time counted in
        ``time_unit``: by default, about the fastest time constant.
        """
        return self._frame(interaction.affinities(self._paths(time_unit)[0][len(self.A) :]))

    def rtaga(self, time_scale: float) -> pd.DataFrame:
        """Outputs by inputs: ``G * inv(G)'`` for ``G = C inv(I / time_scale - A) B + D``.

        ``G`` is the step response averaged over ``time_scale``. Infinity gives the RGA, and zero
        the relative sensitivity array. A plant that is not square takes the pseudo-inverse.
        """
        where = f"at time_scale={time_scale!r}"
        gain = self._gain(time_scale) * self._input_scale / self._output_scale[:, None]
        return self._frame(interaction.relative_gains(gain, self.inputs, self.outputs, where))

    def pairing(self, time_scale: float) -> dict[str, str]:
        """Output -> input, with relative gains that are positive and nearest to one in sum."""
        relative = self.rtaga(time_scale).to_numpy()
        distance = np.where(relative > _ROUNDING, np.abs(relative - 1), np.inf)
        try:
            pairs = linear_sum_assignment(distance)
        except ValueError:
            raise ValueError(
                f"Every pairing at time_scale={time_scale:g} has a relative gain that is not "
                "positive. Try another time scale, or control these outputs together."
            ) from None
        return {self.outputs[i]: self.inputs[j] for i, j in zip(*pairs, strict=True)}

    def sweep(self, time_scales: Any = None) -> pd.DataFrame:
        """The ``groups`` by RTAGA and their ``modularity`` at each time scale.

        By default the time scales span the plant's time constants. Where there is no relative
        gain, ``groups`` is None and ``note`` says why.
        """
        rows: dict[float, tuple[Any, float, str]] = {}
        for scale, found in self._swept(time_scales):
            if isinstance(found, ValueError):
                rows[scale] = (None, math.nan, str(found))
            else:
                rows[scale] = (self._named(found), found.modularity, "")
        frame = pd.DataFrame.from_dict(rows, "index", columns=["groups", "modularity", "note"])
        return frame.rename_axis("time_scale")

    def pattern(self, model: Any) -> Mask:
        """Inputs by states: where both lie in one subsystem of the decomposed ``model``."""
        homes = np.array(_subsystems_of(model, self.states + self.inputs))
        return np.asarray(homes[len(self.A) :, None] == homes[: len(self.A)])

    def _by_affinity(self, time_unit: float | None) -> Grouping:
        weights = self.affinity(time_unit).to_numpy().T
        labels = bisection(weights)
        return Grouping(labels, modularity(weights, labels, True))

    def _by_rtaga(self, time_scale: Any) -> Grouping:
        """Of a sweep, the middle of the longest run of equal groups: the most robust choice."""
        if np.ndim(time_scale) == 0 and time_scale is not None:
            weights = interaction.gain_weights(self.rtaga(time_scale).to_numpy().T)
            labels = in_order(louvain(weights, True))
            return Grouping(labels, modularity(weights, labels, True), time_scale)
        found = [result for _, result in self._swept(time_scale)]
        groupings = [result for result in found if isinstance(result, Grouping)]
        if not groupings:
            raise next(error for error in found if isinstance(error, ValueError))
        runs = [list(run) for _, run in groupby(groupings, lambda g: g.labels.tolist())]
        # A run that splits the plant beats any run that keeps it whole.
        longest = max(runs, key=lambda run: (run[0].labels.max() > 0, len(run)))
        return longest[len(longest) // 2]

    def _swept(self, time_scales: Any) -> list[tuple[float, Grouping | ValueError]]:
        if time_scales is None:
            time_scales = self._default_time_scales()
        if not np.size(time_scales):
            raise ValueError("The list of time scales is empty. Give at least one.")
        found: list[tuple[float, Grouping | ValueError]] = []
        for scale in sorted(np.ravel(time_scales).tolist()):
            try:
                found.append((scale, self._by_rtaga(scale)))
            except interaction.NoGain as error:
                found.append((scale, error))
        return found

    def _default_time_scales(self) -> list[float]:
        speeds = np.abs(self._poles)
        fastest = speeds.max() or 1.0
        slowest = speeds[speeds > _SLOWEST_POLE * fastest].min(initial=fastest / _LEAST_SWEEP_END)
        return np.geomspace(_SWEEP_START / fastest, 1 / slowest, _SWEEP_POINTS).tolist()

    def _named(self, grouping: Grouping) -> list[tuple[list[str], list[str]]]:
        sides = np.split(grouping.labels, [len(self.inputs)])

        def chosen(names: Sequence[str], labels: Indices, group: int) -> list[str]:
            return [names[i] for i in np.flatnonzero(labels == group).tolist()]

        return [
            (chosen(self.inputs, sides[0], group), chosen(self.outputs, sides[1], group))
            for group in range(grouping.labels.max() + 1)
        ]

    def _paths(self, time_unit: float | None) -> tuple[Array, Array]:
        """The shortest paths from the inputs, and from the states to the outputs."""
        unit = interaction.natural_time_unit(self.A) if time_unit is None else time_unit
        ones = np.ones(len(self.A))
        slopes = np.block([[self.A, self.B], [self.C, self.D]]) * np.append(ones, self._input_scale)
        slopes /= np.append(ones, self._output_scale)[:, None]
        return interaction.path_lengths(slopes, len(ones), positive(unit, "time_unit"), self.states)

    def _gain(self, time_scale: float) -> Array:
        if time_scale != math.inf and positive(time_scale, "time_scale", or_zero=True) == 0:
            return interaction.initial_gain(self.A, self.B, self.C, self.D)
        poles, shift = self._poles, 1 / time_scale
        margin = _ROUNDING * max(np.abs(poles).max(), shift)
        if shift == 0 and np.abs(poles).min() <= margin:
            raise interaction.NoGain(
                "The plant has an integrator, so it has no steady gain. Give a finite time_scale."
            )
        if shift and (growth := poles.real.max()) >= shift - margin:
            raise interaction.NoGain(
                f"The plant has an unstable pole at {growth:.4g}, so its response has no average "
                f"over time_scale={time_scale:g}. Give less than {1 / growth:.4g}."
            )
        return self.C @ np.linalg.solve(shift * np.eye(len(self.A)) - self.A, self.B) + self.D

    @cached_property
    def _poles(self) -> Any:
        return np.linalg.eigvals(self.A)

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.outputs, self.inputs)


def _subsystems_of(model: Any, names: Sequence[str]) -> list[int]:
    """The number of the subsystem that owns most of each trajectory.

    A trajectory that nobody owns gets a negative number of its own.
    """
    require_concrete(model)
    record = record_of(find_decomposition(model))
    if record is None:
        raise ValueError(f"Model '{model.name}' is not decomposed. Apply 'dmpc.decompose' first.")
    owner = {id(v): i for i, variables in enumerate(record.owned.values()) for v in variables}
    counts = (Counter(owner[id(v)] for v in members_of(model, n) if id(v) in owner) for n in names)
    return [max(count, key=count.__getitem__, default=-1 - i) for i, count in enumerate(counts)]
