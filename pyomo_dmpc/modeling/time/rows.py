"""Where in time the rows of a horizon lie, and which of them the user wrote."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.record import HOLD, NETWORK_ROWS, delays_among
from pyomo_dmpc.modeling.values.bounds import row_bounds

#: Signatures are sums of random whole numbers below this, which stay exact in floating point.
_SIGNATURE_RANGE = 2**40


class RowLayout:
    """The masks are over all rows, with the terms of the cost."""

    def __init__(
        self, expressions: ExpressionTable, trajectory: Indices, times: Array, is_input: Mask
    ) -> None:
        self.expressions, self._trajectory = expressions, trajectory
        self._times, self._is_input = times, is_input
        #: Rows by variables, with the fixed ones.
        self.incidence: sparse.csr_array = expressions.incidence(np.ones(len(times), bool))
        self.rows, self.columns = self.incidence.nonzero()
        #: The times of each row's earliest and latest variable; NaN if none has a time.
        self.earliest, self.latest = self._span(np.ones(len(self.rows), bool))
        lower, upper = row_bounds(expressions)
        self.is_equation = np.append(lower == upper, np.zeros(len(expressions.cost_terms), bool))

        families = [row.parent_component() for row in expressions.constraint_families.firsts]
        self.delays = delays_among(families)
        late = {id(own.late_rows) for own in self.delays}
        memory = {id(own.memory_rows) for own in self.delays}
        self.is_late = self._of_families([id(c) in late for c in families])
        self.is_memory = self._of_families([id(c) in memory for c in families])
        self.is_delay = self.is_late | self.is_memory
        self.is_scheme = self._of_families(
            [c.local_name.endswith(("_disc_eq", "_cont_eq")) for c in families]
        )
        self.is_network = self._of_families([c.local_name in NETWORK_ROWS for c in families])
        self._is_hold = self._of_families([HOLD in vars(c) for c in families])
        self.is_own = ~(self.is_delay | self.is_scheme | self.is_network)

    def count(self, variables: Mask) -> Array:
        """How many of these variables each row has."""
        return np.asarray(self.incidence @ variables.astype(float))

    def used_by(self, rows: Mask) -> Mask:
        """The variables of these rows."""
        return np.bincount(self.columns, rows[self.rows], len(self._times)) > 0

    @cached_property
    def is_tie(self) -> Mask:
        """The rows that link inputs alone, such as those that hold them."""
        others = self.count(~self._is_input & ~np.isnan(self._times))
        return np.asarray(self._is_hold | ((others == 0) & (self.earliest < self.latest)))

    @cached_property
    def has_move(self) -> Mask:
        """The rows that have inputs at different times."""
        earliest, latest = self._span(self._is_input[self.columns])
        return np.asarray(earliest < latest)

    @cached_property
    def is_link(self) -> Mask:
        """The user's own equations between different times, other than ties."""
        spans = self.earliest < self.latest
        return np.asarray(self.is_equation & self.is_own & spans & ~self.is_tie)

    @cached_property
    def signature(self) -> Array:
        """Equal for rows that have the same trajectories, such as one equation at all times."""
        draws = np.random.default_rng(0).integers(1, _SIGNATURE_RANGE, self._trajectory.max() + 1)
        return np.asarray(self.incidence @ draws[self._trajectory].astype(float))

    def recurs(self, among: Mask) -> Mask:
        """The rows that have the trajectories of one of the equations ``among``."""
        return np.isin(self.signature, self.signature[among & self.is_equation])

    def _span(self, entries: Mask) -> tuple[Array, Array]:
        rows, times = self.rows[entries], self._times[self.columns[entries]]
        earliest, latest = np.full((2, self.expressions.n_rows), np.nan)
        np.fmin.at(earliest, rows, times)
        np.fmax.at(latest, rows, times)
        return earliest, latest

    def _of_families(self, marks: list[bool]) -> Mask:
        found = np.array(marks, bool)[self.expressions.constraint_families.numbers]
        return np.append(found, np.zeros(len(self.expressions.cost_terms), bool))
