"""Split a problem into communities of its variables, its constraints, or both."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.partition.graphs import pointwise_graph, trajectory_graph
from pyomo_dmpc.partition.merge import regions
from pyomo_dmpc.partition.modularity import in_order, louvain, modularity
from pyomo_dmpc.partition.split import NOWHERE, Split, by_vote, complete, look_up, with_definitions

#: Louvain's resolution starts at that of plain modularity. Higher ones give finer communities.
_RESOLUTIONS = 1.5 ** np.arange(16)
#: The imbalance is the largest subsystem over the mean one. Beyond these, finer communities are
#: tried. A user who asks for a count presumably has that many workers, and so needs even parts.
_EVEN_IF_ASKED, _EVEN_IF_FOUND = 1.25, 2.5
#: Finer communities tend to cut more links. So only a few are tried, and they must bring the
#: imbalance below this share of the best so far.
_FINER_TRIES, _MORE_EVEN = 3, 0.9
#: A community below this share of the mean size is not worth a solver call, and joins a neighbour.
_SMALLEST = 0.2


class Communities:
    """``graph`` says whose communities are sought: "variable", "constraint" or "bipartite"."""

    def __init__(
        self,
        expressions: ExpressionTable,
        incidence: sparse.csr_array,
        graph: str,
        trajectories: bool,
    ) -> None:
        self._expressions, self._incidence, self._graph = expressions, incidence, graph
        build = trajectory_graph if trajectories else pointwise_graph
        self._nodes = build(expressions, incidence)
        self._weights = self._nodes.weights(graph)

    def balanced(self, count: int | None) -> Split:
        """``count`` subsystems if the model allows. Without it, as many as modularity finds."""
        best, least_imbalance, tries = None, np.inf, 0
        is_bipartite = self._graph == "bipartite"
        even_enough = _EVEN_IF_ASKED if count else _EVEN_IF_FOUND
        for resolution in _RESOLUTIONS:
            split, labels = self._split(louvain(self._weights, is_bipartite, resolution))
            sizes = self._sizes(split)
            found = len(sizes) if count else np.sum(sizes >= _SMALLEST * sizes.mean())
            if found < min(count or 2, len(labels)) and resolution < _RESOLUTIONS[-1]:
                continue
            if count is None:
                split, labels = self._split(self._small_ones_joined(split)[labels])
            elif len(split.names) > count:
                split, labels = self._split(regions(split, self._incidence, count)[labels])
            sizes = self._sizes(split)
            imbalance = sizes.max() / sizes.mean()
            if imbalance < _MORE_EVEN * least_imbalance:
                split.modularity = modularity(self._weights, labels, is_bipartite)
                best, least_imbalance = split, imbalance
            tries += 1
            if least_imbalance <= even_enough or tries > _FINER_TRIES:
                break
        assert best is not None
        return best

    def _split(self, labels: Indices) -> tuple[Split, Indices]:
        """The split, and the labels as its subsystems' numbers."""
        nodes, labels = self._nodes, in_order(labels)
        # The communities of the row nodes and of the variable nodes. A graph may lack either kind.
        rows, variables = (np.full(size, NOWHERE) for size in nodes.links.shape)
        if self._graph != "variable":
            rows = labels[: len(rows)]
        if self._graph != "constraint":
            variables = labels[len(labels) - len(variables) :]
        count = labels.max(initial=0) + 1
        split = self._completed(rows, variables, count)
        # A community that won no row joins the subsystem that took over its variables.
        number = np.zeros(count, np.intp)
        if self._graph == "constraint":
            placed = nodes.row_node != NOWHERE
            number[rows[nodes.row_node[placed]]] = split.row_part[placed]
        else:
            placed = (nodes.variable_node != NOWHERE) & (split.owner != NOWHERE)
            number[variables[nodes.variable_node[placed]]] = split.owner[placed]
        used = np.unique(split.row_part)
        number[used] = used
        split = split.without_empty()
        split.names = [f"part{i + 1}" for i in range(len(used))]
        return split, np.minimum(np.searchsorted(used, number), len(used) - 1)[labels]

    def _completed(self, rows: Indices, variables: Indices, count: int) -> Split:
        """Place all rows and variables, given the communities of their nodes."""
        nodes = self._nodes
        if nodes.is_pointwise and self._graph == "variable":
            rows = by_vote(nodes.links, variables)
        if not nodes.is_pointwise and self._graph == "constraint":
            variables = by_vote(sparse.csr_array(nodes.links.T), rows)
        row_part, owner = look_up(rows, nodes.row_node), look_up(variables, nodes.variable_node)
        split = Split([""] * count, row_part, owner)
        split = with_definitions(split, self._incidence, nodes.definition)
        if nodes.is_pointwise:
            split = self._with_causal_owners(split)
        return complete(split, self._incidence)

    def _with_causal_owners(self, split: Split) -> Split:
        """A variable belongs where it is the result of a step in time, as start-ups assume."""
        results, steps = self._time_steps
        split.owner[results] = split.row_part[steps]
        return split

    @cached_property
    def _time_steps(self) -> tuple[Indices, Indices]:
        """Variables, each with a row in which it follows an earlier point of its trajectory."""
        expressions, definition = self._expressions, self._nodes.definition
        times = timeline(expressions.variables, expressions.trajectories)[1]
        with_fixed = expressions.incidence(np.ones(len(times), bool))
        rows, columns = with_fixed[: expressions.n_constraints].nonzero()
        order = np.lexsort((times[columns], expressions.trajectory[columns], rows))
        rows, columns = rows[order], columns[order]
        same = (np.diff(rows) == 0) & (np.diff(expressions.trajectory[columns]) == 0)
        is_last = np.append(False, same) & ~np.append(same, False)
        is_last &= expressions.free()[columns] & (definition[columns] == NOWHERE)
        is_last &= self._nodes.row_node[rows] != NOWHERE
        return columns[is_last], rows[is_last]

    def _sizes(self, split: Split) -> Indices:
        return np.maximum(np.diff(split.holdings(self._incidence).indptr), 1)

    def _small_ones_joined(self, split: Split) -> Indices:
        """New numbers for the subsystems, by which each small one joins a large neighbour."""
        links, sizes = split.overlaps(self._incidence), self._sizes(split)
        is_large, number = sizes >= _SMALLEST * sizes.mean(), np.arange(len(sizes))
        if is_large.sum() < 2:
            return number
        for small in np.flatnonzero(~is_large):
            # The second term is below one link. It only lets the smallest neighbour win a tie.
            pull = links[[small]].toarray()[0] + 0.5 / sizes
            number[small] = np.argmax(np.where(is_large, pull, -1))
            sizes[number[small]] += sizes[small]
        return number
