"""The etherification of glycerol with isobutene, in a stirred reactor at 353 K.

Source: W. Tang, doctoral thesis, University of Minnesota, 2020, Appendix C.3. The species are
glycerol, isobutene, the mono-, di- and triether, diisobutene and water. Flows are in kmol/h.

The feed of isobutene and the holdup are not printed, and follow from the printed steady state.
The balances get the term that keeps the holdup constant, and the third rate is of first order in
the diether.
"""

import math
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

RT = 8.314 * 353
HOLDUP, FRESH_FEED, SITES = 212.3, 85.07, 60 * 4.7
SPECIES = range(6)
MOLAR_VOLUME = [92 / 1261, 56 / 588, 148 / 1015, 204 / 920, 260 / 880, 112 / 718, 18 / 1000]
STOICHIOMETRY = [
    (-1, -1, 1, 0, 0, 0),
    (0, -1, -1, 1, 0, 0),
    (0, -1, 0, -1, 1, 0),
    (0, -2, 0, 0, 0, 1),
]
RECYCLES = {
    185.49: (0, 0.9198, 0, 0, 0, 0.0584),
    1.7267: (0, 0.9731, 0, 0, 0, 0.0192),
    40.1762: (0.7674, 0, 0.2294, 0.0001, 0, 0),
}
PRINTED_STATE = (0.0035, 0.7267, 0.0436, 0.1045, 0.0156, 0.0887)
RELATIVE_RANGE = (0.1, 0.025, 0.1, 0.1, 0.1, 0.1)
#: Four rate constants and two adsorption constants: their orders of magnitude, and their energies.
MAGNITUDES = (1e4, 1e3, 1e3, 1e3, 1, 1e-4)
ENERGIES = (21.3e3, 39.1e3, 25.6e3, 39.9e3, -7.6e3, -12.3e3)
TRUE_FACTORS = (0.0256, 114, 7.52, 5.59, 0.251, 2.24)
#: For the ideal mixture: factors that give about the true steady rates, and the thesis's bounds.
IDEAL_FACTORS = (-1.28, -3.22, 4.26, 4.86, 10, 2.24)
IDEAL_BOUNDS = ((-5, -0.5), (-5, -1), (1, 10), (1, 10), (5, 15), (1, 5))
EQUILIBRIA = [
    math.exp(-enthalpy / RT + entropy / 8.314)
    for enthalpy, entropy in ((-49.4e3, -119.1), (-6e3, -36.9), (-27.1e3, -89.8))
]
#: For each pair i < j, in order: A_ij, A_ji and alpha.
NRTL = [
    (6000.6295, 7790.3843, 0.2),
    (5093.9878, -261.0596, 0.2),
    (15394.2024, 3470.2636, 0.2),
    (18947.6060, 9748.1650, 0.2),
    (10108.9095, 16721.0340, 0.2),
    (-2280.9459, 2145.9265, 1.011),
    (10225.3886, -2579.3354, 0.2),
    (-3867.1740, -6172.8956, 0.2),
    (-3867.1740, -6172.8956, 0.2),
    (-735.1239, 472.8172, 0.329),
    (11654.4821, 11799.1457, 0.255),
    (-4605.9560, 8587.5306, 0.2),
    (7737.8398, -1327.7458, 0.2),
    (2163.8848, 10377.8670, 0.275),
    (-3457.2938, 13410.9808, 0.392),
    (9937.7242, -3728.8290, 0.2),
    (-1867.1581, 8318.6558, 0.286),
    (-168.9405, 20784.1686, 0.345),
    (-3141.0292, 6209.7266, 0.398),
    (-386.1022, 20784.9169, 0.202),
    (9981.2064, 20784.9169, 0.2),
]


def _activities(x: list[Any]) -> list[Any]:
    """Of the five species that react, by NRTL."""
    every = range(7)
    tau, G = {(i, i): 0.0 for i in every}, {(i, i): 1.0 for i in every}
    pairs = [(i, j) for i in every for j in every if i < j]
    for (i, j), (forth, back, alpha) in zip(pairs, NRTL, strict=True):
        tau[i, j], tau[j, i] = forth / RT, back / RT
        G[i, j], G[j, i] = math.exp(-alpha * tau[i, j]), math.exp(-alpha * tau[j, i])
    total = [sum(G[k, j] * x[k] for k in every) for j in every]
    mean = [sum(tau[k, j] * G[k, j] * x[k] for k in every) / total[j] for j in every]
    return [
        x[i]
        * pyo.exp(mean[i] + sum(G[i, j] * x[j] / total[j] * (tau[i, j] - mean[j]) for j in every))
        for i in range(5)
    ]


def _with_water(x: Any) -> list[Any]:
    return [*x, 1 - sum(x)]


def _extents(x: list[Any], a: Any, factors: Any) -> list[Any]:
    k = [f * m * math.exp(-e / RT) for f, m, e in zip(factors, MAGNITUDES, ENERGIES, strict=True)]
    covered = 1 + k[4] * a[0] + k[5] * a[1]
    sites = SITES * HOLDUP * sum(v * share for v, share in zip(MOLAR_VOLUME, x, strict=True))
    return [
        sites * k[0] * (a[0] * a[1] - a[2] / EQUILIBRIA[0]) / covered**2,
        sites * k[1] * (a[1] * a[2] ** 2 - a[3] / EQUILIBRIA[1]) / covered,
        sites * k[2] * (a[1] * a[3] - a[4] / EQUILIBRIA[2]) / covered,
        sites * k[3] * a[1] ** 2 / covered**2,
    ]


def _accumulation(i: int, x: Any, extents: Any, feed: Any) -> Any:
    mixing = (FRESH_FEED + feed) * (float(i == 1) - x[i])
    mixing += sum(flow * (stream[i] - x[i]) for flow, stream in RECYCLES.items())
    made = sum(
        row[i] * extent for row, extent in zip(STOICHIOMETRY, extents, strict=True) if row[i]
    )
    # Each reaction loses one mole.
    return mixing + made + x[i] * sum(extents)


@cache
def _steady_state() -> tuple[float, ...]:
    from scipy.optimize import fsolve

    def accumulations(state: Any) -> list[float]:
        x = _with_water(state.tolist())
        return [_accumulation(i, x, _extents(x, _activities(x), TRUE_FACTORS), 0) for i in SPECIES]

    return tuple(fsolve(accumulations, PRINTED_STATE, xtol=1e-13).tolist())


def etherification(ideal: bool = False, samples: int = 15, sample_time: float = 0.1) -> Any:
    """Glycerol etherification, at its steady state. The output ``y`` is the total reaction rate.

    The input ``u`` adds to the fresh feed. With ``ideal``, the activities are the mole fractions,
    the six kinetic factors ``theta`` are guesses within bounds, and the states are bounded: that is
    the thesis's model for estimation. The cost and the input's bounds are chosen.
    """
    steady = dict(enumerate(_steady_state(), start=1))
    m = pyo.ConcreteModel(name="etherification")
    m.time = ContinuousSet(bounds=(0, round(samples * sample_time, 6)), doc="[h]")
    ranges = {i: level * RELATIVE_RANGE[i - 1] for i, level in steady.items()}
    m.x = pyo.Var(
        list(steady),
        m.time,
        initialize=lambda _, i, t: steady[i],
        bounds=lambda _, i, t: (steady[i] - ranges[i], steady[i] + ranges[i]) if ideal else (0, 1),
    )
    m.dx = DerivativeVar(m.x, wrt=m.time, initialize=0)
    m.u = pyo.Var(m.time, bounds=(-60, 60), initialize=0, doc="[kmol/h]")
    m.theta = pyo.Var(list(steady), bounds=lambda _, j: IDEAL_BOUNDS[j - 1] if ideal else (0, None))
    for theta, factor in zip(m.theta[:], IDEAL_FACTORS if ideal else TRUE_FACTORS, strict=True):
        theta.fix(factor)
    m.extent = pyo.Var([1, 2, 3, 4], m.time, initialize=18, doc="[kmol/h]")
    m.y = pyo.Var(m.time, initialize=-72.872, doc="[kmol/h]")

    @m.Constraint([1, 2, 3, 4], m.time)
    def kinetics(m: Any, j: int, t: float) -> Any:
        x = _with_water([m.x[i, t] for i in steady])
        return m.extent[j, t] == _extents(x, x if ideal else _activities(x), m.theta[:])[j - 1]

    @m.Constraint(list(steady), m.time)
    def balance(m: Any, i: int, t: float) -> Any:
        x, extents = [m.x[k, t] for k in steady], [m.extent[j, t] for j in (1, 2, 3, 4)]
        return HOLDUP * m.dx[i, t] == _accumulation(i - 1, x, extents, m.u[t])

    m.total = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == -sum(m.extent[:, t]))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=samples, ncp=2)
    m.x[:, 0].fix()
    dmpc.hold_input(m.u)

    def stage_cost(t: float) -> Any:
        return sum(((m.x[i, t] - steady[i]) / ranges[i]) ** 2 for i in steady) + (m.u[t] / 50) ** 2

    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, stage_cost))
    return m
