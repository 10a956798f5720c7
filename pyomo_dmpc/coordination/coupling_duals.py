"""The duals of the rows ``copy == original``, which no solver has among its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import cut_programs


def coupling_duals(whole: WholeProblem, solution: Point, numbers: ModelValues) -> dict[Any, float]:
    """Each is the slope of its subsystem's ``y'c`` with respect to the copy."""
    expressions, problem = whole.expressions, whole.expressions.problem
    if not problem.copies:
        return {}
    blocks = problem.decomposition.subsystem
    home = {id(r): i for i, block in enumerate(blocks.values()) for r in block.constraints.values()}
    part = np.full(expressions.n_rows, -1)
    part[: expressions.n_constraints] = [home.get(id(row), -1) for row in problem.constraints]
    programs, slopes = cut_programs(expressions, whole.free, part, len(blocks)), {}
    for name, program in zip(blocks, programs, strict=True):
        data = replace(program.data(numbers), start=solution.x[program.variables])
        point = CompiledNlp(program).load(data)
        gradient = problem.sign * point.gradient(solution.y[program.constraints])
        slopes[name] = dict(zip(program.variables.tolist(), gradient.tolist(), strict=True))
    return {
        copy.coupling: slopes[copy.subsystem].get(expressions.position.get(id(copy.original)), 0.0)
        for copy in problem.copies
    }
