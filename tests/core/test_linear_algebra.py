"""Factors, Schur complements and responses, against dense algebra."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import threadpoolctl
from pyomo.opt import TerminationCondition as Condition
from scipy import sparse
from scipy.sparse.linalg import splu
from support import chain, close, cost, solve

from dmpc_flowsheets import tank_ring
from pyomo_dmpc.agents.messages import LocalSensitivity
from pyomo_dmpc.agents.sensitivity import _square_root
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Pattern
from pyomo_dmpc.core.linalg.dissection import work_of
from pyomo_dmpc.core.linalg.ldl import PivotingLdl, QuasiDefiniteLdl
from pyomo_dmpc.core.linalg.many_sides import solve_between


def saddle_point_matrix(seed, n=40, m=15):
    random = np.random.default_rng(seed)
    slopes = random.normal(size=(m, n)) * (random.random((m, n)) < 0.1) + np.eye(m, n)
    return np.block([[np.diag(random.uniform(1, 2, n)), slopes.T], [slopes, -0.1 * np.eye(m)]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pivots", [False, True])
def test_a_block_of_the_inverse(seed, pivots):
    dense, positions = saddle_point_matrix(seed), np.array([3, 30, 11])
    upper = Pattern(*np.nonzero(np.triu(dense)), dense.shape)
    ldl = PivotingLdl(upper) if pivots else QuasiDefiniteLdl(upper, 40, keeps_lower=True)
    assert ldl.factorise(dense[upper.rows, upper.columns]) == (15, False)
    expected = np.linalg.inv(dense)[np.ix_(positions, positions)]
    assert ldl.inverse_block(positions) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rank, freedom, most_forces", [(5, 5, 15), (3, 5, 15), (20, 5, 215)])
def test_a_response_takes_about_as_many_forces_as_degrees_of_freedom(rank, freedom, most_forces):
    """Dependent rows can leave more freedom than was counted, and that must not get lost."""
    factor, forces = np.random.default_rng(0).normal(size=(200, rank)), []

    def respond(applied):
        forces.append(applied.shape[1])
        return factor @ (factor.T @ applied)

    root = _square_root(respond, 200, freedom)
    assert root @ root.T == pytest.approx(factor @ factor.T, abs=1e-8)
    assert sum(forces) <= most_forces


def test_old_factors_do_not_pass_a_minimum_that_has_become_a_saddle():
    """The stationary point stays where it was, so a warm start needs no step."""
    m = pyo.ConcreteModel()
    m.curvature = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(settings.BORROWING_PAYS_FROM + 1), initialize=0.5, bounds=(-1, 1))
    m.cost = pyo.Objective(expr=m.curvature * m.x[0] ** 2 + sum(m.x[i] ** 2 for i in m.x if i))
    solver = pyo.SolverFactory("dmpc.newton")
    pyo.assert_optimal_termination(solver.solve(m))
    assert cost(m) == close(0)
    m.curvature = -1.0
    assert solver.solve(m).solver.termination_condition == Condition.optimal
    assert cost(m) == close(-1)


@pytest.mark.parametrize("threads", [None, 2])
def test_the_thread_limit_reaches_the_blas_of_casadi(threads):
    found = {}

    def look(_):
        libraries = threadpoolctl.threadpool_info()
        found.update(
            (i["filepath"], i["num_threads"]) for i in libraries if i["user_api"] == "blas"
        )

    solve(chain(), "dmpc.newton", callback=look, threads=threads)
    assert {count for path, count in found.items() if "casadi" in path} == {threads or 1}


@pytest.mark.parametrize("sides", [3, 40])
def test_many_right_sides_are_solved_as_a_dense_solver_does(sides):
    random = np.random.default_rng(0)

    def scattered(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.1)

    matrix = scattered(60, 60) + random.permutation(np.eye(60))
    left, right, forces = scattered(9, 60), scattered(60, 7), random.normal(size=(7, sides))
    factors = splu(sparse.csc_array(matrix))
    found = solve_between(sparse.csr_array(left), factors, sparse.csc_array(right), forces)
    assert found == pytest.approx(left @ np.linalg.solve(matrix, right @ forces), abs=1e-9)


def test_a_triangular_sensitivity_travels_without_its_zeros():
    random = np.random.default_rng(0)
    directions = random.permutation(np.tril(random.normal(size=(101, 101))))
    sent = pickle.dumps(LocalSensitivity(directions, *np.ones((3, 101))))
    assert np.array_equal(pickle.loads(sent).directions, directions)
    assert len(sent) < 0.6 * directions.nbytes


def test_a_second_solve_of_a_large_plant_has_cheaper_factors_and_the_same_answer(monkeypatch):
    works, factors = [], QuasiDefiniteLdl.factorise

    def measured(ldl, entries):
        inertia = factors(ldl, entries)
        works.append(work_of(ldl._solver.factors()[0]))
        return inertia

    monkeypatch.setattr(QuasiDefiniteLdl, "factorise", measured)
    m, solver = tank_ring(40), pyo.SolverFactory("dmpc.newton", warmstart=False)
    variables, answers = list(m.component_data_objects(pyo.Var)), []
    start = [v.value for v in variables]
    for _ in range(2):
        for variable, value in zip(variables, start, strict=True):
            variable.set_value(value, skip_validation=True)
        pyo.assert_optimal_termination(solver.solve(m))
        answers.append([v.value for v in variables])
    assert answers[1] == pytest.approx(answers[0], abs=1e-8)
    assert works[-1] < 0.7 * works[0]
