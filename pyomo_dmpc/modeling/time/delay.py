"""Dead time, as a variable that follows another, and states that hold the other's past."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Param, Reference, Set, Var, is_constant, quicksum, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_dmpc.modeling.collocation import held_inputs, time_of
from pyomo_dmpc.modeling.components import active_components, enclosing_blocks
from pyomo_dmpc.modeling.discrete_time import sets_around, step_sets
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.grid import element_edges, scheme_of
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.modeling.record import DELAY, delays_among
from pyomo_dmpc.modeling.time.history import History, Stencil
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.modeling.trajectories import Trajectories, index_factors
from pyomo_dmpc.modeling.value_access import Assignments, number_of


def delay(variable: Any, lag: float, past: Any = None, time: Any = None) -> Any:
    """Return a Var ``late``, indexed like ``variable``, with ``late[t] = variable[t - lag]``.

    Call it before or after discretising. Between the points of the grid, the value comes from the
    discretisation's own polynomials. The last ``lag`` of the variable's past is kept in further
    states, which controllers, estimators and the simulated plant carry from sample to sample.
    This is the state augmentation of sampled-data control. All new
    components go on the variable's own block, so they stay in its subsystem.

    Parameters
    ----------
    variable : Var, Reference or slice
        An input, a state or an algebraic variable. It is indexed by a ContinuousSet or a set of
        steps, and possibly by other sets.
    lag : float
        In the model's units of time. It need not be a whole number of elements or steps.
    past : float, Param or callable, optional
        The variable before the first time point. A function gets the variable's indices, with a
        time before the first. By default the variable has rested at its initial value.
    time : ContinuousSet or ordered Set, optional
        Needed only if ``variable`` has several sets that could be time.
    """
    if isinstance(variable, IndexedComponent_slice):
        variable = Reference(variable)
    if getattr(variable, "ctype", None) not in (Var, DerivativeVar):
        raise TypeError(
            f"delay takes a Var or a Reference to one, not '{variable}'. Define a Var by an "
            "equation, or fix one, and delay that."
        )
    time = time_of(variable, "delayed variable") if time is None else time
    if not any(factor is time for _, factor in index_factors(variable)):
        raise ValueError(f"'{variable}' is not indexed by '{time}'. Pass its time set in time=.")
    if not isinstance(time, ContinuousSet):
        scheme_of(time)
    if hasattr(lag, "is_constant") and is_constant(lag):
        lag = value(lag)
    if not isinstance(lag, Real) or not 0 <= float(lag) < math.inf:
        raise ValueError(
            f"The lag of '{variable}' is {lag}. Give a number that is zero or more. It decides "
            "how many states there are, so it cannot be a mutable Param or a variable."
        )
    is_number = isinstance(past, Real) and math.isfinite(past)
    is_scalar = hasattr(past, "is_indexed") and not past.is_indexed()
    if not (past is None or is_number or is_scalar or _is_function(past)):
        raise ValueError(
            f"The past of '{variable}' is {past}. Give a finite number, a scalar Param, or a "
            "function of time."
        )
    return variable if lag == 0 else DeadTime(variable, float(lag), past, time).late


class DeadTime:
    """The components of one delay. ``memory[j]`` at an edge is the variable ``j`` points earlier.

    Each row reads the variable itself, or the memory at the first time point. So errors of
    interpolation do not add up along the horizon. Pyomo calls the rules again as it discretises.
    """

    def __init__(self, variable: Any, lag: float, past: Any, time: Any) -> None:
        self.variable, self.lag, self._past = variable, lag, past
        member = next(iter(variable.values()))
        self._own_time = time
        self.is_discrete = not isinstance(time, ContinuousSet)
        self._axes = step_sets(member.model(), time) if self.is_discrete else [time]
        self.time = self._axes[0]
        self._place = next(i for i, factor in index_factors(variable) if factor is time)
        self._history: History | None = None
        #: The indices at the first time point whose past is the variable's initial value.
        self._resting: dict[Any, None] = {}
        #: Those of them that the finished model's equations determine. None until it is read.
        self._determined: set[Any] | None = None
        #: By its index, what each memory at the first time point equals.
        self._first_terms: dict[Any, Any] = {}
        if not self.is_discrete and not time.get_discretization_info():
            # Otherwise Pyomo skips the rules if the set has all of its points already.
            time.set_changed(True)
        block = variable.parent_block()
        name = "variable" if block is None else variable.local_name
        if block is None:
            blocks = enclosing_blocks(member)
            block = next(b for b in blocks if not any(s is time for s in sets_around(b)))
        before = {id(component) for component in block.component_objects(descend_into=False)}
        try:
            self._add_components(block, name, member.get_units())
        except BaseException:
            for component in list(block.component_objects(descend_into=False)):
                if id(component) not in before:
                    block.del_component(component)
            raise

    def _add_components(self, block: Any, name: str, units: Any) -> None:
        def add(suffix: str, component: Any) -> Any:
            block.add_component(unique_component_name(block, f"{name}_{suffix}"), component)
            return component

        own = list(self.variable.index_set().subsets(expand_all_set_operators=False))
        whole = [self.time if factor is self._own_time else factor for factor in own]
        self._slots = add("past_points", Set(dimen=1, initialize=[]))
        # The resting past is ``follows * variable + level``, so that no row has to change.
        self._follows = add("past_follows", Param(*whole, default=0.0, mutable=True))
        self._level = add("past_level", Param(*whole, default=0.0, mutable=True, units=units))
        self.memory = add("past", Var(self._slots, *whole, dense=False, units=units))
        self.late = add("delayed", Var(*own, dense=False, units=units))
        self.late_rows = add("delayed_eq", Constraint(*own, rule=self._late_row))
        self.memory_rows = add("past_eq", Constraint(self._slots, *whole, rule=self._memory_row))
        setattr(self.late_rows, DELAY, self)

    @property
    def history(self) -> History:
        if self._history is None:
            component = next(iter(self.variable.values())).parent_component()
            # Pyomo keeps weak references to a variable's derivatives.
            derivatives = getattr(component, "_derivative", {}).values()
            axes = (
                axis
                for own in derivatives
                if own() is not None
                for axis in own().get_continuousset_list()
            )
            is_continuous = any(axis is self.time for axis in axes)
            self._history = History(self.time, self.lag, is_continuous)
            self._is_differential, self._edges = is_continuous, set(element_edges(self.time))
            self._slot_of = {t: j for j, t in enumerate(self._history.remembered)}
            self._slots.update(range(len(self._slot_of)))
        return self._history

    def terms(self, index: Any, stencil: Stencil) -> list[tuple[Any, float]]:
        """The variables that hold a stencil's points, on the trajectory of ``index``."""
        first = self._moved(index, self.time.first())
        return [
            (self.memory[(self._slot_of[t], *first)], weight)
            if t in self._slot_of
            else (self.variable[self._moved(index, t)], weight)
            for t, weight in stencil.items()
        ]

    def definitions(self, until: float) -> Iterator[tuple[Any, list[tuple[Any, float]]]]:
        """Each delayed value and later memory up to a time, with the terms of its sum."""
        for index in map(_as_tuple, self.late_rows):
            if (point := index[self._place]) <= until:
                yield self.late[index], self.terms(index, self.history.late(point))
        for slot, *rest in self.memory_rows:
            if self.time.first() < rest[self._place] <= until:
                yield self.memory[(slot, *rest)], self._remembered(slot, tuple(rest))

    def trajectories(self) -> list[tuple[Any, ...]]:
        """The index of each of the variable's trajectories, at its first point."""
        first = self._own_time.first()
        return [index for index in map(_as_tuple, self.late_rows) if index[self._place] == first]

    def first_memories(self) -> Iterator[tuple[Any, Any, Any, bool]]:
        """Each memory at the first time point, with its row and the variable that it remembers.

        The flag marks a memory of that very point in discrete time. It is a mere copy, unless
        the point belongs to the step before.
        """
        for index in self.trajectories():
            first = self._moved(index, self.time.first())
            for t, slot in self._slot_of.items():
                row, is_copy = self.memory_rows[(slot, *first)], self._is_copy(t)
                yield self.memory[(slot, *first)], row, self._first(index), is_copy

    def at_rest(self) -> Assignments:
        """Settings under which a past that was not given equals the variable at the start."""
        return [
            pair
            for index in self._resting
            for pair in ((self._follows[index], 1.0), (self._level[index], 0.0))
        ]

    def update_past(self) -> None:
        """Let a resting past follow the initial value, unless an optimiser may choose that."""
        if self._determined is None and self._history is not None:
            _settle(self.late.model())
        for index in self._resting if self._determined is not None else ():
            follows = self._first(index).fixed or index in (self._determined or ())
            if follows or self._follows[index].value:
                self._rest(index, follows)

    def guess_past(self) -> None:
        """Give the memories at the first time point the values that their rows ask for now."""
        for memory, row, _, _ in self.first_memories():
            if not memory.fixed:
                memory.set_value(float(np.nan_to_num(number_of(self._first_terms[row.index()]))))

    def _rest(self, index: Any, follows: bool) -> None:
        self._follows[index] = float(follows)
        self._level[index]._value = 0.0 if follows else self._first(index).value or 0.0

    def _late_row(self, _: Any, *index: Any) -> Any:
        if not (self.is_discrete or self.time.get_discretization_info()):
            return Constraint.Skip
        terms = self.terms(index, self.history.late(index[self._place]))
        self.late[index].set_value(self.variable[index].value, skip_validation=True)
        return self.late[index] == _weighted_sum(terms)

    def _memory_row(self, _: Any, slot: int, *index: Any) -> Any:
        point, moment = index[self._place], self.history.remembered[slot]
        # An input in discrete time may lack the last point.
        is_lacking = self._is_copy(moment) and point not in self._own_time
        if point not in self._edges or is_lacking:
            return Constraint.Skip
        memory, first = self.memory[(slot, *index)], self._first(index)
        memory.set_value(first.value or 0.0, skip_validation=True)
        if point > self.time.first():
            return memory == _weighted_sum(self._remembered(slot, index))
        if self._is_copy(moment):
            past = first
        elif self._past is None:
            self._resting[index] = None
            self._rest(index, self._is_differential or first.fixed)
            past = self._follows[index] * first + self._level[index]
        elif _is_function(self._past):
            past = self._past(*self._moved(index, moment))
        else:
            past = self._past
        self._first_terms[(slot, *index)] = past
        return memory == past

    def _remembered(self, slot: int, index: Any) -> list[tuple[Any, float]]:
        age = self.time.first() - self.history.remembered[slot]
        return self.terms(index, self.history.at(index[self._place] - age))

    def _is_copy(self, moment: float) -> bool:
        return self.is_discrete and moment == self.time.first() == self._own_time.first()

    def _first(self, index: Any) -> Any:
        return self.variable[self._moved(index, self._own_time.first())]

    def _moved(self, index: tuple[Any, ...], point: float) -> tuple[Any, ...]:
        return (*index[: self._place], point, *index[self._place + 1 :])


def _settle(model: Any) -> None:
    """Once the model is finished, find which initial values its equations determine."""
    delays = delays_among(active_components(model)[Constraint])
    waiting = [own for own in delays if own._determined is None and own._history is not None]
    for own in waiting:
        own._determined = set(own._resting) if own._is_differential else set()
    held = {id(member) for variable, _ in held_inputs(model) for member in variable.values()}
    expressions = None
    for own in waiting:
        assert own._determined is not None
        firsts = {index: own._first(index) for index in own._resting.keys() - own._determined}
        unclear = {i: v for i, v in firsts.items() if not v.fixed and id(v) not in held}
        if unclear:
            if expressions is None:
                expressions = ExpressionTable(read_problem(model))
                known = _known_at_start(expressions, own._axes)
            own._determined |= {i for i, v in unclear.items() if known[expressions.position[id(v)]]}
        for index in own._resting:
            own._rest(index, own._first(index).fixed or index in own._determined)
        own.guess_past()


def _known_at_start(expressions: ExpressionTable, axes: list[Any]) -> Any:
    """Which variables the equations of the first time point determine."""
    _, times = timeline(expressions.variables, Trajectories(axes))
    is_later = times > axes[0].first()
    reaches_later = np.diff(expressions.incidence(is_later).indptr) > 0
    equalities = np.flatnonzero([row.equality for row in expressions.problem.constraints])
    rows = equalities[~reaches_later[equalities]]
    return square_system(expressions, rows, expressions.free() & ~is_later)[1]


def _is_function(past: Any) -> bool:
    """Pyomo's Params and expressions are callable too."""
    return callable(past) and not hasattr(past, "is_indexed")


def _weighted_sum(terms: list[tuple[Any, float]]) -> Any:
    return terms[0][0] if len(terms) == 1 else quicksum(weight * v for v, weight in terms)


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
