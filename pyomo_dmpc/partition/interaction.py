"""How strongly each input acts on each output of ``x' = Ax + Bu``, ``y = Cx + Du``.

The numbers of equations and theorems are those of Tang's thesis.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csgraph

from pyomo_dmpc.core.arrays import TINY, Array
from pyomo_dmpc.modeling.names import listed

#: A gain with a larger condition number leaves its relative gains too few digits.
_SINGULAR = 1e10
#: The error names the inputs and outputs with a larger entry in the unit singular vector.
_NOTABLE_SHARE = 0.1
#: Limits on two iterations that only need to come roughly right: the power method for the fastest
#: rate, and Ruiz's equilibration of a gain.
_POWER_ITERATIONS, _EQUILIBRATIONS = 200, 8
#: A higher relative degree counts as no effect. Each degree costs a product with ``A``.
_HIGHEST_DEGREE = 30
#: A Markov parameter below this share of its terms, and a smaller relative gain, are rounding.
_CANCELLED, _NO_RELATIVE_GAIN = 1e-10, 1e-9


class NoGain(ValueError):
    """There is no relative gain at this time scale."""


def path_lengths(
    slopes: Array, states: int, time_unit: float, names: Sequence[str]
) -> tuple[Array, Array]:
    """The shortest paths from the inputs, and to the outputs, with the weights (4.12).

    ``slopes`` is ``[[A, B], [C, D]]``, scaled. The first result is (states, outputs) by inputs,
    and the second is outputs by states.
    """
    rows, columns = slopes.shape
    effects, causes = np.nonzero(slopes)
    is_self_loop = (effects == causes) & (effects < states)
    effects, causes = effects[~is_self_loop], causes[~is_self_loop]
    lengths = -np.log10(np.abs(slopes[effects, causes]))
    lengths += (effects < states) * (1 - math.log10(time_unit))
    # The nodes are the states, the inputs and the outputs. SciPy takes a zero for no edge.
    heads = np.where(effects < states, effects, effects + columns - states)
    size = columns + rows - states
    graph = sparse.csr_array((np.where(lengths == 0, TINY, lengths), (causes, heads)), (size, size))
    search = csgraph.dijkstra if lengths.min(initial=0) >= 0 else csgraph.johnson
    try:
        forward = search(graph, indices=np.arange(states, columns))
        backward = search(sparse.csr_array(graph.T), indices=np.arange(columns, size))
    except csgraph.NegativeCycleError:
        raise ValueError(
            _negative_cycle(graph, slopes[:states, :states], time_unit, names)
        ) from None
    return np.delete(forward, np.s_[states:columns], axis=1).T, backward[:, :states]


def affinities(lengths: Array) -> Array:
    """Equations (4.25) and (4.26)."""
    if not np.isfinite(lengths).any():
        raise ValueError("No input has a path to any output. Choose other inputs or outputs.")
    return np.asarray(1 / (lengths - lengths.min() + 1))


def natural_time_unit(rates: Array) -> float:
    """The fastest time constant, roughly. No cycle has a negative length in this unit."""
    vector = np.ones(len(rates))
    for _ in range(_POWER_ITERATIONS):
        growth = np.abs(rates) @ vector
        radius = float(np.linalg.norm(growth) / np.linalg.norm(vector))
        if radius < TINY:
            return 1.0
        vector = vector + growth / radius
        vector /= vector.max()
    return 1 / radius


def relative_gains(gain: Array, inputs: Sequence[str], outputs: Sequence[str], where: str) -> Array:
    """``G * pinv(G)'``, element by element."""
    if gain.shape[0] == gain.shape[1]:
        # Scaling leaves the relative gains of a square matrix as they are, and makes the test for
        # singularity independent of units.
        for _ in range(_EQUILIBRATIONS):
            for axis in (0, 1):
                sizes = np.abs(gain).max(axis=axis, keepdims=True)
                gain = gain / np.sqrt(np.where(sizes > 0, sizes, 1))
    left, values, right = np.linalg.svd(gain, full_matrices=False)
    if not values[-1] * _SINGULAR > values[0]:
        idle, stuck = _notable(inputs, right[-1]), _notable(outputs, left[:, -1])
        raise NoGain(
            f"The gain is singular {where}: the inputs {idle} have no effect of their own, "
            f"and the outputs {stuck} cannot be moved independently. Leave one of each out."
        )
    return np.asarray(gain * (left / values @ right))


def _notable(names: Sequence[str], vector: Array) -> str:
    return listed(names[int(i)] for i in np.flatnonzero(np.abs(vector) > _NOTABLE_SHARE))


def initial_gain(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The terms of ``G(s)`` that decide its relative gains as ``s`` grows.

    Those are the first nonzero Markov parameters whose relative degrees fit a pairing of the least
    total degree. Their relative gains are the relative sensitivity arrays of Theorem 5.1.
    """
    if D.shape[0] != D.shape[1]:
        raise NoGain("time_scale=0 needs as many inputs as outputs. Give a small positive one.")
    leading, degrees = D.copy(), np.where(D != 0, 0.0, np.inf)
    moved, reach, speed = B, np.abs(B), np.abs(A).max() or 1.0
    for degree in range(1, min(len(A), _HIGHEST_DEGREE) + 1):
        markov = C @ moved
        new = np.isinf(degrees) & (np.abs(markov) > _CANCELLED * np.abs(C) @ reach)
        leading[new], degrees[new] = markov[new], degree
        moved, reach = A @ moved / speed, np.abs(A) @ reach / speed
    try:
        rows, columns = linear_sum_assignment(degrees)
    except ValueError:
        return leading
    # Potentials under which the pairing's degrees are zero, and none is negative.
    slack, potential = degrees[:, columns] - degrees[rows, columns][:, None], np.zeros(len(rows))
    for _ in rows:
        potential = np.minimum(potential, (potential[:, None] + slack).min(axis=0))
    is_tight = np.zeros(D.shape, bool)
    is_tight[:, columns] = slack + potential[:, None] - potential == 0
    return np.where(is_tight, leading, 0.0)


def gain_weights(relative: Array) -> Array:
    """Equation (5.35): nearness to one, and nothing for a gain that changes sign."""
    positive = np.where(relative > _NO_RELATIVE_GAIN, relative, 0)
    return np.asarray(np.minimum(positive, 1 / np.maximum(positive, 1)))


def _negative_cycle(
    graph: sparse.csr_array, rates: Array, unit: float, names: Sequence[str]
) -> str:
    import networkx as nx

    states = nx.from_scipy_sparse_array(graph[: len(rates), : len(rates)], create_using=nx.DiGraph)
    states.add_weighted_edges_from(("start", node, 0) for node in list(states))
    try:
        cycle = f" through {listed(names[i] for i in nx.find_negative_cycle(states, 'start')[1:])}"
    except nx.NetworkXError:
        cycle = ""
    return (
        f"With time_unit={unit:g}, the loop{cycle} has a negative length, so there are no shortest "
        f"paths. Give a shorter time_unit, such as {natural_time_unit(rates):.2g}, or leave it out."
    )
