"""A problem's expressions as arrays: shapes, and the places where they are used."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import NegationExpression, SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression, RangedExpression
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_dmpc.core.arrays import Array, Indices, Mask, by_first_use, distinct
from pyomo_dmpc.modeling.collocation import weightless_points
from pyomo_dmpc.modeling.expressions.shapes import Shape, ShapeReader, UnsupportedExpression
from pyomo_dmpc.modeling.expressions.terms import additive_terms
from pyomo_dmpc.modeling.problem import StatedProblem
from pyomo_dmpc.modeling.record import record_of
from pyomo_dmpc.modeling.slot_watch import SlotWatch
from pyomo_dmpc.modeling.trajectories import Trajectories, find_axes, numbered
from pyomo_dmpc.modeling.value_access import are_same

# A row with more symbols is compiled term by term: its terms repeat, the whole does not.
_MOST_SYMBOLS = 40


@dataclass
class ShapeUses:
    """All uses of one shape. A row's value is the sum of its elements."""

    shape: Shape
    rows: Indices
    #: For each element and slot, the position in [variables, parameters, constants].
    slots: Indices


class Families:
    """Variables or rows by their component, so that what they share is looked up once."""

    def __init__(self, members: list[Any]) -> None:
        components = np.array([id(member.parent_component()) for member in members], np.uintp)
        firsts, numbers = by_first_use(components)
        #: Each member's family, and each family's first member.
        self.numbers = numbers
        self.firsts: list[Any] = [members[i] for i in firsts.tolist()]

    def firsts_of(self, members: Indices) -> list[Any]:
        """Of the families that have any of these members."""
        return [self.firsts[i] for i in distinct(self.numbers[members]).tolist()]


class ExpressionTable:
    """The expressions of a problem. Rows are its constraints, then the terms of its cost.

    Nothing here depends on values, or on which variables are fixed.
    """

    def __init__(self, problem: StatedProblem) -> None:
        self.problem = problem
        self.n_constraints = len(problem.constraints)
        #: A split that is being measured, and overrides the model's own.
        self.trial_split: Any = None
        self._reader = ShapeReader()
        self._uses: dict[Shape, tuple[list[int], list[Any], list[float]]] = {}
        #: The constraints' lower and upper bounds: None, numbers or expressions of Params.
        self.bounds: tuple[list[Any], list[Any]] = ([], [])
        #: The rows whose bounds hold variables, which must then be fixed.
        self.variable_ranges: list[int] = []
        self.cost_terms: list[Any] = []
        if problem.objective is not None:
            self.cost_terms = additive_terms(problem.objective, self._reader.named)
        row = 0
        try:
            for row, relation in enumerate(problem.relations):
                self._read_constraint(row, relation)
            for row, term in enumerate(self.cost_terms, start=self.n_constraints):
                self._add(row, *self._reader.read(term))
        except UnsupportedExpression as error:
            raise ValueError(f"Cannot compile '{self.row_name(row)}': {error}.") from None
        self.n_rows = self.n_constraints + len(self.cost_terms)
        named = [expression for expression, _ in self._reader.named.values()]
        self._named = _NamedContents(named)
        self._reader.named.clear()
        self._number_symbols()
        self._require_discretised()

    def describes(self, problem: StatedProblem) -> bool:
        """Whether ``problem`` has exactly the expressions that were read."""
        return self.problem.same_as(problem) and self._named.are_as_read()

    def for_decomposed(self, problem: StatedProblem) -> "ExpressionTable | None":
        """The same for ``problem``, if that only differs by a decomposition made since."""
        own = self.problem
        is_same = (
            own.model is problem.model
            and own.objective is problem.objective
            and own.sign == problem.sign
            and own.constraints == problem.constraints
            and are_same(own.relations, problem.relations)
            and self._named.are_as_read()
        )
        if not is_same:
            return None
        twin = copy(self)
        twin.problem = problem
        return twin

    def row_name(self, row: int) -> str:
        problem = self.problem
        component = problem.constraints[row] if row < self.n_constraints else problem.objective
        return str(component.name)

    @cached_property
    def variable_families(self) -> Families:
        return Families(self.variables)

    @cached_property
    def constraint_families(self) -> Families:
        return Families(self.problem.constraints)

    @cached_property
    def trajectories(self) -> Trajectories:
        return Trajectories(find_axes(self.variable_families.firsts))

    @property
    def trajectory(self) -> Indices:
        """The number of each variable's trajectory."""
        return self._groupings[0]

    @property
    def kind(self) -> Indices:
        """Equal for variables with the same local name and index, at any time and in any block."""
        return self._groupings[1]

    @property
    def weightless(self) -> Mask:
        """The variables at points that a quadrature leaves out, such as Radau's first."""
        return self._groupings[2]

    @property
    def times(self) -> Array:
        """Each variable's place on the first of its axes, or NaN."""
        return self._groupings[3]

    @cached_property
    def _groupings(self) -> tuple[Indices, Indices, Mask, Array]:
        locate, idle = self.trajectories.locate, weightless_points(self.trajectories.axes)
        numbers: dict[Any, int] = {}
        trajectory, weightless, times = [], [], []
        for variable in self.variables:
            key, point = locate(variable)
            trajectory.append(numbers.setdefault(key, len(numbers)))
            weightless.append(not idle.isdisjoint(point))
            times.append(point[0] if point else np.nan)
        kinds = np.array(numbered(key[1:] for key in numbers), np.intp)
        return (
            np.array(trajectory, np.intp),
            kinds[trajectory],
            np.array(weightless, bool),
            np.array(times, float),
        )

    @property
    def has_externals(self) -> bool:
        return bool(self._reader.externals)

    @property
    def has_kinks(self) -> bool:
        tokens = {t for elements in self.elements for t in elements.shape if isinstance(t, tuple)}
        return any(name in ("if", "min", "max") or detail == "abs" for name, _, detail in tokens)

    def body(self, row: int) -> Any:
        return sides_of(self.problem.relations[row])[1]

    def free(self) -> Mask:
        return ~np.array([variable._fixed for variable in self.variables], bool)

    def incidence(self, free: Mask) -> sparse.csr_array:
        """Rows by variables: 1 where a row holds a free variable."""
        is_free = np.concatenate([free, np.zeros(len(self.parameters) + len(self.constants), bool)])
        rows, columns = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
        for elements in self.elements:
            element, slot = np.nonzero(is_free[elements.slots])
            rows.append(elements.rows[element])
            columns.append(elements.slots[element, slot])
        where = (np.concatenate(rows), np.concatenate(columns))
        matrix = sparse.csr_array((np.ones(len(where[0])), where), shape=(self.n_rows, len(free)))
        matrix.data[:] = 1
        return matrix

    def _read_constraint(self, row: int, relation: Any) -> None:
        lower, body, upper = sides_of(relation)
        self.bounds[0].append(lower)
        self.bounds[1].append(upper)
        if isinstance(relation, RangedExpression) and not (_is_data(lower) and _is_data(upper)):
            self.variable_ranges.append(row)
        shape, symbols, constants = self._reader.read(body)
        if len(symbols) <= _MOST_SYMBOLS:
            self._add(row, shape, symbols, constants)
            return
        for term in additive_terms(body, self._reader.named):
            self._add(row, *self._reader.read(term))

    def _add(self, row: int, shape: Shape, symbols: list[Any], constants: list[float]) -> None:
        uses = self._uses.get(shape)
        if uses is None:
            uses = self._uses[shape] = ([], [], [])
        uses[0].append(row)
        uses[1].extend(symbols)
        uses[2].extend(constants)

    def _number_symbols(self) -> None:
        used = [symbol for _, symbols, _ in self._uses.values() for symbol in symbols]
        first_uses, symbol_used = by_first_use(_identities(used))
        met = [used[i] for i in first_uses.tolist()]
        del used
        self._list_symbols(met)
        places = self.positions_of(met)[symbol_used]

        self.elements: list[ShapeUses] = []
        numbers: list[float] = []
        offset, start = len(self.variables) + len(self.parameters), 0
        for shape, (rows, symbols, constants) in self._uses.items():
            first = offset + len(numbers)
            slots = places[start : start + len(symbols)], np.arange(first, first + len(constants))
            table = np.hstack([part.reshape(len(rows), -1) for part in slots])
            self.elements.append(ShapeUses(shape, np.array(rows, dtype=np.intp), table))
            numbers.extend(constants)
            start += len(symbols)
        self.constants: Array = np.array(numbers, dtype=float)
        del self._uses

    def _list_symbols(self, met: list[Any]) -> None:
        """A copy is not listed. It stands for its original."""
        copies = self.problem.copies
        is_met = np.isin(_identities([made.variable for made in copies]), _identities(met))
        self._aliases = [made for made, is_used in zip(copies, is_met, strict=True) if is_used]
        if self._aliases:
            symbols = {id(symbol): symbol for symbol in met}
            for made in self._aliases:
                del symbols[id(made.variable)]
                symbols[id(made.original)] = made.original
            met = list(symbols.values())
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        for symbol in met:
            (self.variables if symbol.is_variable_type() else self.parameters).append(symbol)

    @cached_property
    def position(self) -> dict[int, int]:
        """id(symbol) -> its position. It is large, and a plain solve does without it."""
        position = {id(s): i for i, s in enumerate(self.variables + self.parameters)}
        return position | {id(made.variable): position[id(made.original)] for made in self._aliases}

    def positions_of(self, symbols: list[Any]) -> Indices:
        """The same for many at once, with -1 for one that no expression holds."""
        originals = {id(made.variable): made.original for made in self._aliases}
        if originals:
            symbols = [originals.get(id(symbol), symbol) for symbol in symbols]
        listed = self.variables + self.parameters
        numbers = by_first_use(_identities(listed + symbols))[1][len(listed) :]
        return np.where(numbers < len(listed), numbers, -1)

    def _require_discretised(self) -> None:
        for variable in self.variable_families.firsts:
            component = variable.parent_component()
            if isinstance(component, DerivativeVar) and not component.is_fully_discretized():
                raise ValueError(
                    f"The model is not discretised: '{component.name}' is still a derivative. "
                    "Apply TransformationFactory('dae.collocation') or "
                    "'dae.finite_difference' for every ContinuousSet first."
                )

    def row_using(self, position: int) -> int:
        """A row that holds the symbol or constant at ``position``."""
        return next(
            int(elements.rows[hits[0]])
            for elements in self.elements
            if len(hits := np.nonzero(elements.slots == position)[0])
        )


def expressions_of(problem: StatedProblem) -> ExpressionTable:
    """Read the expressions, unless ``dmpc.decompose`` has read them already."""
    record = record_of(problem.decomposition)
    known = record and record.expressions and record.expressions.for_decomposed(problem)
    return known or ExpressionTable(problem)


class _NamedContents:
    """What named Expressions held when they were read."""

    def __init__(self, named: list[Any]) -> None:
        self._named, self._contents = named, [expression.arg(0) for expression in named]
        has_slots = all(hasattr(expression, "_arg") for expression in named)
        self._watch = SlotWatch(named, ["_arg"]) if has_slots else None

    def are_as_read(self) -> bool:
        if self._watch is not None and self._watch.is_unchanged():
            return True
        return are_same([expression.arg(0) for expression in self._named], self._contents)


def _identities(objects: list[Any]) -> Any:
    return np.fromiter(map(id, objects), np.uintp, len(objects))


def _is_data(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()


def sides_of(relation: Any) -> tuple[Any, Any, Any]:
    """(lower, body, upper), with the sides chosen as Pyomo does: the signs of duals follow."""
    if isinstance(relation, RangedExpression):
        lower, body, upper = relation.args
        return lower, body, upper
    left, right = relation.args
    equality = isinstance(relation, EqualityExpression)
    if _is_data(right):
        return (right if equality else None), left, right
    if _is_data(left):
        return left, right, (left if equality else None)
    return (0 if equality else None), SumExpression([left, NegationExpression((right,))]), 0
