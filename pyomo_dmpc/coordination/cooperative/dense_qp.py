"""Small dense quadratic programmes, whose rows may be dependent."""

import numpy as np
from scipy import linalg, optimize

from pyomo_dmpc.core.arrays import Array, Mask

#: A row with a smaller gradient cannot be moved, and one violated by less is met.
_IMMOVABLE, _MET = 1e-11, 1e-12
#: Singular values below this share of the largest belong to dependent rows.
_DEPENDENT = 1e-10
#: The least curvature, as a share of the slope and of the largest curvature. The first limits a
#: step to a million scales, and the second is rounding.
_FLAT_BY_SLOPE, _FLAT_BY_CURVATURE = 1e-6, 1e-13
#: Ten times SciPy's limit on the iterations of NNLS for each row, which degenerate rows exceed.
_NNLS_ITERATIONS = 30
#: In Lawson and Hanson's reduction, a residual of zero but for rounding means infeasibility.
_NO_RESIDUAL = 1e-14


def solve_qp(
    hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array
) -> tuple[Array, Mask] | None:
    """Minimise ``d'Hd / 2 + g'd`` subject to ``lower <= rows d <= upper``, all scaled to about one.

    Negative curvature is mirrored. Returns ``d`` and the rows that bind, or None if infeasible.
    """
    movable = np.abs(rows).max(axis=1, initial=0) > _IMMOVABLE
    binding = movable & (lower == upper)
    step, basis = np.zeros(len(gradient)), np.eye(len(gradient))
    if binding.any():
        left, values, right = np.linalg.svd(rows[binding])
        rank = int(np.sum(values > max(_DEPENDENT * values[0], _IMMOVABLE)))
        step, basis = lower[binding] @ left[:, :rank] / values[:rank] @ right[:rank], right[rank:].T
    if basis.size == 0:
        return step, binding
    slope = (gradient + hessian @ step) @ basis
    root = basis @ _inverse_root(basis.T @ hessian @ basis, slope)
    step = step - root @ ((gradient + hessian @ step) @ root)
    # In these coordinates it is a problem of least distance. Few of its rows ever matter.
    others = np.flatnonzero(movable & ~binding & (np.abs(rows @ basis).max(axis=1) > _IMMOVABLE))
    normals, values = rows[others] @ root, rows[others] @ step
    normals = np.vstack([normals, -normals])
    needed = np.append(lower[others] - values, values - upper[others])
    watched, move, prices = np.zeros(len(needed), bool), np.zeros(root.shape[1]), np.zeros(0)
    while (violated := (needed - normals @ move > _MET) & ~watched).any():
        watched |= violated
        if (found := _least_distance(normals[watched], needed[watched])) is None:
            return None
        move, prices = found
    binding[np.tile(others, 2)[watched][prices > 0]] = True
    return step + root @ move, binding


def _inverse_root(hessian: Array, slope: Array) -> Array:
    """``S`` with ``S'HS = I``. Where ``H`` is flat, a step is long but finite."""
    floor = _FLAT_BY_SLOPE * np.abs(slope).max() + _FLAT_BY_CURVATURE * np.abs(hessian).max() or 1.0
    curvatures, directions = linalg.eigh(hessian, check_finite=False)
    return np.asarray(directions / np.sqrt(np.maximum(np.abs(curvatures), floor)))


def _least_distance(normals: Array, needed: Array) -> tuple[Array, Array] | None:
    """The shortest ``z`` with ``normals z >= needed``, by Lawson and Hanson's reduction."""
    lengths = np.linalg.norm(normals, axis=1)
    normals, needed = normals / lengths[:, None], needed / lengths
    size, matrix = needed.max(), np.vstack([normals.T, needed / needed.max()])
    target = np.append(np.zeros(normals.shape[1]), 1)
    try:
        prices = optimize.nnls(matrix, target, maxiter=_NNLS_ITERATIONS * len(needed))[0]
    except RuntimeError:
        return None
    residual = matrix @ prices - target
    if residual[-1] > -_NO_RESIDUAL:
        return None
    # Solving for the binding rows again wins back the digits that the reduction loses.
    move, tight = -size * residual[:-1] / residual[-1], prices > 0
    return move + np.linalg.lstsq(normals[tight], needed[tight] - normals[tight] @ move)[0], prices
