"""The sessions of ``dmpc.augmented_lagrangian``, and of the schemes of ``dmpc.admm`` on edges."""

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.admm import Admm
from pyomo_dmpc.algorithms.descent import CoordinateDescent
from pyomo_dmpc.algorithms.driver import Method
from pyomo_dmpc.algorithms.edges import EdgeSettings, coloured, neighbours
from pyomo_dmpc.algorithms.schemes import Averaging, EdgeAdmm
from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.structure import over_determined
from pyomo_dmpc.modeling.units import arc_destinations
from pyomo_dmpc.modeling.weights import time_weights
from pyomo_dmpc.partition.graphs import is_derivative, trajectory_nodes
from pyomo_dmpc.plugins.distributed import DistributedSession
from pyomo_dmpc.plugins.hierarchy import numbers_of
from pyomo_dmpc.plugins.roles import declared_inputs
from pyomo_dmpc.plugins.session import Outcome

#: The published test on the largest mismatch.
PAPER_STOP = 1e-3


class _OnEdges(DistributedSession):
    def settings(self, config: Any, in_turn: bool) -> EdgeSettings:
        paper, graph = config.preset == "paper", neighbours(self.layout)
        blocks = coloured(graph) if in_turn else [list(graph)]
        if config.blocks is not None:
            blocks = numbers_of(config.blocks, self.names, "blocks", list(graph))
            for pair in (edge for block in blocks for edge in graph.subgraph(block).edges):
                raise ValueError(
                    f"blocks= lets the neighbours {listed(str(self.names[i]) for i in pair)} solve "
                    "at the same time. Part them, or use dmpc.admm with scheme='proximal_jacobi'."
                )
        return EdgeSettings(
            weights=self._weights[self.layout.variables],
            paper=paper,
            acceleration=config.acceleration,
            rho=config.rho,
            stop_below=config.stop_below or (PAPER_STOP if paper else None),
            blocks=blocks,
            decoupled=config.scheme == "decoupled",
        )

    @cached_property
    def _weights(self) -> Array:
        return time_weights(self.algebra)


class AdmmSession(_OnEdges):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)

    def method(self, config: Any) -> Method:
        scheme = config.scheme
        if scheme in ("consensus", "averaging"):
            return Admm(config.acceleration) if scheme == "consensus" else Averaging()
        rule = config.penalty_rule or ("constant" if config.preset == "paper" else "primal_dual")
        proximal = config.proximal or float(scheme in ("proximal_jacobi", "bipartite_jacobi"))
        settings = self.settings(config, in_turn=scheme == "multiblock")
        more = config.growth or 3.0, config.startup, proximal, config.damping or 1.0
        return EdgeAdmm(settings, scheme, rule, *more)


class LagrangianSession(_OnEdges):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)
        self._relaxed: Any = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        weights = self._relaxed_weights(numbers, config.relax) if config.relax else None
        wanted = weights and (np.concatenate(weights).tobytes(), config.preset)
        if wanted != self._relaxed:
            self.close()
            self.restart()
            for program in self.programs:
                program.relaxation = None
            if weights:
                self.relax(*weights, config.preset == "paper")
            self._relaxed = wanted
        return super().solve(numbers, config, deadline)

    def method(self, config: Any) -> Method:
        settings = self.settings(config, in_turn=config.scheme == "direct")
        settings.relaxes = config.relax is not None
        return CoordinateDescent(settings, config.order, config.seed, config.growth or 2.0)

    def _relaxed_weights(self, numbers: Numbers, kind: str) -> tuple[Array, Array]:
        """For variables and for rows: the quadrature weight of what is relaxed, else zero."""
        algebra, node = self.algebra, trajectory_nodes(self.algebra)
        is_rate = is_derivative(algebra)
        is_state = np.isin(node, node[is_rate]) & ~is_rate
        bounded = is_state & self.free & (np.isfinite(numbers.lower) | np.isfinite(numbers.upper))
        bounds = self._weights * bounded * (kind != "algebraic")
        rows = time_weights(algebra, algebra.problem.constraints)
        rows *= (kind != "bounds") and self._algebraic(numbers, is_state, is_rate, rows > 0)
        if not is_rate.any() or not (bounds.any() or rows.any()):
            raise ValueError(
                f"relax='{kind}' finds nothing to relax in model '{algebra.problem.model.name}': "
                "it needs a DAE with algebraic equations, or with bounded states. Leave it out."
            )
        return bounds, rows

    def _algebraic(self, numbers: Numbers, is_state: Mask, is_rate: Mask, weighted: Mask) -> Mask:
        """Equations of one time point that have no derivative, and are no Arc's."""
        algebra, streams = self.algebra, arc_destinations(self.algebra.problem.model)
        constraints = algebra.problem.constraints
        found = weighted & (numbers.row_lower == numbers.row_upper)
        found &= np.diff(algebra.incidence(is_rate).indptr)[: len(found)] == 0
        found &= np.diff(self.incidence.indptr)[: len(found)] > 0
        found &= [
            bool(algebra.trajectories.locate(row)[1])
            and id(row.parent_block()) not in streams
            and not row.parent_component().local_name.endswith("_cont_eq")
            for row in constraints
        ]
        rows = np.flatnonzero(found)
        algebraic = self.free & ~is_state & ~declared_inputs(algebra, None)
        for row in rows[over_determined(algebra.incidence(algebraic)[rows])].tolist():
            raise ValueError(
                f"'{constraints[row].name}' has no algebraic variable to determine, so the DAE's "
                "index is above one, and it cannot be relaxed. Leave out relax=, or use "
                "dmpc.ellada."
            )
        return found
