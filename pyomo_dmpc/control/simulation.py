"""Run a controller in closed loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_dmpc.control.controller import Controller
from pyomo_dmpc.control.plant import Plant
from pyomo_dmpc.exchange.messages import Array
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.values import read_values, write_values


@dataclass
class Run:
    """The record of a closed loop."""

    _steps: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @property
    def cost(self) -> float:
        """The sum, over the steps, of the objective's terms that lie in the first sample."""
        return float(sum(step["cost"] for step in self._steps))

    @property
    def step_times(self) -> Array:
        """The seconds that the controller took in each step."""
        return np.array([step["step_time"] for step in self._steps], dtype=float)

    def to_frame(self) -> pd.DataFrame:
        """A row for each step, indexed by its time.

        The columns are the states at that time and the inputs applied from it, by name, and
        then ``cost``, ``step_time``, ``rounds`` and ``optimal``.
        """
        return pd.DataFrame(self._steps, columns=None if self._steps else ["time"]).set_index(
            "time"
        )


def simulate(
    controller: Controller,
    steps: int = 60,
    plant: Any = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
) -> Run:
    """Close the loop for ``steps`` samples, from the plant's initial states.

    The plant's discretised equations are solved over each sample with the inputs held.
    Afterwards the controller's model has the values that it had before.

    Parameters
    ----------
    plant : ConcreteModel, optional
        A model with the same names for its inputs and states. By default, the controller's.
    callback : callable, optional
        Gets each step's row of the record as a dict.
    """
    if not isinstance(controller, Controller):
        raise TypeError(f"simulate takes a Controller, not a {type(controller).__name__}.")
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a whole number of samples, but is {steps!r}.")
    horizon = controller._horizon
    sample_time = horizon.sample_time
    inputs = [series.name for series in horizon.inputs]
    plant_horizon = horizon
    if plant is not None:
        require_concrete(plant)
        with arcs_expanded(plant):
            plant_horizon = Horizon(Algebra(read_problem(plant)), inputs, sample_time)
    process, run = Plant(plant_horizon), Run()
    states, measured = [s.name for s in plant_horizon.states], {s.name for s in horizon.states}
    if not measured <= set(states):
        raise ValueError(
            f"The plant has no state '{min(measured - set(states))}' for the controller to "
            "measure. Give it a variable of that name, fixed at the first time point."
        )

    variables = horizon.algebra.variables + [c.variable for c in horizon.algebra.problem.copies]
    before = read_values(variables)
    controller._restart()
    try:
        for number in range(steps):
            state = dict(zip(states, process.state.tolist(), strict=True))
            started = time.perf_counter()
            moves = controller.step({name: state[name] for name in measured})
            elapsed = time.perf_counter() - started
            record = {"time": horizon.start + number * sample_time, **state, **moves}
            record["cost"] = process.advance(list(moves.values()))
            record["step_time"] = elapsed
            record["rounds"] = getattr(controller.results.__dict__.get("dmpc"), "rounds", 0)
            record["optimal"] = pyo.check_optimal_termination(controller.results)
            run._steps.append(record)
            if callback is not None:
                callback(dict(record))
    finally:
        write_values(variables, before)
        controller._restart()
    return run
