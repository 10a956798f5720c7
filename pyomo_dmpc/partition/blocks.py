"""Splits along the model's blocks: found from its units, or listed by hand."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from scipy import sparse

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.modeling.components import enclosing_blocks
from pyomo_dmpc.modeling.expressions.table import ExpressionTable, Families
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.plant_units import arc_destinations, find_units
from pyomo_dmpc.partition.split import NOWHERE, Split


class _SubsystemFinder:
    """A component is in the subsystem that lists it, or else the nearest block around it.

    The rows of an Arc go with the unit that it flows into.
    """

    def __init__(self, model: Any, members: Mapping[str, list[Any]]) -> None:
        self._home = {id(m): i for i, group in enumerate(members.values()) for m in group}
        self._destinations = arc_destinations(model)

    def of(self, members: list[Any], families: Families) -> Indices:
        own = np.array([self._home.get(id(data), NOWHERE) for data in members], np.intp)
        around = np.array(
            [self._of_block(data.parent_block()) for data in families.firsts], np.intp
        )
        return np.where(own == NOWHERE, around[families.numbers], own)

    def _of_block(self, block: Any) -> int:
        if block is None:
            return NOWHERE
        if id(block) not in self._home:
            around = self._destinations.get(id(block), block.parent_block())
            self._home[id(block)] = self._of_block(around)
        return self._home[id(block)]


def place(expressions: ExpressionTable, members: Mapping[str, list[Any]]) -> Split:
    """The partial split in which everything inside a member belongs to the member's subsystem."""
    subsystem = _SubsystemFinder(expressions.problem.model, members)
    rows = subsystem.of(expressions.problem.constraints, expressions.constraint_families)
    return Split(
        list(members),
        np.append(rows, np.full(len(expressions.cost_terms), NOWHERE)),
        subsystem.of(expressions.variables, expressions.variable_families),
    )


def model_units(expressions: ExpressionTable, incidence: sparse.csr_array) -> dict[str, list[Any]]:
    rows = np.flatnonzero(np.diff(incidence.indptr)[: expressions.n_constraints])
    content = expressions.constraint_families.firsts_of(rows)
    content += expressions.variable_families.firsts_of(incidence.indices)
    return find_units(expressions.problem.model, content, expressions.trajectories)


def split_by_hand(
    expressions: ExpressionTable, incidence: sparse.csr_array, subsystems: Any
) -> Split:
    members = read_members(subsystems, expressions.problem.model)
    _require_all_units(members, model_units(expressions, incidence))
    return place(expressions, members)


def read_members(subsystems: Any, model: Any) -> dict[str, list[Any]]:
    """Check a hand-made split, and list each subsystem's members one by one."""
    if not isinstance(subsystems, Mapping) or not subsystems:
        raise ValueError(
            "subsystems= takes a dict from names to lists of blocks, such as "
            f"{{'reaction': [m.r1, m.r2], 'separation': [m.flash]}}, but got {subsystems!r}."
        )
    members = {name: list(_expand(name, group, model)) for name, group in subsystems.items()}
    require_once(members)
    return members


def _expand(name: str, group: Any, model: Any) -> Iterator[Any]:
    if isinstance(group, list | tuple | set | IndexedComponent_slice):
        members = list(group)
        if not members:
            raise ValueError(f"Subsystem '{name}' is empty. List its blocks, or remove it.")
        for member in members:
            yield from _expand(name, member, model)
        return
    if isinstance(group, ComponentBase) and group.ctype is None:
        raise ValueError(
            f"Subsystem '{name}' lists a component of another model, which no longer exists. "
            "List this model's own."
        )
    if not isinstance(group, ComponentBase) or not (
        group.ctype in (Var, Constraint) or issubclass(group.ctype, Block)
    ):
        raise ValueError(
            f"Subsystem '{name}' lists '{group}', which is a {type(group).__name__}. "
            "List the model's blocks, variables or constraints themselves."
        )
    for data in group.values() if group.is_indexed() else [group]:
        if not any(around is model for around in enclosing_blocks(data)):
            raise ValueError(
                f"Subsystem '{name}' lists '{data.name}', which is not inside the model being "
                "decomposed: it belongs to another model or a clone. List this model's own."
            )
        yield data


def require_once(members: Mapping[str, list[Any]]) -> None:
    listed_in: dict[int, str] = {}
    for name, group in members.items():
        for member in group:
            if id(member) in listed_in:
                raise ValueError(
                    f"'{member.name}' is listed twice, in subsystems '{listed_in[id(member)]}' "
                    f"and '{name}'. List it once."
                )
            listed_in[id(member)] = name
    for name, group in members.items():
        for member in group:
            for block in enclosing_blocks(member):
                if listed_in.get(id(block), name) != name:
                    raise ValueError(
                        f"'{member.name}' is listed twice: in subsystem '{name}', and as part of "
                        f"'{block.name}' in '{listed_in[id(block)]}'. List the parts one by one."
                    )


def _require_all_units(members: Mapping[str, list[Any]], units: Mapping[str, list[Any]]) -> None:
    named = {id(member) for group in members.values() for member in group}
    around = (enclosing_blocks(member) for group in members.values() for member in group)
    touched = named | {id(block) for blocks in around for block in blocks}
    missing = [
        name
        for name, blocks in units.items()
        if not any(id(block) in touched for block in blocks)
        and not any(id(block) in named for block in enclosing_blocks(blocks[0]))
    ]
    if missing:
        raise ValueError(
            f"subsystems= leaves out {listed(missing)}. Add every unit to one of the subsystems."
        )
