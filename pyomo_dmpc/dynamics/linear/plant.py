"""A linear plant as a Pyomo model with a block for each subsystem."""

import logging
from collections.abc import Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.linalg import null_space

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.linear.realization import SampledStateSpace, sampled
from pyomo_dmpc.modeling.collocation import hold_input
from pyomo_dmpc.modeling.options import positive

logger = logging.getLogger("pyomo.dmpc")

_KINDS = {"x": "states", "u": "inputs", "y": "outputs"}
#: A set point that is missed by less than this share is met, but for the error of least squares.
_MET = 1e-6
#: The horizon's end is rounded as ``pyomo.dae`` rounds the time points that it adds.
_TIME_DIGITS = 6


def linear_plant(
    system: Any,
    sample_time: float,
    samples: int,
    subsystems: Mapping[Any, Mapping[str, list[int]]] | None = None,
    *,
    delays: Any = None,
    discrete: bool = False,
    setpoint: Any = 0,
    Q: Any = 1,
    R: Any = 1,
    S: Any = 0,
) -> Any:
    """A model of ``x+ = Ax + Bu``, ``y = Cx + Du`` that starts at rest, with a tracking cost.

    The cost is the sum over ``samples`` of ``(Q (y - ys)^2 + R (u - us)^2 + S (x - xs)^2) / 2``.
    Each ``m.unit[name]`` has the Vars ``x``, ``u`` and ``y``, indexed by their numbers in the plant
    and by ``m.time``, and the mutable Params ``x_target``, ``u_target`` and ``y_target``.

    Parameters
    ----------
    system
        A tuple ``(A, B, C, D)``, of which the last two are optional; a list with a row for each
        output, of ``(numerator, denominator)`` or None; a ``Linearization``; or a system of
        python-control or SciPy. One in continuous time is sampled exactly, with held inputs.
    subsystems : dict, optional
        Name -> the numbers of its ``"inputs"`` and ``"outputs"``, and optionally ``"states"``. By
        default input ``i`` goes with output ``i``. A state joins the output that sees it best.
    delays : array, outputs by inputs, optional
        The dead times of the transfer functions. They need not be whole samples.
    discrete : bool
        Whether matrices or polynomials are already sampled.
    setpoint : numbers
        For the outputs. The targets are the steady state nearest to it.
    Q, R, S : numbers
        For all outputs, inputs and states, or for each.
    """
    if not isinstance(samples, Integral) or samples < 1:
        raise ValueError(f"samples is {samples!r}. Give a whole number from 1.")
    plant = sampled(system, positive(sample_time, "sample_time"), delays, discrete)
    sizes = {"x": len(plant.A), "u": plant.B.shape[1], "y": len(plant.C)}
    weights = {
        "y": _each(Q, sizes["y"], "Q", 0),
        "u": _each(R, sizes["u"], "R", 0),
        "x": _each(S, sizes["x"], "S", 0),
    }
    targets = _steady(plant, _each(setpoint, sizes["y"], "setpoint", -np.inf))
    members = _members(subsystems, plant, sizes)
    m = pyo.ConcreteModel(name="linear_plant")
    m.time = ContinuousSet(bounds=(0, round(samples * sample_time, _TIME_DIGITS)))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=samples, scheme="FORWARD")
    m.unit, home = pyo.Block(list(members)), {}
    for name, unit in m.unit.items():
        for kind, numbers in members[name].items():
            unit.add_component(_KINDS[kind], index := pyo.Set(initialize=numbers, dimen=1))
            levels = {i: float(targets[kind][i]) for i in numbers}
            unit.add_component(f"{kind}_target", pyo.Param(index, initialize=levels, mutable=True))
            start = {(i, t): levels[i] * (kind == "u") for i in numbers for t in m.time}
            unit.add_component(kind, pyo.Var(index, m.time, initialize=start))
            home |= {(kind, i): unit.component(kind) for i in numbers}

    def combination(of_states: Array, of_inputs: Array, t: float) -> Any:
        return sum(
            coefficient * home[kind, i][i, t]
            for kind, row in (("x", of_states), ("u", of_inputs))
            for i, coefficient in enumerate(row.tolist())
            if coefficient
        )

    after = dict(pairwise(m.time))
    for name, unit in m.unit.items():
        unit.x[:, 0].fix()
        unit.dynamics = pyo.Constraint(
            unit.states,
            m.time,
            rule=lambda b, i, t: (
                b.x[i, after[t]] == combination(plant.A[i], plant.B[i], t)
                if t in after
                else pyo.Constraint.Skip
            ),
        )
        unit.measurement = pyo.Constraint(
            unit.outputs,
            m.time,
            rule=lambda b, i, t: b.y[i, t] == combination(plant.C[i], plant.D[i], t),
        )
        if members[name]["u"]:
            hold_input(unit.u)
        unit.cost = pyo.Expression(
            expr=sum(
                float(weights[k][i])
                / 2
                * (home[k, i][i, t] - unit.component(f"{k}_target")[i]) ** 2
                for k, numbers in members[name].items()
                for i in numbers
                for t in after
                if weights[k][i]
            )
        )
    m.objective = pyo.Objective(expr=sum(unit.cost for unit in m.unit.values()))
    return m


def _each(given: Any, size: int, what: str, least: float) -> Array:
    try:
        numbers = np.broadcast_to(np.array(given, float), size)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not (np.isfinite(numbers) & (numbers >= least)).all():
        sign = ", and none negative" if least == 0 else ""
        raise ValueError(f"{what} is {given!r}. Give a finite number, or a list of {size}{sign}.")
    return numbers


def _steady(plant: SampledStateSpace, outputs: Array) -> dict[str, Array]:
    """The steady state whose outputs are nearest to these, by linear algebra on the matrices."""
    n, measured = len(plant.A), np.hstack([plant.C, plant.D])
    at_rest = null_space(np.hstack([plant.A - np.eye(n), plant.B]))
    point = at_rest @ np.linalg.lstsq(measured @ at_rest, outputs)[0]
    if np.abs(measured @ point - outputs).max() > _MET * np.abs(outputs).max():
        logger.warning("No steady state has that setpoint. The nearest is %s.", measured @ point)
    return {"x": point[:n], "u": point[n:], "y": measured @ point}


def _members(
    given: Any, plant: SampledStateSpace, sizes: dict[str, int]
) -> dict[Any, dict[str, list[int]]]:
    """For each subsystem, the numbers of its ``"x"``, ``"u"`` and ``"y"``."""
    if given is None:
        count = min(sizes["u"], sizes["y"])
        given = {
            i: {_KINDS[k]: list(range(i, sizes[k], count)) for k in "uy"} for i in range(count)
        }
    if not isinstance(given, Mapping) or not all(
        isinstance(own, Mapping) and set(own) <= set(_KINDS.values()) for own in given.values()
    ):
        raise ValueError(
            "subsystems= takes a dict such as {'top': {'inputs': [0], 'outputs': [0, 1]}}, but got "
            f"{given!r}."
        )
    members = {
        name: {k: list(own.get(key, [])) for k, key in _KINDS.items()}
        for name, own in given.items()
    }
    placed = {i for own in members.values() for i in own["x"]}
    for own in members.values():
        own["x"] += [
            i
            for i, output in enumerate(plant.output_of_state)
            if output in own["y"] and i not in placed
        ]
    for kind in "uyx":
        numbers = [i for own in members.values() for i in own[kind]]
        if len(numbers) != sizes[kind] or set(numbers) != set(range(sizes[kind])):
            raise ValueError(
                f"subsystems= lists the {_KINDS[kind]} {numbers}. List each from 0 to "
                f"{sizes[kind] - 1} once."
            )
    return members
