"""Plants whose decay rates are known in closed form, and the calls that analyse them."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc


def plant(rates, n=1, bounds=((-1, 1),), **declared):
    """An undiscretised ``x' = rates(x, u, m)``, with the disturbance ``m.w`` at zero."""
    m = pyo.ConcreteModel(name="plant")
    m.time = ContinuousSet(bounds=(0, 1))
    m.states, m.inputs = pyo.RangeSet(0, n - 1), pyo.Set(initialize=range(len(bounds)), dimen=1)
    m.x = pyo.Var(m.states, m.time, initialize=0)
    m.u = pyo.Var(m.inputs, m.time, initialize=0, bounds=lambda _, i, t: bounds[i])
    m.z = pyo.Var(m.time, initialize=0)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.dx = DerivativeVar(m.x, wrt=m.time)

    @m.Constraint(m.states, m.time)
    def ode(m, i, t):
        return m.dx[i, t] == np.ravel([rates([*m.x[:, t]], [*m.u[:, t]], m, t)])[i]

    m.clf = dmpc.Lyapunov([m.x], [m.u] if bounds else None, disturbances=[m.w], **declared)
    return m


def scalar(**declared):
    """x' = x + u + w / 2 with |u| <= 1. With V = x^2, the rate at x is 2 / |x| - 2."""
    return plant(lambda x, u, m, t: x[0] + u[0] + m.w / 2, **declared)


def linear(A, B, bounds, **declared):
    A, B = np.array(A, float), np.array(B, float).reshape(len(A), -1)
    return plant(lambda x, u, *_: A @ x + (B @ u if u else 0), len(A), bounds, **declared)


def analyse(m, analysis="decay_rate", **options):
    results = pyo.SolverFactory("dmpc.lyapunov_bilevel").solve(m, analysis=analysis, **options)
    if analysis != "flexible_design":
        assert pyo.check_optimal_termination(results) == results.dmpc.certified
    return results.dmpc


def estimate(m, analysis="decay_rate", **options):
    return analyse(m, analysis, subsolver="dmpc.ipopt", **options)


def design(m, **options):
    options = {"rate": 1, "stage_cost": m.stage_cost} | options
    return pyo.SolverFactory("dmpc.lyapunov_stochastic").solve(m, **options)
