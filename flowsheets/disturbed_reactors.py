"""Three reactors that rest at a steady state until their disturbances move them.

Source: W. Tang, doctoral thesis, University of Minnesota, 2020, chapters 13 and 14. Each has the
thesis's scaled deviations: the inputs ``u``, the outputs ``y``, and the disturbances ``d``, which
are mutable Params. The cost is the integral of ``|y|^2 + |u|^2``.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

GAS_CONSTANT = 8.314
#: (states, inputs, disturbances) -> rates, then the residuals of any algebraic equations.
Balances = Callable[[Sequence[Any], Sequence[Any], Sequence[Any]], list[Any]]


def _polymerization(x: Sequence[Any], u: Sequence[Any], d: Sequence[Any]) -> list[Any]:
    monomer, initiator, T, jacket, moles, mass = x
    coupling, disproportionation, initiation, propagation, transfer = (
        factor * pyo.exp(-energy / (GAS_CONSTANT * T))
        for factor, energy in (
            (3.8223e10, 2944.2),
            (3.1457e11, 2944.2),
            (3.7920e18, 128770),
            (1.7700e9, 18283),
            (1.0067e15, 74478),
        )
    )
    live = pyo.sqrt(2 * 0.58 * initiator * initiation / (coupling + disproportionation))
    consumed, cooling, dilution = (propagation + transfer) * monomer * live, 1440 * (T - jacket), 10
    per_hour = [
        dilution * (8 + d[0] - monomer) - consumed,
        dilution * (6 * (0.01679 + 0.001 * u[0]) - initiator) - initiation * initiator,
        dilution * (350 + d[1] - T) + (57800 * propagation * monomer * live - cooling / 0.1) / 1732,
        ((3.26363 + u[1]) * (293.2 - jacket) + cooling / 4200) / 0.02,
        (coupling / 2 + disproportionation) * live**2
        + transfer * monomer * live
        - dilution * moles,
        100.12 * consumed - dilution * mass,
    ]
    return [0.1 * rate for rate in per_hour]


def polymerization_reactor(samples: int = 20, sample_time: float = 0.1) -> Any:
    """Methyl methacrylate polymerises; ``y`` is the molecular weight and the temperature.

    It is equation (13.48), with time in 0.1 h. The inputs are the flows of initiator and coolant,
    and the disturbances the feed's concentration and temperature. The printed state is not steady,
    so the plant starts from the steady state of the printed parameters.
    """
    guess = {"Cm": 7.79, "Ci": 0.1006, "T": 329.6, "Tj": 296.7, "D0": 3.11e-4, "D1": 20.94}
    m = _reactor("polymerization_reactor", _polymerization, guess, 2, samples * sample_time)
    weight, temperature = m.D1[0].value / m.D0[0].value, m.T[0].value
    outputs = [lambda t: (m.D1[t] / m.D0[t] - weight) / 1000, lambda t: m.T[t] - temperature]
    return _finish(m, outputs, list(guess), [-16, -3.2], samples)


def _oxidation(x: Sequence[Any], u: Sequence[Any], d: Sequence[Any]) -> list[Any]:
    density, ethylene, oxide, T = x
    flow, feed = 0.35 * (1 + u[0]), 0.1 * (1 + u[1])
    wanted = pyo.exp(-8.13 / T) * pyo.sqrt(ethylene * T)
    burnt = pyo.exp(-7.12 / T) * (ethylene * T) ** 0.25
    lost = pyo.exp(-11.07 / T) * pyo.sqrt(oxide * T)
    released = 7.32 * wanted + 10.39 * burnt + 2170.5 * lost
    return [
        flow * (1 - density * T),
        flow * (feed - ethylene * T) - 92.8 * wanted - 12.66 * burnt,
        -flow * oxide * T + 92.8 * wanted - 2412.71 * lost,
        (flow * (1 - T) + released - 7.02 * (T - 1 - 1e-4 * d[0])) / density,
    ]


def oscillatory_reactor(samples: int = 20, sample_time: float = 0.05) -> Any:
    """Ethylene is oxidised; ``y`` is the temperature, for tracking periodic operation.

    It is the dimensionless equation (13.58). The inputs are the flow and the feed's concentration,
    and the disturbance is the coolant's temperature. The inputs' lower bound keeps both positive.
    """
    guess = {"density": 0.99889, "ethylene": 0.06494, "oxide": 0.00949, "T": 1.00111}
    m = _reactor("oscillatory_reactor", _oxidation, guess, 1, samples * sample_time)
    temperature = m.T[0].value
    return _finish(m, [lambda t: (m.T[t] - temperature) / 1e-4], list(guess), [-0.95] * 2, samples)


def _two_phases(x: Sequence[Any], u: Sequence[Any], d: Sequence[Any]) -> list[Any]:
    vapour, yA, liquid, xA, xB, T, dissolving, evaporating = x
    feed_A, feed_B, cp = 171.25, 300 + d[0], 0.08
    reacting = 1e11 * pyo.exp(-110e3 / (GAS_CONSTANT * T)) * liquid * 15000 * xA * xB
    pressure = vapour * GAS_CONSTANT * T / (3 - liquid / 15000)
    heating = cp * (feed_A * (310 - T) + feed_B * (298 + 2.5 * d[1] - T)) - 3422.6 + 25 * u[1]
    heating += 20 * (dissolving - evaporating) + reacting * (50 + cp * (T - 298))
    return [
        feed_A - dissolving + evaporating - (50 + u[0]),
        ((feed_A - dissolving) * (1 - yA) - evaporating * yA) / vapour,
        feed_B - (375 - u[0]) - reacting + dissolving - evaporating,
        ((dissolving - reacting) * (1 - xA) + (evaporating - feed_B) * xA) / liquid,
        ((feed_B - reacting) * (1 - xB) + (evaporating - dissolving) * xB) / liquid,
        heating / ((liquid + vapour) * cp),
        pyo.exp(30.5 - 3919.7 / (T - 34.1)) * xA / pressure - yA,
        pyo.exp(30 - 5000 / (T + 70)) * (1 - xA - xB) / pressure - (1 - yA),
    ]


def two_phase_reactor(samples: int = 12, sample_time: float = 10) -> Any:
    """Vapour A reacts with liquid B; ``y`` is the vapour's share of A and the temperature.

    It is the index-2 system (14.53), in mol, kJ and seconds. The first input moves the outflow from
    the liquid to the vapour, and the second heats. The disturbances are the flow and the
    temperature of the feed of B.
    """
    guess = {"MV": 12834.0, "yA": 0.7158, "ML": 12813.0, "xA": 0.2379, "xB": 0.6767, "T": 341.51}
    guess |= {"NA": 135.5, "NC": 14.2}
    m = _reactor("two_phase_reactor", _two_phases, guess, 2, samples * sample_time, algebraic=2)
    share, temperature = m.yA[0].value, m.T[0].value
    outputs = [lambda t: (m.yA[t] - share) / 0.001, lambda t: (m.T[t] - temperature) / 0.5]
    # The two equilibria determine the liquid's composition.
    return _finish(m, outputs, ["MV", "yA", "ML", "T"], [-50, None], samples)


def _reactor(
    name: str,
    balances: Balances,
    guess: dict[str, float],
    disturbances: int,
    horizon: float,
    algebraic: int = 0,
) -> Any:
    import numpy as np
    from scipy.optimize import fsolve

    sizes, count = np.array(list(guess.values())), len(guess) - algebraic
    shares = fsolve(lambda s: balances(s * sizes, [0, 0], [0, 0]), np.ones(len(sizes)), xtol=1e-12)
    m = pyo.ConcreteModel(name=name)
    m.time = ContinuousSet(bounds=(0, round(horizon, 6)))
    m.u = pyo.Var([1, 2], m.time, initialize=0)
    m.d = pyo.Param(range(1, disturbances + 1), initialize=0, mutable=True, within=pyo.Reals)
    for i, (label, steady) in enumerate(zip(guess, (shares * sizes).tolist(), strict=True)):
        m.add_component(label, pyo.Var(m.time, initialize=steady, within=pyo.NonNegativeReals))
        if i < count:
            m.add_component(f"d{label}", DerivativeVar(m.component(label), initialize=0))

    @m.Constraint(range(len(guess)), m.time)
    def balance(m: Any, i: int, t: float) -> Any:
        x = [m.component(label)[t] for label in guess]
        rate = m.component(f"d{list(guess)[i]}")[t] if i < count else 0
        return rate == balances(x, [m.u[1, t], m.u[2, t]], list(m.d.values()))[i]

    return m


def _finish(
    m: Any,
    outputs: list[Callable[[float], Any]],
    states: list[str],
    lowest: list[Any],
    samples: int,
) -> Any:
    numbers = range(1, len(outputs) + 1)
    m.y = pyo.Var(numbers, m.time, initialize=0)
    m.output = pyo.Constraint(numbers, m.time, rule=lambda m, i, t: m.y[i, t] == outputs[i - 1](t))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=samples, ncp=2)
    for name in states:
        m.component(name)[0].fix()
    for i, bound in enumerate(lowest, start=1):
        m.u[i, :].setlb(bound)
    dmpc.hold_input(m.u)
    m.objective = pyo.Objective(
        expr=dmpc.quadrature(m.time, lambda t: sum(v**2 for v in [*m.y[:, t], *m.u[:, t]]))
    )
    return m
