"""Small dynamic models whose behaviour is known in closed form."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port
from scipy.linalg import solve_discrete_are

import pyomo_dmpc as dmpc


def discretise(m, scheme, elements):
    if scheme.startswith("LAGRANGE"):
        collocation = pyo.TransformationFactory("dae.collocation")
        collocation.apply_to(m, wrt=m.time, nfe=elements, ncp=2, scheme=scheme)
    else:
        differences = pyo.TransformationFactory("dae.finite_difference")
        differences.apply_to(m, wrt=m.time, nfe=elements, scheme=scheme)


def lag(scheme="LAGRANGE-RADAU", input_weight=0):
    """x' = gain u + feed - x and y = x^2, over eight samples of length 1."""
    m = pyo.ConcreteModel(name="lag")
    m.time = ContinuousSet(bounds=(0, 8))
    m.gain = pyo.Param(initialize=1, mutable=True)
    m.target = pyo.Param(m.time, default=1, mutable=True)
    m.x, m.y, m.feed = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.u = pyo.Var(m.time, initialize=0, bounds=(-5, 5))
    m.dx = DerivativeVar(m.x, initialize=0)
    m.ode = pyo.Constraint(
        m.time, rule=lambda m, t: m.dx[t] + m.x[t] - m.feed[t] == m.gain * m.u[t]
    )
    m.output = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.x[t] ** 2)
    discretise(m, scheme, 8)
    m.x[0].fix()
    m.feed.fix()
    dmpc.hold_input(m.u)
    stage = lambda t: (m.x[t] - m.target[t]) ** 2 + input_weight * m.u[t] ** 2  # noqa: E731
    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


def double_integrator(gain=1.0):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 20))
    m.mass, m.motor = pyo.Block(), pyo.Block()
    m.mass.x, m.motor.x = pyo.Var(m.time, initialize=1), pyo.Var(m.time, initialize=0)
    m.motor.u = pyo.Var(m.time, initialize=0)
    m.mass.dx, m.motor.dx = DerivativeVar(m.mass.x), DerivativeVar(m.motor.x)
    m.mass.ode = pyo.Constraint(m.time, rule=lambda b, t: b.dx[t] == m.motor.x[t])
    m.motor.ode = pyo.Constraint(m.time, rule=lambda b, t: b.dx[t] == gain * b.u[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=40, scheme="FORWARD")
    m.mass.x[0].fix()
    m.motor.x[0].fix()
    stage = lambda t: m.mass.x[t] ** 2 + m.motor.x[t] ** 2 + m.motor.u[t] ** 2  # noqa: E731
    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0], [0.5]])
RICCATI = solve_discrete_are(A, B, 0.5 * np.eye(2), 0.5)
GAIN = np.linalg.solve(0.5 + B.T @ RICCATI @ B, B.T @ RICCATI @ A)[0]


def lags(discretise="radau", expand="after"):
    """Two first-order lags in a loop, joined by Arcs."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 2))
    m.lag = pyo.Block([1, 2])
    for i, lag in m.lag.items():
        lag.x = pyo.Var(m.time, initialize=0)
        lag.feed = pyo.Var(m.time, initialize=0)
        lag.u = pyo.Var(m.time, bounds=(-1, 1), initialize=0)
        lag.dx = DerivativeVar(lag.x)
        lag.ode = pyo.Constraint(
            m.time, rule=lambda b, t: b.dx[t] == -b.x[t] + 0.5 * pyo.tanh(b.feed[t]) + b.u[t]
        )
        lag.inlet, lag.outlet = Port(initialize={"x": lag.feed}), Port(initialize={"x": lag.x})
        lag.x[0].fix(2 * i - 1)
    m.forth = Arc(source=m.lag[1].outlet, destination=m.lag[2].inlet)
    m.back = Arc(source=m.lag[2].outlet, destination=m.lag[1].inlet)
    if expand == "before":
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.discretiser = pyo.TransformationFactory(
        "dae.collocation" if discretise in ("radau", "legendre") else "dae.finite_difference"
    )
    if discretise in ("radau", "legendre"):
        m.discretiser.apply_to(m, nfe=4, ncp=3, scheme=f"LAGRANGE-{discretise.upper()}")
    elif discretise:
        m.discretiser.apply_to(m, nfe=8, scheme=discretise.upper())
    if expand == "after":
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.objective = pyo.Objective(
        expr=sum(b.x[t] ** 2 + b.u[t] ** 2 for b in m.lag.values() for t in m.time)
    )
    return m


def hot_reactors(count=2, limit=355.0, wanted=0.38):
    """Unstable exothermic reactors, the second fed in part by the first. Time is in minutes.

    The ``wanted`` concentration needs more than the ``limit`` of the temperature allows.
    """
    m = pyo.ConcreteModel(name="hot reactors")
    m.time = ContinuousSet(bounds=(0, 0.75))
    m.Tf = pyo.Param(initialize=350, mutable=True)
    m.reactor = pyo.Block(range(count))
    for r in m.reactor.values():
        r.C = pyo.Var(m.time, bounds=(0, 1), initialize=0.5)
        r.T = pyo.Var(m.time, bounds=(300, limit), initialize=350)
        r.Tc = pyo.Var(m.time, bounds=(270, 312), initialize=300)
        r.dC, r.dT = DerivativeVar(r.C), DerivativeVar(r.T)

    def feed(r, t):
        if r.index() == 0:
            return 1, m.Tf
        before = m.reactor[r.index() - 1]
        return 0.5 * before.C[t] + 0.75, 0.5 * (before.T[t] + m.Tf)

    def rate(r, t):
        return 7.2e10 * pyo.exp(-8750 / r.T[t]) * r.C[t]

    def heating(r, t):
        return feed(r, t)[1] - r.T[t] + 209.2 * rate(r, t) + 2.092 * (r.Tc[t] - r.T[t])

    for r in m.reactor.values():
        r.mass = pyo.Constraint(
            m.time, rule=lambda r, t: r.dC[t] == feed(r, t)[0] - r.C[t] - rate(r, t)
        )
        r.energy = pyo.Constraint(m.time, rule=lambda r, t: r.dT[t] == heating(r, t))
    discretise(m, "LAGRANGE-RADAU", 15)
    for r in m.reactor.values():
        r.C[0].fix()
        r.T[0].fix()
        dmpc.hold_input(r.Tc)

    def stage(t):
        terms = (
            1e3 * (r.C[t] - wanted) ** 2 + 1e-3 * (r.Tc[t] - 300) ** 2 for r in m.reactor.values()
        )
        return sum(terms)

    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m
