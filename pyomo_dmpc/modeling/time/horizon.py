"""A dynamic model as a controller sees it: time, inputs, states, and the shift between steps."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Var
from pyomo.dae import ContinuousSet
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.collocation import held_inputs, quadrature_weights
from pyomo_dmpc.modeling.discrete_time import likeliest_time, sets_around, step_sets
from pyomo_dmpc.modeling.expressions.structure import over_determined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.grid import (
    DISCRETE,
    element_edges,
    intervals_between,
    sample_edges,
    scheme_of,
    unrounded_length,
)
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.problem import deactivated, fixed_as, read_problem, require_concrete
from pyomo_dmpc.modeling.record import HOLD
from pyomo_dmpc.modeling.time.boundary import BoundaryConditions
from pyomo_dmpc.modeling.time.central import closing_block, open_rates, with_rows_of
from pyomo_dmpc.modeling.time.clock import ClockDependence, ProfileWatch
from pyomo_dmpc.modeling.time.initial_conditions import time_derivatives
from pyomo_dmpc.modeling.time.lags import HandWrittenLags, steps_forward
from pyomo_dmpc.modeling.time.rows import RowLayout
from pyomo_dmpc.modeling.time.series import Catalogue, Series, members_of
from pyomo_dmpc.modeling.time.shift import successors, timeline
from pyomo_dmpc.modeling.trajectories import Trajectories, find_axes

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
            lengths = [length or 0 for _, length in declared]
            if sample_time is None:
                sample_time = min(lengths, default=0) or None
        members = [member for item in as_list(inputs) for member in members_of(self.model, item)]
        if not members:
            raise ValueError(
                f"Model '{self.model.name}' has no inputs to move. List them in inputs=, "
                "or declare them with hold_input."
            )
        self.catalogue = catalogue or Catalogue(self.model, *_time_axes(expressions, members))
        self.time = self.catalogue.time
        scheme, elements = scheme_of(self.time), element_edges(self.time)
        self.is_discrete = scheme == DISCRETE
        length = unrounded_length(elements) if sample_time is None else sample_time
        #: Where the inputs may move, and the end. Later intervals may be longer than a sample.
        self.edges = sample_edges(self.time, length)
        self.start, self.next = self.edges[:2]
        self.sample_time = unrounded_length(self.edges, length)
        self.inputs = self.catalogue.distinct(members)
        self._lay_out()
        self._closing = None
        if scheme.startswith("CENTRAL"):
            self._close_central_differences()
        #: For each variable, the one whose planned value it takes over at the next step.
        self.successor = successors(self.trajectory, self.times, self.sample_time)
        self._find_states(scheme)
        self.intervals = self.intervals_of(length)
        #: The first sample's points at which the differential equations are enforced.
        self.points = [t for t in quadrature_weights(self.time) if t in self._own_points(0)]
        self._require_free_inputs()
        self._warn_of_forgotten_states()
        self._check_that_samples_repeat()
        for delay in self.layout.delays if catalogue is None else ():
            delay.guess_past()

    def intervals_of(self, sample_time: float | None) -> list[list[float]]:
        """The time points of each interval of an input that is held for so long."""
        return intervals_between(self.time, sample_edges(self.time, sample_time), self.forward)

    def profile_watch(self) -> ProfileWatch:
        """For a loop that wants to hear of data which should move on with the clock."""
        return ProfileWatch(self._clock, self.warn_once)

    def watch_settings(self, formulas: list[Any]) -> None:
        """Let that watch cover the Params in these formulas too. Call it before the first step."""
        self._clock.settings += formulas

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
        rows = [self.expressions.problem.constraints[i] for i in self.initial_rows.tolist()]
        with fixed_as(states, True), fixed_as(derivatives, False), ExitStack() as stack:
            stack.enter_context(deactivated(rows))
            if self._closing is not None and self._closing.parent_block() is None:
                self.model.add_component(
                    unique_component_name(self.model, "dmpc_closing"), self._closing
                )
                stack.callback(self.model.del_component, self._closing)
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

    def rows_at(self, point: float) -> Mask:
        """The rows of one instant, without initial and terminal conditions."""
        earliest, latest = self.row_times
        # A row that stores a value for later says nothing about the instant itself.
        is_apart = self.is_condition | (self.layout.is_memory & (point > self.start))
        return np.asarray((earliest == point) & (latest == point) & ~is_apart)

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
            for interval in map(self._own_points, range(len(self.intervals))):
                used = [series.at[t] for t in interval if id(series.at[t]) in expressions.position]
                free = {group[expressions.position[id(v)]]: v for v in used if not v.fixed}
                ties += [(variable, [*free.values()][-1]) for variable in [*free.values()][:-1]]
        return ties

    def _own_points(self, sample: int) -> list[float]:
        """In discrete time the point left over belongs to no step, so nothing ties its inputs."""
        left_over = self.edges[-1 if self.forward else 0] if self.is_discrete else None
        return [t for t in self.intervals[sample] if t != left_over]

    def _lay_out(self) -> None:
        expressions = self.expressions
        self.trajectory, self.times = timeline(expressions.variables, self.catalogue.trajectories)
        numbers = [self.number(series) for series in self.inputs]
        if -1 in numbers:
            raise ValueError(
                f"The input '{self.inputs[numbers.index(-1)].name}' is in no active constraint, so "
                "it moves nothing. Leave it out of inputs=."
            )
        self.is_input = np.isin(self.trajectory, numbers)
        self.state_of = time_derivatives(expressions, self.time)
        self.layout = layout = RowLayout(expressions, self.trajectory, self.times, self.is_input)
        #: The times of each row's earliest and latest variable; NaN if none has a time.
        self.row_times = layout.earliest, layout.latest
        self.is_equation: Mask = layout.is_equation

    def _close_central_differences(self) -> None:
        """A plan is closed at its end. ``expressions`` get the rows that close the first sample."""
        layout, arguments = self.layout, (self.layout, self.catalogue, self.state_of)
        if rates := open_rates(*arguments, self.next, layout.is_link):
            self._closing = closing_block(rates, self.time, self.edges[-1])
        within = layout.is_link & (layout.latest <= self.next)
        if rates := open_rates(*arguments, self.next, within):
            self._first_closing = closing_block(rates, self.time, self.next)
            self.expressions = with_rows_of(self.expressions, self._first_closing)
            self._lay_out()

    def _require_free_inputs(self) -> None:
        for series in self.inputs:
            # In discrete time an input may lack the point left over. Its neighbour stands in.
            for end, neighbour in (
                (self.start, self.time.at(2)),
                (self.edges[-1], self.time.at(-2)),
            ):
                if self.is_discrete and end not in series.at:
                    series.at = dict(sorted({**series.at, end: series.at[neighbour]}.items()))
            if all(series.at[t].is_fixed() for t in self._own_points(0)):
                raise ValueError(f"The input '{series.name}' is fixed. Unfix it, so it can move.")

    def _find_states(self, scheme: str) -> None:
        """The variables that have a condition at the first time point, and no derivatives."""
        layout, variables = self.layout, self.expressions.variables
        ends = BoundaryConditions(
            layout, self.trajectory, self.times, self.is_input, self.state_of, self.edges
        )
        #: The derivatives that the model fixes and a controller frees.
        found, self.released = ends.states()
        remembering = {id(delay.memory) for delay in layout.delays}
        initial = [
            i for i in found.tolist() if id(variables[i].parent_component()) not in remembering
        ]
        is_state = np.isin(self.trajectory, self.trajectory[initial])
        #: With forward differences a sample owns its first time point, and otherwise its last.
        self.forward = self._steps_forward(is_state) if self.is_discrete else "FORWARD" in scheme
        position, memories, rows = self.expressions.position, [], set()
        for delay in layout.delays:
            for memory, row, source, is_copy in delay.first_memories():
                if not (is_copy and (self.forward or is_state[position[id(source)]])):
                    memories.append(position[id(memory)])
                    rows.add(id(row))
        if not initial and not memories:
            remedy = f"Fix each state, or its derivative, at time {self.start:g} only."
            if self.is_discrete:
                remedy = (
                    "Give each state a point before the first step, and fix it there only: write "
                    "x[1] from a fixed x[0], not from a Param. For x[k - 2], use dmpc.delay. If "
                    f"'{self.time.name}' is not the time, name the set that is 'time' or 'k'."
                )
            raise ValueError(
                f"A controller sets the initial states of model '{self.model.name}', but it has "
                f"none. {remedy}"
            )
        order = {id(c): i for i, c in enumerate(self.model.component_objects(Var))}
        initial.sort(key=lambda i: order.get(id(variables[i].parent_component()), 0))
        #: The states at the first time point.
        self.initial = np.array(initial + memories, np.intp)
        self.states = self.catalogue.distinct(variables[i] for i in initial + memories)
        #: The states that hold the past of a delayed variable. No sensor measures them.
        self.memories: list[Series] = self.states[len(initial) :]
        is_initial, constraints = ends.initial_rows, self.expressions.problem.constraints
        for row in np.flatnonzero(layout.is_memory).tolist():
            is_initial[row] = id(constraints[row]) in rows
        #: The equations that give states their first values. A controller sets them aside.
        self.initial_rows = np.flatnonzero(is_initial)
        #: The variables that are fixed at the last time point, and the equations that hold only
        #: there, as terminal conditions.
        self.terminal, self.terminal_rows = ends.terminal, np.flatnonzero(ends.terminal_rows)
        self.is_condition: Mask = is_initial | ends.terminal_rows

    def _steps_forward(self, is_state: Mask) -> bool:
        late = {id(delay.late) for delay in self.layout.delays}
        families = self.expressions.variable_families
        is_late = np.array([id(v.parent_component()) in late for v in families.firsts])
        is_driver = self.is_input | is_late[families.numbers]
        # An input's own set says which point it lacks, unless an earlier horizon has filled it in.
        lacks_start = any(
            s.at.get(self.start, own := s.at[self.time.at(2)]) is own for s in self.inputs
        )
        forward = not lacks_start and steps_forward(self.layout, self.times, is_state, is_driver)
        for row in self.expressions.constraint_families.firsts:
            if getattr(row.parent_component(), HOLD, None) not in (None, forward):
                raise ValueError(
                    f"'{row.parent_component().name}' holds its input one step out of line with "
                    "the equations. Call hold_input after writing them, or give the input a set "
                    "without the step in which it has no effect."
                )
        return forward

    def _check_that_samples_repeat(self) -> None:
        """Every step solves the same rows, so each sample must look like the first."""
        layout, place = self.layout, (self.trajectory, self.times)
        is_state = np.isin(self.trajectory, self.trajectory[self.initial])
        lags = HandWrittenLags(layout, *place, self.is_input, is_state, self.edges, self.forward)
        self._clock = clock = ClockDependence(
            layout, self.catalogue, *place, self.edges, self.forward
        )
        messages = lags.check(self.is_equation & ~self.is_condition, self.free())
        messages += clock.lagged_parameters() + clock.changing_rows(self.is_condition)
        for message in messages + clock.changing_bounds():
            self.warn_once(message)

    def warn_once(self, message: str) -> None:
        if message not in self.catalogue.warnings:
            self.catalogue.warnings.add(message)
            logger.warning("%s", message)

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


def _time_axes(expressions: ExpressionTable, inputs: list[Any]) -> tuple[Any, list[Any]]:
    """The model's time, and in discrete time the other sets that stand for it."""
    model = expressions.problem.model
    if not any(
        isinstance(a, ContinuousSet) for a in find_axes(expressions.variable_families.firsts)
    ):
        firsts = {id(member.parent_component()): member for member in inputs}.values()
        own = [likeliest_time(sets_around(member)) for member in firsts]
        if all(axis is not None for axis in own):
            time, *others = step_sets(model, max(own, key=len))
            if all(Trajectories([time, *others]).locate(member)[1] for member in firsts):
                return time, others
    return time_set(model, inputs, "input"), []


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
