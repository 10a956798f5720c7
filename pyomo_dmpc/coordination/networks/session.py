"""The sessions of ``dmpc.augmented_lagrangian``, and of ``dmpc.admm`` with a scheme on edges."""

from typing import TypeVar

import numpy as np

from pyomo_dmpc.coordination.consensus.method import ConsensusMethod
from pyomo_dmpc.coordination.consensus.session import ConsensusSession
from pyomo_dmpc.coordination.networks.admm import EdgeAdmm
from pyomo_dmpc.coordination.networks.coordinate_descent import CoordinateDescent
from pyomo_dmpc.coordination.networks.edges import EdgeSettings
from pyomo_dmpc.coordination.networks.method import PUBLISHED_STOP, sweep_blocks
from pyomo_dmpc.coordination.networks.relaxation import relaxed_weights
from pyomo_dmpc.coordination.options import AdmmOptions, LagrangianOptions
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.modeling.time.weights import time_weights
from pyomo_dmpc.modeling.values.model_values import ModelValues

Options = TypeVar("Options", bound=AdmmOptions | LagrangianOptions)


class _OnEdges(ConsensusSession[Options]):
    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        self._weights = time_weights(self.expressions)[self.layout.variables]

    def settings(self, options: Options, in_turn: bool, relaxes: bool = False) -> EdgeSettings:
        as_published = options.preset == "paper"
        return EdgeSettings(
            weights=self._weights,
            as_published=as_published,
            acceleration=options.acceleration,
            rho=options.rho,
            stop_below=options.stop_below or (PUBLISHED_STOP if as_published else None),
            blocks=sweep_blocks(self.layout, self.split.names, options, in_turn),
            decoupled=options.scheme == "decoupled",
            relaxes=relaxes,
        )


class EdgeAdmmSession(_OnEdges[AdmmOptions]):
    def suits(self, numbers: ModelValues, options: AdmmOptions) -> bool:
        return options.is_on_edges

    def method(self, options: AdmmOptions) -> ConsensusMethod:
        return EdgeAdmm(self.settings(options, in_turn=options.scheme == "multiblock"), options)


class LagrangianSession(_OnEdges[LagrangianOptions]):
    def __init__(
        self, problem: WholeProblem, numbers: ModelValues, options: LagrangianOptions
    ) -> None:
        super().__init__(problem, numbers, options)
        self._relaxed, self._preset = None, options.preset
        if options.relax:
            self._relaxed = relaxed_weights(problem, numbers, options.relax)
            self.relax(*self._relaxed, as_published=options.preset == "paper")

    def suits(self, numbers: ModelValues, options: LagrangianOptions) -> bool:
        """What is relaxed is compiled in, and depends on which states have bounds."""
        if self._relaxed is None or not options.relax:
            return self._relaxed is None and not options.relax
        wanted = relaxed_weights(self.problem, numbers, options.relax)
        return options.preset == self._preset and all(map(np.array_equal, wanted, self._relaxed))

    def method(self, options: LagrangianOptions) -> ConsensusMethod:
        in_turn, relaxes = options.scheme == "direct", options.relax is not None
        return CoordinateDescent(self.settings(options, in_turn, relaxes), options)
