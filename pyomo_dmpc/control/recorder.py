"""Decide what a run records, and write its rows."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.objective_setpoints import ObjectiveSetpoints
from pyomo_dmpc.control.plant import FunctionPlant, ModelPlant
from pyomo_dmpc.control.runs import Run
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
        asked = [s for key in as_list(watch or []) for s in horizon.output(key, "watch")]
        for series in asked:
            if not plant.has(series.name):
                raise ValueError(
                    f"watch names '{series.name}', which the plant does not determine."
                )
        soft = controller._soft
        outputs = [*controller._setpoints, *asked, *soft, *self._references]
        outputs += [] if controller._measured is horizon.states else controller._measured
        outputs = [s for s in dict.fromkeys(outputs) if s not in horizon.inputs]
        states = [series for series in horizon.states if series not in outputs]
        data = [series for series, _ in controller._schedule.entries]
        data += [] if controller._filter is None else controller._filter.model.parameters
        self._data = list(dict.fromkeys(data))
        groups = {
            "Outputs": [series for series in outputs if plant.has(series.name)],
            "Inputs": horizon.inputs,
            "Data and parameters": self._data,
            "Other states": [series for series in states if plant.has(series.name)],
        }
        measured = [series for series in controller._measured if series in horizon.inputs]
        #: The names that are read from the plant.
        self.watched = [s.name for s in groups["Outputs"] + groups["Other states"] + measured]
        panels = [
            Panel(series.name, series.unit, group, soft.get(series, (None, None)))
            for group, members in groups.items()
            for series in members
        ]
        self._bounded = [self._present(s) for members in groups.values() for s in members]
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
        row: dict[str, Any] = {"time": round(now, 9), **truth, **moves}
        with overridden(controller._schedule.settings(now, preview=True)):
            setpoints = {} if controller._setpoints else self._references.read()
            limits = [getattr(member, "bounds", (None, None)) for member in self._bounded]
            self._limits = np.array(limits, float)
            scheduled = [series for series, _ in controller._schedule.entries]
            known = {series.name: number_of(self._present(series)) for series in scheduled}
        for name, number in self._plant.true_data(now, self._data).items():
            row[name] = known.get(name, number) if np.isnan(number) else number
        for series, signal in controller._setpoints.items():
            setpoints[series] = signal.at(np.array([now]))[0]
        row |= {f"{s.name} setpoint": v for s, v in setpoints.items() if s.name in row}
        if self._distorted:
            for series in controller._measured:
                reading = readings.get(series.name)
                row[f"{series.name} measured"] = np.nan if pd.isna(reading) else float(reading)
        if controller._filter is not None:
            for name, estimate in controller.estimates.items():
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

    def _present(self, series: Series) -> Any:
        return series.at.get(self._controller._horizon.points[-1], series.member)
