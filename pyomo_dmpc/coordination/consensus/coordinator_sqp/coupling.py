"""The squared mismatch between the copies, as a quadratic form in the coordinator's unknowns.

The unknowns are each subsystem's ``p`` (see ``interface_model.py``), and then consensus values. A
*stream* is all the shared variables that have the same holders. If a stream joins two subsystems
that have fewer directions than copies, its consensus is no unknown: it is the mean of the two
copies, and the subsystems are linked directly. On a train of reactors that halves each block.
"""

from collections import defaultdict
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator_sqp.cholesky import EliminationOrder
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.core.arrays import Array, Indices

#: By their holders, the streams' copies: a row for each holder, and a column for each variable.
_Streams = dict[tuple[int, ...], Indices]
_known_streams: WeakKeyDictionary[CopyLayout, _Streams] = WeakKeyDictionary()


class Coupling:
    """``diagonal`` and ``links`` are the blocks of the Hessian of ``|r|^2 / 2``."""

    def __init__(self, layout: CopyLayout, directions: Sequence[Array]) -> None:
        of_copies = [
            own[: part.stop - part.start]
            for own, part in zip(directions, layout.slices, strict=True)
        ]
        is_narrow = [own.shape[1] <= own.shape[0] for own in of_copies]
        self.diagonal = [np.zeros((own.shape[1],) * 2) for own in of_copies]
        self.links: dict[tuple[int, int], Array] = {}
        #: How many of the unknowns are consensus values.
        self.consensus_count = 0
        for holders, copies in _streams(layout).items():
            moves = [
                of_copies[holder][own - layout.slices[holder].start]
                for holder, own in zip(holders, copies, strict=True)
            ]
            if len(holders) == 2 and all(is_narrow[holder] for holder in holders):
                self.links[holders[1], holders[0]] = moves[1].T @ moves[0] / -2
                for holder, own in zip(holders, moves, strict=True):
                    self.diagonal[holder] += own.T @ own / 2
                continue
            for holder, own in zip(holders, moves, strict=True):
                self.diagonal[holder] += own.T @ own
                self.links[len(self.diagonal), holder] = -own
            self.diagonal.append(len(holders) * np.eye(copies.shape[1]))
            self.consensus_count += copies.shape[1]
        self.order = EliminationOrder([len(block) for block in self.diagonal], self.links)


def _streams(layout: CopyLayout) -> _Streams:
    if layout not in _known_streams:
        by_variable = np.argsort(layout.variable, kind="stable")
        ends = np.flatnonzero(np.diff(layout.variable[by_variable])) + 1
        found = defaultdict(list)
        for copies in np.split(by_variable, ends):
            found[tuple(layout.holder[copies].tolist())].append(copies)
        _known_streams[layout] = {holders: np.array(own).T for holders, own in found.items()}
    return _known_streams[layout]
