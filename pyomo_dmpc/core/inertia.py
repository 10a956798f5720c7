"""The signs of a symmetric matrix's eigenvalues, as a factorisation shows them."""

from typing import NamedTuple


class Inertia(NamedTuple):
    """The number of negative eigenvalues, which means nothing if the matrix is singular."""

    negative: int
    singular: bool


SINGULAR = Inertia(0, True)
