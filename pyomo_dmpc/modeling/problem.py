"""Collect the active rows and the objective of a model, and refuse what is not an NLP."""

from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter, is_
from typing import Any

from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, maximize
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.record import Copy, find_decomposition, record_of
from pyomo_dmpc.modeling.values import attributes

_DISCRETE = "Fix the discrete choices and keep the chosen equations as plain Constraints."
_UNSUPPORTED = {
    Disjunction: f"is a Disjunction. {_DISCRETE}",
    Disjunct: f"is a Disjunct. {_DISCRETE}",
    SOSConstraint: f"is an SOS constraint. {_DISCRETE}",
    LogicalConstraint: f"is a logical constraint. {_DISCRETE}",
    Complementarity: "is a Complementarity. Apply 'mpec.simple_nonlinear' first.",
}
_READ = (Constraint, Objective, *_UNSUPPORTED)
_is_active = attrgetter("_active")


@dataclass
class Problem:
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

    @cached_property
    def relations(self) -> list[Any]:
        """The relations as they were before copies were put into them."""
        record = record_of(self.decomposition)
        before = {} if record is None else {id(new): old for old, new in record.rewritten.values()}
        return [before.get(id(row.expr), row.expr) for row in self.constraints]

    def same_as(self, other: "Problem") -> bool:
        return (
            self.model is other.model
            and self.objective is other.objective
            and self.sign == other.sign
            and self.decomposition is other.decomposition
            and len(self.constraints) == len(other.constraints)
            and all(map(is_, self.constraints, other.constraints))
            and all(map(is_, self.stated, other.stated))
        )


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


def read_problem(model: Any) -> Problem:
    """Collect the problem. Arcs must be expanded already."""
    decomposition = find_decomposition(model)
    record = record_of(decomposition)
    if record is not None and record.broken_link() is not None:
        decomposition = record = None
    generated = set()
    if decomposition is not None:
        generated = {id(block.constraints) for block in decomposition.subsystem.values()}
        generated.add(id(decomposition.coupling))

    constraints: list[Any] = []
    objectives: dict[int, Any] = {}
    has_references = False
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(_READ, active=True, descend_into=False):
            ctype = component.ctype
            if ctype is Constraint and id(component) not in generated:
                constraints += filter(_is_active, component._data.values())
                has_references |= component.is_reference()
            elif ctype is Objective:
                objectives.update({id(cost): cost for cost in component.values() if cost.active})
            elif ctype in _UNSUPPORTED and any(data.active for data in component.values()):
                raise ValueError(
                    f"Only continuous models can be solved, but '{component.name}' "
                    + _UNSUPPORTED[ctype]
                )
    if len(objectives) > 1:
        raise ValueError(
            f"The model has {len(objectives)} active objectives: {listed(objectives.values())}. "
            "Add them up in one Objective, or deactivate all but one."
        )

    if has_references:
        constraints = list({id(row): row for row in constraints}.values())
    relations = attributes(constraints, "_expr")
    objective = next(iter(objectives.values()), None)
    return Problem(
        model=model,
        constraints=constraints,
        stated=relations,
        objective=objective,
        sign=-1 if objective is not None and objective.sense == maximize else 1,
        decomposition=decomposition,
        copies=record.copies if record is not None else [],
    )
