"""Group subsystems by workers, so that the loads are even and few variables cross between them.

Source: A. Pothen, H. D. Simon and K.-P. Liou, SIAM Journal on Matrix Analysis and Applications 11,
1990: cut the graph in two along its Fiedler vector, and go on with each half.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from pyomo_dmpc.core.arrays import Array, Indices

#: A side may exceed its share of the work by this much, if that gives a narrower cut.
_IMBALANCE = 0.1
#: Beyond so many subsystems, the dense eigenproblem takes longer than a solve.
_MOST_SUBSYSTEMS = 2000


def balanced_runs(sizes: Sequence[int], count: int) -> list[range]:
    """Cut the subsystems into ``count`` consecutive runs of about equal size."""
    middles = np.cumsum(sizes) - np.array(sizes) / 2
    cuts = [0]
    for k in range(1, count):
        wanted = int(np.searchsorted(middles, k * sum(sizes) / count))
        cuts.append(min(max(wanted, cuts[-1] + 1), len(sizes) - count + k))
    return [range(a, b) for a, b in pairwise([*cuts, len(sizes)])]


def narrowest_groups(
    holdings: sparse.csr_array, sizes: Sequence[int], count: int
) -> list[list[int]]:
    """``holdings`` is not zero where a subsystem, by rows, holds a variable."""
    runs = [list(run) for run in balanced_runs(sizes, count)]
    if count in (1, len(sizes)) or len(sizes) > _MOST_SUBSYSTEMS:
        return runs
    held = sparse.csr_array(holdings > 0, dtype=float)
    links = (held @ held.T).toarray()
    np.fill_diagonal(links, 0)
    groups = _bisected(np.arange(len(sizes)), links, np.array(sizes, float), count)
    return min(runs, sorted(groups), key=lambda candidate: cut_width(holdings, candidate))


def cut_width(holdings: sparse.csr_array, groups: Sequence[Sequence[int]]) -> int:
    """The number of copies that the groups need of each other's variables."""
    held = [np.unique(holdings[list(group)].indices) for group in groups]
    return sum(map(len, held)) - len(np.unique(np.concatenate(held)))


def _bisected(members: Indices, links: Array, sizes: Array, count: int) -> list[list[int]]:
    if count == 1:
        return [sorted(members.tolist())]
    among = links[np.ix_(members, members)]
    fiedler = eigh(np.diag(among.sum(axis=1)) - among, subset_by_index=(1, 1))[1][:, 0]
    order, left = np.argsort(fiedler, kind="stable"), count // 2
    members, among = members[order], among[np.ix_(order, order)]
    # Of each place to cut: the links that cross it, and the heavier side's load over its share.
    crossing = np.cumsum(np.triu(among).sum(axis=1) - np.tril(among).sum(axis=1))
    share = np.cumsum(sizes[members]) / sizes[members].sum()
    load = count * np.maximum(share / left, (1 - share) / (count - left))
    places = np.arange(left - 1, len(members) - (count - left))
    places = places[load[places] <= max(load[places].min(), 1 + _IMBALANCE)]
    cut = 1 + min(places, key=lambda place: (crossing[place], load[place]))
    first = _bisected(members[:cut], links, sizes, left)
    return first + _bisected(members[cut:], links, sizes, count - left)
