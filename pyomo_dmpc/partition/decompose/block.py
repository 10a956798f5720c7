"""The block that ``dmpc.decompose`` adds to a model."""

import sys
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import IO, Any

from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr.visitor import identify_variables

from pyomo_dmpc.modeling.record import SCOPE, DecompositionRecord


class Decomposition(ScalarBlock):
    """``model.dmpc``: the subsystems of a model, and the constraints that couple them.

    Attributes
    ----------
    subsystem : Block, indexed by name
        Each has ``constraints`` (references to its rows), ``copy`` (its stand-ins for
        variables that other subsystems own) and ``cost`` (its share of the objective).
    coupling : Constraint
        The linear equalities ``copy == original``.
    """

    _holds_decomposition = True

    @property
    def modularity(self) -> float | None:
        """On the graph that the method used. Otherwise, on that of all rows and free variables."""
        return self._record.modularity

    @property
    def groups(self) -> dict[str, tuple[list[str], list[str]]] | None:
        """For affinity and RTAGA: the names of each subsystem's inputs and outputs."""
        return self._record.groups

    @property
    def time_scale(self) -> float | None:
        """For RTAGA: the time scale that was given, or that the sweep chose."""
        return self._record.time_scale

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the split as JSON, for ``dmpc.decompose``'s ``split=``."""
        from pyomo_dmpc.modeling.data.documents import write_json
        from pyomo_dmpc.partition.saved import document

        parts = {
            name: (list(block.constraints.values()), self._record.owned[name])
            for name, block in self.subsystem.items()
        }
        return write_json(path, document(self.parent_block(), parts))

    @property
    def _record(self) -> DecompositionRecord:
        record: DecompositionRecord = self.private_data(SCOPE)["record"]
        return record

    def graph(self) -> Any:
        """The subsystems as a ``networkx.DiGraph``.

        An edge leads from the owner of variables to a subsystem that copies them, and its
        ``weight`` is their number. Nodes carry the columns of :meth:`summary`.
        """
        import networkx as nx

        record = self._record
        owner = {id(v): name for name, variables in record.owned.items() for v in variables}
        graph = nx.DiGraph()
        for name, block in self.subsystem.items():
            rows = [row for row in block.constraints.values() if row.active]
            free = [{id(v) for v in identify_variables(r.expr, include_fixed=False)} for r in rows]
            used = {id(v) for v in identify_variables(block.cost, include_fixed=False)}.union(*free)
            graph.add_node(
                name,
                variables=len(used - {id(copy) for copy in block.copy.values()}),
                copies=len(block.copy),
                equations=sum(r.equality and bool(f) for r, f in zip(rows, free, strict=True)),
                inequalities=sum(not row.equality for row in rows),
            )
        links = Counter((owner[id(copy.original)], copy.subsystem) for copy in record.copies)
        graph.add_weighted_edges_from((*link, count) for link, count in links.items())
        return graph

    def summary(self, ostream: IO[str] | None = None) -> None:
        """Print each subsystem's size, and the subsystems whose variables it reads."""
        graph = self.graph()
        columns = ["variables", "copies", "equations", "inequalities"]
        width = max(len(str(name)) for name in ["subsystem", *graph])
        lines = ["  ".join(["subsystem".ljust(width), *columns, "reads from"])]
        for name, sizes in graph.nodes(data=True):
            cells = [str(sizes[column]).rjust(len(column)) for column in columns]
            sources = ", ".join(map(str, graph.predecessors(name))) or "-"
            lines.append("  ".join([str(name).ljust(width), *cells, sources]))
        lines.append(f"{len(graph)} subsystems, {len(self.coupling)} coupling constraints")
        print("\n".join(lines), file=ostream or sys.stdout)
