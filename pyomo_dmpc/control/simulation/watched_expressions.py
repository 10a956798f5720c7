"""The value of one of the controller's Expressions on the true plant."""

from collections import deque
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_dmpc.control.simulation.end_costs import moving
from pyomo_dmpc.control.terms.named_expressions import evaluated
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import overridden


class WatchedExpression:
    """One member of the Expression is evaluated with the plant's values in its variables.

    A variable that it takes from an earlier sample, as in ``u[t] - u[t - 1]``, comes from the
    record. One between two samples is not recorded, and makes the value NaN.
    """

    def __init__(self, horizon: Horizon, series: Series) -> None:
        self.name, self._horizon = series.name, horizon
        point = next((t for t in horizon.edges[1:] if t in series.at), next(iter(series.at)))
        self._member = series.at[point]
        position, is_moving = horizon.expressions.position, moving(horizon)
        #: Each variable of the process, with its name and the samples by which it lags.
        self._variables: list[tuple[Any, str, float]] = []
        self._data: list[tuple[Any, Series]] = []
        for symbol in [
            *identify_variables(self._member),
            *identify_mutable_parameters(self._member),
        ]:
            if not hasattr(symbol, "parent_component"):
                # Pyomo lists units among the Params.
                continue
            (own,) = horizon.catalogue.distinct([symbol])
            is_state = symbol.is_variable_type() and id(symbol) in position
            if not symbol.is_fixed() or (is_state and is_moving[position[id(symbol)]]):
                time = next(t for t, member in own.at.items() if member is symbol)
                lag = 0 if time is None else round((point - time) / horizon.sample_time, 3)
                self._variables.append((symbol, own.name, lag))
            else:
                self._data.append((symbol, own))
        #: What it needs of the plant.
        self.names = [name for _, name, _ in self._variables]
        longest = max((lag for *_, lag in self._variables), default=0)
        self._past: deque[dict[str, float]] = deque(maxlen=max(int(longest), 0) + 1)

    def value(self, now: float, plant: Any, truth: dict[str, float], moves: Any) -> float:
        """Like an algebraic variable, it sees a new move at once only with forward differences."""
        self._past.appendleft({**truth, **moves} if self._horizon.forward else {**moves, **truth})
        settings = []
        for variable, name, lag in self._variables:
            is_known = lag == int(lag) and 0 <= lag < len(self._past)
            settings.append((variable, self._past[int(lag)][name] if is_known else np.nan))
        data = plant.true_data(now, [series for _, series in self._data])
        settings += [(own, data[s.name]) for own, s in self._data if not np.isnan(data[s.name])]
        with overridden(settings):
            return evaluated(self._member)
