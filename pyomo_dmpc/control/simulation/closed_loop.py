"""Run controllers in closed loop."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.simulation.pricing import Pricing
from pyomo_dmpc.control.simulation.recorder import Recorder
from pyomo_dmpc.control.simulation.runs import INTERRUPTED, Comparison, Run
from pyomo_dmpc.control.simulation.surroundings import Process, Sensors
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.modeling.value_access import overridden
from pyomo_dmpc.nlp.interrupt import interrupts_noted
from pyomo_dmpc.nlp.threads import blas_threads
from pyomo_dmpc.report.terminal import progress_bar

logger = logging.getLogger("pyomo.dmpc")


def simulate(
    controller: BaseController,
    steps: int = 60,
    plant: Any = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    *,
    start: Any = None,
    mismatch: Any = None,
    noise: Any = None,
    seed: int = 0,
    sensor: Callable[[float, dict[str, float]], Any] | None = None,
    watch: Any = None,
    progress: bool | None = None,
) -> Run:
    """Close the loop for ``steps`` samples, and return the record.

    Ctrl-C, or a plant that cannot go on, ends the run early and keeps its steps. Afterwards the
    model has the values that it had before.

    Parameters
    ----------
    plant : ConcreteModel or callable, optional
        By default the controller's model, or another with the same names. Its differential
        equations are integrated accurately, and its bounds do not bind it. A function is called
        as ``plant(time, state, moves)``, and returns the dict ``state`` a sample later.
    callback : callable, optional
        Gets each step's row of the record as a dict.
    start : dict, optional
        The plant's initial states, where they are not the model's.
    mismatch : dict, DataFrame or data of pyomo.contrib.mpc, optional
        The plant's true Params and fixed variables, which the controller is not told.
    noise : float or dict, optional
        The standard deviation of Gaussian noise on each measurement, drawn with ``seed``.
    sensor : callable, optional
        ``sensor(time, measurements)`` changes or returns what the controller gets to see.
    watch : list, optional
        More variables and time-indexed Expressions to record and plot.
    progress : bool, optional
        Whether to show a bar. By default it shows in a terminal or a notebook.
    """
    if not isinstance(controller, BaseController):
        raise TypeError(f"simulate takes a Controller, not a {type(controller).__name__}.")
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a whole number of samples, but is {steps!r}.")
    with _from_the_start(controller), interrupts_noted(), blas_threads(1):
        sensors = Sensors(controller, noise, seed, sensor)
        process = Process(controller, plant, mismatch, start)
        end = controller._now + steps * controller._horizon.sample_time
        for schedule in [controller._schedule, *getattr(process.plant, "_schedules", ())[1:]]:
            schedule.warn_if_unreached(end)
        recorder = Recorder(controller, process.plant, watch, sensors.distort)
        pricing, run = Pricing(controller, process), recorder.run
        try:
            with progress_bar(controller._label, steps, progress) as advance:
                for _ in range(steps):
                    now, truth = controller._now, process.plant.read(recorder.watched)
                    readings = sensors.measure(now, truth)
                    started = time.perf_counter()
                    moves = controller.step(readings)
                    elapsed = time.perf_counter() - started
                    cost = process.advance(now, moves)
                    truth |= process.after_the_move(recorder.watched)
                    row = recorder.row(now, truth, readings, moves, elapsed)
                    row |= pricing.columns(now, moves, cost)
                    recorder.keep(row)
                    advance()
                    if callback is not None:
                        callback(dict(row))
        except KeyboardInterrupt:
            run.stopped = INTERRUPTED
        except Unsolvable as error:
            run.stopped = f"The plant cannot be simulated beyond time {now:g}: {error}."
    run._trace.add_to_last_cost(pricing.at_the_end)
    if run.stopped:
        logger.warning("%s The run keeps its %d steps.", run.stopped, len(run.step_times))
    return run


def compare(controllers: Any, steps: int = 60, plant: Any = None, **scenario: Any) -> Comparison:
    """Run several controllers through one scenario, each with the same noise.

    Parameters
    ----------
    controllers : dict from labels to Controllers, or list of them
        The first is the reference. They may share a model. A list is labelled by solver.
    steps, plant, **scenario
        As for ``simulate``. A plant function that keeps a state of its own must reset it
        when the time starts again.
    """
    listed = list(controllers.values()) if isinstance(controllers, Mapping) else controllers
    if not (isinstance(listed, list | tuple) and listed) or not all(
        isinstance(controller, BaseController) for controller in listed
    ):
        raise TypeError(
            "compare takes a list of Controllers, or a dict from labels to them, such as "
            "{'central': Controller(m, solver='dmpc.ipopt'), 'distributed': Controller(m)}."
        )
    labels = list(controllers) if isinstance(controllers, Mapping) else []
    if not labels:
        names = [controller._label for controller in listed]
        labels = [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]
    lengths = [controller._horizon.sample_time for controller in listed]
    for i in np.flatnonzero(~np.isclose(lengths, lengths[0], rtol=1e-6, atol=0)):
        logger.warning(
            "'%s' samples every %g and '%s' every %g, so equal steps are unequal durations and "
            "their costs do not compare. Call simulate for each, with steps of its own.",
            *(labels[0], lengths[0], labels[i], lengths[i]),
        )
    runs = {}
    for label, controller in zip(labels, listed, strict=True):
        runs[label] = run = simulate(controller, steps, plant, **scenario)
        run._trace.label = str(label)
        if run.stopped == INTERRUPTED:
            break
    return Comparison(runs)


@contextmanager
def _from_the_start(controller: BaseController) -> Iterator[None]:
    controller._restart()
    controller._follow_edits()
    expressions = controller._horizon.expressions
    variables = expressions.variables + [copy.variable for copy in expressions.problem.copies]
    try:
        with overridden([(variable, variable.value) for variable in variables]):
            yield
    finally:
        controller._restart()
