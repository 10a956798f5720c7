"""Solve the interface system of a Newton step, by GMRES or through its Schur complement.

Each subsystem's step is pulled towards a target ``t``, and moves its copies by ``c + S t``. With
``P`` the averaging of copies and ``t = (2P - I) w``, the copies agree and their prices cancel if

    (P - S (2P - I)) w = c.

A product with ``S`` is one round of back-solves. Loosely coupled plants need only a few. For
the others ``S`` is formed, and the factorised Schur complement preconditions the iteration.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from pyomo_dmpc.algorithms.frontal import Cholesky
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.exchange.messages import Array

# Keeps S invertible where a subsystem's rows forbid a move.
_GIVE = 1e-9

Operator = Callable[[Array], Array]


def schur_preconditioner(layout: Layout, responses: Sequence[Array]) -> Operator:
    """Raises ``LinAlgError`` if the step would not lead to a minimum."""
    inverses = []
    for response in responses:
        softened = (response + response.T) / 2 + _GIVE * np.eye(len(response))
        if len(response):
            factor, failed = lapack.dpotrf(softened, lower=True)
            if failed:
                raise np.linalg.LinAlgError
            softened = lapack.dpotri(factor, lower=True)[0]
        inverses.append(softened + np.tril(softened, -1).T)
    factors = Cholesky(layout.plan, [s - (1 - 2 * _GIVE) * np.eye(len(s)) for s in inverses])

    def invert(copies: Array) -> Array:
        return np.concatenate(
            [s @ copies[own] for s, own in zip(inverses, layout.slices, strict=True)]
        )

    def precondition(right: Array) -> Array:
        consensus = factors.solve(layout.total(invert(right)))[layout.variable]
        return consensus + layout.mismatch(invert(right - consensus))

    return precondition


def solve_interface(
    layout: Layout,
    respond: Operator,
    right: Array,
    tolerance: float,
    most: int,
    precondition: Operator | None = None,
) -> tuple[Array, float]:
    """Flexible GMRES. Returns ``w``, and the length of its residual.

    SciPy's spends extra products on restarts and checks, and each product is a round here.
    """
    residual = first = float(np.linalg.norm(right))
    if residual <= tolerance:
        return np.zeros(len(right)), residual
    basis, tried = np.empty((most + 1, len(right))), np.empty((most, len(right)))
    basis[0], hessenberg, rotations = right / first, np.zeros((most + 1, most)), np.eye(most + 1)
    for k in range(most):
        w = tried[k] = basis[k] if precondition is None else precondition(basis[k])
        mean = layout.mean(w)[layout.variable]
        image = mean - respond(2 * mean - w)
        for _ in range(2):
            overlap = basis[: k + 1] @ image
            image -= overlap @ basis[: k + 1]
            hessenberg[: k + 1, k] += overlap
        hessenberg[k + 1, k] = length = np.linalg.norm(image)
        a = rotations[k, : k + 1] @ hessenberg[: k + 1, k]
        givens = np.array([[a, length], [-length, a]]) / (np.hypot(a, length) or 1)
        rotations[k : k + 2] = givens @ rotations[k : k + 2]
        residual = first * abs(rotations[k + 1, 0])
        if not residual > tolerance or length < 1e-14:
            break
        basis[k + 1] = image / length
    if not np.isfinite(hessenberg).all():
        return np.zeros(len(right)), np.inf
    weights = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], first * np.eye(k + 2)[0])[0]
    return weights @ tried[: k + 1], residual
