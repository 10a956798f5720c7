"""Closed loops under random disturbances, from which a flexible design gets its corrections."""

import math
from collections.abc import Iterator
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.level_set import uniform_in_ball
from pyomo_dmpc.lyapunov.options import BilevelOptions, required
from pyomo_dmpc.lyapunov.sontag import baseline_law
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, numeric, substituted

#: In time constants: the length of a trial, and the times for which its signals hold a value.
_DURATION = 16
_HOLDS = (0.25, 0.5, 1, 2, 4)
#: The steps of a trial: enough for a signal to vary, and few enough for a controller to solve.
_FEWEST_STEPS, _MOST_STEPS = 8, 200
#: V may peak between two samples, so it is evaluated this often in each step.
_LOOKS_PER_STEP = 4
#: The integrator's tolerance, relative to the size of the set. The corrections need few digits.
_TOLERANCE = 1e-6
#: A trajectory that needs more internal steps for one sample counts as running away.
_MOST_INTERNAL_STEPS = 50_000


def run_trials(
    system: System, options: BilevelOptions, controller: Any = None
) -> tuple[float, float]:
    """The largest ``V`` and the mean operating cost. Infinite if a trajectory runs away.

    Without a controller, the baseline law acts continuously.
    """
    tau, count = required(options.time_constant), system.u.numel()
    step = tau * _HOLDS[0] if controller is None else controller._horizon.sample_time
    steps = max(_FEWEST_STEPS, min(math.ceil(_DURATION * tau / step), _MOST_STEPS))
    advance, observe = _integrator(system, step, tau if controller is None else None), None
    if controller is not None:
        names = [series.name for series in controller._measured]
        measured = column(system.scaled(system.plant.extras[f"'{name}'"]) for name in names)
        observe = numeric(measured, system.x, system.u, system.z)
    largest, total = 0.0, 0.0
    for signal in _signals(system.w.numel(), steps, step / tau, options):
        x, u, z = np.zeros(system.n), np.zeros(count), np.zeros(system.z.numel())
        if controller is not None:
            controller._restart()
        for disturbance in signal:
            if observe is not None:
                moves = controller.step(dict(zip(names, observe(x, u, z)[0].tolist(), strict=True)))
                u = np.array([moves[name] for name in system.plant.u.names])
                u = (u - system.steady_inputs) / system.input_scale
            try:
                with redirect_stderr(StringIO()):
                    found = advance(x0=x, z0=z, p=np.append(u, disturbance))
            except RuntimeError:
                return math.inf, math.inf
            x = found["xf"].full()[:, -1]
            z = found["zf"].full().reshape(len(z), _LOOKS_PER_STEP)[:, -1]
            largest = max(largest, float(system.value(found["xf"].full().T).max()))
            total += float(found["qf"][-1])
    return largest, total / (steps * step * options.samples)


def _integrator(system: System, step: float, time_constant: float | None) -> ca.Function:
    """Unlike ``StiffIntegrator``, it also integrates the cost and gives states within the step."""
    parts = [
        system.disturbed_rates,
        system.residuals,
        system.disturbed(system.plant.extras["operating_cost"]),
    ]
    if time_constant is not None:
        law = baseline_law(system, time_constant)
        parts = [substituted(part, system.u, law) for part in parts]
    dae = dict(zip(("ode", "alg", "quad"), parts, strict=True))
    dae |= {"x": system.x, "z": system.z, "p": column([system.u, system.w])}
    size = 1 / math.sqrt(np.linalg.eigvalsh(system.frame.matrix)[-1])
    options = {
        "reltol": _TOLERANCE,
        "abstol": _TOLERANCE * size,
        "max_num_steps": _MOST_INTERNAL_STEPS,
    }
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    grid = np.linspace(0, step, _LOOKS_PER_STEP + 1)[1:]
    return ca.integrator("trial", "idas" if system.z.numel() else "cvodes", dae, 0, grid, options)


def _signals(size: int, steps: int, length: float, options: BilevelOptions) -> Iterator[Array]:
    """Piecewise constant, on five time scales, and never larger than the uncertainty allows."""
    random = np.random.default_rng(options.seed)
    for number in range(options.samples):
        hold = max(1, round(_HOLDS[-1 - number % len(_HOLDS)] / length))
        values = uniform_in_ball(random, (steps, size), math.sqrt(options.uncertainty))
        yield np.repeat(values, hold, axis=0)[:steps]
