"""Which bounds of a dynamic model are operating limits, and which keep its equations defined."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.expressions.shapes import rebuild, slot_counts
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.time.horizon import Horizon

#: The functions that take any real number.
_ENTIRE = ("exp", "sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "abs")
#: A lower bound from zero up to this only states a sign. Modellers write 1e-3 to guard a logarithm.
_LARGEST_SIGN_BOUND = 1e-3

Slots = frozenset[int]


def is_sign_bound(lower: Array) -> Mask:
    return np.asarray((lower >= 0) & (lower <= _LARGEST_SIGN_BOUND))


@dataclass
class Occurrences:
    """How the equations use each variable of a horizon, at any time of its trajectory."""

    #: Under a root, a logarithm, a fraction bar or another function with a limited domain.
    is_restricted: Mask
    #: In any nonlinear term, where a bound may choose between two roots.
    is_nonlinear: Mask

    @classmethod
    def of(cls, horizon: Horizon) -> "Occurrences":
        count = len(horizon.trajectory)
        is_moving = np.bincount(horizon.trajectory, horizon.free())[horizon.trajectory] > 0
        marks = np.zeros((2, horizon.trajectory.max() + 1), bool)
        for uses in horizon.expressions.elements:
            slots = uses.slots[horizon.is_equation[uses.rows]]
            moves = np.asarray(np.append(is_moving, False)[np.minimum(slots, count)].any(axis=0))
            for mark, found in zip(marks, _marked_slots(uses.shape, moves), strict=True):
                positions = slots[:, sorted(found)]
                mark[horizon.trajectory[positions[positions < count]]] = True
        return cls(*marks[:, horizon.trajectory])


def _marked_slots(shape: Any, moves: Mask) -> tuple[set[int], set[int]]:
    """The restricted and the nonlinear ones. Each subexpression evaluates to its moving slots."""
    restricted, nonlinear = set[int](), set[int]()

    def linear(_: Any, *arguments: Slots) -> Slots:
        return frozenset().union(*arguments)

    def curved(detail: Any, *arguments: Slots) -> Slots:
        nonlinear.update(*arguments)
        return linear(detail, *arguments)

    def limited(detail: Any, *arguments: Slots) -> Slots:
        restricted.update(*arguments)
        return curved(detail, *arguments)

    operations: dict[str, Callable[..., Slots]] = defaultdict(lambda: curved)
    operations |= {
        "sum": linear,
        "negate": linear,
        "multiply": lambda _, a, b: (curved if a and b else linear)(_, a, b),
        "divide": lambda _, a, b: curved(_, a, limited(_, b)) if b else a,
        "power": lambda _, a, b: curved(_, limited(_, a), b),
        "raised": lambda power, a: (limited if power < 0 or power % 1 else curved)(power, a),
        "function": lambda name, a: (curved if name in _ENTIRE else limited)(name, a),
        "external": limited,
    }
    slots = [frozenset([i] if moves[i] else []) for i in range(sum(slot_counts(shape)))]
    rebuild(shape, slots, operations)
    return restricted, nonlinear


def state_dependent(horizon: Horizon) -> Mask:
    """The variables that the equations determine, but not from the inputs alone.

    The others are decisions, or follow from decisions as a valve's flow does from its opening.
    """
    expressions, rows = horizon.expressions, np.flatnonzero(horizon.is_equation)
    unknown = horizon.free() & ~horizon.is_input
    unknown[horizon.terminal] = True
    determined = square_system(expressions, rows, unknown)[1]
    is_state = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])
    # Only rows without a state count, so the result does not depend on terminal conditions.
    has_state = np.diff(expressions.incidence(is_state).indptr) > 0
    static = rows[~has_state[rows]]
    by_inputs = square_system(expressions, static, unknown & ~is_state)[1]
    return np.asarray((determined | (is_state & unknown)) & ~by_inputs)
