"""Merge subsystems into fewer, of similar size and with small interfaces."""

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.partition.modularity import in_order
from pyomo_dmpc.partition.split import NOWHERE, Split, look_up


def regions(split: Split, incidence: sparse.csr_array, count: int) -> Indices:
    """Each subsystem's region. Regions grow in turn, by their most strongly linked neighbour."""
    links = split.overlaps(incidence)
    sizes = links.diagonal() + 1
    links.setdiag(0)
    region = np.full(len(split.names), NOWHERE)
    for number in range(count):
        left = region == NOWHERE
        regions_left = count - number
        share = sizes[left].sum() / regions_left
        # Start at the rim of what is left, so that the rest stays connected.
        member = int(np.argmin(np.where(left, links @ left, np.inf)))
        while True:
            region[member], left[member] = number, False
            if left.sum() < regions_left:
                break
            member = int(np.argmax(np.where(left, links @ (region == number), -1)))
            if sizes[region == number].sum() + sizes[member] / 2 > share:
                break
    return in_order(region)


def merge(split: Split, incidence: sparse.csr_array, count: int) -> Split:
    region = regions(split, incidence, count)
    names = [
        _joined([name for name, r in zip(split.names, region, strict=True) if r == number])
        for number in range(count)
    ]
    owner = look_up(region, split.owner)
    merged = Split(names, region[split.row_part], owner, time_scale=split.time_scale)
    if split.groups is not None:
        merged.groups = {name: ([], []) for name in names}
        for name, number in zip(split.names, region, strict=True):
            for side, own in zip(merged.groups[names[number]], split.groups[name], strict=True):
                side.extend(own)
    return merged


def _joined(names: list[str]) -> str:
    return "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1} more"
