"""Recognise bounds on a norm of the inputs."""

from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.nlp.casadi_graph import (
    column,
    depends,
    entries,
    incidence,
    is_affine,
    jumps,
    nodes,
    replaced,
    substituted,
)

#: A row with k absolute values becomes 2^k smooth rows, so one with more stays as it is.
_MOST_ABSOLUTE_VALUES = 6
#: A relative difference that is put down to rounding.
ROUNDING = 1e-12


@dataclass
class Ellipsoid:
    """``u[members] = middle + shape y`` with ``|y|^2 <= room``, which may vary with the state."""

    members: Indices
    middle: Array
    shape: Array
    room: ca.SX


@dataclass
class InputSet:
    """The admissible inputs, as the intersection of ellipsoids and half-spaces."""

    ellipsoids: list[Ellipsoid]
    #: ``normal'u <= limit``, or ``== limit`` if the flag is set.
    planes: list[tuple[Array, float, bool]]

    def are_separate(self, lower: Array, upper: Array) -> bool:
        """Whether each input is held either by one ellipsoid or by its bounds."""
        members = [i for ellipsoid in self.ellipsoids for i in ellipsoid.members]
        for ellipsoid in self.ellipsoids:
            room = max(float(ellipsoid.room), 0) if ellipsoid.room.is_constant() else np.inf
            reach = np.sqrt(room) * np.linalg.norm(ellipsoid.shape, axis=1) * (1 - ROUNDING)
            own, middle = ellipsoid.members, ellipsoid.middle
            if np.any((middle - reach < lower[own]) | (middle + reach > upper[own])):
                return False
        return not self.planes and len(members) == len(set(members))


def as_input_set(rows: ca.SX, equalities: ca.SX, inputs: ca.SX) -> InputSet | None:
    """None if a row is neither a norm bound nor linear with constant numbers."""
    input_set = InputSet([], [])
    for i, row in enumerate(entries(column([rows, equalities]))):
        normal = ca.densify(ca.gradient(row, inputs))
        limit = -substituted(row, inputs, np.zeros(inputs.numel()))
        if is_affine(row, inputs) and normal.is_constant() and limit.is_constant():
            input_set.planes.append((ca.DM(normal).full().ravel(), float(limit), i >= rows.numel()))
        elif i < rows.numel() and (ellipsoid := _as_ellipsoid(row, inputs)):
            input_set.ellipsoids.append(ellipsoid)
        else:
            return None
    return input_set


def smooth_rows(row: ca.SX, inputs: ca.SX) -> list[ca.SX]:
    """Rows that say the same as ``row <= 0`` without ``abs`` or ``sqrt``, if it is a norm bound."""
    kinks = [n for n in nodes(row) if n.op() in (ca.OP_FABS, ca.OP_SQRT) and depends(n, inputs)]
    if not 0 < len(kinks) <= _MOST_ABSOLUTE_VALUES:
        return [row]
    stand_ins = ca.SX.sym("k", len(kinks))
    plain = replaced(row, kinks, ca.vertsplit(stand_ins))
    weights = ca.densify(ca.jacobian(plain, stand_ins))
    if not weights.is_constant() or ca.DM(weights).full().min() <= 0:
        return [row]
    inside = column(kink.dep(0) for kink in kinks)
    if all(kink.op() == ca.OP_FABS for kink in kinks):
        # A sum of absolute values is the largest of the sums over all choices of signs.
        signs = product((-1, 1), repeat=len(kinks))
        return [substituted(plain, stand_ins, ca.DM(sign) * inside) for sign in signs]
    radius = -substituted(plain, stand_ins, np.zeros(len(kinks))) / weights[0]
    if len(kinks) == 1 and not depends(radius, inputs):
        # The sign is kept, so that a negative radius still admits nothing.
        return [inside - radius * ca.fabs(radius)]
    return [row]


def _as_ellipsoid(row: ca.SX, inputs: ca.SX) -> Ellipsoid | None:
    members = np.sort(incidence(row, inputs).indices).astype(np.intp)
    own, origin = inputs[members.tolist()], np.zeros(len(members))
    hessian, gradient = map(ca.densify, ca.hessian(row, own))
    gradient = substituted(gradient, own, origin)
    if jumps(row) or not (hessian.is_constant() and gradient.is_constant()):
        return None
    matrix = ca.DM(hessian).full() / 2
    if np.linalg.eigvalsh(matrix)[0] <= ROUNDING * np.abs(matrix).max():
        return None
    middle = -np.linalg.solve(matrix, ca.DM(gradient).full().ravel()) / 2
    shape = np.linalg.inv(np.linalg.cholesky(matrix)).T
    return Ellipsoid(members, middle, shape, -substituted(row, own, middle))
