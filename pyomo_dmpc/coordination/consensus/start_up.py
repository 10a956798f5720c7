"""Reach a roughly consistent point from guesses, by solving the subsystems in flow order."""

import networkx as nx
import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.core.status import Status

#: Each stage is a round. A longer path is cut into stretches that advance side by side.
_MOST_STAGES = 6
#: The weights of the squares that hold a subsystem's inlets and its other variables, over the
#: cost's scale. Both outweigh the cost, so the solve is nearly a simulation.
_INLET_PULL, _ANCHOR = 1e4, 1e2
#: The first iteration moves the point again, so a finer solve would be wasted.
_TOLERANCE = 1e-6


def start_up(coordinator: Coordinator, iterate: ConsensusIterate) -> ConsensusIterate:
    """Each subsystem follows the values that it reads, and passes on those that it owns."""
    layout, first = coordinator.layout, coordinator.first
    consensus, replies = iterate.consensus.copy(), list(first.replies)
    consensus[layout.variable[layout.owned]] = first.shared[layout.owned]
    for stage in _stages(layout):
        cost = coordinator.latest.cost.typical
        weight = _INLET_PULL * cost / coordinator.copy_scale**2
        target = consensus[layout.variable]
        answers = coordinator.ask(
            stage,
            target,
            weight,
            inlets=~layout.owned,
            anchor=_ANCHOR * cost,
            cost_scale=cost,
            tolerance=_TOLERANCE,
        )
        # One that fails keeps its guess. If it fails again in the first iteration, that is final.
        for i, reply in answers.items():
            replies[i] = reply if reply.status is Status.SOLVED else replies[i]
        shared = np.concatenate([reply.shared for reply in replies])
        scales = np.concatenate([reply.scale for reply in replies])
        fresh = layout.owned & np.isin(layout.holder, stage)
        consensus[layout.variable[fresh]] = shared[fresh]
        coordinator.scale[layout.variable[fresh]] = scales[fresh]
        coordinator.latest = Round(shared, first.prices, iterate.penalty, list(replies))
    coordinator.scale = coordinator.measured_scale(coordinator.latest)
    coordinator.cost_scale = coordinator.latest.cost.typical
    return ConsensusIterate(consensus, iterate.prices, iterate.penalty)


def _stages(layout: CopyLayout) -> list[list[int]]:
    """Recycles are torn where they lead back to an earlier subsystem."""
    owner = np.zeros(layout.size, np.intp)
    owner[layout.variable[layout.owned]] = layout.holder[layout.owned]
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(layout.slices)))
    readers = ~layout.owned
    links = np.unique([owner[layout.variable[readers]], layout.holder[readers]], axis=1)
    graph.add_edges_from(links.T.tolist())
    # Reverse post-order puts everything before what it feeds, except along recycles.
    roots = sorted(graph, key=lambda part: graph.in_degree(part) > 0)
    graph.add_edges_from((-1, part) for part in roots)
    _, *order = reversed(list(nx.dfs_postorder_nodes(graph, -1)))
    depth: dict[int, int] = {}
    for part in order:
        depth[part] = 1 + max(
            (depth[p] for p in graph.predecessors(part) if p in depth), default=-1
        )
    stages = [[p for p in order if depth[p] % _MOST_STAGES == n] for n in range(_MOST_STAGES)]
    return [sorted(stage) for stage in stages if stage]
