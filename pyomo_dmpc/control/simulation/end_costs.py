"""Tell the terms that an objective has only at the ends of its horizon from its stage cost."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import is_fixed
from pyomo.core.expr.numeric_expr import DivisionExpression, ProductExpression

from pyomo_dmpc.core.arrays import Mask
from pyomo_dmpc.modeling.expressions.terms import additive_terms
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.time.horizon import Horizon


@dataclass
class EndTerms:
    """Rows of the objective."""

    #: Those at the last time point that no earlier sample has, such as ``J[T]`` or ``x[T]'P x[T]``.
    final: list[int] = field(default_factory=list)
    #: Those at the first time point that go with them, as in ``J[T] - J[0]``.
    initial: list[int] = field(default_factory=list)
    #: With forward differences, the first terms of a sum that leaves out the first time point.
    delayed: list[int] = field(default_factory=list)
    #: Where the last sample's terms are heavier than all others: those, and their usual form.
    heavier: list[tuple[list[int], list[int]]] = field(default_factory=list)


def end_terms(horizon: Horizon) -> EndTerms:
    """Terms are compared by the quantities in them, and then by their form and their numbers.

    The cost of ``add_terminal_cost`` is left out. It stands for the samples after the horizon,
    and a run that reaches those counts them one by one.
    """
    found, (earliest, latest) = EndTerms(), horizon.row_times
    start, before, end = horizon.start, horizon.edges[-2], horizon.edges[-1]
    rows = np.arange(horizon.expressions.n_constraints, horizon.expressions.n_rows)
    rows = rows[np.isin(latest[rows], [start, horizon.next, before, end])]
    if before == start and not horizon.forward:
        # A single sample's terms all count in each step already.
        return found
    forms = _forms(horizon, np.setdiff1d(rows, _beyond_the_horizon(horizon)).tolist())
    at: dict[float, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, (quantities, _, _) in forms.items():
        at[latest[row]][quantities].append(row)

    def are_alike(first: list[int], second: list[int]) -> bool:
        return Counter(forms[row] for row in first) == Counter(forms[row] for row in second)

    delayed = set()
    if horizon.forward and before > start:
        for key, own in at[horizon.next].items():
            if not at[start][key] and at[before][key] and all(earliest[own] == horizon.next):
                delayed.add(key)
                found.delayed += own
    if horizon.forward and all(are_alike(own, at[before][key]) for key, own in at[end].items()):
        # This is a stage cost that is summed over all points.
        return found
    is_even = np.isclose(end - before, horizon.sample_time, rtol=1e-3)
    for key, own in at[end].items():
        usual = [] if horizon.forward and key not in delayed else at[before][key]
        if len(own) > len(usual):
            extra = _unmatched(own, usual, forms)
            found.final += [row for row in extra if earliest[row] == end]
            found.initial += [] if before == start or at[before][key] else at[start][key]
        elif is_even and not are_alike(own, usual) and are_alike(usual, at[horizon.next][key]):
            found.heavier += [(own, usual)] if all(earliest[own] == end) else []
    return found


def _unmatched(own: list[int], usual: list[int], forms: dict[int, tuple[Any, ...]]) -> list[int]:
    """What is left of ``own`` when each usual term has taken the one that is most like it."""
    own, usual = list(own), list(usual)
    for depth in (3, 2, 1):
        for row in list(usual):
            twin = next((r for r in own if forms[r][:depth] == forms[row][:depth]), None)
            if twin is not None:
                own.remove(twin)
                usual.remove(row)
    return own


def _forms(horizon: Horizon, rows: list[int]) -> dict[int, tuple[Any, Any, Any]]:
    """For each row: the trajectories that move in it, its shape, and its symbols and numbers."""
    expressions, forms = horizon.expressions, {}
    count, moves = len(expressions.variables), moving(horizon)
    symbols = count + len(expressions.parameters)
    locate = horizon.catalogue.trajectories.locate

    def content(slot: int) -> Any:
        if slot >= symbols:
            # The weights of equal elements differ by the rounding of the grid.
            return float(f"{expressions.constants[slot - symbols]:.4g}")
        if slot < count:
            return "variable", int(horizon.trajectory[slot])
        return locate(expressions.parameters[slot - count])[0]

    for uses in expressions.elements:
        for i in np.flatnonzero(np.isin(uses.rows, rows)).tolist():
            slots = uses.slots[i].tolist()
            varying = frozenset(int(horizon.trajectory[s]) for s in slots if s < count and moves[s])
            if varying:
                forms[int(uses.rows[i])] = varying, uses.shape, tuple(map(content, slots))
    return dict(sorted(forms.items()))


def moving(horizon: Horizon) -> Mask:
    """Which variables belong to the process, and are no data. The states are among them."""
    return horizon.free() | np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])


def _beyond_the_horizon(horizon: Horizon) -> list[int]:
    """The rows of the cost that ``add_terminal_cost`` has added."""
    expressions = horizon.expressions
    if not terminal_laws(horizon.model):
        return []
    added = {id(_without_factors(term)) for term in additive_terms(horizon.model.terminal.cost, {})}
    terms = enumerate(expressions.cost_terms, start=expressions.n_constraints)
    return [row for row, term in terms if id(_without_factors(term)) in added]


def _without_factors(term: Any) -> Any:
    """The model's own node. ``additive_terms`` makes new products with the factors around it."""
    while isinstance(term, ProductExpression | DivisionExpression) and is_fixed(term.args[1]):
        term = term.args[0]
    return term
