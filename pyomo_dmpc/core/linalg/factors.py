"""The Newton system's matrix, and its factors in one member of a team.

    [ H + diag(stiffness)   J'                ] [dv]
    [ J                     -diag(compliance) ] [dy] = right

The variables ``v`` are the model's ``x`` and then the slacks. A slack enters one row, with a
coefficient of 1 or -1, so it is eliminated into that row's diagonal. One pattern, and one symbolic
analysis, thus serve the interior point, its restoration phase and the optimality check.
"""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, joined, sum_by
from pyomo_dmpc.core.inertia import Inertia
from pyomo_dmpc.core.linalg.ldl import Ldl, PivotingLdl, QuasiDefiniteLdl
from pyomo_dmpc.core.problem import Nlp
from pyomo_dmpc.core.team import FactoriseInterface, SolveInterface, Team


@dataclass
class KktMatrix:
    """``hessian`` and ``jacobian`` are nonzeros in the model's patterns, without the cost's row."""

    hessian: Array
    jacobian: Array
    slack_rows: Indices
    slack_signs: Array
    stiffness: Array
    compliance: Array
    #: The variables that do not move. Their equations are left out.
    held: Mask
    #: The matrix is the one in the user's units, with this diagonal on both of its sides.
    scales: Array


class KktStructure:
    """The pattern of the matrix without slacks, and the solvers that have analysed it."""

    def __init__(self, nlp: Nlp) -> None:
        hessian, jacobian = nlp.hessian_pattern, nlp.jacobian_pattern
        self.n, self.m = n, m = len(nlp.lower), len(nlp.row_lower)
        in_rows, corner = jacobian.rows < m, n + np.arange(m)
        rows = joined(hessian.rows, jacobian.columns[in_rows])
        columns = joined(hessian.columns, n + jacobian.rows[in_rows])
        # Zeros between all shared variables make the ordering eliminate those last, so that their
        # Schur complement can be read off the end of the factors.
        first, second = nlp.team.shared[np.array(np.triu_indices(len(nlp.team.shared), 1))]
        shape = (n + m, n + m)
        self.upper = Pattern(joined(rows, corner, first), joined(columns, corner, second), shape)
        #: Where the Hessian's and then the Jacobian's nonzeros are in the upper triangle.
        self.positions = self.upper.positions_of(rows, columns)
        self.diagonal = np.flatnonzero(self.upper.rows == self.upper.columns)

        mirrored = np.flatnonzero(rows != columns)
        both, position = Pattern.placing(
            joined(rows, columns[mirrored]), joined(columns, rows[mirrored]), shape
        )
        #: Both triangles, and each nonzero's number among the Hessian's and the Jacobian's.
        self.symmetric, self.sources = both.matrix().T, np.empty(len(both.rows), np.intp)
        self.sources[position] = joined(np.arange(len(rows)), mirrored)
        self._is_shared = len(nlp.team.shared) > 0
        #: The solvers hold one factorisation at a time: this one, unless it was singular.
        self.latest: Factors | None = None

    @classmethod
    def of(cls, nlp: Nlp) -> "KktStructure":
        if cls not in nlp.derived:
            nlp.derived[cls] = cls(nlp)
        structure: KktStructure = nlp.derived[cls]
        return structure

    @cached_property
    def pivoting(self) -> PivotingLdl:
        return PivotingLdl(self.upper)

    @cached_property
    def quasi_definite(self) -> QuasiDefiniteLdl:
        return QuasiDefiniteLdl(self.upper, self.n, keeps_lower=self._is_shared)


class Factors:
    """Of the undivided matrix. At a minimum, it has one negative eigenvalue a row."""

    def __init__(self, structure: KktStructure, ldl: Ldl, matrix: KktMatrix, team: Team) -> None:
        self.matrix, self._ldl, self._n = matrix, ldl, structure.n
        #: Only this thread may use them. In a team, each task has a thread of its own.
        self.thread = threading.current_thread()
        slacks = slice(structure.n, None)
        stiffness = np.maximum(matrix.stiffness[slacks], settings.SOFTEST_SLACK)
        self._slack_compliance = ~matrix.held[slacks] / stiffness
        self._copies = team.shared[~team.owned]
        entries = self._entries(structure)
        if team.size == 1:
            self.inertia: Inertia = ldl.factorise(entries)
            return
        penalty = np.full(len(team.shared), settings.COPY_PENALTY)
        entries[structure.diagonal[team.shared]] += penalty
        own = ldl.factorise(entries)
        compliance = np.diag(penalty) if own.singular else ldl.inverse_block(team.shared)
        self.inertia = team.ask(FactoriseInterface((compliance + compliance.T) / 2, penalty, own))

    def solve(self, right: Array, team: Team) -> Array:
        """The entries of held variables mean nothing."""
        matrix, n, size = self.matrix, self._n, len(self.matrix.stiffness)
        if size == n:
            return self._solve_without_slacks(right, team)
        alone = right[n:size] * self._slack_compliance
        of_rows = right[size:] - self._by_row(matrix.slack_signs * alone)
        step = self._solve_without_slacks(joined(right[:n], of_rows), team)
        slacks = alone - matrix.slack_signs * self._slack_compliance * step[n + matrix.slack_rows]
        return joined(step[:n], slacks, step[n:])

    def _solve_without_slacks(self, right: Array, team: Team) -> Array:
        if team.size == 1:
            return self._ldl.solve(right)
        right = right.copy()
        right[self._copies] = 0
        forces, agreed = team.ask(SolveInterface(self._ldl.solve(right)[team.shared]))
        right[team.shared] -= forces
        step = self._ldl.solve(right)
        step[team.shared] = agreed
        return step

    def _entries(self, structure: KktStructure) -> Array:
        """Of the upper triangle, with the slacks eliminated."""
        matrix, upper, n = self.matrix, structure.upper, self._n
        entries = np.zeros(len(upper.rows))
        entries[structure.positions] = joined(matrix.hessian, matrix.jacobian)
        diagonal = joined(
            matrix.stiffness[:n], -matrix.compliance - self._by_row(self._slack_compliance)
        )
        if matrix.held[:n].any():
            held = joined(matrix.held[:n], np.zeros(structure.m, bool))
            entries[held[upper.rows] | held[upper.columns]] = 0
            diagonal[held] = 1
        diagonal[self._copies] = 0
        entries[structure.diagonal] += diagonal
        return entries

    def _by_row(self, of_slacks: Array) -> Array:
        return sum_by(of_slacks, self.matrix.slack_rows, len(self.matrix.compliance))
