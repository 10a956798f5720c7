"""What the methods on edges share: their settings, and when Newton steps take over from them."""

from abc import abstractmethod
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

import networkx as nx
import numpy as np

from pyomo_dmpc.agents.messages import StartFrom
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator
from pyomo_dmpc.coordination.consensus.coordinator_sqp.method import FIRST_STIFFNESS
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iteration, Iterations
from pyomo_dmpc.coordination.distributed import subsystem_numbers
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.coordination.networks.edges import Edges, EdgeSettings, Sweeps
from pyomo_dmpc.coordination.options import NetworkOptions
from pyomo_dmpc.coordination.subproblems import SubproblemError
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.names import listed

#: The published test on the largest mismatch.
PUBLISHED_STOP = 1e-3
#: With ``acceleration="auto"``, Newton steps take over unless so many sweeps cut the error so much.
#: They would gain as much in one step, which costs about that many sweeps.
_PATIENCE, _PROGRESS = 15, 10
#: A relative mismatch at which the start is a better place for Newton steps.
_ASTRAY = 0.1


class EdgeMethod(ConsensusMethod):
    def __init__(self, settings: EdgeSettings) -> None:
        self.settings, self.relaxes = settings, settings.relaxes
        self.takes_newton_steps = settings.acceleration == "newton"
        self.starts_up = not (settings.as_published or settings.relaxes)
        self._sets_first_penalty = not self.takes_newton_steps

    @abstractmethod
    def sweeps(self, edges: Edges, last: float) -> Sweeps:
        """Until the coordinator has counted ``last`` iterations."""

    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        settings, cost = self.settings, coordinator.latest.cost
        if self._sets_first_penalty:
            start.penalty = settings.rho or (1.0 if settings.as_published else cost.natural)
            self._sets_first_penalty = False
        edges = Edges(coordinator, start, settings)
        if settings.acceleration == "auto" and self.starts_up and not self.takes_newton_steps:
            self.takes_newton_steps = True
            reached = yield from self._until_slow(edges, start, FIRST_STIFFNESS * cost.natural)
            return reached
        yield from self.sweeps(edges, last)
        return replace(coordinator.iterate_at(coordinator.latest), penalty=edges.penalty)

    def _until_slow(self, edges: Edges, start: ConsensusIterate, penalty: float) -> Iterations:
        """Returns the point from which Newton steps should go on, with their ``penalty``."""
        coordinator, before = edges.coordinator, np.inf
        at_start = coordinator.scale, coordinator.cost_scale, coordinator.latest
        with suppress(SubproblemError):
            while (yield from self._stays_near(edges)):
                error = max(coordinator.residuals(coordinator.latest))
                if error > before / _PROGRESS:
                    return replace(coordinator.iterate_at(coordinator.latest), penalty=penalty)
                before = error
        coordinator.scale, coordinator.cost_scale, coordinator.latest = at_start
        target = start.consensus[coordinator.layout.variable]
        coordinator.solve(target, penalty, start=StartFrom.CHECKPOINT)
        return replace(start, penalty=penalty)

    def _stays_near(self, edges: Edges) -> Generator[Iteration | Termination, None, bool]:
        """Sweep for a while. Here a divergence does not end the run: Newton steps may mend it."""
        coordinator = edges.coordinator
        for event in self.sweeps(edges, coordinator.iterations + _PATIENCE):
            if isinstance(event, Termination) and event.status is Status.DIVERGED:
                return False
            yield event
        return coordinator.residuals(coordinator.latest).primal <= _ASTRAY


def sweep_blocks(
    layout: CopyLayout, names: list[str], options: NetworkOptions, in_turn: bool
) -> list[list[int]]:
    """The subsystems that solve at the same time. If ``in_turn``, no two of them are neighbours."""
    graph = nx.empty_graph(len(layout.slices))
    graph.add_edges_from(np.unique(layout.holder[np.array(layout.edges())], axis=1).T.tolist())
    if options.blocks is None:
        return _coloured(graph) if in_turn else [list(graph)]
    blocks = subsystem_numbers(options.blocks, names, "blocks", list(graph))
    if faulty := [edge for block in blocks for edge in graph.subgraph(block).edges]:
        pair = faulty[0]
        raise ValueError(
            f"blocks= lets the neighbours {listed(str(names[i]) for i in pair)} solve "
            "at the same time. Part them, or use dmpc.admm with scheme='proximal_jacobi'."
        )
    return blocks


def _coloured(graph: nx.Graph) -> list[list[int]]:
    """This strategy needs only two colours for a bipartite graph."""
    colour, blocks = nx.greedy_color(graph, "saturation_largest_first"), dict[int, list[int]]()
    for subsystem in graph:
        blocks.setdefault(colour[subsystem], []).append(subsystem)
    return list(blocks.values())
