"""Where in a scenario tree each variable and row of a problem lies.

What cannot differ between two scenarios is one variable, and not two that a row ties together.
Ties would repeat the bounds and limits, and make the active ones linearly dependent.
"""

import numpy as np
from scipy import sparse

from pyomo_dmpc.control.scenarios.uncertainty import Uncertainty
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.structure import over_determined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.modeling.values.bounds import row_bounds


class Branching:
    """A variable or row of depth ``d`` depends on the first ``d`` branchings only.

    The input of sample ``k`` has depth ``k``, which is non-anticipativity: it is chosen before that
    sample's values are known. A *stage* is a sample, but all from the last branching on are one.
    """

    def __init__(
        self, expressions: ExpressionTable, horizon: Horizon, uncertainty: Uncertainty
    ) -> None:
        self._expressions, self._horizon, self._uncertainty = expressions, horizon, uncertainty
        self.free = expressions.free()
        self._incidence = expressions.incidence(self.free)
        _, self.times = timeline(expressions.variables, horizon.catalogue.trajectories)
        inputs = {id(member) for series in horizon.inputs for member in series.at.values()}
        self.is_input = np.array([id(v) in inputs for v in expressions.variables], bool)
        #: The stage whose values each variable's bounds take, and each row.
        self.stages = self.stages_at(self.times)
        self.row_stages = self._row_stages()
        #: The numbers of the keys of ``uncertain`` that some row uses.
        self.used: set[int] = set()
        data_depths = self._data_depths()
        lower, upper = row_bounds(expressions)
        self._is_equation = np.append(lower == upper, np.zeros(len(expressions.cost_terms), bool))
        self.depths = self._variable_depths(data_depths)
        self.row_depths = np.maximum(data_depths, _deepest(self._incidence, self.depths))
        self._require_no_foresight()

    def stages_at(self, times: Array) -> Indices:
        """What has no time belongs to the last stage."""
        return np.minimum(self._samples_at(times), self._uncertainty.stages - 1)

    def _samples_at(self, times: Array) -> Indices:
        ends = [interval[-1] for interval in self._horizon.intervals]
        return np.minimum(np.searchsorted(ends, times), len(ends) - 1)

    def _row_stages(self) -> Indices:
        """A row belongs to the latest sample that it reaches."""
        expressions, horizon = self._expressions, self._horizon
        rows, columns = expressions.incidence(~np.isnan(self.times)).nonzero()
        times, samples = self.times[columns], self._samples_at(self.times[columns])
        if horizon.forward:
            # In x[k+1] = f(x[k], u[k]), the next state is only the result of sample k.
            earliest = np.full(expressions.n_rows, np.inf)
            np.minimum.at(earliest, rows, times)
            starts = [interval[0] for interval in horizon.intervals]
            samples -= (times > earliest[rows]) & np.isin(times, starts) & ~self.is_input[columns]
        latest = np.full(expressions.n_rows, -1)
        np.maximum.at(latest, rows, samples)
        last = self._uncertainty.stages - 1
        return np.where(latest < 0, last, np.minimum(latest, last))

    def _data_depths(self) -> Indices:
        """For each row, the branchings that the uncertain values in it depend on."""
        expressions, uncertainty = self._expressions, self._uncertainty
        symbols = expressions.variables + expressions.parameters
        uncertain = [i for i, symbol in enumerate(symbols) if id(symbol) in uncertainty.members]
        uses = [
            (row, member)
            for side in expressions.bounds
            for row, bound in enumerate(side)
            for member in uncertainty.members_in(bound)
        ]
        for elements in expressions.elements:
            element, slot = np.nonzero(np.isin(elements.slots, uncertain))
            members = (symbols[i] for i in elements.slots[element, slot].tolist())
            uses += zip(elements.rows[element].tolist(), members, strict=True)
        rows = np.array([row for row, _ in uses], np.intp)
        places = [uncertainty.members[id(member)] for _, member in uses]
        self.used = {key for key, _ in places}
        times = np.array([time for _, time in places], float)
        stages = np.where(np.isnan(times), self.row_stages[rows], self.stages_at(times))
        depths = np.zeros(expressions.n_rows, np.intp)
        np.maximum.at(depths, rows, stages + 1)
        return depths

    def _variable_depths(self, data_depths: Indices) -> Indices:
        """No variable knows more than its own sample. Many know less, as their equations show."""
        stages, incidence = self._uncertainty.stages, self._incidence
        inputs, others = self.free & self.is_input, self.free & ~self.is_input
        depths = np.where(inputs, np.minimum(self._samples_at(self.times), stages), 0)
        given = np.maximum(data_depths, _deepest(incidence, depths))
        depths[others] = self.stages[others] + 1
        for depth in reversed(range(stages)):
            determined = self._determined(self._is_equation & (given <= depth), others)
            depths[determined] = np.minimum(depths[determined], depth)

        # A variable that is in no equation, such as a slack, follows the rows that it is in.
        slacks = others & (incidence[np.flatnonzero(self._is_equation)].sum(axis=0) == 0)
        depths[slacks] = 0
        rows_of_slacks = sparse.csr_array(incidence.T)[np.flatnonzero(slacks)]
        while True:
            deeper = _deepest(rows_of_slacks, np.maximum(data_depths, _deepest(incidence, depths)))
            if np.array_equal(deeper, depths[slacks]):
                return depths
            depths[slacks] = deeper

    def _determined(self, equations: Mask, unknown: Mask) -> Mask:
        incidence = self._expressions.incidence(unknown)[np.flatnonzero(equations)]
        determined = unknown.copy()
        determined[over_determined(sparse.csr_array(incidence.T))] = False
        return determined

    def _require_no_foresight(self) -> None:
        timeless = np.where(np.isnan(self.times), self.depths, 0)
        knows_more = _deepest(self._incidence, timeless) > self.row_stages + 1
        for row in np.flatnonzero(knows_more & self._is_equation).tolist():
            used = self._incidence[[row]].indices
            name = self._expressions.variables[used[np.argmax(timeless[used])]].name
            raise ValueError(
                f"'{name}' has one value for the whole horizon, but in "
                f"'{self._expressions.row_name(row)}' it would have to follow the uncertain values "
                "from sample to sample. Index it by time, make it an Expression, or set "
                "robust_horizon=1."
            )


def _deepest(links: sparse.csr_array, depths: Indices) -> Indices:
    """For each row of ``links``, the largest depth of its columns."""
    deepest = np.zeros(links.shape[0], np.intp)
    rows, columns = links.nonzero()
    np.maximum.at(deepest, rows, depths[columns])
    return deepest
