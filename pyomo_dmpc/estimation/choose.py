"""From the description of an estimator to the running one."""

import numpy as np

from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.estimation.estimators import (
    ExtendedKalmanFilter,
    GradientObserver,
    LuenbergerObserver,
    MovingHorizonEstimator,
)
from pyomo_dmpc.estimation.filters import KalmanFilter, MovingHorizon
from pyomo_dmpc.estimation.model import EstimationModel
from pyomo_dmpc.estimation.observers import Gradient, Luenberger, Observer
from pyomo_dmpc.modeling.time.horizon import Horizon

#: A running estimator. Each step calls its ``update``, reads ``mean``, and then calls ``note``.
RunningEstimator = KalmanFilter | Observer


def start_filter(horizon: Horizon, options: object, tracking: bool) -> RunningEstimator:
    """``tracking`` says whether the controller has set points, for which it may need biases."""
    try:
        if isinstance(options, LuenbergerObserver):
            return Luenberger(horizon, options)
        if isinstance(options, GradientObserver):
            return Gradient(horizon, options)
        if not isinstance(options, ExtendedKalmanFilter):
            raise TypeError(
                "estimator= takes an ExtendedKalmanFilter, a MovingHorizonEstimator, a "
                "LuenbergerObserver or a GradientObserver, as in "
                f"ExtendedKalmanFilter(outputs=[m.level]), not {options!r}."
            )
        model = EstimationModel(horizon, options, tracking)
    except Unsolvable as error:
        raise ValueError(
            f"The estimator cannot simulate the model from its start: {error}. Check the initial "
            "states, and give the inputs their starting values."
        ) from None
    if not isinstance(options, MovingHorizonEstimator):
        return KalmanFilter(model, horizon.sample_time)
    if not isinstance(options.window, int | np.integer) or options.window < 1:
        raise ValueError(f"window must be a whole number of samples, but is {options.window!r}.")
    return MovingHorizon(model, horizon.sample_time, int(options.window))
