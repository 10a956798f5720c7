"""What a group of subsystems tells the coordinator of ``dmpc.newton``. All is scaled."""

from dataclasses import dataclass

from pyomo_dmpc.exchange.messages import Array


@dataclass
class Merit:
    """The barrier problem minimises ``cost - mu * logs``, and drives ``violation`` to zero."""

    cost: float
    logs: float
    violation: float


@dataclass
class Standing:
    """At an accepted point."""

    merit: Merit
    #: The largest residuals of the rows, and of the gradient in variables that are not shared.
    primal: float
    dual: float
    #: The extremes of slack times multiplier.
    least_product: float
    greatest_product: float
    #: The largest variable. Far above 1, the scales no longer fit.
    largest: float
    #: The gradient of the group's Lagrangian in its copies.
    gradient: Array


@dataclass
class Direction:
    """About a completed Newton step."""

    #: The longest steps that keep slacks, and multipliers, positive.
    primal_length: float
    dual_length: float
    #: The barrier cost's slope, and the Lagrangian's curvature, along the step.
    slope: float
    curvature: float
    size: float
