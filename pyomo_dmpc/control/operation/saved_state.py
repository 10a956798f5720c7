"""A controller's state in a JSON file, from which a new process goes on.

Quantities are found by their names, so the file does not depend on how a model is compiled.
"""

import math
from dataclasses import asdict, fields
from os import PathLike
from typing import Any

import numpy as np

from pyomo_dmpc.control.operation.known_data import KnownData
from pyomo_dmpc.control.operation.signal_quality import SignalHistory
from pyomo_dmpc.control.schedule import Signal
from pyomo_dmpc.modeling.data.documents import read_json, require_format, saved_array, write_json
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import overridden

FORMAT, VERSION = "pyomo-dmpc controller state", 1
#: Sample times that differ by less than this share are the same.
_SAME_SAMPLE_TIME = 1e-6

#: A ``BaseController``, which imports this module.
Saved = Any


def save(controller: Saved, path: str | PathLike[str]) -> None:
    write_json(path, _plain(_state_of(controller)))


def restore(controller: Saved, path: str | PathLike[str]) -> None:
    """A file that does not fit leaves the controller as it was."""
    state = read_json(path)
    require_format(state, f"'{path}'", FORMAT, VERSION, "Controller.save")
    controller._follow_edits()
    before, setpoints = _state_of(controller), dict(controller._setpoints)
    told = dict(controller._known.told)
    try:
        _require_same_plant(state, before)
        _take_up(controller, state)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        controller._change_setpoints(setpoints)
        _take_up(controller, _plain(before))
        controller._known.told.update(told)
        cause = str(error) if isinstance(error, _Mismatch) else f"it is damaged ({error!r})"
        raise ValueError(
            f"Cannot restore '{path}', because {cause}. Restore a file that a controller with "
            "this model and estimator saved, or start afresh."
        ) from None


class _Mismatch(ValueError):
    """The file is sound, but of another controller."""


def _state_of(controller: Saved) -> dict[str, Any]:
    horizon, clock, estimator = controller._horizon, controller._clock, controller._filter
    monitors = controller._instruments.monitors
    return {
        "format": FORMAT,
        "version": VERSION,
        "clock": asdict(clock),
        "inputs": [series.name for series in horizon.inputs],
        "states": [series.name for series in horizon.states],
        "estimated": [] if estimator is None else estimator.model.names,
        "moves": controller._previous,
        "manual": {series.name: level for series, level in controller._manual.levels.items()},
        "setpoints": {series.name: own.points() for series, own in controller._setpoints.items()},
        "data": _told(controller._known),
        "estimates": dict(controller.estimates),
        "estimator": None if estimator is None else estimator.saved(),
        "signals": {series.name: asdict(monitor.history) for series, monitor in monitors.items()},
        "parts": controller._saved_parts(),
    }


def _told(known: KnownData) -> dict[str, Any]:
    return {
        series.name: {
            "forecast": told.forecast and told.forecast.points(),
            "reading": told.reading,
            "until": told.until,
            "points": list(told.points.items()),
        }
        for series, told in known.current().items()
    }


def _require_same_plant(state: dict[str, Any], own: dict[str, Any]) -> None:
    for kind in ("inputs", "states"):
        if state[kind] != own[kind]:
            odd = sorted(set(state[kind]) ^ set(own[kind]))
            raise _Mismatch(f"its {kind} differ in {listed(odd) if odd else 'their order'}")
    theirs, ours = (float(s["clock"]["sample_time"]) for s in (state, own))
    if not math.isclose(theirs, ours, rel_tol=_SAME_SAMPLE_TIME):
        raise _Mismatch(f"its sample time is {theirs:g}, and the controller's is {ours:g}")


def _take_up(controller: Saved, state: dict[str, Any]) -> None:
    catalogue = controller._horizon.catalogue
    controller._change_setpoints(_setpoints(controller, state["setpoints"]))
    controller._restart()
    horizon, clock, estimator = controller._horizon, controller._clock, controller._filter
    if state["estimated"] != ([] if estimator is None else estimator.model.names):
        raise _Mismatch(f"its estimator has {listed(state['estimated']) or 'nothing'}")
    clock.origin, clock.sample = (
        float(saved_array(state["clock"]["origin"], ())),
        state["clock"]["sample"],
    )
    clock.latest = float(state["clock"]["latest"])
    if not isinstance(clock.sample, int) or clock.sample < 0:
        raise ValueError("the sample is no whole number")
    if state["moves"] is not None:
        controller._previous = saved_array(state["moves"], len(horizon.inputs))
    controller.manual = state["manual"]
    for name, saved in state["data"].items():
        told = controller._known.about(series := catalogue.data(name, "It")[0])
        told.forecast = saved["forecast"] and _signal(saved["forecast"], series)
        told.reading, told.until = float(saved["reading"]), float(saved["until"])
        told.points = {float(time): float(number) for time, number in saved["points"]}
    estimates = ((name, float(number)) for name, number in state["estimates"].items())
    controller._estimates = ValuesByName(catalogue, estimates)
    for name, saved in state["signals"].items():
        controller._instruments.monitor(catalogue.one(name)).history = _history(saved)
    if estimator is not None and clock.sample:
        # The sample that was under way has the data of its own start.
        with overridden(controller._known.settings(clock.time_of(clock.sample - 1))):
            estimator.restore(state["estimator"], controller._latest_moves())
    controller._restore_parts(state["parts"])


def _setpoints(controller: Saved, saved: dict[str, Any]) -> dict[Series, Signal]:
    """A function is code, which no file holds. The controller must have been given it again."""
    found = {}
    for name, points in saved.items():
        (series,) = controller._horizon.output(name, "It")
        if points is None and series not in controller._setpoints:
            raise _Mismatch(f"the set point of '{name}' was a function, which is not in setpoints=")
        found[series] = controller._setpoints[series] if points is None else _signal(points, series)
    return found


def _signal(points: Any, series: Series) -> Signal:
    times, values = np.array(points, float).tolist()
    return Signal(dict(zip(times, values, strict=True)), f"'{series.name}'")


def _history(saved: dict[str, Any]) -> SignalHistory:
    history = SignalHistory(size=0.0)
    for name in (own.name for own in fields(history) if own.name in saved):
        kind, value = type(getattr(history, name)), saved[name]
        setattr(history, name, list(map(float, value)) if kind is list else kind(value))
    return history


def _plain(content: Any) -> Any:
    """Strict JSON has no NaN and no infinity, so those are written as text that float reads."""
    if isinstance(content, dict):
        return {key: _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_plain(value) for value in content]
    if isinstance(content, np.ndarray | np.generic):
        return _plain(content.tolist())
    return str(content) if isinstance(content, float) and not math.isfinite(content) else content
