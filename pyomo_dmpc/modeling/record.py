"""What we add to a model, so that it can be told from the user's own and read back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_dmpc.modeling.arcs import ArcExpansion

#: The block that ``dmpc.decompose`` adds to a model.
BLOCK_NAME = "dmpc"
#: Our key in a block's ``private_data``.
SCOPE = "pyomo_dmpc"
#: An attribute of the block of a controller's own rows, which is no plant unit.
NO_UNIT = "_holds_additions"
#: An attribute of the Constraint that defines a delayed variable, which holds its ``DeadTime``.
DELAY = "_dead_time"
#: An attribute of the Constraint that holds an input. In discrete time it says whether the steps
#: were taken to go forward, for a controller to check against the finished model. Else it is None.
HOLD = "_holds_forward"
#: The Constraints by which a block is known to hold a ``LearnedUnit``.
NETWORK_ROWS = ("lstm_memory", "lstm_output", "lstm_average", "lstm_prediction")


@dataclass
class Copy:
    """A subsystem's stand-in for a variable that another subsystem owns."""

    subsystem: str
    variable: Any
    original: Any
    coupling: Any


@dataclass
class DecompositionRecord:
    """Kept in the private data of ``model.dmpc``, so it is cloned and pickled with the model."""

    expansion: ArcExpansion
    #: Subsystem name -> the variables that it owns.
    owned: dict[str, list[Any]] = field(default_factory=dict)
    copies: list[Copy] = field(default_factory=list)
    #: Constraint -> (the user's expression, the expression with copies in it).
    rewritten: ComponentMap = field(default_factory=ComponentMap)
    modularity: float | None = None
    groups: dict[str, tuple[list[str], list[str]]] | None = None
    time_scale: float | None = None
    #: The expressions as the transformation has read them, for a solver to go on with.
    expressions: Any = field(default=None, repr=False)
    #: The split that it chose, by positions in those expressions.
    split: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A clone reads its own expressions, since the table knows components by their ``id``."""
        return self.__dict__ | {"expressions": None, "split": None}

    def broken_link(self) -> str | None:
        """Say why the copies no longer simply equal their originals, if so."""
        for copy in self.copies:
            if not copy.coupling._active:
                return f"the coupling constraint '{copy.coupling.name}' is deactivated"
            variable = copy.variable
            if variable._fixed or variable._lb is not None or variable._ub is not None:
                return f"the copy '{copy.variable.name}' is fixed or bounded"
        return None


def record_of(block: Any) -> DecompositionRecord | None:
    """The record of ``block``, if it is the block that the transformation added."""
    if block is None or not getattr(type(block), "_holds_decomposition", False):
        return None
    record: DecompositionRecord = block.private_data(SCOPE)["record"]
    return record


def terminal_laws(model: Any) -> list[tuple[dict[float, Any], Any]]:
    """From ``add_terminal_cost``: each input by time, and its value after the horizon."""
    private = getattr(model.component("terminal"), "_private_data", None) or {}
    return list(private.get(SCOPE, {}).get("laws", []))


def network_rows(model: Any) -> list[list[Any]]:
    """For each embedded ``LearnedUnit``, its Constraints. Their last index is the time."""
    found = (
        [block.component(name) for name in NETWORK_ROWS]
        for block in model.block_data_objects(active=True)
    )
    return [rows for rows in found if all(row is not None for row in rows)]


def delays_among(constraints: Iterable[Any]) -> list[Any]:
    """The dead times that ``delay`` has made these Constraints for."""
    return [own[DELAY] for own in map(vars, constraints) if DELAY in own]


def find_decomposition(model: Any) -> Any:
    """The active ``dmpc`` block whose copies stand in the rows of ``model``, or None.

    A subsystem block on its own has none: there, copies are ordinary variables.
    """
    block = model
    while block is not None and record_of(block) is None:
        added = block.component(BLOCK_NAME)
        if record_of(added) is not None:
            return added
        block = block.parent_block()
    return None
