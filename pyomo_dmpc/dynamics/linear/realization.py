"""Sampled state-space matrices from the ways in which users give a linear plant."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, signal

from pyomo_dmpc.core.arrays import TINY, Array, Indices
from pyomo_dmpc.modeling.data.matrices import matrix_of, square

#: A state that is more samples than this away from every output goes to the first output.
_LONGEST_PATH = 20
#: A mode this near to the unit circle counts as an integrator. Repeated poles are computed far less
#: exactly than simple ones.
_NEAR_UNIT_CIRCLE = 1e-6
#: A smaller relative singular value of the observability matrix is a rounded zero.
_UNOBSERVABLE = 1e-11
#: A delay this near to a whole number of samples is whole. The rest is from dividing the times.
_WHOLE_SAMPLE = 1e-9


@dataclass
class SampledStateSpace:
    """``x+ = Ax + Bu`` and ``y = Cx + Du``."""

    A: Array
    B: Array
    C: Array
    D: Array
    #: The output that each state serves most.
    output_of_state: Indices


def sampled(system: Any, step: float, delays: Any, discrete: bool) -> SampledStateSpace:
    own = getattr(system, "dt", None)
    if own and own is not True and not math.isclose(own, step):
        raise ValueError(
            f"The system is sampled every {own:g}. Give that sample_time, not {step:g}."
        )
    discrete = discrete or bool(own)
    if hasattr(system, "num") or isinstance(system, list):
        return _of_transfer_functions(_transfer_functions(system), step, delays, discrete)
    if delays is not None:
        raise ValueError("delays= belongs to transfer functions. Give the system as such.")
    given = [getattr(system, name) for name in "ABCD"] if hasattr(system, "A") else system
    if not isinstance(given, list | tuple) or not 2 <= len(given) <= 4:
        raise TypeError(
            "The system must be a tuple (A, B, C, D), a list of rows of (numerator, denominator), "
            f"or an object of python-control, but is a {type(system).__name__}."
        )
    A = square(given[0], "A")
    B = matrix_of(given[1], "B", len(A))
    C = matrix_of(given[2], "C", None, len(A)) if len(given) > 2 else np.eye(len(A))
    D = np.zeros((len(C), B.shape[1]))
    if len(given) > 3 and np.any(given[3]):
        D = matrix_of(given[3], "D", *D.shape)
    if not discrete:
        A, B = _zero_order_hold(A, B, step)
    return SampledStateSpace(A, B, C, D, _best_observers(A, C))


def _best_observers(A: Array, C: Array) -> Indices:
    """For each state, the output that sees it best. Each further sample counts at most half."""
    seen, power = np.abs(C), C
    for _ in range(min(len(A), _LONGEST_PATH)):
        power = power @ A / (2 * np.abs(A).sum(axis=1).max() or 1)
        seen = seen + np.abs(power)
    return np.asarray((seen / (seen.sum(axis=1, keepdims=True) + TINY)).argmax(axis=0))


def _zero_order_hold(A: Array, B: Array, duration: float) -> tuple[Array, Array]:
    """The exact solution for a constant input."""
    n, m = B.shape
    transition = linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * duration)
    return transition[:n, :n], transition[:n, n:]


def _transfer_functions(system: Any) -> list[list[Any]]:
    if not hasattr(system, "num"):
        if not system or not all(
            isinstance(r, list) and len(r) == len(system[0]) > 0 for r in system
        ):
            raise ValueError(
                "A list stands for transfer functions: a row for each output, all as long, of "
                "pairs (numerator, denominator) or None. Give matrices as a tuple (A, B, C, D)."
            )
        return list(system)
    if np.ndim(system.num[0]) == 0 and not isinstance(system.num[0], list):
        return [[(system.num, system.den)]]
    return [list(zip(*rows, strict=True)) for rows in zip(system.num, system.den, strict=True)]


def _of_transfer_functions(
    rows: list[list[Any]], step: float, delays: Any, discrete: bool
) -> SampledStateSpace:
    """Each pair of an output and an input has its own states."""
    shape = len(rows), len(rows[0])
    delays = np.zeros(shape) if delays is None else matrix_of(delays, "delays", *shape)
    pairs = {
        (i, j): _element(
            entry, delays[i, j] / step, step, discrete, f"from input {j} to output {i}"
        )
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if entry is not None and not (np.isscalar(entry) and entry == 0)
    }
    A = linalg.block_diag(np.zeros((0, 0)), *(pair[0] for pair in pairs.values()))
    if not len(A):
        raise ValueError("The transfer functions have no dynamics. Give at least one a pole.")
    B, C, D = np.zeros((len(A), shape[1])), np.zeros((shape[0], len(A))), np.zeros(shape)
    output_of_state: list[int] = []
    for (i, j), (_, b, c, d) in pairs.items():
        own = slice(len(output_of_state), len(output_of_state) + len(b))
        B[own, j], C[i, own], D[i, j] = b, c, d
        output_of_state += [i] * len(b)
    return _without_hidden_unstable_modes(
        SampledStateSpace(A, B, C, D, np.array(output_of_state, np.intp))
    )


def _without_hidden_unstable_modes(plant: SampledStateSpace) -> SampledStateSpace:
    """An integrator or unstable pole that several inputs of one output share gets one state.

    Otherwise the difference of its states would be a mode that no output sees, and that drifts.
    """
    bases, radius = [], 1 - _NEAR_UNIT_CIRCLE
    for output in range(len(plant.C)):
        own = np.flatnonzero(plant.output_of_state == output)
        basis = np.eye(len(own))
        if len(own):
            A = plant.A[np.ix_(own, own)]
            form, vectors, count = linalg.schur(A, sort=lambda re, im: np.hypot(re, im) > radius)
            seen, modes = plant.C[output, own] @ vectors[:, :count], form[:count, :count]
            rows = [seen @ np.linalg.matrix_power(modes - np.eye(count), k) for k in range(count)]
            if count and (hidden := linalg.null_space(np.array(rows), rcond=_UNOBSERVABLE)).size:
                basis = linalg.null_space((vectors[:, :count] @ hidden).T)
        bases.append(basis)
    kept = linalg.block_diag(*bases)
    output_of_state = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    return SampledStateSpace(
        kept.T @ plant.A @ kept, kept.T @ plant.B, plant.C @ kept, plant.D, output_of_state
    )


def _element(
    entry: Any, lag: float, step: float, discrete: bool, where: str
) -> tuple[Array, Array, Array, float]:
    """The first state is the element's output, and the last ones are the past inputs."""
    try:
        entry = (entry.num[0][0], entry.den[0][0]) if hasattr(entry, "num") else entry
        top, bottom = (np.trim_zeros(np.array(side, float, ndmin=1), "f") for side in entry)
        if not top.any():
            return np.zeros((0, 0)), np.zeros(0), np.zeros(0), 0.0
        A, B, C, D = signal.tf2ss(top, bottom)
    except (TypeError, ValueError, IndexError):
        A = np.full(1, np.nan)
    whole = math.floor(lag + _WHOLE_SAMPLE)
    part = lag - whole if lag - whole > _WHOLE_SAMPLE else 0.0
    if not np.isfinite(A).all() or lag < 0 or (discrete and part):
        raise ValueError(
            f"The transfer function {where} is {entry!r}, with a delay of {lag:g} samples. Give a "
            "proper (numerator, denominator), and a delay that is not negative, and whole if "
            "sampled."
        )
    n, past = len(bottom) - 1, whole + bool(part)
    # Transposing SciPy's controller form gives the observer form, with the output as a state.
    A, B, C = A.T[:n, :n], C.T[:n], B.T[0, :n]
    # The columns stand for the states, the input, and its past values.
    rows = np.zeros((n + past + 1, n + past + 1))
    if discrete or not n:
        rows[:n, :n], rows[:n, [n + whole]] = A, B
    else:
        # The older input acts in the early part of the sample, and the recent one in the rest.
        early, older = _zero_order_hold(A, B, part * step)
        late, recent = _zero_order_hold(A, B, (1 - part) * step)
        rows[:n, :n], rows[:n, [n + whole]] = late @ early, recent
        rows[:n, [n + past]] += late @ older
    rows[n:-1, n:-1] = np.eye(past)
    rows[-1, :n], rows[-1, n + past] = C, D.item()
    states = np.delete(rows, n, axis=1)
    return states[:-1], rows[:-1, n], states[-1], float(rows[-1, n])
