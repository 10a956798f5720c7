"""The elements and samples of a time set, be it a ContinuousSet or a plain ordered set."""

from fractions import Fraction
from itertools import pairwise
from typing import Any

from pyomo.dae import ContinuousSet

from pyomo_dmpc.modeling.trajectories import is_sequence

#: Two times that differ by less are the same: pyomo.dae rounds its points to six decimals.
ROUNDING = 2e-6
#: The most by which that moves one point, with a margin for floating-point error.
_ROUNDING_OF_A_POINT = 0.501e-6
#: Two lengths that differ by a smaller share are the same: a user may give six digits.
_RELATIVE_ROUNDING = 1e-6
#: A difference of this relative size comes from floating-point arithmetic alone.
_ARITHMETIC = 1e-12
#: The scheme of a plain ordered set.
DISCRETE = "DISCRETE"


def scheme_of(time: Any) -> str:
    """The name of the discretisation, as pyomo.dae has it, or ``DISCRETE``."""
    if not isinstance(time, ContinuousSet):
        if hasattr(time, "isordered") and is_sequence(time) and list(time) == sorted(time):
            return DISCRETE
        raise TypeError(
            f"'{time}' is not a ContinuousSet, nor an ordered set of three or more rising "
            "numbers. Pass the model's time set."
        )
    scheme = time.get_discretization_info().get("scheme")
    if scheme is None:
        raise ValueError(
            f"'{time.name}' is not discretised. Apply TransformationFactory('dae.collocation') "
            "or 'dae.finite_difference' first."
        )
    return str(scheme)


def element_edges(time: Any) -> list[float]:
    return list(time if scheme_of(time) == DISCRETE else time.get_finite_elements())


def length_tolerance(length: float) -> float:
    return max(ROUNDING, _RELATIVE_ROUNDING * length)


def sample_edges(time: Any, sample_time: float | None) -> list[float]:
    """The edges at which an input may move, and the last edge.

    The first interval is exactly one sample. Each later one ends at the first edge that is a
    sample or more away, so that elements may grow along the horizon.
    """
    edges = element_edges(time)
    if sample_time is None:
        return edges
    if not sample_time > 0:
        raise ValueError(f"sample_time must be positive, but is {sample_time}.")
    samples, tolerance = [edges[0]], length_tolerance(sample_time)
    for edge in edges[1:]:
        if edge - samples[-1] >= sample_time - tolerance or edge == edges[-1]:
            samples.append(edge)
    if abs(samples[1] - samples[0] - sample_time) > tolerance:
        raise no_edge_error(time, edges[0] + sample_time, sample_time)
    return samples


def no_edge_error(time: Any, end: float, sample_time: float) -> ValueError:
    first, second = element_edges(time)[:2]
    return ValueError(
        f"No finite element of '{time.name}' ends at {end:g}, so inputs cannot "
        f"be held for sample_time={sample_time:g}. Use a multiple of the element length "
        f"({second - first:g}) within the horizon, or discretise with another nfe."
    )


def intervals_between(time: Any, edges: list[float], forward: bool) -> list[list[float]]:
    """The points of each interval. It owns its first edge if ``forward``, and else its last."""
    points = list(time)
    place = {point: i for i, point in enumerate(points)}
    ends = [place[edge] + (not forward) for edge in edges[1:-1]]
    return [points[start:end] for start, end in pairwise([0, *ends, len(points)])]


def equal_intervals(edges: list[float]) -> int:
    """How many intervals in a row are as long as the first."""
    lengths = [end - start for start, end in pairwise(edges)]
    tolerance = length_tolerance(lengths[0])
    return next((k for k, h in enumerate(lengths) if abs(h - lengths[0]) > tolerance), len(lengths))


def unrounded_length(edges: list[float], given: float | None = None) -> float:
    """The first interval's length before Pyomo rounded it, so that a clock does not drift.

    A minute in hours is 0.016667 on the grid, and 1/60 here.
    """
    count = equal_intervals(edges)
    span, first = edges[count] - edges[0], edges[1] - edges[0]
    for length in (first, given):
        if length is not None and abs(count * length - span) <= _ARITHMETIC * span:
            return length
    # The last edge is the user's own bound, and so is not rounded.
    if count == len(edges) - 1:
        return span / count
    if given is not None and abs(count * given - span) <= _ROUNDING_OF_A_POINT:
        return given
    fractions = (Fraction(span / count).limit_denominator(10**digits) for digits in range(7))
    fitting = (float(f) for f in fractions if abs(count * f - span) <= _ROUNDING_OF_A_POINT)
    return next(fitting, span / count)
