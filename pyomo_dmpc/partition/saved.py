"""A split as JSON, by the names of constraints and variables."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from pyomo.core import Block, ComponentUID, Constraint, Var
from pyomo.util.slices import slice_component_along_sets
from scipy import sparse

from pyomo_dmpc.modeling.data.documents import read_json, require_format
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.trajectories import Trajectories, find_axes
from pyomo_dmpc.partition.blocks import place, require_once
from pyomo_dmpc.partition.split import NOWHERE, Split, complete

FORMAT, VERSION = "pyomo-dmpc split", 1
_KINDS = ("constraints", "variables", "blocks")


def document(
    model: Any, parts: Mapping[Any, tuple[Sequence[Any], Sequence[Any]]]
) -> dict[str, Any]:
    """``parts`` has each subsystem's constraints and variables.

    A trajectory, or else a component, that lies in one subsystem gets one name. So it also fits
    another horizon.
    """
    axes = find_axes(variable for _, variables in parts.values() for variable in variables)
    locate = Trajectories(axes).locate
    # The subsystems that have members of each trajectory or component.
    homes: dict[Hashable, set[Any]] = {}

    def family(member: Any) -> Hashable:
        key, point = locate(member)
        return key if point else id(member.parent_component())

    for name, kinds in parts.items():
        for member in (member for kind in kinds for member in kind):
            homes.setdefault(family(member), set()).add(name)

    def names(members: Sequence[Any]) -> list[str]:
        found, done = [], set()
        for member in members:
            if len(homes[key := family(member)]) > 1:
                found.append(member)
            elif key not in done and locate(member)[1]:
                found.append(slice_component_along_sets(member, axes, context=model))
            elif key not in done:
                found.append(member.parent_component())
            done.add(key)
        return [str(ComponentUID(item, context=model)) for item in found]

    subsystems = {
        str(name): {"constraints": names(rows), "variables": names(variables)}
        for name, (rows, variables) in parts.items()
    }
    return {"format": FORMAT, "version": VERSION, "subsystems": subsystems}


def split_from(expressions: ExpressionTable, incidence: sparse.csr_array, source: Any) -> Split:
    """``source`` is a path, or what the file would hold."""
    what = "The split" if isinstance(source, Mapping) else f"'{source}'"
    model = expressions.problem.model
    members, unknown = dict[str, list[Any]](), []
    for subsystem, names in _listed_names(_content(source), what).items():
        members[subsystem] = []
        for name in names:
            found = _components(model, name)
            if not found:
                unknown.append(name)
            members[subsystem] += found
        members[subsystem] = list({id(m): m for m in members[subsystem]}.values())
    if unknown:
        raise ValueError(
            f"{what} names {len(unknown)} components that model '{model.name}' does not have: "
            f"{listed(unknown, 20)}. Correct the names, or split this model afresh."
        )
    require_once(members)
    split = place(expressions, members)
    is_left = (split.row_part == NOWHERE) & (np.diff(incidence.indptr) > 0)
    rows = np.flatnonzero(is_left[: expressions.n_constraints]).tolist()
    if left := [expressions.row_name(row) for row in rows]:
        raise ValueError(
            f"{what} leaves out {len(left)} constraints of model '{model.name}': "
            f"{listed(left, 20)}. Add them to a subsystem, or split this model afresh."
        )
    return complete(split, incidence).without_empty()


def _content(source: Any) -> Any:
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | PathLike):
        raise TypeError(f"split= takes the path of a saved split, not a {type(source).__name__}.")
    return read_json(source)


def _listed_names(content: Any, what: str) -> dict[str, list[str]]:
    require_format(content, what, FORMAT, VERSION, "m.dmpc.save(path)")
    subsystems = content.get("subsystems")
    if not isinstance(subsystems, Mapping) or not subsystems:
        raise ValueError(f'{what} has no "subsystems". Map their names to their members there.')
    for name, kinds in subsystems.items():
        if not isinstance(kinds, Mapping) or not all(
            kind in _KINDS and isinstance(names, list) and all(isinstance(n, str) for n in names)
            for kind, names in kinds.items()
        ):
            raise ValueError(
                f"{what} has a faulty subsystem '{name}'. Give it lists of names under "
                f"{listed(_KINDS)}, and nothing else."
            )
    return {s: [n for names in kinds.values() for n in names] for s, kinds in subsystems.items()}


def _components(model: Any, name: str) -> list[Any]:
    try:
        found = list(ComponentUID(name.strip()).list_components(model))
    except (AssertionError, OSError, TypeError, ValueError, KeyError, IndexError):
        # Pyomo's parser of names raises all of these.
        return []
    members = [data for item in found for data in (item.values() if item.is_indexed() else [item])]
    return [m for m in members if m.ctype in (Var, Constraint) or issubclass(m.ctype, Block)]
