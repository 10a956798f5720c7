"""Two stirred reactors in series, around their unstable steady state.

Source: S. Chen, Z. Wu and P. D. Christofides, *Decentralized machine-learning-based predictive
control of nonlinear processes*, Chem. Eng. Res. Des. 162 (2020), section 5. Its two weights of
the inputs are printed in the wrong order, and are swapped here. Time is in hours.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

SAMPLE_TIME = 0.01
FLOW, FEED, FEED_TEMPERATURE, HEAT_CAPACITY = 5.0, 4.0, 300.0, 231.0
HEATING = 1.15e4 / HEAT_CAPACITY
START = {1: (-1.5, 70.0), 2: (1.5, -70.0)}


def _reaction(concentration: Any, temperature: Any) -> Any:
    return 8.46e6 * pyo.exp(-5e4 / (8.314 * temperature)) * concentration**2


def _steady_state() -> tuple[float, float]:
    from scipy.optimize import brentq

    def temperature(concentration: float) -> float:
        return FEED_TEMPERATURE + HEATING * (FEED - concentration)

    left = brentq(lambda c: FLOW * (FEED - c) - _reaction(c, temperature(c)), 1.8, 2.1, xtol=1e-15)
    return left, temperature(left)


def _balances(b: Any, time: Any, upstream: Any) -> None:
    b.dC, b.dT = DerivativeVar(b.C, initialize=0), DerivativeVar(b.T, initialize=0)

    def mixing(name: str, feed: Any, t: float) -> Any:
        inflows = [feed] if upstream is None else [feed, upstream.component(name)[t]]
        return sum(FLOW * (inflow - b.component(name)[t]) for inflow in inflows)

    @b.Constraint(time)
    def mass_balance(b: Any, t: float) -> Any:
        return b.dC[t] == mixing("C", b.feed[t], t) - _reaction(b.C[t], b.T[t])

    @b.Constraint(time)
    def heat_balance(b: Any, t: float) -> Any:
        released = HEATING * _reaction(b.C[t], b.T[t]) + b.Q[t] / HEAT_CAPACITY
        return b.dT[t] == mixing("T", FEED_TEMPERATURE, t) + released


def two_cstr(samples: int = 5, steps: int = 20, learned: Mapping[int, Any] | None = None) -> Any:
    """Two reactors in series, each with a Lyapunov function ``m.reactor[j].clf``.

    Each sample of 0.01 h has ``steps`` of forward Euler. ``learned`` maps the number of a reactor,
    1 or 2, to a ``LearnedUnit`` that stands in for its balances.
    """
    learned, (left, hot) = learned or {}, _steady_state()
    m = pyo.ConcreteModel(name="two_cstr")
    m.time = ContinuousSet(bounds=(0, round(samples * SAMPLE_TIME, 6)), doc="[h]")
    m.reactor = pyo.Block([1, 2])
    for j, b in m.reactor.items():
        b.C = pyo.Var(m.time, initialize=left + START[j][0], doc="[kmol/m³]")
        b.T = pyo.Var(m.time, initialize=hot + START[j][1], doc="[K]")
        b.feed = pyo.Var(m.time, bounds=(FEED - 3.5, FEED + 3.5), initialize=FEED, doc="[kmol/m³]")
        b.Q = pyo.Var(m.time, bounds=(-5e5, 5e5), initialize=0, doc="[kJ/h]")
        if j not in learned:
            _balances(b, m.time, m.reactor[1] if j == 2 else None)
    pyo.TransformationFactory("dae.finite_difference").apply_to(
        m, wrt=m.time, nfe=samples * steps, scheme="FORWARD"
    )
    for j, b in m.reactor.items():
        b.C[0].fix()
        b.T[0].fix()
        if j in learned:
            learned[j].embed(b)
        dmpc.hold_input(b.feed, SAMPLE_TIME)
        dmpc.hold_input(b.Q, SAMPLE_TIME)
        center = {b.C: left, b.T: hot, b.feed: FEED, b.Q: 0}
        b.clf = dmpc.Lyapunov([b.C, b.T], [b.feed, b.Q], [[1060, 22], [22, 0.52]], center=center)

        @b.Expression(m.time)
        def stage_cost(b: Any, t: float) -> Any:
            states = 2e3 * (b.C[t] - left) ** 2 + (b.T[t] - hot) ** 2
            return states + 1e-3 * (b.feed[t] - FEED) ** 2 + 8e-13 * b.Q[t] ** 2

    m.objective = pyo.Objective(
        expr=sum(dmpc.quadrature(m.time, b.stage_cost) for b in m.reactor.values())
    )
    return m
