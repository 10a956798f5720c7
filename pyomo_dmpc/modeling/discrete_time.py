"""The time of a model that is written in steps, on plain ordered sets."""

from collections.abc import Iterable
from typing import Any

from pyomo.core import Constraint, Param, RangeSet, Set, Var
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet

from pyomo_dmpc.modeling.trajectories import (
    TIME_NAMES,
    Trajectories,
    index_factors,
    is_sequence,
)

#: Of several plain sets that index an input, one with such a name is time.
_STEP_NAMES = TIME_NAMES | {"k", "step", "steps"}


def sets_around(data: Any) -> list[Any]:
    """The sets that index a component and the blocks around it, the outermost first."""
    found: list[Any] = []
    while data is not None:
        found[:0] = [factor for _, factor in index_factors(data.parent_component())]
        data = data.parent_block()
    return found


def likeliest_time(sets: Iterable[Any]) -> Any:
    """Of the plain sets that index a variable: one named like time, or else the longest.

    Between those comes one that has all but the first or last point of a set so named.
    """
    sequences = [s for s in sets if is_sequence(s) and not isinstance(s, ContinuousSet)]
    ranked = sorted(sequences, key=lambda s: (_is_named_like_time(s), _shortens_time(s), len(s)))
    return ranked[-1] if ranked else None


def _is_named_like_time(steps: Any) -> bool:
    return steps.local_name.lower() in _STEP_NAMES


def _shortens_time(steps: Any) -> bool:
    block = steps.parent_block()
    others = [] if block is None else block.component_objects((Set, RangeSet), descend_into=False)
    named = (other for other in others if _is_named_like_time(other) and is_sequence(other))
    return any(list(steps) in _shortened(list(other)) for other in named)


def step_sets(model: Any, known: Any) -> list[Any]:
    """All sets that stand for the same time as ``known``, the longest first.

    Inputs often have a set that lacks the first or the last point of the states' set, and each
    ``range`` in a declaration makes a set of its own.
    """
    firsts = (
        next(iter(component._data.values()), None)
        for component in model.component_objects((Var, Param, Constraint))
        if not isinstance(component, Param) or component.mutable
    )
    indexings = [sets_around(data) for data in firsts if data is not None]
    points = {id(s): list(s) for sets in [[known], *indexings] for s in sets if is_sequence(s)}
    own = points[id(known)]
    longer = (s for sets in indexings for s in sets if own in _shortened(points.get(id(s), [])))
    longest = likeliest_time(longer) or known
    alike = [points[id(longest)], *_shortened(points[id(longest)])]
    found, others = {id(longest): longest, id(known): known}, set()
    for sets in indexings:
        fitting = [s for s in sets if points.get(id(s)) in alike]
        if fitting:
            # A set of units may happen to have the numbers of the steps.
            time = likeliest_time([s for s in fitting if s is known or s is longest] or fitting)
            found[id(time)] = time
            others |= {id(s) for s in fitting if s is not time}
    return [s for s in found.values() if s is known or s is longest or id(s) not in others]


def _shortened(points: list[float]) -> list[list[float]]:
    return [points[1:], points[:-1]]


def acts_forward(members: dict[float, Any], axes: list[Any]) -> bool:
    """Whether the input ``u[k]`` acts on ``x[k+1]`` rather than on ``x[k]``, as far as can be told.

    ``members`` are the input's, by time. The equations may not be written yet.
    """
    time, trajectories = axes[0], Trajectories(axes)
    if time.first() not in members or time.last() not in members:
        return time.first() in members
    point = time.at(2)
    member = members[point]
    for row in member.model().component_data_objects(Constraint, active=True):
        variables = list(identify_variables(row.expr)) if row.equality else []
        if any(variable is member for variable in variables):
            own = trajectories.locate(member)[0]
            places = map(trajectories.locate, variables)
            if any(key != own and at and at[0] < point for key, at in places):
                return False
    return True
