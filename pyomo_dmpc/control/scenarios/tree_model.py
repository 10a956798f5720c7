"""A posed problem, copied into a Pyomo model that has a block for each scenario."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from pyomo_dmpc.control.scenarios.branching import Branching
from pyomo_dmpc.control.scenarios.uncertainty import Uncertainty
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.expressions.table import ExpressionTable


class TreeModel:
    """What several scenarios share is in the block of the first of them.

    Each block repeats the names and index sets of the original, so solvers find the same
    trajectories and messages name the user's rows. The Params that are certain are the original's.
    """

    def __init__(
        self, expressions: ExpressionTable, uncertainty: Uncertainty, branching: Branching
    ) -> None:
        self._expressions, self._uncertainty, self._branching = expressions, uncertainty, branching
        problem, scenarios = expressions.problem, np.arange(uncertainty.scenarios)
        self.model = model = pyo.ConcreteModel(name=f"scenarios of {problem.model.local_name}")
        values = {
            (key, i): number
            for key, own in enumerate(uncertainty.values)
            for i, number in enumerate(own.tolist())
        }
        model.uncertain = pyo.Param(list(values), initialize=values, mutable=True)
        model.named = pyo.Expression(pyo.Any)
        self._blocks = [_ScenarioBlock(problem.model) for _ in scenarios]
        for scenario, own in enumerate(self._blocks):
            model.add_component(f"scenario_{scenario}", own.block)

        # Every scenario has the fixed variables, since solvers take sizes from them.
        strides = uncertainty.stride(np.where(branching.free, branching.depths, uncertainty.stages))
        is_owner = scenarios[:, None] % strides == 0
        #: For each of ``variables``, its scenario and its position in ``expressions``.
        self.owner, self.origin = np.nonzero(is_owner)
        numbers = np.cumsum(is_owner).reshape(is_owner.shape) - 1
        #: Scenarios by the positions in ``expressions``: the position in ``variables``.
        self.copy_of = np.take_along_axis(numbers, scenarios[:, None] // strides * strides, axis=0)
        self.variables = [
            self._blocks[scenario].variable(expressions.variables[i])
            for scenario, i in zip(self.owner.tolist(), self.origin.tolist(), strict=True)
        ]
        #: Each constraint, with its row in ``expressions``.
        self.constraints: list[tuple[Any, int]] = []
        self._copied: dict[tuple[int, int], dict[int, list[Any]]] = {}
        self._add_rows()
        self._copied.clear()

    def set_scaling(self, factors: Array, row_factors: Array, direction: Any) -> None:
        """The factors of the original's variables, and of its constraints and objective."""
        self.model.del_component("scaling_factor")
        scaled = [
            *zip(self.variables, factors[self.origin].tolist(), strict=True),
            *((constraint, float(row_factors[row])) for constraint, row in self.constraints),
            (self.model.component("cost"), float(row_factors[-1])),
        ]
        if scaled := [(component, factor) for component, factor in scaled if factor == factor]:
            self.model.scaling_factor = pyo.Suffix(direction=direction)
            self.model.scaling_factor.update(scaled)

    def _add_rows(self) -> None:
        problem, count = self._expressions.problem, self._expressions.n_constraints
        for row, relation in enumerate(problem.relations):
            for scenario, own in zip(self._owners(row), self._copies(relation, row), strict=True):
                constraint = self._blocks[scenario].constraint(problem.constraints[row], own)
                self.constraints.append((constraint, row))
        if problem.objective is None:
            return
        # The scenarios are equally likely, and so are the nodes of one depth.
        terms = [
            ProductExpression((1 / len(self._owners(row)), own))
            for row, term in enumerate(self._expressions.cost_terms, start=count)
            for own in self._copies(term, row)
        ]
        self.model.cost = pyo.Objective(expr=SumExpression(terms), sense=problem.objective.sense)

    def _owners(self, row: int) -> range:
        """The first scenario of each node that has a copy of the row."""
        stride = self._uncertainty.stride(int(self._branching.row_depths[row]))
        return range(0, self._uncertainty.scenarios, stride)

    def _copies(self, expression: Any, row: int) -> list[Any]:
        """One walk, without recursion, makes the copies for all nodes."""
        owners, stage = self._owners(row), int(self._branching.row_stages[row])
        copied = self._copied.setdefault((len(owners), stage), {})
        stack = [expression]
        while stack:
            node = stack[-1]
            if id(node) in copied:
                stack.pop()
            elif node.__class__ in native_types or not (node.is_expression_type() and node.args):
                copied[id(node)] = self._leaves(node, owners, stage)
            elif waiting := [part for part in node.args if id(part) not in copied]:
                stack += waiting
            else:
                copied[id(node)] = self._rebuilt(node, [copied[id(part)] for part in node.args])
        return copied[id(expression)]

    def _leaves(self, leaf: Any, owners: range, stage: int) -> list[Any]:
        uncertainty = self._uncertainty
        if id(leaf) in uncertainty.members:
            key, time = uncertainty.members[id(leaf)]
            if time is not None:
                stage = int(self._branching.stages_at(np.array([time]))[0])
            combinations = (uncertainty.combinations[uncertainty.branch(s, stage)] for s in owners)
            return [self.model.uncertain[key, combination[key]] for combination in combinations]
        position = self._expressions.position.get(id(leaf), len(self._branching.free))
        if position >= len(self._branching.free):
            return [leaf] * len(owners)
        return [self.variables[i] for i in self.copy_of[:: owners.step, position].tolist()]

    def _rebuilt(self, node: Any, parts: list[list[Any]]) -> list[Any]:
        if all(own[0] is part for own, part in zip(parts, node.args, strict=True)):
            return [node] * len(parts[0])
        if node.is_named_expression_type():
            return self._named(parts[0])
        return [node.create_node_with_local_data(own) for own in zip(*parts, strict=True)]

    def _named(self, contents: Iterable[Any]) -> list[Any]:
        """They stay named, so that what a row uses many times is still read once."""
        named = self.model.named
        return [named.add(len(named), content) for content in contents]


class _ScenarioBlock:
    """Repeats, on demand, the blocks and components of the model ``original``."""

    def __init__(self, original: Any) -> None:
        self.block = pyo.Block(concrete=True)
        #: id(block or component of the original) -> its twin here.
        self._twins: dict[int, Any] = {id(original): self.block}

    def variable(self, original: Any) -> Any:
        twin = self._component(original, pyo.Var)[original.index()]
        twin.fixed = original.fixed
        return twin

    def constraint(self, original: Any, relation: Any) -> Any:
        component = self._component(original, pyo.Constraint)
        component[original.index()] = relation
        return component[original.index()]

    def _component(self, member: Any, kind: Any) -> Any:
        original = member.parent_component()
        if id(original) not in self._twins:
            sparse = {} if kind is pyo.Constraint else {"dense": False}
            twin = kind(original.index_set(), **sparse) if original.is_indexed() else kind()
            block, name = self._block(original.parent_block()), original.local_name
            block.add_component(unique_component_name(block, name), twin)
            self._twins[id(original)] = twin
        return self._twins[id(original)]

    def _block(self, original: Any) -> Any:
        """A variable may lie outside the block that is controlled, or in another model."""
        if id(original) in self._twins:
            return self._twins[id(original)]
        if original is None or original.parent_block() is None:
            return self.block
        return self._component(original, pyo.Block)[original.index()]
