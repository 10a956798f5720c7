"""Sizes, degrees of freedom and scaling of each subsystem."""

from typing import Any

import networkx as nx
import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.numbers import read_numbers
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.partition.choose import current_split
from pyomo_dmpc.plugins.session import Session


def inspect_subsystems(model: Any) -> list[dict[str, Any]]:
    """A record for each subsystem of the split that the distributed solvers would use.

    ``freedom`` is what is left to decide once the copies are given. ``start_violation`` is
    the largest violation of a row at the current values, relative to the row's terms.
    """
    with arcs_expanded(model):
        algebra = Algebra(read_problem(model))
        numbers = read_numbers(algebra)
        session = Session(algebra, numbers)
        split = current_split(algebra, session.incidence)
        session.cut(split.names, split.row_part)
        layout = Layout([p.variables for p in session.programs], split.owner, algebra.kind)
        records = []
        for part, (name, program) in enumerate(zip(split.names, session.programs, strict=True)):
            data = program.data(numbers)
            view = Instance(program).load(data, warm=True)
            scaling, (violation, row) = view.scaling(), view.worst_violation
            copies = ~layout.owned[layout.slices[part]]
            sources = np.unique(split.owner[program.variables[layout.local[part][copies]]])
            equations = int(np.sum(data.row_lower == data.row_upper))
            variables = len(program.variables) - int(copies.sum())
            records.append(
                {
                    "subsystem": str(name),
                    "variables": variables,
                    "copies": int(copies.sum()),
                    "equations": equations,
                    "inequalities": len(program.constraints) - equations,
                    "freedom": variables - equations,
                    "variable_scales": _span(scaling.variables),
                    "row_scales": _span(scaling.rows),
                    "start_violation": violation,
                    "worst_row": session.row_name(program, row) if violation > 0 else None,
                    "reads_from": [str(split.names[source]) for source in sources],
                }
            )
    return records


def subsystem_graph(records: list[dict[str, Any]]) -> nx.DiGraph:
    """Subsystems with the number of their ``variables``, and edges from owners to readers."""
    graph = nx.DiGraph()
    graph.add_nodes_from((r["subsystem"], {"variables": r["variables"]}) for r in records)
    graph.add_edges_from((source, r["subsystem"]) for r in records for source in r["reads_from"])
    return graph


def _span(scales: np.ndarray) -> list[float]:
    return [float(scales.min()), float(scales.max())] if len(scales) else []
