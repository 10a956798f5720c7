"""Reach a roughly consistent point from guesses, by solving the subsystems in flow order."""

import networkx as nx
import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Iterate, Network, Round
from pyomo_dmpc.exchange.messages import ROUGH

# Each stage is a round. A longer path is cut into stretches that advance side by side.
_MOST_STAGES = 6
Q=dict(stiff=1e4, anchor=1.0, rough=ROUGH)


def start_up(network: Network, iterate: Iterate) -> Iterate:
    """Each subsystem follows the values that it reads, and passes on those that it owns."""
    layout, first = network.layout, network.first
    if max(reply.violation for reply in first.replies) <= Q['rough']:
        return iterate
    consensus, replies = iterate.consensus.copy(), list(first.replies)
    for stage in _stages(layout):
        cost = network.latest.cost.typical
        weight = Q['stiff'] * cost / network.copy_scale**2
        target = consensus[layout.variable]
        answers = network.ask(stage, target, weight, ~layout.owned, anchor=Q['anchor'] * cost, cost_scale=cost, tolerance=1e-6)
        for i, reply in answers.items():
            replies[i] = reply
        shared = np.concatenate([reply.shared for reply in replies])
        scales = np.concatenate([reply.scale for reply in replies])
        fresh = layout.owned & np.isin(layout.holder, stage)
        consensus[layout.variable[fresh]] = shared[fresh]
        network.scale[layout.variable[fresh]] = scales[fresh]
        network.latest = Round(shared, first.prices, iterate.penalty, list(replies))
    network.scale = network.measured_scale(network.latest)
    network.cost_scale = network.latest.cost.typical
    return Iterate(consensus, iterate.prices, iterate.penalty)


def _stages(layout: Layout) -> list[list[int]]:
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
        depth[part] = 1 + max((depth[p] for p in graph.predecessors(part) if p in depth), default=-1)
    stages = [[p for p in order if depth[p] % _MOST_STAGES == n] for n in range(_MOST_STAGES)]
    return [sorted(stage) for stage in stages if stage]
