"""List a model's active components, as each solve of a control loop has to.

Pyomo's generators take ten times as long, so this reads the blocks' own lists.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core import Block

Components = defaultdict[type, list[Any]]


def active_components(model: Any) -> Components:
    """By their type. Those of a block come before those of the blocks within it."""
    found: Components = defaultdict(list)
    waiting, seen = [model] if model.active else [], set()
    while waiting:
        block, inner = waiting.pop(), []
        # A Reference can lead to a block for a second time.
        if id(block) in seen:
            continue
        seen.add(id(block))
        for component, _ in block._decl_order:
            if component is None or not getattr(component, "_active", True):
                continue
            found[component._ctype].append(component)
            if component._ctype is Block:
                inner += component._data.values()
        waiting += [block for block in reversed(inner) if block._active]
    return found


def enclosing_blocks(data: Any) -> Iterator[Any]:
    """From the innermost to the model."""
    while (data := data.parent_block()) is not None:
        yield data
