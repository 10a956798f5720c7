"""The worked example of the architecture page, on the shared problems that suit it."""

import pyomo.environ as pyo
import pytest
from support import chain, close, cost, reference, solve

from dmpc_flowsheets import quadruple_tank


def priced_chain():
    """Each inlet also has a cost in the unit that reads it, which makes all strictly convex."""
    m = chain(4)
    m.objective.expr += sum((m.unit[i].u - m.unit[i - 1].y) ** 2 for i in (1, 2, 3))
    return m


@pytest.mark.parametrize("build", [chain, priced_chain])
def test_it_reaches_pounces_optimum_by_its_own_steps(build):
    m = build()
    results = solve(m, "dmpc.dual_ascent")
    assert cost(m) == close(reference(build()))
    assert set(results.dmpc.history["step"]) == {"ascent"}


def test_it_gets_limits_callbacks_and_workers_from_its_session():
    solver = pyo.SolverFactory("dmpc.dual_ascent")
    assert solver.solve(chain(), max_iter=2).solver.termination_condition == "maxIterations"
    assert solver.solve(chain(), callback=lambda row: True).dmpc.iterations == 1
    alone, apart = (solve(chain(), "dmpc.dual_ascent", workers=n).dmpc for n in (1, 2))
    assert alone.iterations == apart.iterations


def test_a_problem_that_does_not_suit_it_gets_no_false_optimum():
    m = quadruple_tank(horizon=50, elements=5)
    results = pyo.SolverFactory("dmpc.dual_ascent").solve(m, max_iter=40)
    is_right = cost(m) == close(reference(quadruple_tank(horizon=50, elements=5)))
    assert is_right or not pyo.check_optimal_termination(results)
