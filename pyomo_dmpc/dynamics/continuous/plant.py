"""A model as ``x' = f(x, u, w, p, z)`` and ``0 = h(x, u, w, p, z)``, in the user's coordinates.

``w`` are disturbances, ``p`` are parameters to design or to estimate, and ``z`` are the *implicit*
variables: the algebraic ones that have no formula.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.elimination import block_triangular, eliminate
from pyomo_dmpc.dynamics.continuous.instant import Instant, Quantity, Row
from pyomo_dmpc.modeling.expressions.structure import preferred_matching
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.series import Catalogue, Series
from pyomo_dmpc.nlp.casadi_graph import column, depends, entries, incidence, keys, substituted

#: The generic point is ``guess * (1 + r)``, with each ``r`` drawn from this range. That is far
#: enough to break symmetries, and near enough to stay within the equations' domain.
_JITTER = (0.01, 0.02)
#: A surplus equation that holds this well at the generic point only repeats the others.
_REDUNDANT = 1e-11


class QuantityVector:
    """Quantities of one kind, as vectors."""

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self.names = [quantity.name for quantity in quantities]
        self.symbols = column(quantity.symbol for quantity in quantities)
        table = np.array([(q.guess, q.lower, q.upper) for q in quantities], float).reshape(-1, 3)
        self.guess, self.lower, self.upper = table.T.copy()

    def __len__(self) -> int:
        return len(self.names)


class SymbolicPlant:
    """Algebraic variables are eliminated where the equations are linear in them; ``z`` is the rest.

    The states may be any variables that determine the differential ones, such as temperatures
    for energy holdups. The equations that link the two are differentiated, as in S. E. Mattsson
    and G. Söderlind's method of dummy derivatives. Without ``states``, they are found.

    ``extras`` maps labels to more of the user's expressions, which are translated alike.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        states: Sequence[Series] | None,
        inputs: Sequence[Series],
        disturbances: Sequence[Series] = (),
        parameters: Sequence[Series] = (),
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        self.catalogue = catalogue
        named = [*(states or ()), *inputs, *disturbances, *parameters]
        self._instant = instant = Instant(catalogue, named, strict=states is not None)
        self.states = states = states or _independent_states(instant, inputs)
        kinds = (states, inputs, disturbances, parameters)
        given = {label: instant.translate(item, label) for label, item in (extras or {}).items()}
        self.x, self.u, self.w, self.p = (
            QuantityVector([instant.quantities[series.key] for series in kind]) for kind in kinds
        )
        declared = {series.key for kind in kinds for series in kind}
        self._unknowns = [q for key, q in instant.quantities.items() if key not in declared]
        # The last equations are the first to be left over. Those without a time index go last,
        # since they are more likely a control law or a specification than part of the process.
        self._equations = sorted(instant.equations, key=lambda row: not row.is_timed)
        limits = instant.inequalities + _bounds(
            [instant.quantities[series.key] for series in states] + self._unknowns
        )
        rates = self._rates_of(states)
        surplus = self._eliminate_unknowns()
        self.rates = column(
            self._determined(rate, f"The rate of '{name}'")
            for rate, name in zip(rates, self.x.names, strict=True)
        )
        self.extras = {label: self._determined(term, label) for label, term in given.items()}
        self.equalities = self._remaining_constraints(surplus, is_equation=True)
        self.inequalities = self._remaining_constraints(limits, is_equation=False)
        #: What makes the plant differ between time points, if anything.
        self.varying = _first_varying(
            self._rows_behind(rates) + self.equalities + self.inequalities
        )
        implicit = self._needed_implicit_blocks()
        self.z = QuantityVector([quantity for _, members in implicit for quantity in members])
        #: ``h``, in the order of ``z``.
        self.residuals = column(row for rows, _ in implicit for row in rows)
        #: The sizes of the diagonal blocks of its lower triangular Jacobian in ``z``.
        self.block_sizes = [len(rows) for rows, _ in implicit]

    @property
    def symbols(self) -> ca.SX:
        return column(group.symbols for group in (self.x, self.u, self.w, self.p, self.z))

    def is_current(self) -> bool:
        return self._instant.is_current()

    def _rates_of(self, states: Sequence[Series]) -> list[ca.SX]:
        """The states' derivatives. Adds the equations that tie the model's derivatives to them."""
        quantities, state_of = self._instant.quantities, self._instant.state_of
        if not state_of:
            raise ValueError(
                f"Model '{self.catalogue.model.name}' has no active differential equation. "
                "Write its dynamics with DerivativeVars."
            )
        rate_of = {
            id(quantities[state]): quantities[key].symbol
            for key, state in state_of.items()
            if state in quantities
        }
        derivatives = column(quantities[key].symbol for key in state_of)
        for key, state in state_of.items():
            if state is None:
                self._equations.append(Row(f"'{quantities[key].name}'", quantities[key].symbol))
        # The purely algebraic equations that determine a differential variable from the chosen
        # states are differentiated, and so are the equations that they build on.
        moving = column([derivatives, self.u.symbols, self.w.symbols])
        static = _without(self._equations, moving)
        unknowns = list(self._unknowns)
        blocks, _ = block_triangular(_stacked(static), QuantityVector(unknowns).symbols)
        wanted: set[int] = set()
        for number, block in enumerate(blocks):
            if any(id(unknowns[i]) in rate_of for i in block.unknowns):
                wanted |= {number, *block.needs}
        linked = [unknowns[i] for number in sorted(wanted) for i in blocks[number].unknowns]
        moved = [quantities[series.key] for series in states] + linked
        for quantity in moved:
            if id(quantity) not in rate_of:
                rate_of[id(quantity)] = symbol = ca.SX.sym("rate")
                self._unknowns.append(Quantity(f"the rate of {quantity.name}", symbol, 0.0))
        rates = [rate_of[id(quantity)] for quantity in moved]
        for row in (static[i] for number in sorted(wanted) for i in blocks[number].rows):
            change = ca.jtimes(row.expression, QuantityVector(moved).symbols, column(rates))
            self._equations.append(Row(row.name, change, row.varying))
        return rates[: len(states)]

    def _eliminate_unknowns(self) -> list[Row]:
        """Express the unknowns by the rest, and return the equations that are left over."""
        unknowns = QuantityVector(self._unknowns)
        self._blocks, surplus = block_triangular(_stacked(self._equations), unknowns.symbols)
        groups = (self.x, self.u, self.w, self.p, unknowns)
        symbols = ca.vertsplit(column(group.symbols for group in groups))
        guess = np.concatenate([group.guess for group in groups])
        jitter = np.random.default_rng(0).uniform(*_JITTER, len(guess))
        generic = np.where(guess == 0, jitter, guess * (1 + jitter)).tolist()
        self._generic = {s.element_hash(): value for s, value in zip(symbols, generic, strict=True)}
        self._symbols, self._formulas = unknowns.symbols, dict[int, ca.SX]()
        self._implicit: list[tuple[list[ca.SX], list[Quantity]]] = []
        for block in self._blocks:
            rows = self._resolved(_stacked([self._equations[i] for i in block.rows]))
            members = [self._unknowns[i] for i in block.unknowns]
            solution, rest, left = eliminate(
                entries(rows), [q.symbol for q in members], self._probe
            )
            for i, formula in zip(block.unknowns, entries(solution), strict=True):
                self._formulas[self._unknowns[i].symbol.element_hash()] = formula
            if rest:
                self._implicit.append(
                    (rest, [q for q in members if depends(q.symbol, column(left))])
                )
        solved = {i for block in self._blocks for i in block.unknowns}
        self._undetermined = QuantityVector(
            [q for i, q in enumerate(self._unknowns) if i not in solved]
        )
        self._undetermined_keys = keys(self._undetermined.symbols)
        return [self._equations[i] for i in surplus]

    def _probe(self, expression: ca.SX) -> float:
        """The value at a generic point, at which nothing vanishes by coincidence."""
        used = ca.symvar(expression)
        values = [self._generic[symbol.element_hash()] for symbol in used]
        return float(ca.evalf(substituted(expression, column(used), values)))

    def _resolved(self, expression: ca.SX) -> ca.SX:
        """With the eliminated unknowns replaced by their formulas."""
        used = [s for s in ca.symvar(expression) if s.element_hash() in self._formulas]
        formulas = column(self._formulas[symbol.element_hash()] for symbol in used)
        return substituted(expression, column(used), formulas)

    def _undetermined_in(self, expression: ca.SX) -> list[str]:
        if not keys(expression) & self._undetermined_keys:
            return []
        return [
            self._undetermined.names[i]
            for i in incidence(expression, self._undetermined.symbols).indices
        ]

    def _determined(self, expression: ca.SX, what: str) -> ca.SX:
        expression = self._resolved(expression)
        if self._undetermined_in(expression):
            raise ValueError(
                f"{what} is not determined by the states and inputs: the equations leave "
                f"{listed(self._suspects(expression))} open. Add what is missing to states= or "
                "inputs=, or fix it."
            )
        return expression

    def _suspects(self, expression: ca.SX) -> list[str]:
        """The open variables that are linked to ``expression``, but no derivatives."""
        pattern = incidence(
            column([expression, _stacked(self._equations)]), self._undetermined.symbols
        )
        reached = pattern[[0]].toarray()[0] > 0
        for _ in range(len(reached)):
            reached = pattern.T @ (pattern @ reached) > 0
        names = [self._undetermined.names[i] for i in np.flatnonzero(reached)]
        derivatives = {self._instant.quantities[key].name for key in self._instant.state_of}
        plain = [n for n in names if n not in derivatives and not n.startswith("the rate of ")]
        return plain or names

    def _remaining_constraints(self, rows: list[Row], is_equation: bool) -> list[Row]:
        """Those of the rows that still restrict the plant after the elimination."""
        kept = []
        implicit = QuantityVector([q for _, members in self._implicit for q in members]).symbols
        for row, expression in zip(rows, entries(self._resolved(_stacked(rows))), strict=True):
            if open_names := self._undetermined_in(expression):
                if depends(expression, self.u.symbols):
                    raise ValueError(
                        f"{row.name} limits the inputs through {listed(open_names)}, which no "
                        "equation determines. Add that to inputs=, or fix it."
                    )
                continue
            if expression.is_constant():
                continue
            if is_equation:
                if abs(self._probe(expression)) < _REDUNDANT:
                    continue
                can_be_met = depends(expression, column([self.u.symbols, implicit]))
                if not can_be_met and depends(expression, self.x.symbols):
                    raise ValueError(
                        f"The states are not independent: {row.name} ties them together. "
                        "Leave one that it determines out of states=."
                    )
            kept.append(Row(row.name, expression, row.varying))
        return kept

    def _rows_behind(self, rates: list[ca.SX]) -> list[Row]:
        """The equations that the rates depend on, directly or not."""
        used = set(incidence(column(rates), self._symbols).indices.tolist())
        direct = [i for i, block in enumerate(self._blocks) if used & set(block.unknowns)]
        needed = sorted({j for i in direct for j in (i, *self._blocks[i].needs)})
        return [self._equations[row] for i in needed for row in self._blocks[i].rows]

    def _needed_implicit_blocks(self) -> list[tuple[list[ca.SX], list[Quantity]]]:
        """The equations and unknowns without a closed form that some result depends on."""
        used = [self.rates, *self.extras.values(), _stacked(self.equalities + self.inequalities)]
        kept: list[tuple[list[ca.SX], list[Quantity]]] = []
        for rows, members in reversed(self._implicit):
            if depends(column(used), QuantityVector(members).symbols):
                used += rows
                kept.insert(0, (rows, members))
        return kept

    def at(self, expression: ca.SX, x: Any, u: Any, w: Any, p: Any, z: Any) -> ca.SX:
        """The expression with numbers or other symbols in the place of the plant's own."""
        return substituted(expression, self.symbols, column(map(_as_symbolic, (x, u, w, p, z))))


def _first_varying(rows: Sequence[Row]) -> str | None:
    return next((row.varying for row in rows if row.varying), None)


def _as_symbolic(part: ca.SX | Array) -> ca.SX:
    return part if isinstance(part, ca.SX) else column(np.asarray(part, float).tolist())


def _without(rows: Sequence[Row], symbols: ca.SX) -> list[Row]:
    unwanted = keys(symbols)
    return [row for row in rows if not keys(row.expression) & unwanted]


def _independent_states(instant: Instant, inputs: Sequence[Series]) -> list[Series]:
    """The differential variables, but for those that algebraic equations determine."""
    quantities = instant.quantities
    given = {*instant.state_of, *(series.key for series in inputs)}
    static = _without(instant.equations, column(quantities[key].symbol for key in given))
    others = [key for key in quantities if key not in given]
    states = set(instant.state_of.values())
    pattern = incidence(_stacked(static), column(quantities[key].symbol for key in others))
    is_state = np.array([key in states for key in others])
    determined = preferred_matching(sparse.csr_array(pattern.T), is_state.astype(np.intp))
    free = np.setdiff1d(np.flatnonzero(is_state), determined)
    return [quantities[others[i]].series for i in free]


def _stacked(rows: Sequence[Row]) -> ca.SX:
    return column(row.expression for row in rows)


def _bounds(quantities: Sequence[Quantity]) -> list[Row]:
    rows = []
    for q in quantities:
        if q.lower > -np.inf:
            rows.append(Row(f"the lower bound of '{q.name}'", q.lower - q.symbol))
        if q.upper < np.inf:
            rows.append(Row(f"the upper bound of '{q.name}'", q.symbol - q.upper))
    return rows
