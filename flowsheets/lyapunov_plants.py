"""Small plants that come with a Lyapunov function, ``m.clf``.

Source: W. Tang, doctoral thesis, University of Minnesota, 2020, chapters 8 to 10. Their
horizons, starting states and tracking costs serve ``Controller``, and are chosen here.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc


def three_state_system(limit: float = 0.5) -> Any:
    """Three states, with two inputs in the unit disk and within ``limit``.

    It is equation (8.23) in the inputs ``v`` of (8.26), with ``V = |x|^2 / 2``.
    """
    m = pyo.ConcreteModel(name="three_state_system")
    m.time = ContinuousSet(bounds=(0, 1))
    start = {1: 0.6, 2: 0.4, 3: 0.5}
    m.x = pyo.Var([1, 2, 3], m.time, initialize=lambda _, i, t: start[i])
    m.v = pyo.Var([1, 2], m.time, bounds=(-limit, limit), initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.time, initialize=0)

    @m.Constraint([1, 2, 3], m.time)
    def dynamics(m: Any, i: int, t: float) -> Any:
        x1, x2, x3 = m.x[:, t]
        coupling = 1 + x1**2 / (x1**2 + x2**2 + x3**2)
        rates = {
            1: coupling * (x2 - x1) - m.v[1, t] / (1 + x3**2),
            2: coupling * (x1 + x3 - 2 * x2) - x2 - pyo.tanh(x2),
            3: coupling * (x2 - x3) - m.v[2, t] / (1 + x3**2),
        }
        return m.dx[i, t] == rates[i]

    m.disk = pyo.Constraint(m.time, rule=lambda m, t: m.v[1, t] ** 2 + m.v[2, t] ** 2 <= 1)
    m.stage_cost = pyo.Expression(
        m.time, rule=lambda m, t: sum(v**2 for v in [*m.x[:, t], *m.v[:, t]])
    )
    m.clf = dmpc.Lyapunov(states=[m.x], inputs=[m.v], P=0.5)
    _prepare_for_control(m, [m.x[i, 0] for i in start], [m.v], elements=20)
    return m


def unstable_reactor() -> Any:
    """An exothermic reactor, around its unstable steady state.

    It is equation (9.54). ``x1``, ``x2`` and ``u`` are the deviations of the concentration, the
    temperature and the coolant's temperature, over 0.2, 0.03 and 0.2. The input has no limits.
    """
    from scipy.optimize import brentq

    alpha, beta, gamma, omega, coolant = 0.0637, 0.167, 37.7, 0.1356, 1.048

    def rate_constant(temperature: Any) -> Any:
        return alpha * pyo.exp(gamma * (1 - 1 / temperature))

    def heating(concentration: Any, temperature: Any, coolant: Any) -> Any:
        released = beta * concentration * rate_constant(temperature)
        return 1 - temperature + released + omega * (coolant - temperature)

    # The published steady state is rounded, and drifts by 0.002 in the scaled variables.
    hot = brentq(lambda T: heating(1 / (1 + rate_constant(T)), T, coolant), 1.06, 1.09, xtol=1e-15)
    left = 1 / (1 + rate_constant(hot))

    m = pyo.ConcreteModel(name="unstable_reactor")
    m.time = ContinuousSet(bounds=(0, 5))
    m.x1, m.x2 = pyo.Var(m.time, initialize=-0.6), pyo.Var(m.time, initialize=0.7)
    m.u = pyo.Var(m.time, initialize=0)
    m.dx1, m.dx2 = DerivativeVar(m.x1, initialize=0), DerivativeVar(m.x2, initialize=0)
    m.concentration = pyo.Expression(m.time, rule=lambda m, t: left + 0.2 * m.x1[t])
    m.temperature = pyo.Expression(m.time, rule=lambda m, t: hot + 0.03 * m.x2[t])

    @m.Constraint(m.time)
    def mass_balance(m: Any, t: float) -> Any:
        return 0.2 * m.dx1[t] == 1 - m.concentration[t] * (1 + rate_constant(m.temperature[t]))

    @m.Constraint(m.time)
    def heat_balance(m: Any, t: float) -> Any:
        return 0.03 * m.dx2[t] == heating(
            m.concentration[t], m.temperature[t], coolant + 0.2 * m.u[t]
        )

    m.stage_cost = pyo.Expression(
        m.time, rule=lambda m, t: m.x1[t] ** 2 + m.x2[t] ** 2 + 2.5 * m.u[t] ** 2
    )
    m.clf = dmpc.Lyapunov(states=[m.x1, m.x2], inputs=[m.u])
    _prepare_for_control(m, [m.x1[0], m.x2[0]], [m.u], elements=25)
    return m


def two_reactor_stand_in() -> Any:
    """Two cooled reactors in series: a stand-in for a plant whose data is unpublished.

    The kinetics and sizes are those of ``Two_CSTRs_Series`` in the Modelica library CSTRLib. The
    scales, the split of the feed and the costs are the thesis's. The first reactor's 460 K and
    the limits are chosen. Time is in minutes.

    The inputs ``cooling`` are deviations from ``duty``. The disturbance is ``feed_temperature``.
    The operating cost charges both duties.
    """
    flow, product = 100.0, 0.01
    m = pyo.ConcreteModel(name="two_reactor_stand_in")
    m.time, m.reactors = ContinuousSet(bounds=(0, 0.2), doc="[min]"), pyo.RangeSet(2)
    m.feed_temperature = pyo.Param(initialize=350.0, mutable=True, doc="[K]")
    m.split = pyo.Var(
        bounds=(0, 0.8), initialize=0.52, doc="the second reactor's share of the feed"
    )
    m.volume = pyo.Var(m.reactors, bounds=(20, 300), initialize={1: 200, 2: 100}, doc="[L]")
    m.duty = pyo.Var(m.reactors, bounds=(0, 3), initialize=1, doc="[MJ/min]")
    m.cooling = pyo.Var(m.reactors, m.time, bounds=(-1, 1), initialize=0, doc="[MJ/min]")
    m.C = pyo.Var(m.reactors, m.time, bounds=(0, None), initialize=product, doc="[mol/L]")
    m.T = pyo.Var(m.reactors, m.time, bounds=(400, 490), initialize=465, doc="[K]")
    m.dC, m.dT = (DerivativeVar(state, wrt=m.time, initialize=0) for state in (m.C, m.T))

    def carried(state: Any, feed: Any, i: int, t: float) -> Any:
        if i == 1:
            return flow * (1 - m.split) * (feed - state[1, t]) / m.volume[1]
        return flow * ((1 - m.split) * state[1, t] + m.split * feed - state[2, t]) / m.volume[2]

    @m.Expression(m.reactors, m.time)
    def reaction(m: Any, i: int, t: float) -> Any:
        return 7.2e10 * pyo.exp(-1e4 / m.T[i, t]) * m.C[i, t]

    @m.Constraint(m.reactors, m.time)
    def mass_balance(m: Any, i: int, t: float) -> Any:
        return m.dC[i, t] == carried(m.C, 1.0, i, t) - m.reaction[i, t]

    @m.Constraint(m.reactors, m.time)
    def heat_balance(m: Any, i: int, t: float) -> Any:
        removed = 1e6 * (m.duty[i] + m.cooling[i, t]) / (239 * m.volume[i])
        return (
            m.dT[i, t] == carried(m.T, m.feed_temperature, i, t) + 200 * m.reaction[i, t] - removed
        )

    m.capital_cost = pyo.Expression(expr=1.375 * sum(v**0.6227 for v in m.volume.values()))

    @m.Expression(m.time)
    def operating_cost(m: Any, t: float) -> Any:
        removed = sum(m.duty[i] + m.cooling[i, t] for i in m.reactors)
        return 1e4 * abs(m.C[2, t] - product) + 2.5 * removed

    m.split.fix()
    m.volume.fix()
    settling = dmpc.Lyapunov(states=[m.C, m.T], inputs=[m.duty, m.cooling])
    steady = settling.steady_state({"T[1,*]": 460, "C[2,*]": product, "cooling": 0})
    for i in m.reactors:
        m.duty[i].fix(steady.pop(f"duty[{i}]"))
    m.clf = dmpc.Lyapunov(
        states=[m.C[1, :], m.T[1, :], m.C[2, :], m.T[2, :]],
        inputs=[m.cooling],
        disturbances=[m.feed_temperature],
        center=steady,
        scale={"C": 0.01, "T": 20, "feed_temperature": 20},
    )
    for i in m.reactors:
        m.C[i, 0].value, m.T[i, 0].value = steady[m.C[i, :]], steady[m.T[i, :]] + 3

    @m.Expression(m.time)
    def stage_cost(m: Any, t: float) -> Any:
        return sum(
            ((m.C[i, t] - steady[m.C[i, :]]) / 0.01) ** 2
            + ((m.T[i, t] - steady[m.T[i, :]]) / 20) ** 2
            + 0.01 * m.cooling[i, t] ** 2
            for i in m.reactors
        )

    _prepare_for_control(m, [*m.C[:, 0], *m.T[:, 0]], [m.cooling], elements=20)
    return m


def _prepare_for_control(m: Any, initial: list[Any], inputs: list[Any], elements: int) -> None:
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=2)
    for state in initial:
        state.fix()
    for variable in inputs:
        dmpc.hold_input(variable)
    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, m.stage_cost))
