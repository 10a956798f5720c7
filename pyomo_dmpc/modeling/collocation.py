"""Public helpers for models discretised by ``pyomo.dae``, or written in discrete time."""

from itertools import pairwise, product
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, quicksum
from pyomo.dae import ContinuousSet

from pyomo_dmpc.modeling.discrete_time import acts_forward, likeliest_time, step_sets
from pyomo_dmpc.modeling.grid import (
    DISCRETE,
    element_edges,
    intervals_between,
    length_tolerance,
    no_edge_error,
    sample_edges,
    scheme_of,
)
from pyomo_dmpc.modeling.grid import ROUNDING as ROUNDING
from pyomo_dmpc.modeling.record import HOLD, SCOPE
from pyomo_dmpc.modeling.trajectories import Trajectories, index_factors

#: For each scheme of finite differences, the weights of an element's start and end.
_ELEMENT_WEIGHTS = {"BACKWARD": [0.0, 1.0], "FORWARD": [1.0], "CENTRAL": [0.5, 0.5]}


def quadrature(time: Any, integrand: Any) -> Any:
    """Integrate over a discretised ContinuousSet with the discretisation's own rule.

    Returns ``sum(w[t] * integrand(t))``. With collocation the weights are those of
    Radau or Gauss-Legendre quadrature on each finite element, exact for polynomials of
    degree ``2 ncp - 2`` or ``2 ncp - 1``. Backward and forward differences take the
    right and the left end of each element, and central differences the trapezoid rule.
    Unlike ``pyomo.dae.Integral``, the result may be used on any block.

    In discrete time it is the plain sum over the steps. The first or the last step is left out
    if a variable in the integrand lacks it.

    Parameters
    ----------
    time : ContinuousSet or ordered Set
        A ContinuousSet must be discretised.
    integrand : callable or component indexed by ``time``
        Gives the expression at a time point.
    """
    at = integrand.__getitem__ if hasattr(integrand, "is_indexed") else integrand
    if scheme_of(time) == DISCRETE:
        return quicksum(_stage_costs(time, at))
    return quicksum(weight * at(point) for point, weight in quadrature_weights(time).items())


def _stage_costs(time: Any, at: Any) -> list[Any]:
    terms = []
    for point in time:
        try:
            terms.append(at(point))
        except KeyError:
            # An input's set may lack one end of the states' set, but not both.
            if point != time.first() and len(terms) < len(time) - 1:
                raise
    return terms


def hold_input(variable: Any, sample_time: float | None = None, time: Any = None) -> Any:
    """Make an input piecewise constant, and return the Constraint that does so.

    The input is held over each interval ``(t[k], t[k+1]]``, or ``[t[k], t[k+1])`` with
    forward differences. The one point left over takes the value of its neighbour. The
    constraint goes on the input's own block, so it stays in the input's subsystem.
    A ``Controller`` and ``dmpc run`` take the inputs declared here by default.

    Parameters
    ----------
    variable : Var or Reference
        Indexed by a discretised ContinuousSet or a set of steps, and possibly by other sets.
    sample_time : float, optional
        The length of an interval: a whole number of finite elements. By default, one.
        Where the elements have grown longer than that, each is an interval.
    time : ContinuousSet or ordered Set, optional
        Needed only if ``variable`` has several sets that could be time.
    """
    time = time_of(variable, "input") if time is None else time
    is_discrete, forward = scheme_of(time) == DISCRETE, None
    axes = step_sets(next(iter(variable.values())).model(), time) if is_discrete else [time]
    trajectories = Trajectories(axes)
    series: dict[Any, dict[float, Any]] = {}
    for data in variable.values():
        key, point = trajectories.locate(data)
        series.setdefault(key, {})[point[0]] = data
    if not is_discrete:
        intervals = hold_intervals(time, sample_time)
    elif len(sample_edges(axes[0], sample_time)) == len(axes[0]):
        intervals = []
    else:
        forward = acts_forward(next(iter(series.values())), axes)
        intervals = hold_intervals(axes[0], sample_time, forward)
    ties = []
    for points, interval in product(series.values(), intervals):
        free = [points[t] for t in interval if t in points and not points[t].fixed]
        ties += [(other, free[-1]) for other in free[:-1]]
    block = variable.parent_block()
    if block is None:
        block = next(iter(variable.values())).parent_block()
    constraint = Constraint(range(len(ties)), rule=dict(enumerate(a == b for a, b in ties)))
    name = variable.local_name if variable.parent_block() is block else "input"
    block.add_component(unique_component_name(block, f"{name}_held"), constraint)
    block.private_data(SCOPE).setdefault("inputs", []).append((variable, sample_time))
    setattr(constraint, HOLD, forward)
    return constraint


def time_of(variable: Any, kind: str) -> Any:
    """The one ContinuousSet of a variable, or else the plain set that looks most like time."""
    sets = [s for _, s in (index_factors(variable) if hasattr(variable, "is_indexed") else [])]
    axes = [axis for axis in sets if isinstance(axis, ContinuousSet)]
    if not axes and (steps := likeliest_time(sets)) is not None:
        return steps
    if len(axes) != 1:
        raise ValueError(
            f"The {kind} '{variable}' is indexed by {len(axes)} ContinuousSets. Pass a whole "
            "time-indexed Var or Reference, and name its time set with time=."
        )
    return axes[0]


def held_inputs(model: Any) -> list[tuple[Any, float | None]]:
    """The inputs that ``hold_input`` was called on, each with its sample time."""
    return [
        declared
        for block in model.block_data_objects(active=True)
        # Asking for the private data would create it.
        for declared in (block._private_data or {}).get(SCOPE, {}).get("inputs", [])
    ]


def hold_intervals(
    time: Any, sample_time: float | None, forward: bool | None = None
) -> list[list[float]]:
    """The time points of each interval over which an input is constant.

    A plain set does not tell whether its steps go ``forward``. By default they do.
    """
    if forward is None:
        forward = scheme_of(time).startswith(("FORWARD", DISCRETE))
    return intervals_between(time, sample_edges(time, sample_time), forward)


def sample_points(time: Any, edges: list[float], sample_time: float) -> list[float]:
    """As ``sample_edges``, but every sample before the last must be ``sample_time`` long."""
    samples = sample_edges(time, sample_time)
    for start, end in pairwise(samples):
        if end - start > sample_time + length_tolerance(sample_time):
            raise no_edge_error(time, start + sample_time, sample_time)
    return samples


def element_shares(time: Any) -> list[float]:
    """The quadrature weights of an element of length one, from its first point on."""
    scheme = scheme_of(time)
    if not scheme.startswith("LAGRANGE"):
        return _ELEMENT_WEIGHTS[scheme.split()[0]]
    from numpy import arange, linalg, vander

    nodes = time.get_discretization_info()["tau_points"][1:]
    # The weights integrate the powers of time exactly.
    moments = 1 / arange(1, len(nodes) + 1)
    return [0.0, *linalg.solve(vander(nodes, increasing=True).T, moments).tolist()]


def quadrature_weights(time: Any) -> dict[float, float]:
    if scheme_of(time) == DISCRETE:
        return dict.fromkeys(time, 1.0)
    shares, points = element_shares(time), list(time)
    weights: dict[float, float] = {}
    for start, end in pairwise(element_edges(time)):
        first = time.ord(start) - 1
        for point, share in zip(points[first : first + len(shares)], shares, strict=True):
            if share:
                weights[point] = weights.get(point, 0) + share * (end - start)
    return weights


def weightless_points(axes: list[Any]) -> set[float]:
    """The points that no integral uses, such as the first one under Radau collocation."""
    discretised = (a for a in axes if isinstance(a, ContinuousSet) and a.get_discretization_info())
    return {point for axis in discretised for point in set(axis) - set(quadrature_weights(axis))}
