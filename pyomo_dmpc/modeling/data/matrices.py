"""Check the matrices that a user gives."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array

#: These apply to a matrix scaled to a unit diagonal. The first allows for data with eight digits,
#: and the second for the rounding in computed eigenvalues.
_ASYMMETRY, _ZERO_EIGENVALUE = 1e-8, 1e-12


def matrix_of(given: Any, what: str, rows: int | None = None, columns: int | None = None) -> Array:
    """A finite matrix, dense or sparse, with that many rows and columns where they are given."""
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, float, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError(f"{what} cannot be read as numbers. Give an array.") from None
    if np.ndim(given) == 1 and rows == matrix.size:
        matrix = matrix.T
    if matrix.shape != (rows or matrix.shape[0], columns or matrix.shape[1]) or not matrix.size:
        wanted = f"{rows or 'some'} rows and {columns or 'some'} columns"
        raise ValueError(f"{what} has the shape {np.shape(given)}. Give it {wanted}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{what} holds NaN or infinity. Give finite numbers.")
    return matrix


def square(given: Any, what: str) -> Array:
    matrix = matrix_of(given, what)
    return matrix_of(matrix, what, len(matrix), len(matrix))


def definite(given: Any, size: int, what: str, or_singular: bool = False) -> Array:
    """A symmetric positive definite matrix from a matrix, its diagonal, or a number."""
    try:
        matrix = np.array(given, float)
        if matrix.ndim < 2:
            matrix = np.diag(np.broadcast_to(matrix, size))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ValueError(f"{what} must be a finite {size} by {size} matrix, but is {given!r}.")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(spread, spread)):
        raise ValueError(f"{what} is not symmetric. Give ({what} + {what}.T) / 2.")
    matrix, spread = (matrix + matrix.T) / 2, np.where(spread > 0, spread, 1)
    least = np.linalg.eigvalsh(matrix / np.outer(spread, spread)).min(initial=1)
    if least <= (-_ZERO_EIGENVALUE if or_singular else _ZERO_EIGENVALUE):
        raise ValueError(
            f"{what} is not positive definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix).min():.3g}. Raise its diagonal."
        )
    return matrix
