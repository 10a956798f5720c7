"""Find a model's time, and group components that differ only in time or space."""

from collections.abc import Hashable, Iterable
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core import Set
from pyomo.dae import ContinuousSet

#: A plain ordered set with one of these names is taken for time.
TIME_NAMES = {"t", "time", "times", "horizon"}
#: A set with fewer points is more likely to number units or species than times.
_FEWEST_TIMES = 3


class _Placed(NamedTuple):
    """What all members of a component have in common."""

    #: It is held so that no other component can get its ``id``.
    component: Any
    key: tuple[Any, ...]
    #: The coordinates of the blocks around it.
    point: tuple[Any, ...]
    #: Of the axes in its own index. None for a whole model, which has no index.
    positions: tuple[int, ...] | None


class Trajectories:
    """Splits a component's full index into its place on the given axes, and the rest."""

    def __init__(self, axes: Iterable[Any]) -> None:
        self.axes = list(axes)
        self._axes = {id(axis) for axis in self.axes}
        self._components: dict[int, _Placed] = {}

    def locate(self, data: Any) -> tuple[Any, tuple[Any, ...]]:
        """A key that all points of a trajectory share, and this point's coordinates."""
        component = data.parent_component()
        _, key, point, positions = self._components.get(id(component)) or self._place(component)
        if positions is None:
            return key, point
        index = data.index()
        if not positions:
            return (*key, index), point
        if not isinstance(index, tuple):
            return key, (*point, index)
        rest = tuple([part for i, part in enumerate(index) if i not in positions])
        return (*key, rest), (*point, *[index[i] for i in positions])

    def _place(self, component: Any) -> _Placed:
        block = component.parent_block()
        if block is None:
            return _Placed(component, (None, id(component)), (), None)
        above, point = self.locate(block)
        key, positions = (above, component.local_name), self._axis_positions(component)
        self._components[id(component)] = placed = _Placed(component, key, point, positions)
        return placed

    def series(self, data: Any) -> dict[tuple[Any, ...], Any]:
        """Coordinates -> component, for the whole trajectory of ``data``."""
        component = data.parent_component()
        block = component.parent_block()
        if block is None or not self.locate(data)[1]:
            return {(): data}
        positions, index = self._axis_positions(component), data.index()
        axes = [axis for i, axis in index_factors(component) if i in positions]
        found = {}
        for above, twin in self.series(block).items():
            for point in product(*axes):
                parts = list(index) if isinstance(index, tuple) else [index]
                for position, coordinate in zip(positions, point, strict=True):
                    parts[position] = coordinate
                key = tuple(parts) if isinstance(index, tuple) else parts[0]
                sibling = twin.component(component.local_name)
                if sibling is not None and key in sibling:
                    found[(*above, *point)] = sibling[key]
        return found

    def _axis_positions(self, component: Any) -> tuple[int, ...]:
        return tuple(i for i, factor in index_factors(component) if id(factor) in self._axes)


def numbered(keys: Iterable[Hashable]) -> list[int]:
    """Number equal keys alike, from 0 in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def index_factors(component: Any) -> list[tuple[int, Any]]:
    """The sets that index a component, each with its position in the flattened index."""
    if not component.is_indexed():
        return []
    factors, position = [], 0
    for factor in component.index_set().subsets(expand_all_set_operators=False):
        if not isinstance(factor.dimen, int):
            break
        factors.append((position, factor))
        position += factor.dimen
    return factors


def find_axes(variables: Iterable[Any]) -> list[Any]:
    """The ContinuousSets that index the variables, or else the sets that look like time."""
    components: dict[int, Any] = {}
    for data in variables:
        while data is not None and id(data.parent_component()) not in components:
            components[id(data.parent_component())] = data.parent_component()
            data = data.parent_block()
    factors = {id(s): s for c in components.values() for _, s in index_factors(c)}
    continuous = [factor for factor in factors.values() if isinstance(factor, ContinuousSet)]
    if continuous:
        return continuous

    sequences = {key: factor for key, factor in factors.items() if is_sequence(factor)}
    times = [s for s in sequences.values() if s.local_name.lower() in TIME_NAMES] or [
        factor
        for component in components.values()
        for position, factor in index_factors(component)
        if id(factor) in sequences and _has_initial_condition(component, position, factor)
    ]
    if not times:
        return []
    # Inputs often have a set of their own, one point shorter than that of the states.
    points = set(max(times, key=len))
    return [s for s in sequences.values() if len(s) >= len(points) - 1 and points.issuperset(s)]


def is_sequence(factor: Set) -> bool:
    return (
        factor.dimen == 1
        and factor.isfinite()
        and factor.isordered()
        and len(factor) >= _FEWEST_TIMES
        and all(isinstance(point, Real) for point in factor)
    )


def _has_initial_condition(component: Any, position: int, factor: Any) -> bool:
    fixed_at = {
        index[position] if isinstance(index, tuple) else index
        for index, data in component.items()
        if data.is_variable_type() and data.fixed
    }
    return fixed_at == {factor.first()}
