"""The public descriptions of state estimators."""

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class ExtendedKalmanFilter:
    """Estimate a ``Controller``'s states, and parameters, from measured outputs.

    The model is the controller's own over one sample, with ``z = (x, p, b)``::

        x+ = f(x, u, p) + w_x,    p+ = p + w_p,    b+ = b + w_b,    y = h(x, u, p) + b + v.

    Each step predicts ``P = A P A' + Q``, and corrects with the outputs that arrived:
    ``K = P C' (C P C' + R)^-1`` and ``z += K (y - h - b)``. Estimates stay within the
    variables' bounds. All noise is given as standard deviations, in the quantity's own units.

    Parameters
    ----------
    outputs : list, or dict to the noise of each
        Time-indexed variables, differential or algebraic. The default noise is 0.1 % of each.
    estimate : list, or dict to the drift of each per sample, optional
        Mutable Params or fixed variables: unknown parameters and unmeasured disturbances.
        The default drift is 1 % of each.
    bias : bool, optional
        Whether each output has a bias ``b``, which drifts by 1 % of it. By default it has if
        the controller has ``setpoints`` and ``estimate`` is empty.
    process_noise : dict, optional
        Of states, per sample. The default is 0.1 % of each.
    initial_error : dict, optional
        Of the model's own states and parameters, as first estimates. The default is 10 %.
    every : dict, optional
        For a slow output, the number of samples from one measurement to the next.
    """

    outputs: Any
    _: KW_ONLY
    estimate: Any = None
    bias: bool | None = None
    process_noise: Any = None
    initial_error: Any = None
    every: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingHorizonEstimator(ExtendedKalmanFilter):
    """Fit the last ``window`` samples, within the bounds of the states and parameters.

    With the model and the options of ``ExtendedKalmanFilter``, each step minimises::

        |z_0 - prior|^2_(P^-1) + sum |w_k|^2_(Q^-1) + sum |v_k|^2_(R^-1).

    ``P`` is that filter's predicted covariance, and ``prior`` the prediction from the estimate
    of that time. For a linear model with no active bound, the two estimators are the same.
    """

    window: int = 10
