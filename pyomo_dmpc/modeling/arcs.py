"""Expand a model's Arcs in a way that can be undone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import TransformationFactory
from pyomo.network import Arc, Port


@dataclass
class ArcExpansion:
    """What ``network.expand_arcs`` changed."""

    arcs: list[Any] = field(default_factory=list)
    added: list[Any] = field(default_factory=list)
    #: Port members declared as None, which the expansion fills with new variables.
    implicit: list[tuple[Any, str]] = field(default_factory=list)

    def undo(self) -> None:
        for component in self.added:
            if component.parent_block() is not None:
                component.parent_block().del_component(component)
        for arc in self.arcs:
            # Pyomo offers no public way to forget an expansion.
            arc._expanded_block = arc.parent_component()._expanded_block = None
            arc.activate()
        for port, name in self.implicit:
            port.vars[name] = None


def expand_arcs(model: Any) -> ArcExpansion:
    """Turn the active Arcs into constraints. A failure leaves the model as it was."""
    expansion = ArcExpansion(list(model.component_data_objects(Arc, active=True)))
    if not expansion.arcs:
        return expansion
    expansion.implicit = [
        (port, name)
        for port in model.component_data_objects(Port)
        for name, member in port.vars.items()
        if member is None
    ]
    blocks = list(model.model().block_data_objects())
    before = {id(c) for block in blocks for c in block.component_objects(descend_into=False)}

    def note_additions() -> None:
        expansion.added = [
            component
            for block in blocks
            for component in block.component_objects(descend_into=False)
            if id(component) not in before
        ]

    try:
        TransformationFactory("network.expand_arcs").apply_to(model)
    except BaseException:
        note_additions()
        expansion.undo()
        raise
    note_additions()
    return expansion


@contextmanager
def arcs_expanded(model: Any) -> Iterator[None]:
    """Expand the active Arcs for the duration of the block."""
    expansion = expand_arcs(model)
    try:
        yield
    finally:
        expansion.undo()
