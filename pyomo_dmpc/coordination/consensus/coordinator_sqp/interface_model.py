"""The quadratic model of the whole plant in its interface quantities.

Subsystem ``i`` can move its scaled coordinates by ``u_i = F_i p_i`` (see ``LocalSensitivity``).
With ``r`` the mismatch that is left between the copies and their consensus, the model is

    sum_i (-force_i'u_i + rho/2 (|p_i|^2 - |u_i|^2)) + shift/2 |u|^2 + y'r + beta/2 |r|^2,

and the new prices are ``y + beta r``. A finite ``beta`` makes this stabilised SQP: the model
has a solution even if the linearised subsystems cannot agree, or agree in many ways.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from pyomo_dmpc.agents.messages import LocalSensitivity
from pyomo_dmpc.coordination.consensus.coordinator import Coordinator, Round
from pyomo_dmpc.coordination.consensus.coordinator_sqp.cholesky import BlockCholesky
from pyomo_dmpc.coordination.consensus.coordinator_sqp.coupling import Coupling
from pyomo_dmpc.core.arrays import TINY, Array


@dataclass
class SqpStep:
    """The moves of all coordinates, and what the model predicts there."""

    moves: Array
    prices: Array
    #: The fall in cost.
    gain: float
    #: All subsystems' ``p``, stacked.
    inner: Array
    #: Whether the mismatch stays even under the stiffest coupling.
    blocked: bool = False

    @property
    def length(self) -> float:
        return float(np.abs(self.moves).max())


class InterfaceModel:
    """Coordinates are stacked by subsystem. Raises ``LinAlgError`` if a sensitivity is missing."""

    def __init__(self, coordinator: Coordinator, answers: Round) -> None:
        self.log, self.penalty = coordinator.log, answers.penalty
        self.layout, self.scale = layout, scale = coordinator.layout, coordinator.copy_scale
        if any(reply.sensitivity is None and len(reply.shared) for reply in answers.replies):
            raise np.linalg.LinAlgError
        of_nothing = LocalSensitivity(np.zeros((0, 0)), *np.zeros((3, 0)))
        sensitivities = [reply.sensitivity or of_nothing for reply in answers.replies]
        self.directions = [own.directions for own in sensitivities]
        self.bound_multipliers = np.concatenate([own.bound_multipliers for own in sensitivities])
        self.below = np.concatenate([own.below for own in sensitivities])
        self.above = np.concatenate([own.above for own in sensitivities])
        starts = np.cumsum([0, *map(len, self.directions)])
        self.parts = [slice(a, b) for a, b in pairwise(starts)]
        #: Where the copies are among the coordinates.
        first_copy = np.array([part.start for part in layout.slices])
        self.copies = np.arange(len(scale)) + (starts[:-1] - first_copy)[layout.holder]
        self.shared = answers.shared / scale
        self.mismatch = layout.mismatch(self.shared)
        #: The negative gradient of each subsystem's cost in its coordinates.
        self.force = self.bound_multipliers.copy()
        self.force[self.copies] += answers.prices * scale
        self.coupling = Coupling(layout, self.directions)
        self._squares = [own.T @ own for own in self.directions]

    def curvatures(self, terms: "CouplingTerms", springs: Array) -> list[Array]:
        """The Hessian's diagonal blocks. Only their upper triangles count."""
        blocks = [terms.beta * block for block in self.coupling.diagonal]
        for i, (directions, part) in enumerate(zip(self.directions, self.parts, strict=True)):
            blocks[i] += (terms.shift - self.penalty) * self._squares[i]
            blocks[i].flat[:: len(blocks[i]) + 1] += self.penalty
            sprung = np.flatnonzero(springs[part])
            rows = directions[sprung]
            if rows.size:
                rows *= np.sqrt(springs[part][sprung])[:, None]
                blocks[i] = blas.dsyrk(1.0, rows.T, 1.0, blocks[i].T, lower=1, overwrite_c=1).T
        return blocks

    def share_left(self, step: SqpStep) -> float:
        """How much of the mismatch the step leaves."""
        left = self.layout.mismatch(self.mismatch + step.moves[self.copies])
        return float(np.linalg.norm(left) / (np.linalg.norm(self.mismatch) + TINY))


@dataclass
class InteriorIterate:
    """With a slack and a multiplier for each finite bound, in the QP of that ``shift``."""

    step: SqpStep
    slack: Array
    multiplier: Array
    shift: float

    @property
    def gap(self) -> float:
        return float(np.mean(self.slack * self.multiplier))


@dataclass
class CouplingTerms:
    """What the coordinator adds to the subsystems' own models."""

    prices: Array
    mismatch: Array
    beta: float
    shift: float
    #: The best guess of the active bounds: 1 for an upper one, -1 for a lower one.
    side: Array
    #: A start for the interior-point method, if the last QP has needed that.
    interior: InteriorIterate | None = None


class FactorisedModel:
    """The model plus ``sum(springs * u**2) / 2``. Raises ``LinAlgError`` if that is not convex."""

    def __init__(self, model: InterfaceModel, terms: CouplingTerms, springs: Array) -> None:
        model.log.enforce_deadline()
        self._model, self._terms = model, terms
        self._diagonal = springs + terms.shift - model.penalty
        coupling, blocks = model.coupling, model.curvatures(terms, springs)
        self._factors = BlockCholesky(coupling.order, blocks, coupling.links, terms.beta)

    def minimise(self, slope: Array, start: SqpStep | None = None) -> SqpStep:
        """With the further term ``slope'u``, by one Newton step from ``start`` or from zero.

        The stiff directions cost the soft ones their digits, in proportion to that step. So a
        second call refines the answer of the first.
        """
        model, coupling = self._model, self._model.coupling
        own_unknowns = coupling.order.parts[: len(model.parts)]
        subsystems = list(zip(model.directions, model.parts, own_unknowns, strict=True))
        inner, moves = np.zeros(own_unknowns[-1].stop), np.zeros(len(slope))
        if start is not None:
            inner, moves = start.inner, start.moves
        gradient = slope - model.force + self._diagonal * moves
        gradient[model.copies] += self._prices(moves)
        reduced = np.concatenate([gradient[part] @ own for own, part, _ in subsystems])
        # The consensus starts at the means of the copies, where its own gradient is zero.
        right = np.append(reduced + model.penalty * inner, np.zeros(coupling.consensus_count))
        inner = inner - self._factors.solve(right)[: len(inner)]
        moves = np.concatenate([own @ inner[unknowns] for own, _, unknowns in subsystems])
        bending = model.penalty * (inner @ inner - moves @ moves) / 2
        return SqpStep(moves, self._prices(moves), float(model.force @ moves - bending), inner)

    def _prices(self, moves: Array) -> Array:
        model, terms = self._model, self._terms
        left = model.layout.mismatch(terms.mismatch + moves[model.copies])
        return model.layout.mismatch(terms.prices + terms.beta * left)
