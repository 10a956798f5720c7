"""The rows of one time point of a ``pyomo.dae`` model, whether or not it is discretised."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import ComponentUID, Constraint, TransformationFactory
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.dae import DerivativeVar

from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.expressions.shapes import ShapeReader, UnsupportedExpression, rebuild
from pyomo_dmpc.modeling.expressions.table import sides_of
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.modeling.record import delays_among
from pyomo_dmpc.modeling.time.series import Catalogue, Series
from pyomo_dmpc.modeling.trajectories import Trajectories
from pyomo_dmpc.modeling.value_access import number_of
from pyomo_dmpc.nlp.operations import CASADI_OPERATIONS

#: A clone gets so many more elements, to show a rule that changes for only a part of the horizon.
_EXTRA_ELEMENTS = 21


@dataclass
class Row:
    """``expression == 0`` or ``expression <= 0``."""

    name: str
    expression: ca.SX
    #: What makes the row differ between time points, if anything.
    varying: str | None = None
    is_timed: bool = True


@dataclass
class Quantity:
    """A variable or a Param of the model, at all times, as one symbol."""

    name: str
    symbol: ca.SX
    guess: float
    lower: float = -np.inf
    upper: float = np.inf
    series: Any = None


class Instant:
    """``declared`` quantities are symbols even if fixed. Other Params and fixed Vars are numbers.

    Rows that link several times, or that hold at one time only, are no part of the plant. Limits
    that hold at several times count at all of them. ``strict`` looks for changes over time.
    """

    def __init__(self, catalogue: Catalogue, declared: Sequence[Series], strict: bool) -> None:
        self._strict = strict
        #: The id of a row that is missing or different at some times -> its component's name.
        self._uneven: dict[int, str] = {}
        self._catalogue, self._locate = catalogue, catalogue.trajectories.locate
        self._reader = ShapeReader()
        self.quantities: dict[Hashable, Quantity] = {}
        #: The key of each derivative in time -> its state's key, or None if the state is fixed.
        self.state_of: dict[Hashable, Hashable | None] = {}
        self.equations: list[Row] = []
        self.inequalities: list[Row] = []
        self._data: list[tuple[Any, float]] = []
        #: The Params and fixed variables that were read as numbers.
        self.data: dict[Series, None] = {}
        with arcs_expanded(catalogue.model):
            _refuse_dead_time(catalogue.model)
            problem = read_problem(catalogue.model)
            rows = list(zip(problem.constraints, problem.relations, strict=True))
            self._relations = {id(row): relation for row, relation in rows}
            counts = Counter(self._locate(row)[1] for row, _ in rows)
            first, *later = catalogue.time
            #: The time point with the most rows. The first one is often special, so it loses ties.
            self.point = max([*later, first], key=lambda t: counts[t,])
            for series in declared:
                self._add_quantity(series)
            for row, relation in self._of_this_point(rows):
                self._add_row(row, relation)

    def translate(self, given: Any, what: str) -> ca.SX:
        """An expression at any one time, a component indexed by time, or a function of time."""
        expression = given
        try:
            if getattr(given, "is_indexed", bool)():
                expression = given[self.point]
            elif callable(given) and not hasattr(given, "is_expression_type"):
                expression = given(self.point)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"{what} cannot be taken at time {self.point:g} ({error}). Give an expression, "
                "a component that is indexed by time alone, or a function of time."
            ) from None
        if isinstance(expression, RelationalExpression):
            raise ValueError(f"{what} is the relation '{expression}'. Give a plain expression.")
        return self._translate(expression, what)

    def is_current(self) -> bool:
        """Whether the numbers that were read still stand in the model."""
        return all(number_of(member) == number for member, number in self._data)

    def _of_this_point(self, rows: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        """The rows of this point, and one of each kind that recurs but skips it."""
        families: dict[Hashable, dict[Any, list[tuple[Any, Any]]]] = {}
        for row, relation in rows:
            key, point = self._locate(row)
            if not point:
                key, point = self._likeness(row, relation)
            families.setdefault(key, {}).setdefault(point, []).append((row, relation))
        chosen, here = [], (self.point,)
        for key, at in families.items():
            point = here if here in at else next(reversed(at))
            row, relation = at[point][0]
            symbols = self._read(sides_of(relation)[1], f"'{row.name}'")[1]
            is_timed = bool(self._locate(row)[1])
            is_timed_or_differential = is_timed or any(map(self._is_derivative, symbols))
            recurs = len(at) > 1 or not point or (point == here and is_timed_or_differential)
            links_times = len(self._times(symbols) | ({point} - {()})) > 1
            if key is None or not recurs or links_times:
                continue
            lower, _, upper = sides_of(relation)
            skips_here = point not in ((), here) and lower is upper and is_timed_or_differential
            if skips_here or (not is_timed and self._constants_differ(at.values())):
                self._uneven |= {id(r): f"'{r.parent_component().name}'" for r, _ in at[point]}
            if self._strict or not skips_here:
                chosen += at[point]
        order = {id(row): i for i, (row, _) in enumerate(rows)}
        return sorted(chosen, key=lambda pair: order[id(pair[0])])

    def _constants_differ(self, rows_by_time: Iterable[list[tuple[Any, Any]]]) -> bool:
        constants = {
            frozenset(tuple(self._reader.read(relation)[2]) for _, relation in rows)
            for rows in rows_by_time
        }
        return len(constants) > 1

    def _likeness(self, row: Any, relation: Any) -> tuple[Hashable, tuple[Any, ...]]:
        """For a row without a time index: a key for its kind, and its variables' one time."""
        shape, symbols, _ = self._read(relation, f"'{row.name}'")
        times = self._times(symbols)
        if len(times) > 1:
            return None, ()
        keys = tuple(self._locate(symbol)[0] for symbol in symbols if symbol.is_variable_type())
        return ((shape, keys), times.pop()) if times else (id(row), ())

    def _times(self, symbols: list[Any]) -> set[tuple[Any, ...]]:
        return {self._locate(s)[1] for s in symbols if s.is_variable_type()} - {()}

    def _add_row(self, row: Any, relation: Any) -> None:
        lower, body, upper = sides_of(relation)
        name, varying = f"'{row.name}'", self._varying(row, relation)
        expression, is_timed = self._translate(body, name), bool(self._locate(row)[1])
        if lower is not None and lower is upper:
            self.equations.append(
                Row(name, expression - self._translate(upper, name), varying, is_timed)
            )
            return
        sides = [None if side is None else self._translate(side, name) for side in (lower, upper)]
        numbers = [float(s) if s is not None and s.is_constant() else np.nan for s in sides]
        if numbers[0] == numbers[1]:
            self.equations.append(Row(name, expression - numbers[0], varying, is_timed))
            return
        for sign, side, number in zip((-1, 1), sides, numbers, strict=True):
            if side is not None and not np.isinf(number):
                self.inequalities.append(Row(name, sign * (expression - side), varying))

    def _varying(self, row: Any, relation: Any) -> str | None:
        """The name of the data or the constraint that makes the row change in time, if any."""
        if not self._strict or id(row) in self._uneven:
            return self._uneven.get(id(row))
        _, symbols, _ = self._reader.read(relation)
        for symbol in symbols:
            if self._is_data(symbol):
                members = self._series(symbol).at.values()
                if len({number_of(member) for member in members if member.is_fixed()}) > 1:
                    return f"'{self._series(symbol).name}'"
        finer, trajectories = self._finer
        twin = row
        if finer is not None:
            twin = ComponentUID(row, context=self._catalogue.model).find_component_on(finer)
        # The first point of a discretised model may have rows of its own.
        twins = [*trajectories.series(twin or row).values()][1:]
        relations = (self._relations.get(id(t), t.expr) for t in twins if t.active)
        forms = {(shape, tuple(numbers)) for shape, _, numbers in map(self._reader.read, relations)}
        return f"'{row.parent_component().name}'" if len(forms) > 1 else None

    @cached_property
    def _finer(self) -> tuple[Any, Trajectories]:
        """Two end points cannot show how a rule depends on time, so a clone is given more."""
        model, time = self._catalogue.model, self._catalogue.time
        if not time.get_discretization_info():
            # A model that cannot be discretised yet is judged by the points that it has.
            with suppress(Exception), LoggingIntercept(None, "pyomo"):
                clone = model.clone()
                finer = ComponentUID(time, context=model).find_component_on(clone)
                TransformationFactory("dae.finite_difference").apply_to(
                    clone, wrt=finer, nfe=len(time) + _EXTRA_ELEMENTS
                )
                return clone, Trajectories([finer])
        return None, self._catalogue.trajectories

    def _read(self, expression: Any, what: str) -> tuple[Any, list[Any], list[float]]:
        try:
            return self._reader.read(expression)
        except UnsupportedExpression as error:
            raise ValueError(f"Cannot read {what}: {error}.") from None

    def _translate(self, expression: Any, what: str) -> ca.SX:
        def refuse(external: Any, *_: Any) -> None:
            raise ValueError(
                f"{what} calls the ExternalFunction '{external.name}', whose formula is needed "
                "here. Write it with algebraic functions."
            )

        shape, symbols, constants = self._read(expression, what)
        slots = [*map(self._leaf, symbols), *(ca.SX(float(number)) for number in constants)]
        operations = CASADI_OPERATIONS | {"external": refuse}
        return ca.densify(ca.SX(rebuild(shape, slots, operations)))

    def _leaf(self, symbol: Any) -> ca.SX:
        series = self._series(symbol)
        if not self._is_data(symbol):
            return (self.quantities.get(series.key) or self._add_quantity(series)).symbol
        self.data[series] = None
        return ca.SX(self._number(self._member(series), f"'{series.name}'"))

    def _number(self, member: Any, name: str) -> float:
        number = float(number_of(member))
        if np.isnan(number):
            raise ValueError(f"{name} has no value. Give it one.")
        self._data.append((member, number))
        return number

    def _add_quantity(self, series: Series) -> Quantity:
        member = self._member(series)
        quantity = Quantity(series.name, ca.SX.sym(series.name), 0.0, series=series)
        if member.is_variable_type():
            if not member.is_continuous() and not member.fixed:
                raise ValueError(f"'{series.name}' is discrete. Fix it, or relax its domain.")
            members = list(series.at.values())
            lower, upper = (_tightest(members, side) for side in (0, 1))
            quantity.lower = -np.inf if lower is None else self._number(lower, series.name)
            quantity.upper = np.inf if upper is None else self._number(upper, series.name)
        values = (number_of(other) for other in (member, *series.at.values()))
        default = np.clip(0.0, quantity.lower, quantity.upper)
        quantity.guess = float(next((number for number in values if not np.isnan(number)), default))
        self.quantities[series.key] = quantity
        if self._is_derivative(member):
            state = member.parent_component().get_state_var()[member.index()]
            self.state_of[series.key] = None if self._is_data(state) else self._series(state).key
        return quantity

    def _is_derivative(self, member: Any) -> bool:
        component = member.parent_component()
        if not isinstance(component, DerivativeVar):
            return False
        axes = component.get_continuousset_list()
        in_time = [axis is self._catalogue.time for axis in axes]
        if any(in_time) and len(axes) > 1:
            raise ValueError(
                f"'{component.name}' is a higher or mixed derivative in time. Write the model "
                "with first derivatives only."
            )
        if not any(in_time) and not component.is_fully_discretized():
            raise ValueError(f"'{component.name}' is a derivative in space. Discretise that set.")
        return any(in_time)

    def _is_data(self, symbol: Any) -> bool:
        series = self._series(symbol)
        if series.key in self.quantities or self._is_derivative(symbol):
            return False
        return bool(self._member(series).is_fixed())

    def _series(self, symbol: Any) -> Series:
        return self._catalogue.distinct([symbol])[0]

    def _member(self, series: Series) -> Any:
        return series.at.get(self.point, series.member)


def _refuse_dead_time(model: Any) -> None:
    for delay in delays_among(model.component_objects(Constraint, active=True)):
        raise ValueError(
            f"'{delay.late.name}' is a dead time of {delay.lag:g}, but this needs equations that "
            "hold at one instant. Controller and simulate take dead time, and so do "
            "ExtendedKalmanFilter and MovingHorizonEstimator without derivatives. For this method, "
            "put a chain of first-order lags in its place."
        )


def _tightest(members: list[Any], side: int) -> Any:
    """The lower (0) or upper (1) bound. One at the first or last point alone does not count."""
    bounds = [(member.lower, member.upper)[side] for member in members]
    numbers = np.array([np.nan if bound is None else number_of(bound) for bound in bounds])
    numbers = np.nan_to_num(numbers * (1, -1)[side], nan=-np.inf, neginf=-np.inf)
    if len(members) > 2 and numbers[0] != numbers[-1]:
        bounds, numbers = bounds[1:-1], numbers[1:-1]
    return bounds[int(np.argmax(numbers))]
