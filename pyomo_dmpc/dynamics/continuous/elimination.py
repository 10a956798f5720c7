"""Solve equations for their unknowns, in closed form wherever they are linear."""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import networkx as nx
import numpy as np
from scipy import sparse

from pyomo_dmpc.modeling.expressions.structure import over_determined, preferred_matching
from pyomo_dmpc.nlp.casadi_graph import column, depends, incidence, is_affine, substituted

#: A smaller coefficient is what rounding leaves of terms that cancel, and is no pivot.
_LEAST_PIVOT = 1e-14


@dataclass
class DiagonalBlock:
    """Equations that must be solved together, by their numbers, and their unknowns."""

    rows: list[int]
    unknowns: list[int]
    #: The earlier blocks that it uses, directly or not.
    needs: set[int] = field(default_factory=set)


def block_triangular(equations: ca.SX, unknowns: ca.SX) -> tuple[list[DiagonalBlock], list[int]]:
    """The block triangular form: the blocks in the order of solution, and the surplus equations.

    Where there is a choice, the later equations are the surplus. Unknowns that the equations leave
    open are in no block, and neither are their equations.
    """
    pattern = incidence(equations, unknowns)
    if pattern.nnz == 0:
        return [], list(range(pattern.shape[0]))
    loose = over_determined(sparse.csr_array(pattern.T))
    row_of = preferred_matching(pattern, np.arange(pattern.shape[0]))
    graph = nx.DiGraph()
    graph.add_nodes_from(np.setdiff1d(np.arange(pattern.shape[1]), loose).tolist())
    for unknown in list(graph):
        row = row_of[unknown]
        used = pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]].tolist()
        graph.add_edges_from((other, unknown) for other in used)
    condensed = nx.condensation(graph)
    order = {node: i for i, node in enumerate(nx.topological_sort(condensed))}
    blocks = []
    for node in order:
        members = sorted(condensed.nodes[node]["members"])
        needs = {order[other] for other in nx.ancestors(condensed, node)}
        blocks.append(DiagonalBlock(row_of[members].tolist(), members, needs))
    return blocks, np.setdiff1d(np.arange(pattern.shape[0]), row_of).tolist()


def eliminate(
    equations: list[ca.SX], unknowns: list[ca.SX], probe: Callable[[ca.SX], float]
) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
    """Each unknown in terms of those that remain, the equations that remain, and those unknowns.

    ``probe`` evaluates at a generic point, to tell a pivot from terms that cancel.
    """
    solution, equations, unknowns = column(unknowns), list(equations), list(unknowns)
    while (pivot := _pivot(equations, unknowns, probe)) is not None:
        equation, unknown = equations.pop(pivot[0]), unknowns.pop(pivot[1])
        formula = -substituted(equation, unknown, 0) / ca.jacobian(equation, unknown)
        solution = substituted(solution, unknown, formula)
        equations = [substituted(other, unknown, formula) for other in equations]
    return solution, equations, unknowns


def _pivot(
    equations: list[ca.SX], unknowns: list[ca.SX], probe: Callable[[ca.SX], float]
) -> tuple[int, int] | None:
    """An equation, and an unknown that it is linear in.

    Constant coefficients are preferred, because they cannot vanish at some state.
    """
    together, best = column(unknowns), None
    for i, j in zip(*incidence(column(equations), together).nonzero(), strict=True):
        coefficient = ca.densify(ca.jacobian(equations[i], unknowns[j]))
        if depends(coefficient, together) or not is_affine(equations[i], unknowns[j]):
            continue
        # A coefficient that cannot be evaluated at the generic point is NaN, and still counts.
        if not abs(probe(coefficient)) <= _LEAST_PIVOT:
            if coefficient.is_constant():
                return int(i), int(j)
            best = best or (int(i), int(j))
    return best
