"""Linearise a ``pyomo.dae`` model at a steady state."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
from pyomo_dmpc.dynamics.continuous.sensitivity import total_slopes
from pyomo_dmpc.dynamics.continuous.steady import Specifications, first_guess, steady_point
from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.time.horizon import as_list, time_set
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Catalogue, Series, members_of
from pyomo_dmpc.nlp.casadi_graph import column
from pyomo_dmpc.partition.linear import Linearization

#: A slope that vanishes at rest is left this small, beside its row's largest, by rounding.
_NEGLIGIBLE = 1e-10
#: A steady value below this share of its range is a rounded zero, and tells nothing of its size.
_NEXT_TO_ZERO = 1e-9


def linearize(
    model: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    steady_state: Any = None,
    scale: Any = None,
) -> "ModelLinearization":
    """The ``Linearization`` of a model's differential equations, discretised or not.

    Parameters
    ----------
    inputs, outputs : lists of Vars, slices or References, optional
        By default, the inputs declared with ``hold_input``, and all states.
    steady_state : dict, optional
        Values, or ranges ``(lower, upper)``, that variables must have at the steady state. By
        default the inputs keep their present values if they can.
    scale : dict, optional
        The size of a deviation of an input or an output; by default, its steady value. It does not
        change the matrices, but weighs the affinities.
    """
    require_concrete(model)
    inputs = [variable for variable, _ in held_inputs(model)] if inputs is None else inputs
    members = [member for item in as_list(inputs) for member in members_of(model, item)]
    if not members:
        raise ValueError(
            f"Model '{model.name}' has no inputs. List them in inputs=, or declare them with "
            "hold_input."
        )
    catalogue = Catalogue(model, time_set(model, members, "input"))
    causes = catalogue.distinct(members)
    effects = list(dict.fromkeys(s for key in as_list(outputs or []) for s in catalogue.all(key)))
    specifications = Specifications(catalogue, steady_state, "steady_state")
    extras = {f"The output '{series.name}'": series.member for series in effects}
    plant = SymbolicPlant(catalogue, None, causes, extras=extras | specifications.extras)
    measured = column(plant.extras[label] for label in extras) if effects else plant.x.symbols
    effects = effects or list(plant.states)
    point = _operating_point(plant, specifications, steady_state is None)
    rows, n = column([plant.rates, measured, plant.residuals]), len(plant.x)
    evaluate = ca.Function("slopes", [plant.symbols], [measured, ca.jacobian(rows, plant.symbols)])
    levels, slopes = evaluate(point)
    levels, slopes = levels.full().ravel(), slopes.sparse().toarray()
    if not np.isfinite(slopes).all():
        raise ValueError(
            f"Model '{model.name}' has no finite slopes at its steady state, as at the root of "
            "zero. Choose another with steady_state=."
        )
    slopes, known = total_slopes(slopes, len(plant.z)), point[: n + len(causes)]
    sizes = np.abs(slopes) * _sizes(known, [*plant.states, *causes])
    slopes[sizes <= _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)] = 0
    return ModelLinearization(plant, causes, effects, slopes, np.append(known, levels), scale)


class ModelLinearization(Linearization):
    """A ``Linearization`` whose states, inputs and outputs are variables of a model.

    ``slopes`` is ``[[A, B], [C, D]]``, and ``levels`` is the steady ``(x, u, y)``.
    """

    def __init__(
        self,
        plant: SymbolicPlant,
        inputs: list[Series],
        outputs: list[Series],
        slopes: Array,
        levels: Array,
        scale: Any,
    ) -> None:
        n, m = len(plant.x), len(plant.u)
        super().__init__(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
        self.states, self.inputs = plant.x.names, plant.u.names
        self.outputs = [series.name for series in outputs]
        names = self.states + self.inputs + self.outputs
        self.steady_state = ValuesByName(plant.catalogue, zip(names, levels.tolist(), strict=True))
        quantities = [*plant.states, *inputs, *outputs]
        self._members = {series.name: list(series.at.values()) for series in quantities}
        self._input_scale = _sizes(levels[n : n + m], inputs)
        self._output_scale = _sizes(levels[n + m :], outputs)
        for key, number in pairs(scale, "scale"):
            for series in plant.catalogue.all(key):
                if series not in quantities:
                    raise ValueError(
                        f"scale names '{series.name}'. It takes {listed(inputs + outputs)}."
                    )
                what = f"The scale of '{series.name}'"
                for among, scales in ((inputs, self._input_scale), (outputs, self._output_scale)):
                    if series in among:
                        scales[among.index(series)] = positive(number, what)


def _operating_point(plant: SymbolicPlant, specifications: Specifications, may_hold: bool) -> Array:
    start = first_guess(plant)
    for hold_inputs in (True, False) if may_hold else (False,):
        if (point := steady_point(plant, specifications, start, hold_inputs)) is not None:
            return point
    raise ValueError(
        f"No steady state of model '{plant.catalogue.model.name}' was found within its limits. "
        "Give its variables values near one, or name it with steady_state=."
    )


def _sizes(values: Array, quantities: Sequence[Series]) -> Array:
    """The steady values; where one is next to zero, half the range of its bounds, or else one."""
    ends = np.array([getattr(s.member, "bounds", (None, None)) for s in quantities], float)
    half = np.ptp(ends, axis=1) / 2
    otherwise = np.where(half > 0, half, 1.0)
    return np.where(np.abs(values) > _NEXT_TO_ZERO * otherwise, np.abs(values), otherwise)
