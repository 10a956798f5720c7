"""Several programmes side by side as one, so that each operation runs once, on long vectors."""

from collections.abc import Sequence

import numpy as np

from pyomo_dmpc.nlp.program import Group, Program


def stack(programs: Sequence[Program]) -> Program:
    """The programmes stay independent: a variable that two of them use appears twice."""
    sizes = [
        (len(p.variables), len(p.constraints), len(p.parameters), p.trajectory.max(initial=-1) + 1)
        for p in programs
    ]
    *starts, (n, m, _, _) = np.cumsum([(0, 0, 0, 0), *sizes], axis=0).tolist()
    alike: dict[tuple, list[tuple]] = {}
    for program, (own_n, own_m, _, _), (x, row, p, _) in zip(programs, sizes, starts, strict=True):
        for group in program.groups:
            rows = np.where(group.rows == own_m, m, group.rows + row)
            slots = group.slots + np.where(group.free, x, n + p - own_n).astype(np.intp)
            alike.setdefault((group.shape, group.free), []).append((rows, slots))
    return Program(
        groups=[
            Group(shape, free, *map(np.concatenate, zip(*parts, strict=True)))
            for (shape, free), parts in alike.items()
        ],
        sign=programs[0].sign,
        variables=np.concatenate([program.variables for program in programs]),
        constraints=np.concatenate([program.constraints for program in programs]),
        parameters=np.concatenate([program.parameters for program in programs]),
        trajectory=np.concatenate(
            [program.trajectory + start[3] for program, start in zip(programs, starts, strict=True)]
        ),
        weightless=np.concatenate([program.weightless for program in programs]),
    )
