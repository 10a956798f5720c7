"""Collect the active rows and the objective of a model, and refuse what is not an NLP."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix, maximize
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.components import Components, active_components
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.record import Copy, delays_among, find_decomposition, record_of
from pyomo_dmpc.modeling.slot_watch import SlotWatch
from pyomo_dmpc.modeling.value_access import are_same

_DISCRETE = "Fix the discrete choices and keep the chosen equations as plain Constraints."
_UNSUPPORTED = {
    Disjunction: f"is a Disjunction. {_DISCRETE}",
    Disjunct: f"is a Disjunct. {_DISCRETE}",
    SOSConstraint: f"is an SOS constraint. {_DISCRETE}",
    LogicalConstraint: f"is a logical constraint. {_DISCRETE}",
    Complementarity: "is a Complementarity. Apply 'mpec.simple_nonlinear' first.",
}


@dataclass
class StatedProblem:
    """The undivided problem that a model states, whether or not it is decomposed."""

    model: Any
    constraints: list[Any]
    #: Each constraint's relation, as it stands in the model.
    stated: list[Any]
    objective: Any
    #: 1 to minimise and -1 to maximise.
    sign: int
    #: The block that ``dmpc.decompose`` added, or None.
    decomposition: Any
    copies: list[Copy]
    #: The active Suffixes.
    suffixes: list[Any]
    #: If rows have been added that the model lacks, the problem without them.
    without_additions: "StatedProblem | None" = None

    @cached_property
    def relations(self) -> list[Any]:
        """The relations as they were before copies were put into them."""
        record = record_of(self.decomposition)
        before = {} if record is None else {id(new): old for old, new in record.rewritten.values()}
        return [before.get(id(row.expr), row.expr) for row in self.constraints]

    def same_as(self, other: "StatedProblem") -> bool:
        if self.without_additions is not None:
            return self.without_additions.same_as(other)
        return (
            self.model is other.model
            and self.objective is other.objective
            and self.sign == other.sign
            and self.decomposition is other.decomposition
            and self.constraints == other.constraints
            and are_same(self.stated, other.stated)
        )


class RowListing:
    """The active rows of some Constraints. Listing them again is fast if none was edited."""

    def __init__(self) -> None:
        self._members: list[Any] = []
        self._watch: SlotWatch | None = None
        self._listed: tuple[list[Any], list[Any]] = ([], [])

    def read(self, components: list[Any]) -> tuple[list[Any], list[Any]]:
        """The rows, and their relations."""
        members: list[Any] = []
        for component in components:
            members += component._data.values()
        if self._watch is None or members != self._members or not self._watch.is_unchanged():
            self._members, self._listed = members, _active_rows(components)
            self._watch = SlotWatch(members, ("_active", "_expr"))
        return self._listed


def _active_rows(components: list[Any]) -> tuple[list[Any], list[Any]]:
    rows = [row for component in components for row in component._data.values() if row._active]
    if any(component.is_reference() for component in components):
        rows = list({id(row): row for row in rows}.values())
    return rows, [row._expr for row in rows]


@contextmanager
def stated_problem(model: Any, listing: RowListing | None = None) -> Iterator[StatedProblem]:
    """The problem, for as long as the model's Arcs are expanded.

    A caller that asks again and again saves time by giving the same ``listing``.
    """
    components = active_components(model)
    if not components[Arc]:
        yield read_problem(model, components, listing)
        return
    with arcs_expanded(model):
        yield read_problem(model)


@contextmanager
def fixed_as(variables: Sequence[Any], is_fixed: bool) -> Iterator[None]:
    """Fix or free these variables for the duration of the block."""
    others = [variable for variable in variables if variable._fixed != is_fixed]
    try:
        for variable in others:
            variable.fixed = is_fixed
        yield
    finally:
        for variable in others:
            variable.fixed = not is_fixed


@contextmanager
def deactivated(rows: Sequence[Any]) -> Iterator[None]:
    """Set these constraints aside for the duration of the block."""
    active = [row for row in rows if row.active]
    try:
        for row in active:
            row.deactivate()
        yield
    finally:
        for row in active:
            row.activate()


def require_concrete(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise TypeError(
            f"Expected a Pyomo model or block, got {type(model).__name__}. "
            "Pass the ConcreteModel, or one member of an indexed block."
        )
    if not model.parent_component().is_constructed():
        raise ValueError(
            f"Model '{model.name}' is abstract. Call create_instance() and pass the result."
        )


def read_problem(
    model: Any, components: Components | None = None, listing: RowListing | None = None
) -> StatedProblem:
    """Collect the problem from the model's active ``components``. Arcs must be expanded."""
    decomposition = find_decomposition(model)
    record = record_of(decomposition)
    if record is not None and record.broken_link() is not None:
        decomposition = record = None
    generated = set()
    if decomposition is not None:
        generated = {id(block.constraints) for block in decomposition.subsystem.values()}
        generated.add(id(decomposition.coupling))

    components = components or active_components(model)
    for ctype, reason in _UNSUPPORTED.items():
        for component in components[ctype]:
            if any(data.active for data in component.values()):
                raise ValueError(
                    f"Only continuous models can be solved, but '{component.name}' {reason}"
                )
    objectives = {id(o): o for group in components[Objective] for o in group.values() if o.active}
    if len(objectives) > 1:
        raise ValueError(
            f"The model has {len(objectives)} active objectives: {listed(objectives.values())}. "
            "Add them up in one Objective, or deactivate all but one."
        )

    own = [component for component in components[Constraint] if id(component) not in generated]
    for delay in delays_among(own):
        delay.update_past()
    constraints, stated = _active_rows(own) if listing is None else listing.read(own)
    objective = next(iter(objectives.values()), None)
    return StatedProblem(
        model=model,
        constraints=constraints,
        stated=stated,
        objective=objective,
        sign=-1 if objective is not None and objective.sense == maximize else 1,
        decomposition=decomposition,
        copies=record.copies if record is not None else [],
        suffixes=components[Suffix],
    )
