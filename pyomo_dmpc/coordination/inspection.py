"""Sizes, degrees of freedom and scaling of each subsystem."""

from typing import Any

import networkx as nx
import numpy as np

from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.modeling.values.model_values import ValueReader
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.partition.choose import current_split


def inspect_subsystems(model: Any) -> list[dict[str, Any]]:
    """A record for each subsystem of the split that the distributed solvers would use.

    ``freedom`` is what is left to decide once the copies are given. ``start_violation`` is
    the largest violation of a row at the current values, relative to the row's terms.
    """
    with arcs_expanded(model):
        expressions = ExpressionTable(read_problem(model))
        reader = ValueReader(expressions)
        numbers = reader.read(expressions.problem.suffixes)
        problem = WholeProblem(reader, numbers)
        split = current_split(expressions, problem.incidence)
        programs = problem.cut(split.row_part, len(split.names))
        layout = CopyLayout([p.variables for p in programs], split.owner, expressions.kind)
        records = []
        for i, (name, program) in enumerate(zip(split.names, programs, strict=True)):
            data = program.data(numbers)
            start = CompiledNlp(program).load(data)
            scaling, (violation, row) = start.scaling(), start.worst_violation
            is_copy = ~layout.owned[layout.slices[i]]
            sources = np.unique(split.owner[program.variables[layout.local[i][is_copy]]])
            equations = int(np.sum(data.row_lower == data.row_upper))
            variables = len(program.variables) - int(is_copy.sum())
            records.append(
                {
                    "subsystem": str(name),
                    "variables": variables,
                    "copies": int(is_copy.sum()),
                    "equations": equations,
                    "inequalities": len(program.constraints) - equations,
                    "freedom": variables - equations,
                    "variable_scales": _span(scaling.variables),
                    "row_scales": _span(scaling.rows),
                    "start_violation": violation,
                    "worst_row": problem.row_name(program, row) if violation > 0 else None,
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
