"""The splits that are worth comparing, and what can be said of each without a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.trajectories import find_axes
from pyomo_dmpc.partition.blocks import model_units
from pyomo_dmpc.partition.choose import choose_split, current_split
from pyomo_dmpc.partition.modularity import in_order, incidence_modularity
from pyomo_dmpc.partition.options import SplitOptions
from pyomo_dmpc.partition.saved import document
from pyomo_dmpc.partition.split import Split

#: Fitted roughly to ELLADA's rounds on the bundled flowsheets: calling a subsystem costs as much as
#: this many variables, and solving it as much as its sensitivities to this many shared ones.
_CALL_COST, _SOLVE_COST = 500, 500


@dataclass
class CandidateSplit:
    """A way to split a model. If it cannot be made, it has no ``split``, and ``note`` says why."""

    options: dict[str, Any]
    split: Split | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    #: A guess at the work of one round, in no particular unit.
    work: float = np.inf

    def splits_like(self, other: "CandidateSplit") -> bool:
        assert self.split is not None and other.split is not None
        return np.array_equal(in_order(self.split.row_part), in_order(other.split.row_part))


def candidates_of(
    expressions: ExpressionTable, incidence: sparse.csr_array, given: Any, shared: dict[str, Any]
) -> dict[str, CandidateSplit]:
    """Make the ``given`` splits, or else the usual ones.

    ``shared`` has the options for the methods that linearise the model. A usual split that cannot
    be made gets a note, and one that the user asked for raises an error.
    """
    if given is not None and not (
        isinstance(given, Mapping) and given and all(isinstance(o, Mapping) for o in given.values())
    ):
        raise ValueError(
            "candidates= takes a dict from labels to options of dmpc.decompose, such as "
            f"{{'four slabs': {{'method': 'time', 'n_subsystems': 4}}}}, but got {given!r}."
        )
    found = {}
    for label, options in (given or _default_candidates(expressions, incidence, shared)).items():
        linearises = options.get("method") in ("affinity", "rtaga")
        candidate = found[label] = CandidateSplit((shared if linearises else {}) | dict(options))
        try:
            chosen = SplitOptions.from_keywords(candidate.options)
            _assess(candidate, choose_split(expressions, incidence, chosen), expressions, incidence)
        except ValueError as error:
            if given is not None or (linearises and shared):
                raise ValueError(f"The split '{label}' cannot be made. {error}") from None
            candidate.note = str(error)
    return found


def as_document(expressions: ExpressionTable, split: Split) -> dict[str, Any]:
    rows = split.row_part[: expressions.n_constraints]
    parts = {
        name: (
            [expressions.problem.constraints[i] for i in np.flatnonzero(rows == number).tolist()],
            [expressions.variables[i] for i in np.flatnonzero(split.owner == number).tolist()],
        )
        for number, name in enumerate(split.names)
    }
    return document(expressions.problem.model, parts)


def as_graph(split: Split, incidence: sparse.csr_array) -> nx.DiGraph:
    readers, variables = split.holdings(incidence).nonzero()
    owners, graph = split.owner[variables], nx.DiGraph()
    for number, name in enumerate(split.names):
        graph.add_node(name, variables=int(np.sum(owners[readers == number] == number)))
    links = sorted(set(zip(owners.tolist(), readers.tolist(), strict=True)))
    graph.add_edges_from((split.names[i], split.names[j]) for i, j in links if i != j)
    return graph


def _default_candidates(
    expressions: ExpressionTable, incidence: sparse.csr_array, shared: dict[str, Any]
) -> dict[str, Any]:
    usual: dict[str, Any] = {}
    if expressions.problem.decomposition is not None:
        usual["current"] = {
            "split": as_document(expressions, current_split(expressions, incidence))
        }
    if len(model_units(expressions, incidence)) > 1:
        usual["units"] = {"method": "units"}
    else:
        usual["auto"] = {}
    usual["community"] = {"method": "community"}
    for graph in ("constraint", "bipartite"):
        usual[f"community, {graph}"] = {"method": "community", "graph": graph}
    if find_axes(expressions.variables):
        usual["time"] = {"method": "time"}
    if shared or held_inputs(expressions.problem.model):
        usual |= {method: {"method": method} for method in ("affinity", "rtaga")}
    return usual


def _assess(
    candidate: CandidateSplit,
    split: Split,
    expressions: ExpressionTable,
    incidence: sparse.csr_array,
) -> None:
    holdings = split.holdings(incidence)
    # The variables in each subsystem, and the subsystems that use each variable.
    sizes, holders = np.diff(holdings.indptr), np.bincount(holdings.indices, minlength=1)
    shared = np.bincount(holdings.tocoo().row, holders[holdings.indices] > 1, len(sizes))
    candidate.split = split
    candidate.figures = {
        "subsystems": len(sizes),
        "modularity": incidence_modularity(split, incidence, expressions.n_constraints),
        "interface": int(holdings.nnz - np.count_nonzero(holders)),
        "balance": float(sizes.max() / sizes.mean()) if sizes.any() else 1.0,
    }
    candidate.work = float((sizes + _CALL_COST) @ (1 + shared / _SOLVE_COST))
