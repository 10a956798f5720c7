"""Which variables a method may move, and which equations then determine the rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.horizon import as_list
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.series import members_of
from pyomo_dmpc.modeling.structure import preferred_matching, square_system
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.simulated_start import likely_decisions


@dataclass
class Roles:
    """Positions and masks refer to the undivided problem."""

    is_move: Mask
    is_dynamics: Mask
    #: For an input that is held at another's value, that one. For all others, themselves.
    leader: Indices

    @classmethod
    def find(cls, algebra: Algebra, numbers: Numbers, given: Any, whole: Instance) -> "Roles":
        """The moves are the inputs, and whatever else the equations leave open."""
        inputs, size = declared_inputs(algebra, given) & numbers.free, len(numbers.free)
        first, second = _equal_pairs(algebra, inputs).T
        ties = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
        group = connected_components(ties, directed=False)[1]
        leader = np.unique(group, return_index=True)[1][group]
        used = np.isin(np.arange(size), whole.program.variables)
        rest = used & ~(inputs & (leader == np.arange(size)))
        equations = np.flatnonzero(numbers.row_lower == numbers.row_upper)
        incidence = sparse.csr_array(algebra.incidence(rest)[equations].T)
        solved_for = preferred_matching(incidence, 1 * likely_inputs(numbers, whole))
        rows, follows = square_system(algebra, equations, np.isin(np.arange(size), solved_for))
        return cls(used & ~follows, np.isin(np.arange(algebra.n_constraints), rows), leader)

    def part(self, program: Program) -> tuple[Program, Indices, Mask]:
        moves = np.flatnonzero(self.is_move[program.variables])
        return program, moves, self.is_dynamics[program.constraints]

    def without_repeated_bounds(self, numbers: Numbers) -> Numbers:
        lower, upper, leader = numbers.lower, numbers.upper, self.leader
        held = leader != np.arange(len(leader))
        return replace(
            numbers,
            lower=np.where(held & (lower == lower[leader]), -np.inf, lower),
            upper=np.where(held & (upper == upper[leader]), np.inf, upper),
        )


def _equal_pairs(algebra: Algebra, inputs: Mask) -> Indices:
    """The inputs in rows that read ``u[t] == u[s]``."""
    relations = (r for r in algebra.problem.relations if isinstance(r, EqualityExpression))
    found = [[algebra.position.get(id(side), len(inputs)) for side in r.args] for r in relations]
    pairs = np.array([pair for pair in found if max(pair) < len(inputs)], np.intp).reshape(-1, 2)
    return np.asarray(
        pairs[inputs[pairs].all(axis=1) & (np.ptp(algebra.trajectory[pairs], axis=1) == 0)]
    )


def declared_inputs(algebra: Algebra, given: Any) -> Mask:
    """Those of the option ``inputs``, or else of ``hold_input``."""
    model = algebra.problem.model
    keys = [variable for variable, _ in held_inputs(model)] if given is None else as_list(given)
    chosen = np.zeros(len(algebra.variables), bool)
    for member in (member for key in keys for member in members_of(model, key)):
        if member.is_variable_type() and id(member) in algebra.position:
            chosen[algebra.position[id(member)]] = True
    return chosen


def likely_inputs(numbers: Numbers, whole: Instance) -> Mask:
    whole.load(whole.program.data(numbers), warm=True)
    chosen = np.zeros(len(numbers.free), bool)
    chosen[whole.program.variables[likely_decisions(whole)]] = True
    return chosen
