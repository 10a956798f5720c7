"""What a user declares about a Lyapunov function, checked and put in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import finite, pairs
from pyomo_dmpc.modeling.time.horizon import as_list, time_set
from pyomo_dmpc.modeling.time.series import Catalogue, Series, members_of


@dataclass
class Frame:
    """The centre, scales and matrix of ``V``."""

    center: Array
    #: The steady inputs, or NaN where they are not given.
    inputs: Array
    scale: Array
    #: NaN stands for half the input's range.
    input_scale: Array
    disturbance_scale: Array
    P: Array | None

    @property
    def matrix(self) -> Array:
        """``P``, where the function is known to be quadratic."""
        assert self.P is not None
        return self.P

    def deviation(self, states: Array) -> Array:
        """The scaled distances from the centre, of states in the model's units."""
        return (states - self.center) / self.scale

    def physical(self, deviation: Array) -> Array:
        """The inverse of ``deviation``."""
        return self.center + self.scale * deviation


class Declaration:
    """The trajectories behind ``members``, as the model has them now."""

    def __init__(self, members: Mapping[str, list[Any]]) -> None:
        model = members["states"][0].model()
        self.catalogue = Catalogue(model, time_set(model, members["states"], "state"))
        self.states, self.inputs, self.disturbances = (
            self.catalogue.distinct(members[kind]) for kind in ("states", "inputs", "disturbances")
        )
        every = self.states + self.inputs + self.disturbances
        if repeated := [series.name for series in every if every.count(series) > 1]:
            raise ValueError(f"'{repeated[0]}' has two roles. List it in one of them only.")
        for series in self.states + self.inputs:
            if not series.member.is_variable_type():
                raise ValueError(f"'{series.name}' is a Param. States and inputs must be Vars.")

    def numbers(self, given: Any, option: str, among: Sequence[Series]) -> Array:
        """A list in the order of the states, or a dict, as an array over ``among``; else NaN."""
        numbers = np.full(len(among), np.nan)
        if given is None:
            return numbers
        is_pairs = isinstance(given, list) and any(isinstance(item, tuple) for item in given)
        if is_pairs or hasattr(given, "items"):
            found = [(s, n) for key, n in pairs(given, option) for s in self.catalogue.all(key)]
        else:
            count = len(self.states)
            flat = [given] * count if np.ndim(given) == 0 else list(np.ravel(given))
            if len(flat) != count:
                raise ValueError(
                    f"{option} has {len(flat)} numbers, but the states are {listed(self.states)}. "
                    "Give one for each, or a dict by name."
                )
            found = list(zip(self.states, flat, strict=True))
        for series, number in found:
            if series not in among:
                raise ValueError(f"{option} names '{series.name}'. It takes {listed(among)}.")
            numbers[among.index(series)] = finite(number, f"The {option} of '{series.name}'")
        return numbers

    def state(self, given: Any) -> Array:
        values = self.numbers(given, "state", self.states + self.inputs)[: len(self.states)]
        if (missing := np.isnan(values)).any():
            name = self.states[np.argmax(missing)].name
            raise ValueError(f"The state lacks '{name}'. Give every state a value.")
        return values


def declared_members(**kinds: Any) -> dict[str, list[Any]]:
    items = {kind: [] if given is None else as_list(given) for kind, given in kinds.items()}
    if not items["states"]:
        raise ValueError("A Lyapunov function needs states. List the model's variables in states=.")
    first = items["states"][0]
    component: Any = next(iter(first), None) if isinstance(first, IndexedComponent_slice) else first
    if not hasattr(component, "model"):
        raise TypeError(
            f"states= starts with {first!r}. Give the model's own components or slices, such as "
            "[m.level, m.concentration[:, 'A']]."
        )
    if getattr(component, "is_reference", bool)():
        component = next(iter(component.values()))
    model = component.model()
    if model is None or not model.is_constructed():
        raise ValueError(
            f"The state '{component}' is not part of a concrete model. Declare the Lyapunov "
            "function on a ConcreteModel, or on the result of create_instance()."
        )
    return {k: [m for item in found for m in members_of(model, item)] for k, found in items.items()}
