"""Several subsystems as one programme, in which a variable that they share appears once."""

from collections.abc import Sequence

import numpy as np

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.nlp.program import Program, ShapeGroup


def outline(programs: Sequence[Program]) -> Program:
    """The merged programme without its groups, which is enough to give it its numbers.

    Variables and rows come in the order of the problem that the programmes were cut from.
    """
    if len(programs) == 1:
        return programs[0]
    variables, first = np.unique(np.concatenate([p.variables for p in programs]), return_index=True)
    return Program(
        groups=[],
        sign=programs[0].sign,
        variables=variables,
        constraints=np.sort(np.concatenate([program.constraints for program in programs])),
        parameters=np.concatenate([program.parameters for program in programs]),
        trajectory=np.arange(len(variables)),
        weightless=np.concatenate([program.weightless for program in programs])[first],
    )


def merge(programs: Sequence[Program]) -> Program:
    whole = outline(programs)
    if len(programs) == 1:
        return whole
    variables, constraints = whole.variables, whole.constraints
    alike: dict[tuple, list[tuple]] = {}
    next_parameter = len(variables)
    for program in programs:
        rows = np.append(np.searchsorted(constraints, program.constraints), len(constraints))
        parameters = next_parameter + np.arange(len(program.parameters))
        slots = np.append(np.searchsorted(variables, program.variables), parameters)
        next_parameter += len(parameters)
        for group in program.groups:
            elements = alike.setdefault((group.shape, group.free), [])
            elements.append((rows[group.rows], slots[group.slots]))
    whole.groups = [
        ShapeGroup(shape, free, *map(np.concatenate, zip(*elements, strict=True)))
        for (shape, free), elements in alike.items()
    ]
    return whole


def positions_in(among: Indices, items: Indices) -> Indices:
    order = np.argsort(among)
    return order[np.searchsorted(among[order], items)]
