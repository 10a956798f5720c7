"""Pick a way to split a problem, or read back the split that a model already has."""

from scipy import sparse

from pyomo_dmpc.core.arrays import distinct
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.plant_units import has_ports
from pyomo_dmpc.modeling.record import record_of
from pyomo_dmpc.partition.blocks import model_units, place, split_by_hand
from pyomo_dmpc.partition.communities import Communities
from pyomo_dmpc.partition.merge import merge
from pyomo_dmpc.partition.options import SplitOptions
from pyomo_dmpc.partition.saved import split_from
from pyomo_dmpc.partition.slabs import split_by_time
from pyomo_dmpc.partition.split import NOWHERE, Split, complete

#: Variables and copies together, over the variables alone. With more copies, coordinating the
#: subsystems is likely to cost more than splitting saves.
_MOST_HELD = 1.5


def choose_split(
    expressions: ExpressionTable, incidence: sparse.csr_array, options: SplitOptions
) -> Split:
    name, n_subsystems = expressions.problem.model.name, options.n_subsystems
    if expressions.n_rows == 0:
        raise ValueError(f"Model '{name}' has no active constraint or objective. Add some first.")
    if options.subsystems is not None:
        return complete(split_by_hand(expressions, incidence, options.subsystems), incidence)
    if options.split is not None:
        return split_from(expressions, incidence, options.split)
    split, kind = _by_method(expressions, incidence, options)
    if n_subsystems is None or n_subsystems == len(split.names):
        return split
    if n_subsystems > len(split.names):
        raise ValueError(
            f"n_subsystems={n_subsystems}, but model '{name}' has only {len(split.names)} {kind}. "
            "Ask for fewer, or list smaller parts in subsystems=."
        )
    return merge(split, incidence, n_subsystems)


def _by_method(
    expressions: ExpressionTable, incidence: sparse.csr_array, options: SplitOptions
) -> tuple[Split, str]:
    """The split, and what its parts are called."""
    method, count = options.method, options.n_subsystems
    if method == "time":
        return split_by_time(expressions, incidence, count).without_empty(), "slabs with rows"
    if method in ("affinity", "rtaga"):
        from pyomo_dmpc.partition.loops import split_by_loops

        return split_by_loops(expressions, incidence, options), "groups"
    units = {} if method == "community" else model_units(expressions, incidence)
    if method == "units" and not units:
        raise ValueError(
            f"Model '{expressions.problem.model.name}' has no blocks with free variables, "
            "so it has no units. Use method='auto', or list variables in subsystems=."
        )
    # The inside of one plant unit is too tightly coupled to be worth splitting.
    if method == "units" or len(units) > 1 or any(has_ports(b[0]) for b in units.values()):
        return complete(place(expressions, units), incidence).without_empty(), "units"
    split = Communities(expressions, incidence, options.graph, options.trajectories).balanced(count)
    if method == "auto" and count is None:
        split = _loosely_coupled(split, incidence)
    return split, "communities"


def current_split(expressions: ExpressionTable, incidence: sparse.csr_array) -> Split:
    """The split of ``dmpc.decompose``, extended to rows added since; else the default one."""
    if isinstance(expressions.trial_split, Split):
        return expressions.trial_split
    decomposition = expressions.problem.decomposition
    record = record_of(decomposition)
    if record is None:
        return choose_split(expressions, incidence, SplitOptions())
    if record.split is not None and record.expressions.variables is expressions.variables:
        # No row has changed, so the positions still hold. Cost terms follow their variables.
        row_part = record.split.row_part.copy()
        row_part[expressions.n_constraints :] = NOWHERE
        partial = Split(record.split.names, row_part, record.split.owner)
    else:
        members = {
            name: [block, *block.constraints.values(), *record.owned[name]]
            for name, block in decomposition.subsystem.items()
        }
        partial = place(expressions, members)
    return complete(partial, incidence).without_empty()


def _loosely_coupled(split: Split, incidence: sparse.csr_array) -> Split:
    """Merge, down to two subsystems, while copies would make up much of the problem."""
    merged, count, variables = split, len(split.names), len(distinct(incidence.indices))
    while count > 2 and merged.holdings(incidence).nnz > _MOST_HELD * variables:
        # Dropping a third each time keeps the number of trials logarithmic.
        count = max(2, count * 2 // 3)
        merged = merge(split, incidence, count)
    return merged
