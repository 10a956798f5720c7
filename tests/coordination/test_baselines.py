"""Decentralised and noncooperative control, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import cost, decompose

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, reactor_separator

COUPLING, TARGET = np.array([[0, 0.5], [-0.8, 0]]), np.array([1.0, 2.0])


def recycle():
    """y = u + COUPLING y, so each input reaches its own output through the other unit too."""
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(2))
    for unit in m.unit.values():
        unit.u, unit.y = pyo.Var(bounds=(-9, 9), initialize=0), pyo.Var(initialize=0)
    for i, unit in m.unit.items():
        unit.row = pyo.Constraint(expr=unit.y == unit.u + COUPLING[i, 1 - i] * m.unit[1 - i].y)
    m.cost = pyo.Objective(expr=sum((u.y - TARGET[i]) ** 2 + u.u**2 for i, u in m.unit.items()))
    return m


def inputs(m):
    return [unit.u.value for unit in m.unit.values()]


@pytest.mark.parametrize(
    "options", [{}, {"inputs": ["unit[*].u"]}, {"damping": 0.5}, {"workers": 2}], ids=str
)
def test_noncooperative_finds_the_nash_point_and_does_not_call_it_optimal(options):
    m, gain = recycle(), np.linalg.inv(np.eye(2) - COUPLING)
    own = np.diag(np.diag(gain))
    nash = np.linalg.solve(own @ gain + np.eye(2), own @ TARGET)
    results = pyo.SolverFactory("dmpc.noncooperative").solve(m, **options)
    assert results.solver.termination_condition == "other"
    assert "Nash point" in results.solver.message
    assert inputs(m) == pytest.approx(nash, abs=1e-5)
    assert cost(m) == pytest.approx(np.sum((gain @ nash - TARGET) ** 2 + nash**2), rel=1e-5)


def test_one_damped_best_response():
    m, own = recycle(), 1 / 1.4
    results = pyo.SolverFactory("dmpc.noncooperative").solve(m, max_iter=1, damping=0.5)
    assert results.solver.termination_condition == "maxIterations"
    assert inputs(m) == pytest.approx(0.5 * own * TARGET / (1 + own**2), abs=1e-6)


@pytest.mark.parametrize("split", [False, True])
def test_decentralised_control_never_hears_from_the_others(split):
    m, solver = recycle(), pyo.SolverFactory("dmpc.decentralized")
    if split:
        decompose(m)
    for _ in range(2):
        assert solver.solve(m).solver.termination_condition == "other"
        assert inputs(m) == pytest.approx(TARGET / 2, abs=1e-6)


@pytest.mark.parametrize("name", ["dmpc.decentralized", "dmpc.noncooperative"])
def test_an_infeasible_subsystem_is_named(name):
    m = recycle()
    m.unit[1].y.setlb(100)
    results = pyo.SolverFactory(name).solve(
        m, **({"inputs": ["unit[*].u"]} if "non" in name else {})
    )
    assert results.solver.termination_condition == "infeasible"
    assert "Subsystem 'unit[1]'" in results.solver.message
    assert inputs(m) == [0, 0]


@pytest.mark.slow
def test_on_the_quadruple_tank_ellada_matches_and_the_baselines_cost_more():
    m = quadruple_tank()
    names = ["dmpc.ipopt", "dmpc.ellada", "dmpc.decentralized", "dmpc.noncooperative"]
    comparison = dmpc.compare([dmpc.Controller(m, solver=name) for name in names], 30)
    table = comparison.to_frame()
    assert table.index.tolist() == names
    assert abs(table["excess"]["dmpc.ellada"]) < 1e-6
    assert table["excess"][names[2:]].min() > 0.5
    assert table["flagged"].sum() == 0
    assert not comparison.runs["dmpc.noncooperative"]["optimal"].any()


@pytest.mark.parametrize("name", ["dmpc.decentralized", "dmpc.noncooperative"])
@pytest.mark.parametrize(
    "build", [reactor_separator, lambda: cstr_train(2)], ids=["recycle", "idaes"]
)
def test_the_baselines_control_other_plants(name, build):
    m = build()
    table = dmpc.compare([dmpc.Controller(m, solver=s) for s in ("dmpc.ipopt", name)], 3).to_frame()
    assert table["flagged"].sum() == 0
    assert table["steps"].tolist() == [3, 3]
    assert abs(table["excess"][name]) < 2
