"""The conditions at a horizon's two ends, and the states that those at its start define."""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.time.initial_conditions import exchange_derivatives
from pyomo_dmpc.modeling.time.rows import RowLayout


class BoundaryConditions:
    """A condition is a fixed variable, or an equation that holds at no other time."""

    def __init__(
        self,
        layout: RowLayout,
        trajectory: Indices,
        times: Array,
        is_input: Mask,
        state_of: Indices,
        edges: list[float],
    ) -> None:
        self._layout, self._trajectory, self._times = layout, trajectory, times
        self._is_input, self._state_of, self._edges = is_input, state_of, edges
        self._free = layout.expressions.free()
        self._is_first, self._is_last = times == edges[0], times == edges[-1]
        self._is_data = ~self._free & ~self._along(self._free & ~np.isnan(times))
        self._is_inner = (layout.latest > edges[0]) & (layout.latest < edges[-1])
        is_differential = np.zeros(len(times), bool)
        is_differential[state_of[state_of >= 0]] = True
        # A difference equation reads a state at one time, and gives it at a later one.
        links = layout.is_link & (self._is_inner | (len(edges) == 2))
        is_latest = times[layout.columns] == layout.latest[layout.rows]
        given, read = np.zeros((2, len(times)), bool)
        given[layout.columns[links[layout.rows] & is_latest]] = True
        read[layout.columns[(links | layout.is_scheme)[layout.rows] & ~is_latest]] = True
        self._is_dynamic = self._along(is_differential) | (self._along(given) & self._along(read))
        self._is_dynamic &= ~is_input

        #: The equations that give states their first values.
        self.initial_rows = self._initial_rows()
        #: The equations that hold only at the last time point.
        self.terminal_rows = self._terminal_rows()
        is_alone = ~self._along(~self._free & ~self._is_first & ~self._is_last)
        is_ambiguous = self._along(~self._free & self._is_first) & ~self._may_end_fixed()
        #: The variables that are fixed at the last time point, and free before.
        self.terminal = np.flatnonzero(
            ~self._free & self._is_last & ~self._is_data & is_alone & ~is_ambiguous & ~is_input
        )

    def states(self) -> tuple[Indices, Indices]:
        """The states at the first time point, and the derivatives that are freed in their stead."""
        layout, state_of = self._layout, self._state_of
        is_given = self._is_first & layout.used_by(self.initial_rows) & ~self._is_data
        free = self._free & ~is_given
        is_later = ~free & ~self._is_first
        is_later[self.terminal] = False
        # A differential variable stays a state if it has to pass a given point further on.
        is_later &= ~(self._is_dynamic & (self._times > self._edges[1]))
        is_found = ~free & self._is_first & ~self._is_input & ~self._is_data
        found = np.flatnonzero(is_found & ~self._along(is_later))
        # If the state is fixed too, the equation is of second order and both are its states.
        released = steady = found[(state_of[found] >= 0) & free[state_of[found]]]
        if len(steady):
            at_start = (layout.latest == self._edges[0]) & layout.is_equation & ~self.initial_rows
            able = exchange_derivatives(
                layout.expressions,
                np.flatnonzero(at_start),
                free & self._is_first,
                steady,
                state_of[steady],
            )
            released = steady[able]
            # A derivative that cannot be freed keeps the equation that gives it.
            kept = np.isin(np.arange(len(free)), steady[~able])
            self.initial_rows &= layout.count(kept) == 0
        return np.append(np.setdiff1d(found, steady), state_of[released]), released

    def _along(self, variables: Mask) -> Mask:
        """All variables of the trajectories that have one of these."""
        return np.bincount(self._trajectory, variables)[self._trajectory] > 0

    def _may_end_fixed(self) -> Mask:
        """Any other variable that is fixed at both ends was fixed before it was discretised."""
        return self._is_dynamic | (self._state_of != -1)

    def _initial_rows(self) -> Mask:
        layout, start = self._layout, self._edges[0]
        rows = layout.is_equation & layout.is_own & (layout.latest == start)
        in_first_sample = self._is_inner & (layout.latest <= self._edges[1])
        rows &= ~layout.recurs(in_first_sample & (layout.earliest == layout.latest))
        rows &= layout.count(~self._is_data) > 0
        if not rows.any():
            return rows
        # A rule may just give a stand-in to an algebraic variable or a derivative that has no
        # equation at the first point. Such a row is a condition only if the usual ones hold too.
        is_instant = layout.is_equation & (layout.earliest == layout.latest) & ~rows
        second = layout.latest[layout.latest > start].min(initial=np.inf)
        uses = [
            np.bincount(
                self._trajectory[layout.columns],
                (is_instant & (layout.latest == t))[layout.rows],
                self._trajectory.max() + 1,
            )[self._trajectory]
            for t in (start, second)
        ]
        is_surplus = (uses[0] >= uses[1]) & (uses[1] > 0) & self._is_first & ~self._is_input
        is_allowed = self._is_data | self._is_dynamic | is_surplus
        return np.asarray(rows & (layout.count(~is_allowed) == 0))

    def _terminal_rows(self) -> Mask:
        layout = self._layout
        rows = layout.is_equation & layout.is_own & (layout.latest == self._edges[-1])
        if not self._is_inner.any():
            return np.zeros_like(rows)
        rows &= ~layout.recurs(self._is_inner) & ~layout.is_tie
        # A row that alone has some free variable only defines it, as that of a total does.
        uses = np.bincount(layout.columns, layout.is_equation[layout.rows], len(self._free))
        is_defined = (uses == 1) & self._free & ~self._is_input
        return np.asarray(rows & (layout.count(is_defined) == 0))
