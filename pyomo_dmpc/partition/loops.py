"""Extend groups of inputs and outputs to a split of all variables and equations."""

import numpy as np
from scipy import sparse

from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.partition.graphs import definitions, trajectory_nodes
from pyomo_dmpc.partition.linearize import linearize
from pyomo_dmpc.partition.options import SplitOptions
from pyomo_dmpc.partition.split import NOWHERE, Split, complete, with_definitions


def split_by_loops(
    expressions: ExpressionTable, incidence: sparse.csr_array, options: SplitOptions
) -> Split:
    """A state joins the output that is nearest downstream, or else the nearest input upstream.

    Its derivative, its balance and the inlets of that go with it. The rest follows its neighbours.
    """
    model = expressions.problem.model
    plant = linearize(
        model,
        options.inputs,
        options.outputs,
        steady_state=options.steady_state,
        scale=options.scale,
    )
    if options.method == "affinity":
        grouping = plant._by_affinity(options.time_unit)
    else:
        grouping = plant._by_rtaga(options.time_scale)
    of_inputs, of_outputs = np.split(grouping.labels, [len(plant.inputs)])
    from_inputs, to_outputs = plant._paths(options.time_unit)
    from_inputs = from_inputs[: len(plant.states)]
    upstream = np.where(
        from_inputs.min(axis=1) < np.inf, of_inputs[from_inputs.argmin(axis=1)], NOWHERE
    )
    of_states = np.where(
        to_outputs.min(axis=0) < np.inf, of_outputs[to_outputs.argmin(axis=0)], upstream
    )
    node = trajectory_nodes(expressions)
    home = np.full(node.max() + 1, NOWHERE)
    names = plant.states + plant.outputs + plant.inputs
    for name, group in zip(names, [*of_states, *of_outputs, *of_inputs], strict=True):
        places = (expressions.position.get(id(member)) for member in plant._members[name])
        place = next((i for i in places if i is not None), None)
        # Params come after the variables, and have no node.
        if place is not None and place < len(node):
            home[node[place]] = group
    groups = {f"group{i + 1}": members for i, members in enumerate(plant._named(grouping))}
    partial = Split(list(groups), np.full(expressions.n_rows, NOWHERE), home[node])
    partial = with_definitions(partial, incidence, definitions(expressions, incidence))
    split = complete(partial, incidence).without_empty()
    split.modularity = grouping.modularity
    split.groups = groups
    split.time_scale = grouping.time_scale
    return split
