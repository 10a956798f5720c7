"""The steady state that set points lead to."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc


@pytest.mark.parametrize("guess", [1e3, 1e4])
def test_a_gentle_stage_cost_settles_the_freedom_that_set_points_leave(guess):
    """Two heaters must give 12 kW together. Costs of q^2 and 2 q^2 split that two to one."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 5))
    m.T = pyo.Var(m.time, initialize=300, bounds=(250, 450))
    m.first, m.second = (pyo.Var(m.time, initialize=guess, bounds=(0, 1e5)) for _ in range(2))
    m.dT = DerivativeVar(m.T)
    m.balance = pyo.Constraint(
        m.time, rule=lambda m, t: m.dT[t] == 300 - m.T[t] + (m.first[t] + m.second[t]) / 2e3
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    m.T[0].fix(306)
    duties = sum(m.first[t] ** 2 + 2 * m.second[t] ** 2 for t in m.time)
    m.cost = pyo.Objective(expr=sum((m.T[t] - 300) ** 2 for t in m.time) + duties / 4e8)
    controller = dmpc.Controller(m, [m.first, m.second], solver="dmpc.newton", setpoints={"T": 306})
    moves = controller.step({"T": 306})
    assert (moves["first"], moves["second"]) == pytest.approx((8e3, 4e3), rel=2e-3)
