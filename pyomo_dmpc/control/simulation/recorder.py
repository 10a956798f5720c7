"""Decide what a run records, and write its rows."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.objective_setpoints import ObjectiveSetpoints
from pyomo_dmpc.control.simulation.plant import FunctionPlant, ModelPlant
from pyomo_dmpc.control.simulation.runs import Run
from pyomo_dmpc.control.simulation.watched_expressions import WatchedExpression
from pyomo_dmpc.control.terms.named_expressions import is_expression, outputs_or_expressions
from pyomo_dmpc.modeling.data.quantities import in_units_of, units_of
from pyomo_dmpc.modeling.time.horizon import as_list
from pyomo_dmpc.modeling.time.named_values import Moves
from pyomo_dmpc.modeling.time.series import Series, unit_of
from pyomo_dmpc.modeling.value_access import number_of, overridden
from pyomo_dmpc.report.trace import Panel, Trace


class Recorder:
    def __init__(
        self,
        controller: BaseController,
        plant: ModelPlant | FunctionPlant,
        watch: Any,
        distorted: bool,
    ) -> None:
        self._controller, self._plant, self._distorted = controller, plant, distorted
        horizon = controller._horizon
        self._references = ObjectiveSetpoints(horizon)
        asked = [
            series
            for key in as_list([] if watch is None else watch)
            for series in outputs_or_expressions(horizon, key, "watch")
        ]
        soft: dict[str, Any] = {s.name: bound for s, bound in controller._soft.items()}
        self._expressions = {
            series.name: WatchedExpression(horizon, series)
            for series in [*asked, *controller._soft]
            if is_expression(series)
        }
        for series in asked:
            if not self._can_read(series):
                raise ValueError(
                    f"watch names '{series.name}', which the plant does not determine."
                )
        outputs = [*controller._setpoints, *asked, *controller._soft, *self._references]
        outputs += [] if controller._measured is horizon.states else controller._measured
        hidden = {*horizon.inputs, *horizon.memories}
        outputs = [s for s in {s.name: s for s in outputs}.values() if s not in hidden]
        states = [s for s in horizon.states if s not in hidden and s not in outputs]
        data = [series for series, _ in controller._schedule.entries]
        data += [] if controller._filter is None else controller._filter.model.parameters
        self._data = list(dict.fromkeys(data))
        groups = {
            "Outputs": [series for series in outputs if self._can_read(series)],
            "Inputs": horizon.inputs,
            "Data and parameters": self._data,
            "Other states": [series for series in states if plant.has(series.name)],
        }
        measured = [series for series in controller._measured if series in horizon.inputs]
        self._recorded = [s.name for s in groups["Outputs"] + groups["Other states"] + measured]
        self._expressions = {n: e for n, e in self._expressions.items() if n in self._recorded}
        #: The names that are read from the plant.
        self.watched = [name for name in self._recorded if name not in self._expressions]
        self.watched += [name for own in self._expressions.values() for name in own.names]
        panels = [
            Panel(series.name, units_of(series.member), group)
            for group, members in groups.items()
            for series in members
        ]
        self._bounded = [self._present(s) for members in groups.values() for s in members]
        self._soft = [soft.get(panel.name) for panel in panels]
        trace = Trace(
            label=controller._label,
            model=horizon.model.name,
            plant=plant.description,
            panels=panels,
            sample_time=horizon.sample_time,
            time_unit=unit_of(horizon.time),
            deadline=controller._deadline,
        )
        self.run = Run(trace, horizon)

    def row(
        self, now: float, truth: dict[str, float], readings: Any, moves: Moves, seconds: float
    ) -> dict[str, Any]:
        controller, trace = self._controller, self.run._trace
        row: dict[str, Any] = {"time": round(now, 9)}
        row |= {name: truth.get(name, np.nan) for name in self._recorded} | moves
        with overridden(controller._schedule.settings(now, preview=True)):
            for name, expression in self._expressions.items():
                row[name] = expression.value(now, self._plant, truth, moves)
            setpoints = {} if controller._setpoints else self._references.read()
            limits = [
                (*getattr(member, "bounds", (None, None)), *_soft_limits(bound))
                for member, bound in zip(self._bounded, self._soft, strict=True)
            ]
            self._limits = np.array(limits, float)
            scheduled = [series for series, _ in controller._schedule.entries]
            known = {series.name: number_of(self._present(series)) for series in scheduled}
        for name, number in self._plant.true_data(now, self._data).items():
            row[name] = known.get(name, number) if np.isnan(number) else number
        for series, signal in controller._setpoints.items():
            setpoints[series] = signal.at(np.array([now]))[0]
        row |= {f"{s.name} setpoint": v for s, v in setpoints.items() if s.name in row}
        memories = {series.name for series in controller._horizon.memories}
        if self._distorted:
            for series in controller._measured:
                if series.name not in memories:
                    row[f"{series.name} measured"] = _as_number(readings.get(series.name), series)
        if controller._filter is not None:
            for name, estimate in controller.estimates.items():
                if name not in memories:
                    row[name if name.endswith(" bias") else f"{name} estimate"] = estimate
        optimal, report = controller._outcome()
        if report is not None and not trace.rows:
            trace.history = report.history
        return row | {
            "cost": np.nan,
            "step_time": seconds,
            "rounds": getattr(report, "rounds", 0),
            "kkt_error": getattr(report, "kkt_error", np.nan),
            "optimal": optimal,
            "flags": ", ".join(moves.flags),
        }

    def keep(self, row: dict[str, Any]) -> None:
        self.run._trace.add(row, self._limits)

    def _can_read(self, series: Series) -> bool:
        names = self._expressions[series.name].names if is_expression(series) else [series.name]
        return all(map(self._plant.has, names))

    def _present(self, series: Series) -> Any:
        return series.at.get(self._controller._horizon.points[-1], series.member)


def _soft_limits(bound: Any) -> list[float]:
    return [np.nan] * 2 if bound is None else [float(side[0]) for side in bound.limits()]


def _as_number(reading: Any, series: Series) -> float:
    """NaN for whatever is not one finite number, such as a text or a forecast."""
    with suppress(ArithmeticError, TypeError, ValueError):
        number = float(reading) if isinstance(reading, str) else reading
        number = in_units_of(number, series.member, "A reading")
        if math.isfinite(number):
            return number
    return np.nan
