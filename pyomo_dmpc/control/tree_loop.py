"""A scenario tree as our solvers see it: a horizon, and the shift of its multipliers."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from pyomo_dmpc.control.tree_model import TreeModel
from pyomo_dmpc.coordination.control_loop import ControlLoop, HorizonShift
from pyomo_dmpc.core.arrays import Indices, joined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.nlp.program import Program


class TreeHorizon:
    """It has the tree's model and variables, and the grid of the original horizon."""

    def __init__(self, horizon: Horizon, tree: TreeModel) -> None:
        self._horizon, self.model = horizon, tree.model
        position = {id(variable): i for i, variable in enumerate(tree.variables)}
        self.expressions = SimpleNamespace(variables=tree.variables, position=position)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._horizon, name)


class TreeShift(HorizonShift):
    """A multiplier is proportional to its node's probability, so none moves to another depth."""

    def __init__(self, expressions: ExpressionTable, horizon: Horizon, tree: TreeModel) -> None:
        super().__init__(expressions, horizon)
        self._variable_depths, self._row_depths = (
            np.array([tree.depths[id(component)] for component in components], np.intp)
            for components in (expressions.variables, expressions.problem.constraints)
        )
        depths = joined(self._variable_depths, self._row_depths)
        self.of_whole = _within_depth(self.of_whole, depths)

    def of_program(self, program: Program) -> Indices:
        depths = self._variable_depths[program.variables], self._row_depths[program.constraints]
        return _within_depth(super().of_program(program), joined(*depths))


class TreeLoop(ControlLoop):
    def __init__(self, horizon: Horizon, tree: TreeModel) -> None:
        stand_in: Any = TreeHorizon(horizon, tree)
        super().__init__(stand_in)
        self._tree = tree
        self._shift: tuple[ExpressionTable, TreeShift] | None = None

    def shift_of(self, expressions: ExpressionTable) -> HorizonShift | None:
        if self._shift is None or self._shift[0] is not expressions:
            self._shift = expressions, TreeShift(expressions, self.horizon, self._tree)
        return self._shift[1] if self.has_moved else None


def _within_depth(successors: Indices, depths: Indices) -> Indices:
    return np.where(depths[successors] == depths, successors, np.arange(len(depths)))
