"""Complete a partial placement of rows and variables into a split of the whole problem."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices

#: The subsystem, or the node of a graph, of what has none yet.
NOWHERE = -1
#: Which subsystem wins a tied vote.
_EARLIER, _LATER = -1, 1


@dataclass
class Split:
    """Each row's subsystem, and each variable's owner, as positions in ``names``."""

    names: list[str]
    row_part: Indices
    owner: Indices
    #: What some methods report. The properties of ``Decomposition`` describe them.
    modularity: float | None = None
    groups: dict[str, tuple[list[str], list[str]]] | None = None
    time_scale: float | None = None

    def holdings(self, incidence: sparse.csr_array) -> sparse.csr_array:
        """Subsystems by variables: the number of the subsystem's rows that use the variable."""
        return sparse.csr_array(membership(self.row_part, len(self.names)).T @ incidence)

    def overlaps(self, incidence: sparse.csr_array) -> sparse.csr_array:
        """Subsystems by subsystems: the number of variables that both use."""
        uses = (self.holdings(incidence) > 0).astype(float)
        return sparse.csr_array(uses @ uses.T)

    def without_empty(self) -> "Split":
        used = np.unique(self.row_part)
        number = np.full(len(self.names), NOWHERE)
        number[used] = np.arange(len(used))
        names = [self.names[i] for i in used]
        return Split(names, look_up(number, self.row_part), look_up(number, self.owner))


def complete(partial: Split, incidence: sparse.csr_array) -> Split:
    """Place what is ``NOWHERE``.

    A row joins the subsystem that owns most of its variables, and a variable the one with
    most of its rows. A tie between owners goes to the later one, which is usually downstream.
    """
    count = len(partial.names)
    row_part, owner = partial.row_part.copy(), partial.owner.copy()
    transposed = sparse.csr_array(incidence.T)
    while True:
        placed = _vote(row_part, incidence, owner, count, _LATER)
        placed += _vote(owner, transposed, row_part, count, _EARLIER)
        if placed == 0:
            break
    row_part[row_part == NOWHERE] = 0

    # An owner must use its variable, or the variable would be nothing but a go-between.
    holdings = Split(partial.names, row_part, owner).holdings(incidence).tocoo()
    used_by_owner = np.zeros(len(owner), bool)
    used_by_owner[holdings.col[holdings.row == owner[holdings.col]]] = True
    used = np.diff(transposed.indptr) > 0
    owner[used & ~used_by_owner] = NOWHERE
    _vote(owner, transposed, row_part, count, _EARLIER)
    return Split(partial.names, row_part, owner)


def with_definitions(partial: Split, incidence: sparse.csr_array, definition: Indices) -> Split:
    """Keep each defining row with its variable, which goes where it is used if it has no home.

    Apart, the row's subsystem would have an equation too many, and nothing to meet it with.
    """
    row_part, owner = partial.row_part.copy(), partial.owner.copy()
    defined = np.flatnonzero(definition != NOWHERE)
    users = sparse.csr_array(incidence.T)[defined]
    while True:
        row_part[definition[defined]] = homes = owner[defined]
        if not _vote(homes, users, row_part, len(partial.names), _EARLIER):
            return Split(partial.names, row_part, owner)
        owner[defined] = homes


def by_vote(links: sparse.csr_array, voters: Indices) -> Indices:
    """For each row of ``links``, the subsystem that most of its columns are in."""
    part = np.full(links.shape[0], NOWHERE)
    _vote(part, links, voters, voters.max(initial=0) + 1, _LATER)
    return part


def look_up(table: Indices, positions: Indices) -> Indices:
    """``table[positions]``, in which ``NOWHERE`` stays ``NOWHERE``."""
    return np.append(table, NOWHERE)[positions]


def membership(part: Indices, count: int | None = None) -> sparse.csr_array:
    """Items by parts, with a one where the item is in the part."""
    placed = np.flatnonzero(part != NOWHERE)
    shape = (len(part), part.max(initial=NOWHERE) + 1 if count is None else count)
    return sparse.csr_array((np.ones(len(placed)), (placed, part[placed])), shape=shape)


def _vote(part: Indices, links: sparse.csr_array, voters: Indices, count: int, prefer: int) -> int:
    """Fill the gaps of ``part`` that have a placed neighbour, and return how many there were."""
    gaps = np.flatnonzero(part == NOWHERE)
    votes = sparse.coo_array(links[gaps] @ membership(voters, count))
    if votes.nnz == 0:
        return 0
    order = np.lexsort((prefer * votes.col, votes.data, votes.row))
    row, winner = votes.row[order], votes.col[order]
    last = np.append(row[1:] != row[:-1], True)
    part[gaps[row[last]]] = winner[last]
    return int(last.sum())
