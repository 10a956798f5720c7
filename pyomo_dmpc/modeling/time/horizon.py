"""A dynamic model as a controller sees it: time, inputs, states, and the shift between steps."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.dae import ContinuousSet
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.collocation import (
    held_inputs,
    hold_intervals,
    quadrature_weights,
    sample_points,
)
from pyomo_dmpc.modeling.expressions.structure import over_determined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.problem import fixed_as, read_problem, require_concrete
from pyomo_dmpc.modeling.time.initial_conditions import exchange_derivatives, time_derivatives
from pyomo_dmpc.modeling.time.series import Catalogue, Series, members_of
from pyomo_dmpc.modeling.time.shift import successors, timeline
from pyomo_dmpc.modeling.trajectories import Trajectories, find_axes
from pyomo_dmpc.modeling.values.bounds import row_bounds

logger = logging.getLogger("pyomo.dmpc")


class Horizon:
    """Positions refer to the variables and rows of ``expressions``. The model is not changed.

    With the ``catalogue`` of an earlier horizon of the model, each quantity keeps its Series.
    """

    def __init__(
        self,
        expressions: ExpressionTable,
        inputs: Any,
        sample_time: float | None,
        catalogue: Catalogue | None = None,
    ) -> None:
        self.expressions, self.model = expressions, expressions.problem.model
        declared = held_inputs(self.model)
        if inputs is None:
            inputs = [variable for variable, _ in declared]
            if sample_time is None:
                sample_time = next((length for _, length in declared), None)
        members = [member for item in as_list(inputs) for member in members_of(self.model, item)]
        if not members:
            raise ValueError(
                f"Model '{self.model.name}' has no inputs to move. List them in inputs=, "
                "or declare them with hold_input."
            )
        self.time = time_set(self.model, members, "input")
        self.catalogue = catalogue or Catalogue(self.model, self.time)
        self.intervals = hold_intervals(self.time, sample_time)
        edges = self.time.get_finite_elements()
        self.edges = sample_points(self.time, edges, sample_time or edges[1] - edges[0])
        self.start, self.next = self.edges[:2]
        self.sample_time = self.next - self.start
        #: With forward differences a sample owns its first time point, and otherwise its last.
        self.forward = self.next not in self.intervals[0]
        #: The first sample's points at which the differential equations are enforced.
        self.points = [t for t in quadrature_weights(self.time) if t in self.intervals[0]]
        self.trajectory, self.times = timeline(expressions.variables, self.catalogue.trajectories)
        #: For each variable, the one whose planned value it takes over at the next step.
        self.successor = successors(self.trajectory, self.times, self.sample_time)
        self.inputs = self.catalogue.distinct(members)
        self._require_free_inputs()
        self.is_input = np.isin(self.trajectory, [self.number(series) for series in self.inputs])
        self._find_states()
        #: The states that hold the past of a delayed variable. No sensor measures them.
        self.memories: list[Series] = []
        #: The variables that are fixed at the last time point, and the equations that hold only
        #: there, as terminal conditions.
        self.terminal = self.terminal_rows = np.zeros(0, np.intp)
        self._warn_of_forgotten_states()

    def number(self, series: Series) -> int:
        """The number of a variable's trajectory, or -1 if no row uses it."""
        found = (self.expressions.position.get(id(member)) for member in series.at.values())
        position = next((i for i in found if i is not None), len(self.trajectory))
        return int(self.trajectory[position]) if position < len(self.trajectory) else -1

    def output(self, key: Any, option: str) -> list[Series]:
        """The variables that ``key`` stands for, which must vary in time."""
        found = self.catalogue.all(key)
        for series in found:
            if None in series.at or self.number(series) < 0:
                raise ValueError(
                    f"{option} names '{series.name}', which is not a time-indexed variable in "
                    "the model's equations. Name one that is."
                )
        return found

    def free(self) -> Mask:
        """Which variables are free while the model is controlled."""
        free = self.expressions.free()
        free[self.initial], free[self.released] = False, True
        return free

    @contextmanager
    def as_controlled(self) -> Iterator[None]:
        """For a while, the states are the model's initial conditions."""
        variables = self.expressions.variables
        states = [variables[i] for i in self.initial.tolist()]
        derivatives = [variables[i] for i in self.released.tolist()]
        with fixed_as(states, True), fixed_as(derivatives, False):
            yield

    @contextmanager
    def keeping_roles(self) -> Iterator[None]:
        """For reading an edited model: its states and inputs stay so, even if freed or fixed."""
        variables = self.expressions.variables
        states = [variables[i] for i in np.setdiff1d(self.initial, self.state_of[self.released])]
        first_moves = [series.at[t] for series in self.inputs for t in self.intervals[0]]
        with fixed_as(states, True), fixed_as(first_moves, False):
            yield

    def input_bounds(self) -> tuple[Array, Array]:
        """Of the first sample."""
        point = self.intervals[0][-1]
        lower, upper = np.array([series.at[point].bounds for series in self.inputs], float).T
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        if faulty := np.flatnonzero(lower > upper).tolist():
            i = faulty[0]
            raise ValueError(
                f"'{self.inputs[i].name}' has crossed bounds: no move lies between "
                f"{lower[i]:g} and {upper[i]:g}. Correct the lower or the upper bound."
            )
        return lower, upper

    @cached_property
    def state_of(self) -> Indices:
        return time_derivatives(self.expressions, self.time)

    @cached_property
    def row_times(self) -> tuple[Array, Array]:
        """The times of each row's earliest and latest variable; NaN if none has a time."""
        rows, columns = self.expressions.incidence(np.ones(len(self.times), bool)).nonzero()
        earliest, latest = np.full((2, self.expressions.n_rows), np.nan)
        np.fmin.at(earliest, rows, self.times[columns])
        np.fmax.at(latest, rows, self.times[columns])
        return earliest, latest

    @cached_property
    def is_equation(self) -> Mask:
        lower, upper = row_bounds(self.expressions)
        return np.append(lower == upper, np.zeros(len(self.expressions.cost_terms), bool))

    def rows_at(self, point: float) -> Mask:
        earliest, latest = self.row_times
        return np.asarray((earliest == point) & (latest == point))

    def first_terms(self) -> Indices:
        """The rows of the objective's terms that count towards the first sample."""
        counted = [t for t in self.intervals[0] if t > self.start or self.forward]
        count = self.expressions.n_constraints
        return count + np.flatnonzero(np.isin(self.row_times[1][count:], counted))

    def missing_ties(self) -> list[tuple[Any, Any]]:
        """Pairs of input variables that must be equal, and that no row of the model yet ties."""
        expressions = self.expressions
        incidence = expressions.incidence(expressions.free())[: expressions.n_constraints]
        rows = np.flatnonzero(np.diff(incidence.indptr) == 2)
        rows = rows[[_is_tie(expressions, row) for row in rows.tolist()]] if len(rows) else rows
        first, second = (incidence.indices[incidence.indptr[rows] + k] for k in (0, 1))
        same = self.trajectory[first] == self.trajectory[second]
        links = (np.ones(same.sum()), (first[same], second[same]))
        _, group = connected_components(sparse.csr_array(links, shape=(len(self.times),) * 2))
        ties = []
        for series in self.inputs:
            for interval in self.intervals:
                used = [series.at[t] for t in interval if id(series.at[t]) in expressions.position]
                free = {group[expressions.position[id(v)]]: v for v in used if not v.fixed}
                ties += [(variable, [*free.values()][-1]) for variable in [*free.values()][:-1]]
        return ties

    def _require_free_inputs(self) -> None:
        for series in self.inputs:
            if all(series.at[t].is_fixed() for t in self.intervals[0]):
                raise ValueError(f"The input '{series.name}' is fixed. Unfix it, so it can move.")
            if self.number(series) < 0:
                raise ValueError(
                    f"The input '{series.name}' is in no active constraint, so it moves nothing. "
                    "Leave it out of inputs=."
                )

    def _find_states(self) -> None:
        """The variables that are fixed at the first time point only, and no derivatives."""
        free, variables, trajectory = (
            self.expressions.free(),
            self.expressions.variables,
            self.trajectory,
        )
        alone = ~free & (np.bincount(trajectory, ~free)[trajectory] == 1)
        at_start = (self.times == self.start) & ~self.is_input
        found = np.flatnonzero(alone & (np.bincount(trajectory)[trajectory] > 1) & at_start)
        state_of = self.state_of
        # If the state is fixed too, the equation is of second order and both are its states.
        steady = found[(state_of[found] >= 0) & free[state_of[found]]]
        #: The derivatives that the model fixes and a controller frees.
        self.released = steady
        if len(steady):
            rows = np.flatnonzero(self.is_equation & self.rows_at(self.start))
            able = exchange_derivatives(
                self.expressions, rows, free & at_start, steady, state_of[steady]
            )
            self.released = steady[able]
        initial = [*np.setdiff1d(found, steady), *state_of[self.released]]
        if not initial:
            raise ValueError(
                f"A controller sets the initial states of model '{self.model.name}', but it has "
                f"none. Fix each state, or its derivative, at time {self.start:g} only."
            )
        order = {id(c): i for i, c in enumerate(self.model.component_objects(Var))}
        initial.sort(key=lambda i: order.get(id(variables[i].parent_component()), 0))
        #: The states at the first time point.
        self.initial = np.array(initial, np.intp)
        self.states = self.catalogue.distinct(variables[i] for i in initial)

    def _warn_of_forgotten_states(self) -> None:
        """A differentiated variable should be a state, or follow from the states and inputs."""
        expressions, trajectory = self.expressions, self.trajectory
        later = self.points[-1] if self.points and not self.forward else self.next
        unknown = self.free() & (self.times == later) & ~self.is_input
        unknown &= ~np.isin(trajectory, trajectory[self.initial])
        if not unknown[self.state_of[unknown & (self.state_of >= 0)]].any():
            return
        incidence = expressions.incidence(unknown)[
            np.flatnonzero(self.is_equation & self.rows_at(later))
        ]
        loose = over_determined(sparse.csr_array(incidence.T))
        forgotten = np.intersect1d(self.state_of[incidence.indices], loose[unknown[loose]])
        first = np.isin(trajectory, trajectory[forgotten]) & (self.times == self.start)
        if first.any():
            logger.warning(
                "The initial value %s is not fixed, so it is no state: each solve finds it anew, "
                "whatever the plant does. Fix it.",
                listed([expressions.variables[i] for i in np.flatnonzero(first)], 3),
            )


@contextmanager
def horizon_of(model: Any, inputs: Any, sample_time: float | None = None) -> Iterator[Horizon]:
    """For a while, because Arcs are expanded."""
    require_concrete(model)
    with arcs_expanded(model):
        yield Horizon(ExpressionTable(read_problem(model)), inputs, sample_time)


def as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple | set) else [items]


def _is_tie(expressions: ExpressionTable, row: int) -> bool:
    lower, upper = (side[row] for side in expressions.bounds)
    return lower is not None and lower is upper


def time_set(model: Any, members: list[Any], kind: str) -> Any:
    """The ContinuousSet of the members. If they vary in space too, the one that they all have."""
    axes = [axis for axis in find_axes(members) if isinstance(axis, ContinuousSet)]
    lacking = [[m for m in members if not Trajectories([axis]).locate(m)[1]] for axis in axes]
    common = [axis for axis, without in zip(axes, lacking, strict=True) if not without]
    if len(common) > 1:
        common = [axis for axis in common if axis.local_name.lower().strip("_") in ("t", "time")]
    if len(common) != 1:
        culprits = min(lacking, key=len, default=members) or members
        raise ValueError(
            f"The time of model '{model.name}' cannot be told from the {kind} "
            f"{listed(culprits, 1)}. This needs a pyomo.dae model in which one ContinuousSet "
            f"indexes every {kind}. If several do, name one 'time'."
        )
    return common[0]
