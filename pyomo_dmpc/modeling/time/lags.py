"""Find equations that read a past which no state carries from one sample to the next."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.structure import preferred_matching
from pyomo_dmpc.modeling.time.rows import RowLayout

_REMEDY = (
    "Use dmpc.delay(variable, lag), or keep the past in variables that are fixed at the first "
    "time point."
)


def steps_forward(layout: RowLayout, times: Array, is_state: Mask, is_driver: Mask) -> bool:
    """In discrete time: whether ``u[k]`` acts on ``x[k+1]``, and not yet on ``x[k]``.

    The drivers are the inputs and the delayed variables. What an equation of one instant links to
    a driver, other than through a state, counts as one too.
    """
    rows, columns, size = layout.rows, layout.columns, len(times)
    is_instant = layout.is_equation & (layout.earliest == layout.latest)
    is_passing = layout.expressions.free() & ~is_state & ~np.isnan(times)
    chosen = is_instant[rows] & is_passing[columns]
    arcs = (np.ones(chosen.sum()), (columns[chosen], size + rows[chosen]))
    graph = sparse.csr_array(arcs, shape=(size + len(is_instant),) * 2)
    group = connected_components(graph, directed=False)[1][:size]
    is_driven = np.isin(group, group[is_driver])
    is_latest = layout.is_link[rows] & (times[columns] == layout.latest[rows])
    stepping, driven = (rows[is_latest & kind[columns]] for kind in (is_state, is_driven))
    return len(np.intersect1d(stepping, driven)) == 0


class HandWrittenLags:
    """Each sample starts from the states alone, so whatever else an equation recalls is lost."""

    def __init__(
        self,
        layout: RowLayout,
        trajectory: Indices,
        times: Array,
        is_input: Mask,
        is_state: Mask,
        edges: list[float],
        forward: bool,
    ) -> None:
        self._layout, self._trajectory, self._times = layout, trajectory, times
        self._is_input, self._is_state = is_input, is_state
        self._edges, self._forward = edges, forward

    def check(self, equations: Mask, free: Mask) -> list[str]:
        """Refuse a lag that the states depend on, and return warnings of the others."""
        layout = self._layout
        links = layout.is_link & equations
        if not links.any():
            return []
        found = self._in_dynamics(equations, links, free)
        found |= {row: v for row, v in self._in_outputs(links, free).items() if row not in found}
        by_family = {
            layout.expressions.constraint_families.numbers[row]: (row, variable)
            for row, variable in found.items()
        }
        return [
            f"{self._describe(*pair)}, so it may be wrong. {_REMEDY}" for pair in by_family.values()
        ]

    def _is_past(self, variables: Indices, cut: Array | float) -> Mask:
        """An input at the edge belongs to the sample before it, unless the steps go forward."""
        times = self._times[variables]
        is_last_move = (times == cut) & self._is_input[variables] & (not self._forward)
        return np.asarray((times < cut) | is_last_move)

    def _in_dynamics(self, equations: Mask, links: Mask, free: Mask) -> dict[int, int]:
        """Follow the states at each sample's end back to those at its start."""
        layout, times = self._layout, self._times
        rows = np.flatnonzero(equations & ~layout.is_tie)
        columns = np.flatnonzero(free & ~self._is_input)
        # Where equations are left over, as a control law is, those with a lag are the first.
        incidence = sparse.csr_array(layout.incidence[rows][:, columns])
        matched = preferred_matching(incidence, links[rows].astype(np.intp))
        solved, rows = columns[matched >= 0], rows[matched[matched >= 0]]
        equation, causes = layout.incidence[rows].nonzero()
        effects, via = solved[equation], rows[equation]
        is_moving = (free | self._is_state)[causes]
        is_followed = is_moving & ~(layout.is_delay | layout.is_network)[via]
        is_integrated = np.isin(
            self._trajectory, self._trajectory[layout.used_by(layout.is_scheme)]
        )
        found: dict[int, int] = {}
        for cut, end in pairwise(self._edges[1:]):
            is_given = (times == cut) & (self._is_state | (is_integrated & (not self._forward)))
            arcs = np.flatnonzero(is_followed & ~is_given[effects] & ~(times[effects] < cut))
            reached = _reached(effects[arcs], causes[arcs], self._is_state & (times == end))
            arcs = arcs[reached[effects[arcs]]]
            lost = arcs[self._is_past(causes[arcs], cut) & ~layout.is_scheme[via[arcs]]]
            suspects = via[arcs][links[via[arcs]]]
            present = self._trajectory[reached & (times > cut)]
            for arc in lost.tolist() if len(suspects) else ():
                row, cause = int(via[arc] if links[via[arc]] else suspects[0]), int(causes[arc])
                # A sum over all of the past is right in the first sample. So, nearly, is a rule
                # that averages an input over the two ends of a pyomo.dae element.
                is_cumulative = layout.earliest[row] <= self._edges[0]
                is_average = times[cause] == cut and self._trajectory[cause] in present
                is_average = is_average and layout.is_scheme.any()
                if not (is_cumulative or is_average):
                    raise ValueError(f"{self._describe(row, cause)}. {_REMEDY}")
                found[row] = cause
        return found

    def _in_outputs(self, links: Mask, free: Mask) -> dict[int, int]:
        """Lags of data, and in equations that no state depends on. A move is none."""
        layout = self._layout
        chosen = (links & (layout.latest < self._edges[-1]))[layout.rows]
        rows, columns = layout.rows[chosen], layout.columns[chosen]
        sample = np.maximum(np.searchsorted(self._edges, layout.latest[rows]) - 1, 0)
        is_lost = (sample > 0) & self._is_past(columns, np.array(self._edges)[sample])
        # A fixed value at the first time point alone is a reference level.
        is_lost &= (free | self._is_state)[columns] | (self._times[columns] > self._edges[0])
        pairs = rows * (self._trajectory.max() + 1) + self._trajectory[columns]
        is_lost &= ~(self._is_input[columns] & np.isin(pairs, pairs[~is_lost]))
        return dict(zip(rows[is_lost].tolist(), columns[is_lost].tolist(), strict=True))

    def _describe(self, row: int, variable: int) -> str:
        expressions = self._layout.expressions
        return (
            f"'{expressions.row_name(row)}' depends on '{expressions.variables[variable].name}', "
            "which lies in an earlier sample. Only the states are carried from sample to sample"
        )


def _reached(tails: Indices, heads: Indices, sources: Mask) -> Mask:
    """The nodes that the arcs lead to from any source. An extra node leads to all sources."""
    size, first = len(sources), np.flatnonzero(sources)
    arcs = np.append(tails, np.full(len(first), size)), np.append(heads, first)
    graph = sparse.csr_array((np.ones(len(arcs[0])), arcs), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]
