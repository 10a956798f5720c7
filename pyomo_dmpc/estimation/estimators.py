"""The public descriptions of state estimators."""

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class ExtendedKalmanFilter:
    """Estimate a ``Controller``'s states, and parameters, from measured outputs.

    The model is the controller's own over one sample, with ``z = (x, p, b)``::

        x+ = f(x, u, p) + w_x,    p+ = p + w_p,    b+ = b + w_b,    y = h(x, u, p) + b + v.

    Each step predicts ``P = A P A' + Q``, and corrects with the outputs that arrived:
    ``K = P C' (C P C' + R)^-1`` and ``z += K (y - h - b)``. Estimates follow the
    measurements beyond an operating limit. All noise is given as standard deviations, in the
    quantity's own units.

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
    derivatives : bool or dict, optional
        Lie-Sobolev estimation (Tang's thesis, chapter 11): also fit each output's derivatives in
        time, up to its relative degree, to the model's Lie derivatives. A dict gives, for some
        outputs, the noise of each order instead. The default is that of differences of samples.
    lipschitz : float, or dict by output, optional
        For Levant's differentiator: a bound on the first derivative that is not fitted. Without
        it, the derivatives are plain backward differences.
    """

    outputs: Any
    _: KW_ONLY
    estimate: Any = None
    bias: bool | None = None
    process_noise: Any = None
    initial_error: Any = None
    every: Any = None
    derivatives: Any = False
    lipschitz: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingHorizonEstimator(ExtendedKalmanFilter):
    """Fit the last ``window`` samples, within the bounds that the measurements do not refute.

    With the model and the options of ``ExtendedKalmanFilter``, each step minimises::

        |z_0 - prior|^2_(P^-1) + sum |w_k|^2_(Q^-1) + sum |v_k|^2_(R^-1).

    ``P`` is that filter's predicted covariance, and ``prior`` the prediction from the estimate
    of that time. For a linear model with no active bound, the two estimators are the same.
    """

    window: int = 10


@dataclass(frozen=True, eq=False)
class LuenbergerObserver:
    """An observer with a constant gain, which also corrects with the outputs' derivatives::

        z' = f(z, u) + L (Y - H(z, u)),    L = P C' V^-1,    A P + P A' - P C' V^-1 C P + W = 0.

    ``z`` holds the states and parameters, ``Y`` the outputs and their derivatives, and ``H`` the
    model's Lie derivatives. ``A`` and ``C`` are the Jacobians of ``f`` and ``H`` at the start.
    For the sample time ``T``, ``V = noise^2 T`` and ``W = process_noise^2 / T``. The options are
    those of ``ExtendedKalmanFilter``.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, section 11.2.4.
    """

    outputs: Any
    _: KW_ONLY
    estimate: Any = None
    process_noise: Any = None
    derivatives: Any = True
    lipschitz: Any = None


@dataclass(frozen=True, eq=False)
class GradientObserver:
    """Estimate states ``x`` and parameters ``p`` by descending a Lie-Sobolev criterion.

    With ``Y`` and ``H`` as for ``LuenbergerObserver``, and ``S = sum(((Y - H) / noise)^2) / 2``::

        x' = f + e,    p' = -parameter_gain (dS/dp - e' df/dp),
        e' = -state_gain e - dS/dx - (df/dp) p'.

    The law works in the model's own units, so it suits a scaled model. The default noise is 1, and
    that of a derivative is its output's. The other options are those of ``ExtendedKalmanFilter``.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, equation (11.24).

    Parameters
    ----------
    state_gain, parameter_gain : number, list or matrix
        Positive definite, in the order of the model's states and of ``estimate``.
    """

    outputs: Any
    _: KW_ONLY
    estimate: Any = None
    state_gain: Any = 1.0
    parameter_gain: Any = 1.0
    derivatives: Any = True
    lipschitz: Any = None
