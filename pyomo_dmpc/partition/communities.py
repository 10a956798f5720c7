"""Split a problem into communities of its variables, its constraints, or both."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.partition.graphs import Network, of_points, of_trajectories
from pyomo_dmpc.partition.merge import regions
from pyomo_dmpc.partition.modularity import in_order, louvain, modularity
from pyomo_dmpc.partition.split import NOWHERE, Split, by_vote, complete, with_definitions

_RESOLUTIONS = 1.5 ** np.arange(16)
#: The largest subsystem over the mean one, beyond which finer communities are tried.
_EVEN = {"asked": 1.25, "found": 2.5}
_FINER_TRIES = 3
#: A community below this share of the mean size joins a neighbour.
_SMALLEST = 0.2


class Communities:
    def __init__(
        self,
        expressions: ExpressionTable,
        incidence: sparse.csr_array,
        graph: str,
        trajectories: bool,
    ) -> None:
        self._expressions, self._incidence, self._graph = expressions, incidence, graph
        self._network: Network = (of_trajectories if trajectories else of_points)(
            expressions, incidence
        )
        self._weights = self._network.weights(graph)

    def balanced(self, count: int | None) -> Split:
        """``count`` subsystems if the model allows. Without it, as many as modularity finds."""
        best: tuple[float, Split | None] = (np.inf, None)
        tries = 0
        for resolution in _RESOLUTIONS:
            labels = louvain(self._weights, self._graph == "bipartite", resolution)
            split, labels = self._split(labels)
            sizes = self._sizes(split)
            found = len(sizes) if count else np.sum(sizes >= _SMALLEST * sizes.mean())
            if found < min(count or 2, len(labels)) and resolution < _RESOLUTIONS[-1]:
                continue
            if count is None:
                split, labels = self._split(self._without_small(split)[labels])
            elif len(split.names) > count:
                split, labels = self._split(regions(split, self._incidence, count)[labels])
            sizes = self._sizes(split)
            if sizes.max() / sizes.mean() < 0.9 * best[0]:
                split.modularity = modularity(self._weights, labels, self._graph == "bipartite")
                best = (sizes.max() / sizes.mean(), split)
            tries += 1
            if best[0] <= _EVEN["asked" if count else "found"] or tries > _FINER_TRIES:
                break
        assert best[1] is not None
        return best[1]

    def _split(self, labels: Indices) -> tuple[Split, Indices]:
        """The split, and the labels as its subsystems' numbers."""
        network, labels = self._network, in_order(labels)
        rows, variables = (np.full(size + 1, NOWHERE) for size in network.links.shape)
        if self._graph != "variable":
            rows[:-1] = labels[: len(rows) - 1]
        if self._graph != "constraint":
            variables[:-1] = labels[len(labels) - len(variables) + 1 :]
        names = [""] * (labels.max(initial=0) + 1)
        split = Split(names, rows[network.row_node], variables[network.variable_node])
        if network.is_pointwise:
            if self._graph == "variable":
                split.row_part = np.append(by_vote(network.links, variables[:-1]), NOWHERE)[
                    network.row_node
                ]
            split = self._causal(with_definitions(split, self._incidence, network.definition))
        else:
            if self._graph == "constraint":
                owners = by_vote(sparse.csr_array(network.links.T), rows[:-1])
                split.owner = np.append(owners, NOWHERE)[network.variable_node]
            split = with_definitions(split, self._incidence, network.definition)
        split = complete(split, self._incidence)
        # A community that won no row joins the subsystem that took over its variables.
        number = np.zeros(len(names), np.intp)
        if self._graph == "constraint":
            placed = network.row_node != NOWHERE
            number[rows[network.row_node[placed]]] = split.row_part[placed]
        else:
            placed = (network.variable_node != NOWHERE) & (split.owner != NOWHERE)
            number[variables[network.variable_node[placed]]] = split.owner[placed]
        used = np.unique(split.row_part)
        number[used] = used
        split = split.without_empty()
        split.names = [f"part{i + 1}" for i in range(len(used))]
        return split, np.minimum(np.searchsorted(used, number), len(used) - 1)[labels]

    def _causal(self, split: Split) -> Split:
        """A variable belongs where it is the result of a step in time, as start-ups assume."""
        results, steps = self._steps
        split.owner[results] = split.row_part[steps]
        return split

    @cached_property
    def _steps(self) -> tuple[Indices, Indices]:
        """Variables, each with a row in which it follows an earlier point of its trajectory."""
        expressions, definition = self._expressions, self._network.definition
        times = timeline(expressions.variables, expressions.trajectories)[1]
        rows, columns = expressions.incidence(np.ones(len(times), bool))[
            : expressions.n_constraints
        ].nonzero()
        order = np.lexsort((times[columns], expressions.trajectory[columns], rows))
        rows, columns = rows[order], columns[order]
        same = (np.diff(rows) == 0) & (np.diff(expressions.trajectory[columns]) == 0)
        is_last = np.append(False, same) & ~np.append(same, False)
        is_last &= expressions.free()[columns] & (definition[columns] == NOWHERE)
        is_last &= self._network.row_node[rows] != NOWHERE
        return columns[is_last], rows[is_last]

    def _sizes(self, split: Split) -> Indices:
        return np.maximum(np.diff(split.holdings(self._incidence).indptr), 1)

    def _without_small(self, split: Split) -> Indices:
        holds = (split.holdings(self._incidence) > 0).astype(float)
        links, sizes = sparse.csr_array(holds @ holds.T), self._sizes(split)
        is_large, number = sizes >= _SMALLEST * sizes.mean(), np.arange(len(sizes))
        for small in np.flatnonzero(~is_large) if is_large.sum() > 1 else []:
            # Among equals, or without any neighbour, the smallest takes it.
            pull = links[[small]].toarray()[0] + 0.5 / sizes
            number[small] = np.argmax(np.where(is_large, pull, -1))
            sizes[number[small]] += sizes[small]
        return number
