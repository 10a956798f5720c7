"""Public helpers for models discretised by ``pyomo.dae``."""

from itertools import pairwise, product
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, quicksum
from pyomo.dae import ContinuousSet

from pyomo_dmpc.modeling.record import SCOPE
from pyomo_dmpc.modeling.trajectories import Trajectories, index_factors

#: Two times that differ by less are the same: pyomo.dae rounds its points to six decimals.
ROUNDING = 2e-6
#: The same as a share of the sample time, which a user may give to six digits.
_RELATIVE_ROUNDING = 1e-6
#: For each scheme of finite differences, the weights of an element's start and end.
_ELEMENT_WEIGHTS = {"BACKWARD": [0.0, 1.0], "FORWARD": [1.0], "CENTRAL": [0.5, 0.5]}


def quadrature(time: Any, integrand: Any) -> Any:
    """Integrate over a discretised ContinuousSet with the discretisation's own rule.

    Returns ``sum(w[t] * integrand(t))``. With collocation the weights are those of
    Radau or Gauss-Legendre quadrature on each finite element, exact for polynomials of
    degree ``2 ncp - 2`` or ``2 ncp - 1``. Backward and forward differences take the
    right and the left end of each element, and central differences the trapezoid rule.
    Unlike ``pyomo.dae.Integral``, the result may be used on any block.

    Parameters
    ----------
    time : ContinuousSet
        Already discretised.
    integrand : callable or component indexed by ``time``
        Gives the expression at a time point.
    """
    at = integrand.__getitem__ if hasattr(integrand, "is_indexed") else integrand
    return quicksum(weight * at(point) for point, weight in quadrature_weights(time).items())


def hold_input(variable: Any, sample_time: float | None = None, time: Any = None) -> Any:
    """Make an input piecewise constant, and return the Constraint that does so.

    The input is held over each interval ``(t[k], t[k+1]]``, or ``[t[k], t[k+1])`` with
    forward differences. The one point left over takes the value of its neighbour. The
    constraint goes on the input's own block, so it stays in the input's subsystem.
    A ``Controller`` and ``dmpc run`` take the inputs declared here by default.

    Parameters
    ----------
    variable : Var or Reference
        Indexed by a discretised ContinuousSet, and possibly by other sets.
    sample_time : float, optional
        The length of an interval: a whole number of finite elements. By default, one.
    time : ContinuousSet, optional
        Needed only if ``variable`` has several ContinuousSets.
    """
    if time is None:
        indexed = hasattr(variable, "is_indexed")
        axes = [s for _, s in (index_factors(variable) if indexed else [])]
        axes = [axis for axis in axes if isinstance(axis, ContinuousSet)]
        if len(axes) != 1:
            raise ValueError(
                f"The input '{variable}' is indexed by {len(axes)} ContinuousSets. Pass a whole "
                "time-indexed Var or Reference, and name its time set with time=."
            )
        time = axes[0]
    intervals = hold_intervals(time, sample_time)
    trajectories = Trajectories([time])
    series: dict[Any, dict[float, Any]] = {}
    for data in variable.values():
        key, point = trajectories.locate(data)
        series.setdefault(key, {})[point[0]] = data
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
    return constraint


def held_inputs(model: Any) -> list[tuple[Any, float | None]]:
    """The inputs that ``hold_input`` was called on, each with its sample time."""
    return [
        declared
        for block in model.block_data_objects(active=True)
        # Asking for the private data would create it.
        for declared in (block._private_data or {}).get(SCOPE, {}).get("inputs", [])
    ]


def hold_intervals(time: Any, sample_time: float | None) -> list[list[float]]:
    """The time points of each interval over which an input is constant."""
    forward = _scheme(time).startswith("FORWARD")
    edges = time.get_finite_elements()
    if sample_time is not None:
        edges = sample_points(time, edges, sample_time)
    points = list(time)
    ends = [time.ord(edge) - forward for edge in edges[1:-1]]
    return [points[start:end] for start, end in pairwise([0, *ends, len(points)])]


def sample_points(time: Any, edges: list[float], sample_time: float) -> list[float]:
    """The edges at which samples start, and the last edge."""
    if not sample_time > 0:
        raise ValueError(f"sample_time must be positive, but is {sample_time}.")
    samples = [edges[0]]
    for edge in edges[1:]:
        beyond = edge - edges[0] - len(samples) * sample_time
        if abs(beyond) <= max(ROUNDING, _RELATIVE_ROUNDING * sample_time):
            samples.append(edge)
        elif beyond > 0 or (edge == edges[-1] and len(samples) == 1):
            raise ValueError(
                f"No finite element of '{time.name}' ends at {edge - beyond:g}, so inputs cannot "
                f"be held for sample_time={sample_time:g}. Use a multiple of the element length "
                f"({edges[1] - edges[0]:g}) within the horizon, or discretise with another nfe."
            )
    return samples if samples[-1] == edges[-1] else [*samples, edges[-1]]


def quadrature_weights(time: Any) -> dict[float, float]:
    scheme = _scheme(time)
    if scheme.startswith("LAGRANGE"):
        from numpy import arange, linalg, vander

        nodes = time.get_discretization_info()["tau_points"][1:]
        # The weights integrate the powers of time exactly, over an element of length one.
        moments = 1 / arange(1, len(nodes) + 1)
        shares = [0.0, *linalg.solve(vander(nodes, increasing=True).T, moments).tolist()]
    else:
        shares = _ELEMENT_WEIGHTS[scheme.split()[0]]
    points = list(time)
    weights: dict[float, float] = {}
    for start, end in pairwise(time.get_finite_elements()):
        first = time.ord(start) - 1
        for point, share in zip(points[first : first + len(shares)], shares, strict=True):
            if share:
                weights[point] = weights.get(point, 0) + share * (end - start)
    return weights


def weightless_points(axes: list[Any]) -> set[float]:
    """The points that no integral uses, such as the first one under Radau collocation."""
    discretised = (a for a in axes if isinstance(a, ContinuousSet) and a.get_discretization_info())
    return {point for axis in discretised for point in set(axis) - set(quadrature_weights(axis))}


def _scheme(time: Any) -> str:
    if not isinstance(time, ContinuousSet):
        raise TypeError(f"'{time}' is not a ContinuousSet. Pass the model's time set.")
    scheme = time.get_discretization_info().get("scheme")
    if scheme is None:
        raise ValueError(
            f"'{time.name}' is not discretised. Apply TransformationFactory('dae.collocation') "
            "or 'dae.finite_difference' first."
        )
    return str(scheme)
