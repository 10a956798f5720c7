"""The quadratic model of the whole plant in its interface quantities.

Subsystem ``i`` can move its scaled coordinates by ``u_i = F_i p_i`` (see ``LocalSensitivity``).
With ``r`` the mismatch that is left between the copies and their consensus, the model is

    sum_i (-force_i'u_i + rho/2 (|p_i|^2 - |u_i|^2)) + shift/2 |u|^2 + y'r + beta/2 |r|^2,

and the new prices are ``y + beta r``. A finite ``beta`` makes this stabilised SQP: the model
has a solution even if the linearised subsystems cannot agree, or agree in many ways.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_dmpc.agents.messages import LocalSensitivity
from pyomo_dmpc.coordination.consensus.coordinator import Coordinator, Round
from pyomo_dmpc.coordination.consensus.coordinator_sqp.cholesky import (
    EliminationTree,
    MultifrontalCholesky,
)
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.core.arrays import TINY, Array


@dataclass
class SqpStep:
    """The moves of all coordinates, and what the model predicts there."""

    moves: Array
    prices: Array
    #: The fall in cost.
    gain: float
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
        self._products: list[tuple[Array, Array]] = []
        for directions, own in zip(self.directions, layout.slices, strict=True):
            of_copies, of_bounds = np.split(directions, [own.stop - own.start])
            self._products.append((of_copies.T @ of_copies, of_bounds.T @ of_bounds))

    def curvatures(self, terms: "CouplingTerms", springs: Array) -> Iterator[Array]:
        """Each subsystem's Hessian in ``p``, at a fixed consensus."""
        net = terms.shift - self.penalty
        for (of_copies, of_bounds), directions, part in zip(
            self._products, self.directions, self.parts, strict=True
        ):
            matrix = (net + terms.beta) * of_copies + net * of_bounds
            matrix.flat[:: len(matrix) + 1] += self.penalty
            sprung = np.flatnonzero(springs[part])
            rows = directions[sprung] * np.sqrt(springs[part][sprung])[:, None]
            yield matrix + rows.T @ rows

    def share_left(self, step: SqpStep) -> float:
        """How much of the mismatch the step leaves."""
        left = self.layout.mismatch(self.mismatch + step.moves[self.copies])
        return float(np.linalg.norm(left) / (np.linalg.norm(self.mismatch) + TINY))


@dataclass
class CouplingTerms:
    """What the coordinator adds to the subsystems' own models."""

    prices: Array
    mismatch: Array
    beta: float
    shift: float
    #: The best guess of the active bounds: 1 for an upper one, -1 for a lower one.
    side: Array


_trees: WeakKeyDictionary[CopyLayout, EliminationTree] = WeakKeyDictionary()


def _elimination_tree(layout: CopyLayout) -> EliminationTree:
    if layout not in _trees:
        _trees[layout] = EliminationTree(
            [layout.variable[own] for own in layout.slices], layout.size
        )
    return _trees[layout]


class FactorisedModel:
    """The model plus ``sum(springs * u**2) / 2``. Raises ``LinAlgError`` if that is not convex.

    Each subsystem's moves are eliminated, which leaves a sum of dense blocks in the consensus.
    """

    def __init__(self, model: InterfaceModel, terms: CouplingTerms, springs: Array) -> None:
        model.log.enforce_deadline()
        self._model, self._terms = model, terms
        self._diagonal = springs + terms.shift - model.penalty
        self._factors, blocks = [], []
        for matrix, directions, own in zip(
            model.curvatures(terms, springs), model.directions, model.layout.slices, strict=True
        ):
            count = own.stop - own.start
            block, factor = np.diag(np.full(count, terms.beta)), matrix
            if len(matrix):
                factor, failed = lapack.dpotrf(matrix, lower=True)
                if failed:
                    raise np.linalg.LinAlgError
                border = blas.dtrsm(terms.beta, factor, directions[:count].T, lower=True)
                block -= border.T @ border
            self._factors.append(factor)
            blocks.append(block)
        self._interface = MultifrontalCholesky(_elimination_tree(model.layout), blocks)

    def minimise(self, slope: Array) -> SqpStep:
        """With the further term ``slope'u``."""
        model, terms, layout = self._model, self._terms, self._model.layout
        inner = [np.zeros(directions.shape[1]) for directions in model.directions]
        moves, consensus = np.zeros(len(slope)), np.zeros(layout.size)

        def prices_at(moves: Array) -> Array:
            left = terms.mismatch + moves[model.copies] - consensus[layout.variable]
            return terms.prices + terms.beta * left

        def settle() -> None:
            """Minimise over each subsystem's moves, at this consensus."""
            gradient = slope - model.force + self._diagonal * moves
            gradient[model.copies] += prices_at(moves)
            for p, directions, part, factor in zip(
                inner, model.directions, model.parts, self._factors, strict=True
            ):
                if len(p):
                    p -= lapack.dpotrs(
                        factor, model.penalty * p + gradient[part] @ directions, lower=True
                    )[0]
                    moves[part] = directions @ p

        settle()
        # The second pass refines: the stiff directions cost the soft ones their digits.
        for _ in range(2):
            consensus += self._interface.solve(layout.total(prices_at(moves)))
            settle()
        bending = model.penalty * (sum(p @ p for p in inner) - moves @ moves) / 2
        return SqpStep(
            moves, layout.mismatch(prices_at(moves)), float(model.force @ moves - bending)
        )
