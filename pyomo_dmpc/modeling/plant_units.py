"""Find the plant units among a model's blocks."""

from collections.abc import Hashable, Iterable
from typing import Any

from pyomo.network import Arc, Port

from pyomo_dmpc.modeling.components import enclosing_blocks
from pyomo_dmpc.modeling.record import NO_UNIT
from pyomo_dmpc.modeling.trajectories import Trajectories


def arc_destinations(model: Any) -> dict[int, Any]:
    """id(block that holds an expanded Arc's rows) -> the block that the Arc flows into."""
    arcs = _arcs(model)
    holds_arcs = {id(arc.parent_block()) for arc in arcs}
    return {
        id(arc.expanded_block): _block_behind(arc.ports[1], holds_arcs)
        for arc in arcs
        if arc.expanded_block is not None
    }


def _block_behind(port: Any, holds_arcs: set[int]) -> Any:
    """A flowsheet's own Port often stands for an inner unit, whose variables it lists."""
    block = port.parent_block()
    if id(block) not in holds_arcs:
        return block
    for variable in port.iter_vars(expr_vars=True):
        inner = variable.parent_block()
        if inner is not None and any(around is block for around in enclosing_blocks(inner)):
            return inner
    return block


def find_units(
    model: Any, content: Iterable[Any], trajectories: Trajectories
) -> dict[str, list[Any]]:
    """Name -> the blocks of each unit. The time points of an indexed block are one unit.

    A unit is an outermost block that holds some of ``content`` (free variables and their
    rows). A block is opened instead if it only wraps other blocks, or if it holds Arcs, as a
    flowsheet or a column of trays does. If Arcs end on its own Ports, it takes two inner units
    to open it: with one, the block is that unit.
    """
    streams = arc_destinations(model)
    children: dict[int, dict[int, Any]] = {}
    for block in {id(b): b for b in (data.parent_block() for data in content)}.values():
        if NO_UNIT in vars(block):
            continue
        while block is not None and block is not model and id(block) not in streams:
            parent = block.parent_block()
            children.setdefault(id(parent), {})[id(block)] = block
            block = parent
    arcs = _arcs(model)
    holds_arcs = {id(arc.parent_block()) for arc in arcs}
    connected = {id(port.parent_block()) for arc in arcs for port in arc.ports}
    order = {id(block): i for i, block in enumerate(model.block_data_objects())}

    def units_in(parent: Any) -> list[list[Any]]:
        siblings: dict[Hashable, list[Any]] = {}
        for block in sorted(children.get(id(parent), {}).values(), key=lambda b: order[id(b)]):
            siblings.setdefault(trajectories.locate(block)[0], []).append(block)
        units = []
        for blocks in siblings.values():
            key = id(blocks[0])
            wraps = len(siblings) == 1 and not has_ports(blocks[0])
            may_open = len(blocks) == 1 and (wraps or key in holds_arcs)
            inner = units_in(blocks[0]) if may_open else []
            needed_to_open = 2 if key in connected else 1
            units += inner if len(inner) >= needed_to_open else [blocks]
        return units

    if has_ports(model) and id(model) not in holds_arcs and model.parent_block() is not None:
        return {model.local_name: [model]}
    return {_name(blocks, model, trajectories): blocks for blocks in units_in(model)}


def _arcs(model: Any) -> list[Any]:
    return [
        arc
        for block in model.block_data_objects(active=True)
        for component in block.component_map(Arc).values()
        for arc in component.values()
    ]


def has_ports(block: Any) -> bool:
    return any(True for _ in block.component_objects(Port, descend_into=False))


def _name(blocks: list[Any], model: Any, trajectories: Trajectories) -> str:
    if len(blocks) == 1:
        return str(blocks[0].getname(fully_qualified=True, relative_to=model))
    name = blocks[0].parent_component().getname(fully_qualified=True, relative_to=model)
    # The key of a trajectory ends with the indices other than time, if there are any.
    _, _, *rest = trajectories.locate(blocks[0])[0]
    return f"{name}[{','.join(map(str, rest[0]))}]" if rest and rest[0] else str(name)
