"""A dynamic model as a controller sees it: time, inputs, states, and the shift between steps."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import ComponentUID, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.util.slices import slice_component_along_sets
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.collocation import held_inputs, hold_intervals, sample_points
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.shift import successors, timeline
from pyomo_dmpc.modeling.trajectories import Trajectories, find_axes


class Series:
    """One quantity over time: its name, such as ``tank.level[*]``, and its variables."""

    def __init__(self, trajectories: Trajectories, member: Any, time: Any, model: Any) -> None:
        self.key = trajectories.locate(member)[0]
        self.at: dict[float, Any] = {p[0]: v for p, v in trajectories.series(member).items()}
        self.name = str(ComponentUID(slice_component_along_sets(member, (time,)), context=model))


class Horizon:
    def __init__(self, algebra: Algebra, inputs: Any, sample_time: float | None) -> None:
        self.algebra, self.model = algebra, algebra.problem.model
        declared = held_inputs(self.model)
        if inputs is None:
            inputs = [variable for variable, _ in declared]
            sample_time = sample_time or next((length for _, length in declared), None)
        members = [member for item in _as_list(inputs) for member in self._members(item)]
        if not members:
            raise ValueError(
                f"Model '{self.model.name}' has no inputs to move. List them in inputs=, "
                "or declare them with hold_input."
            )
        self.time = _time_set(algebra, members)
        self.trajectories = Trajectories([self.time])
        self.intervals = hold_intervals(self.time, sample_time)
        edges = self.time.get_finite_elements()
        self.start, self.next = sample_points(self.time, edges, sample_time or edges[1] - edges[0])[
            :2
        ]
        self.sample_time = self.next - self.start
        self._trajectory, self.times = timeline(algebra.variables, self.trajectories)
        #: For each variable, the one whose planned value it takes over at the next step.
        self.successor = successors(self._trajectory, self.times, self.sample_time)
        self.inputs = self._distinct(members)
        self._require_free_inputs()
        self.states = self._distinct(self._initial_conditions())

    def find(self, key: Any) -> Any:
        """The key of the one trajectory that a component, a slice or a name stands for."""
        found = {self.trajectories.locate(member)[0] for member in self._members(key)}
        if len(found) != 1:
            raise ValueError(
                f"'{key}' stands for {len(found)} trajectories. Name one, as in 'tank.x[*,A]'."
            )
        return found.pop()

    def missing_ties(self) -> list[tuple[Any, Any]]:
        """Pairs of input variables that must be equal, and that no row of the model yet ties."""
        algebra = self.algebra
        incidence = algebra.incidence(algebra.free())[: algebra.n_constraints]
        rows = np.flatnonzero(np.diff(incidence.indptr) == 2)
        rows = rows[[_is_tie(algebra, row) for row in rows.tolist()]] if len(rows) else rows
        first, second = (incidence.indices[incidence.indptr[rows] + k] for k in (0, 1))
        same = self._trajectory[first] == self._trajectory[second]
        links = (np.ones(same.sum()), (first[same], second[same]))
        _, group = connected_components(sparse.csr_array(links, shape=(len(self.times),) * 2))
        ties = []
        for series in self.inputs:
            for interval in self.intervals:
                used = [series.at[t] for t in interval if id(series.at[t]) in algebra.position]
                free = {group[algebra.position[id(v)]]: v for v in used if not v.fixed}
                ties += [(variable, [*free.values()][-1]) for variable in [*free.values()][:-1]]
        return ties

    def _members(self, item: Any) -> list[Any]:
        found = self.model.find_component(item) if isinstance(item, str | ComponentUID) else item
        if isinstance(found, IndexedComponent_slice):
            members = [data for part in found for data in self._members(part)]
        elif getattr(found, "ctype", None) in (Var, DerivativeVar):
            members = list(found.values()) if found.is_indexed() else [found]
        else:
            members = []
        if not members or any(member.model() is not self.model.model() for member in members):
            raise ValueError(
                f"'{item}' is not a variable of model '{self.model.name}'. Give one of its "
                "Vars, a slice such as m.tank.level[:], or a name such as 'tank.level[*]'."
            )
        return members

    def _distinct(self, members: Iterable[Any]) -> list[Series]:
        first = {self.trajectories.locate(member)[0]: member for member in members}
        return [Series(self.trajectories, m, self.time, self.model) for m in first.values()]

    def _require_free_inputs(self) -> None:
        for series in self.inputs:
            if all(series.at[t].fixed for t in self.intervals[0]):
                raise ValueError(f"The input '{series.name}' is fixed. Unfix it, so it can move.")

    def _initial_conditions(self) -> list[Any]:
        """The variables that are fixed at the first time point only."""
        fixed, variables = ~self.algebra.free(), self.algebra.variables
        alone = fixed & (np.bincount(self._trajectory, fixed)[self._trajectory] == 1)
        later = np.bincount(self._trajectory)[self._trajectory] > 1
        inputs = {series.key for series in self.inputs}
        found = [variables[i] for i in np.flatnonzero(alone & later & (self.times == self.start))]
        found = [v for v in found if self.trajectories.locate(v)[0] not in inputs]
        derivatives = [v for v in found if isinstance(v.parent_component(), DerivativeVar)]
        if derivatives or not found:
            cause = f"it fixes the derivatives {listed(derivatives, 2)}" if found else "it has none"
            raise ValueError(
                f"A controller sets the initial states of model '{self.model.name}', but {cause}. "
                f"Fix each state itself at time {self.start:g} only, and leave its derivative free."
            )
        order = {id(c): i for i, c in enumerate(self.model.component_objects(Var))}
        return sorted(found, key=lambda v: order.get(id(v.parent_component()), 0))


def _as_list(inputs: Any) -> list[Any]:
    return list(inputs) if isinstance(inputs, list | tuple) else [inputs]


def _is_tie(algebra: Algebra, row: int) -> bool:
    lower, upper = (side[row] for side in algebra.bounds)
    return lower is not None and lower is upper


def _time_set(algebra: Algebra, members: list[Any]) -> Any:
    """The ContinuousSet of the inputs. If they vary in space too, the one that they all have."""
    axes = [axis for axis in find_axes(members) if isinstance(axis, ContinuousSet)]
    lacking = [[m for m in members if not Trajectories([axis]).locate(m)[1]] for axis in axes]
    common = [axis for axis, without in zip(axes, lacking, strict=True) if not without]
    if len(common) > 1:
        common = [axis for axis in common if axis.local_name.lower().strip("_") in ("t", "time")]
    if len(common) != 1:
        culprits = min(lacking, key=len, default=members) or members
        raise ValueError(
            f"The time of model '{algebra.problem.model.name}' cannot be told from the input "
            f"{listed(culprits, 1)}. Index every input by one ContinuousSet, named 'time'."
        )
    return common[0]
