"""The option ``uncertain``: its values, their combinations, and the scenarios that those make."""

import math
from collections.abc import Mapping, Set
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.quantities import in_units_of
from pyomo_dmpc.modeling.options import finite, pairs, shown, whole
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series, members_of
from pyomo_dmpc.modeling.value_access import Assignments

#: The most variables in all scenarios together. Pyomo takes minutes and gigabytes to hold as many.
_MOST_VARIABLES = 2_000_000


class Uncertainty:
    """A tree whose nodes each have a branch for every combination of the values.

    A node's *depth* is the number of branchings before it. A scenario is a path from the root to a
    leaf, and its number has the path's branches as digits. So scenario 0 is the nominal one.
    """

    def __init__(self, horizon: Horizon, given: Any, robust_horizon: Any) -> None:
        stages = whole(robust_horizon, "robust_horizon", least=0)
        if stages > len(horizon.intervals):
            raise ValueError(
                f"robust_horizon is {stages}, but the horizon has only {len(horizon.intervals)} "
                "samples in which to branch. Give fewer; 1 is usually enough."
            )
        #: For each key of the option, the quantities that it names, and their values.
        self.quantities: list[list[Series]] = []
        self.values: list[Array] = []
        #: id(Param or variable) -> the number of its key, and its time or None.
        self.members: dict[int, tuple[int, float | None]] = {}
        for key, values in pairs(given, "uncertain"):
            self._add(_quantities_of(horizon, key), key, values)
        if stages == 0:
            self.values = [values[:1] for values in self.values]
        #: The number of samples in which the tree branches.
        self.stages = max(stages, 1)
        self.branches = math.prod(len(values) for values in self.values)
        self.scenarios: int = self.branches**self.stages
        self._require_small_tree(len(horizon.expressions.variables))
        #: For each branch, the position of each key's value.
        self.combinations = list(product(*(range(len(values)) for values in self.values)))

    def stride(self, depth: Any) -> Any:
        """How many scenarios pass through a node of that depth. Their numbers are consecutive."""
        return self.branches ** (self.stages - depth)

    def branch(self, scenario: Any, stage: Any) -> Any:
        """The branch that a scenario takes in that sample."""
        return scenario // self.stride(stage + 1) % self.branches

    def settings(self, branch: int) -> Assignments:
        """One combination of the values, at all times."""
        chosen = zip(self.quantities, self.values, self.combinations[branch], strict=True)
        return [
            (member, float(values[i]))
            for quantities, values, i in chosen
            for series in quantities
            for member in series.at.values()
        ]

    def members_in(self, expression: Any) -> list[Any]:
        """The uncertain Params and variables in a bound."""
        if expression.__class__ in native_types:
            return []
        symbols = (*identify_mutable_parameters(expression), *identify_variables(expression))
        return [symbol for symbol in symbols if id(symbol) in self.members]

    def _add(self, quantities: list[Series], key: Any, values: Any) -> None:
        for series in quantities:
            if id(series.member) in self.members:
                raise ValueError(f"uncertain names '{series.name}' twice. Name it once.")
            self.members |= {id(member): (len(self.values), t) for t, member in series.at.items()}
        self.quantities.append(quantities)
        self.values.append(_read_values(key, values, quantities[0].member))

    def _require_small_tree(self, variables: int) -> None:
        if self.scenarios > 1 and self.scenarios * variables > _MOST_VARIABLES:
            raise ValueError(
                f"uncertain has {self.branches:,} combinations of values, so with robust_horizon="
                f"{self.stages} there are {self.branches:,}^{self.stages} scenarios of "
                f"{variables:,} variables each. At most {_MOST_VARIABLES // variables:,} fit. "
                "Lower robust_horizon, or give fewer names or values."
            )


def _quantities_of(horizon: Horizon, key: Any) -> list[Series]:
    quantities, members = horizon.catalogue.data(key, "uncertain"), []
    with suppress(ValueError):
        members = members_of(horizon.model, key)
    if len(members) == len(quantities) and len(quantities[0].at) > 1:
        raise ValueError(
            f"uncertain names '{members[0].name}', which is one time point of "
            f"'{quantities[0].name}'. Name the whole: its values hold over the horizon."
        )
    return quantities


def _read_values(key: Any, given: Any, component: Any) -> Array:
    try:
        listed = [] if isinstance(given, str | bytes | Mapping | Set) else list(given)
    except TypeError:
        listed = []
    if not listed or hasattr(given, "ctype"):
        raise ValueError(
            f"uncertain gives '{key}' as {shown(given)}. Give a list of its values, with the "
            "nominal one first, such as [1.0, 0.9, 1.1]."
        )
    what = f"An uncertain value of '{key}'"
    return np.array([finite(in_units_of(value, component, what), what) for value in listed])
