"""Which variables a method may move, and which equations then determine the rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import is_constant
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.coordination.cooperative.players import PlayerModel
from pyomo_dmpc.coordination.inputs import declared_inputs, likely_inputs
from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.expressions.structure import preferred_matching, square_system
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import Program


@dataclass
class Roles:
    """Positions and masks refer to the undivided problem."""

    is_move: Mask
    is_dynamics: Mask
    #: For an input that is held at another's value, that one. For all others, themselves.
    leader: Indices

    @classmethod
    def find(
        cls, expressions: ExpressionTable, numbers: ModelValues, given: Any, whole: CompiledNlp
    ) -> "Roles":
        """The moves are the inputs, and whatever else the equations leave open."""
        inputs, size = declared_inputs(expressions, given) & numbers.free, len(numbers.free)
        first, second = _equal_pairs(expressions, inputs).T
        ties = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
        group = connected_components(ties, directed=False)[1]
        leader = np.unique(group, return_index=True)[1][group]
        used = np.isin(np.arange(size), whole.program.variables)
        rest = used & ~(inputs & (leader == np.arange(size)))
        # A range between Params may be closed now and open in the next solve.
        may_open = [
            lower is not upper and not (is_constant(lower) and is_constant(upper))
            for lower, upper in zip(*expressions.bounds, strict=True)
        ]
        equations = np.flatnonzero(
            (numbers.row_lower == numbers.row_upper) & ~np.array(may_open, bool)
        )
        incidence = sparse.csr_array(expressions.incidence(rest)[equations].T)
        solved_for = preferred_matching(incidence, 1 * likely_inputs(numbers, whole))
        rows, follows = square_system(expressions, equations, np.isin(np.arange(size), solved_for))
        return cls(used & ~follows, np.isin(np.arange(expressions.n_constraints), rows), leader)

    def model_of(self, program: Program) -> PlayerModel:
        moves = np.flatnonzero(self.is_move[program.variables])
        return PlayerModel(program, moves, self.is_dynamics[program.constraints])

    def without_repeated_bounds(self, numbers: ModelValues) -> ModelValues:
        lower, upper, leader = numbers.lower, numbers.upper, self.leader
        held = leader != np.arange(len(leader))
        return replace(
            numbers,
            lower=np.where(held & (lower == lower[leader]), -np.inf, lower),
            upper=np.where(held & (upper == upper[leader]), np.inf, upper),
        )


def _equal_pairs(expressions: ExpressionTable, inputs: Mask) -> Indices:
    """The inputs in rows that read ``u[t] == u[s]``."""
    relations = (r for r in expressions.problem.relations if isinstance(r, EqualityExpression))
    found = [
        [expressions.position.get(id(side), len(inputs)) for side in r.args] for r in relations
    ]
    pairs = np.array([pair for pair in found if max(pair) < len(inputs)], np.intp).reshape(-1, 2)
    return np.asarray(
        pairs[inputs[pairs].all(axis=1) & (np.ptp(expressions.trajectory[pairs], axis=1) == 0)]
    )
