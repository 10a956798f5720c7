"""Pick a way to split a problem, or read back the split that a model already has."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.record import record_of
from pyomo_dmpc.modeling.units import has_ports
from pyomo_dmpc.partition.blocks import model_units, place, split_by_hand
from pyomo_dmpc.partition.communities import split_by_communities
from pyomo_dmpc.partition.merge import merge
from pyomo_dmpc.partition.split import Split, complete

#: Variables and copies together, over the variables alone.
_MOST_HELD = 1.5


def choose_split(
    algebra: Algebra,
    incidence: sparse.csr_array,
    method: str = "auto",
    subsystems: Any = None,
    n_subsystems: int | None = None,
) -> Split:
    name = algebra.problem.model.name
    if algebra.n_rows == 0:
        raise ValueError(f"Model '{name}' has no active constraint or objective. Add some first.")
    if subsystems is not None:
        if n_subsystems not in (None, len(subsystems)) or method != "auto":
            raise ValueError(
                "subsystems= gives the whole split. Leave out method= and n_subsystems=."
            )
        return complete(split_by_hand(algebra, incidence, subsystems), incidence)

    units = {} if method == "community" else model_units(algebra, incidence)
    if method == "units" and not units:
        raise ValueError(
            f"Model '{name}' has no blocks with free variables, so it has no units. "
            "Use method='auto', or list variables in subsystems=."
        )
    # The inside of one plant unit is too tightly coupled to be worth splitting.
    if method == "units" or len(units) > 1 or any(has_ports(b[0]) for b in units.values()):
        split, kind = complete(place(algebra, units), incidence).without_empty(), "units"
    else:
        split, kind = split_by_communities(algebra, incidence, n_subsystems or 2), "communities"
        if method == "auto" and n_subsystems is None:
            split = _loosely_coupled(split, incidence)
    if n_subsystems is None or n_subsystems == len(split.names):
        return split
    if n_subsystems > len(split.names):
        raise ValueError(
            f"n_subsystems={n_subsystems}, but model '{name}' has only {len(split.names)} {kind}. "
            "Ask for fewer, or list smaller parts in subsystems=."
        )
    return merge(split, incidence, n_subsystems)


def current_split(algebra: Algebra, incidence: sparse.csr_array) -> Split:
    """The split of ``dmpc.decompose``, extended to rows added since; else the default one."""
    decomposition = algebra.problem.decomposition
    record = record_of(decomposition)
    if record is None:
        return choose_split(algebra, incidence)
    members = {
        name: [block, *block.constraints.values(), *record.owned[name]]
        for name, block in decomposition.subsystem.items()
    }
    return complete(place(algebra, members), incidence).without_empty()


def _loosely_coupled(split: Split, incidence: sparse.csr_array) -> Split:
    """Merge, down to two subsystems, while copies would make up much of the problem."""
    merged, count, variables = split, len(split.names), len(np.unique(incidence.indices))
    while count > 2 and merged.holdings(incidence).nnz > _MOST_HELD * variables:
        count = max(2, count * 2 // 3)
        merged = merge(split, incidence, count)
    return merged
