"""The coordination methods, and the numerical pieces inside them."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from support import close, cost, reference, solve

from dmpc_flowsheets import quadruple_tank, reactor_separator, tank_ring
from pyomo_dmpc.coordination.anderson import Anderson
from pyomo_dmpc.coordination.consensus.coordinator_sqp.cholesky import (
    BlockCholesky,
    EliminationOrder,
)


@cache
def optimum(build, *arguments):
    return close(reference(build(*arguments)))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("dmpc.admm", {}),
        ("dmpc.admm", {"acceleration": "anderson"}),
        ("dmpc.admm", {"acceleration": "none"}),
        ("dmpc.ellada", {}),
        ("dmpc.ellada", {"acceleration": "anderson"}),
        ("dmpc.ellada", {"variant": "ella"}),
        ("dmpc.ellada", {"variant": "ell"}),
    ],
)
def test_the_quadruple_tank(solver, options):
    m = quadruple_tank()
    steps = set(solve(m, solver, **options).dmpc.history["step"])
    assert cost(m) == optimum(quadruple_tank)
    accelerated = {"none": None, "anderson": "anderson"}.get(options.get("acceleration"), "newton")
    assert steps - {"plain", "rejected"} == (
        set() if "variant" in options else {accelerated} - {None}
    )


@pytest.mark.parametrize("solver", ["dmpc.admm", "dmpc.ellada"])
@pytest.mark.parametrize(
    "case", [(tank_ring, 16), (reactor_separator, "forward"), (reactor_separator, "radau")]
)
def test_the_larger_flowsheets(solver, case):
    m = case[0](case[1])
    assert solve(m, solver).dmpc.rounds <= 20
    assert cost(m) == optimum(*case)


@pytest.mark.parametrize("rho", [1e-2, 1e6])
def test_admm_adapts_a_poor_penalty(rho):
    m = quadruple_tank(100, 10)
    penalties = solve(m, "dmpc.admm", acceleration="none", rho=rho).dmpc.history["penalty"]
    assert penalties.iloc[0] == rho
    assert 1 < penalties.iloc[-1] < 1e4
    assert cost(m) == optimum(quadruple_tank, 100, 10)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_lemma_7_1_the_augmented_lagrangian_falls_by_the_promised_amount(preset):
    results = pyo.SolverFactory("dmpc.ellada").solve(
        quadruple_tank(), variant="ell", preset=preset, max_iter=120
    )
    history = results.dmpc.history
    change = history.groupby("outer")["lagrangian"].diff().dropna()
    promised = history["promised_descent"][change.index]
    assert len(change) > 80
    assert promised.max() > 1e-3
    assert (change <= -promised + 1e-7).all()


def test_ella_has_a_barrier_that_falls_to_zero():
    barrier = solve(quadruple_tank(100, 10), variant="ella").dmpc.history["barrier"]
    assert barrier.iloc[0] > 0
    assert barrier.iloc[-1] == 0


@pytest.mark.parametrize("variant", ["ell", "ella", "ellada"])
def test_the_published_stopping_test_is_not_called_optimal(variant):
    m = quadruple_tank(100, 10)
    results = pyo.SolverFactory("dmpc.ellada").solve(m, variant=variant, preset="paper")
    assert results.solver.termination_condition == pyo.TerminationCondition.other
    assert "published stopping test" in results.solver.message
    assert cost(m) == close(reference(quadruple_tank(100, 10)), rel=5e-2)


def test_anderson_solves_a_linear_fixed_point_in_as_many_steps_as_dimensions():
    rng = np.random.default_rng(0)
    matrix = np.diag(np.linspace(0.01, 1, 6)) + 0.01 * rng.normal(size=(6, 6))
    solution = rng.normal(size=6) / 100
    anderson, point = Anderson(memory=10, regularisation=1e-6, independence=1e-9), np.zeros(6)
    for _ in range(7):
        move = anderson.move(matrix @ (point - solution))
        anderson.learn(move, matrix @ move)
        point += move
    np.testing.assert_allclose(point, solution, atol=1e-8)


def test_subproblems_near_their_solutions_need_no_ipopt(monkeypatch):
    expected, m = optimum(tank_ring, 4), tank_ring(4)
    monkeypatch.setattr("pyomo_dmpc.nlp.subsolvers.ipopt.run_ipopt", None)
    solve(m, "dmpc.ellada", workers=1)
    assert cost(m) == expected


def test_a_subproblem_that_starts_beside_a_maximum_goes_down_from_it():
    """Newton's method alone would go up to it. The first round's cost would then be 5."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.flow, m.b.flow = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.a.inner, m.a.total = pyo.Var(initialize=2.01), pyo.Var(initialize=3.01)
    m.a.balance = pyo.Constraint(expr=m.a.total == m.a.flow + m.a.inner)
    m.b.balance = pyo.Constraint(expr=m.b.flow == m.a.flow)
    m.cost = pyo.Objective(expr=((m.a.inner - 2) ** 2 - 1) ** 2 + (m.b.flow - 3) ** 2)
    results = pyo.SolverFactory("dmpc.ellada").solve(m)
    first = results.dmpc.history["objective"].iloc[0]
    assert first < 4.1 and abs(m.a.inner.value - 2) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_block_factorisation_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    sizes = [0, *rng.integers(1, 40, 9)]
    pairs = {tuple(sorted(rng.choice(9, 2, replace=False))) for _ in range(14)}
    pairs = [rng.permutation(pair) for pair in pairs]
    links = {(a, b): rng.normal(size=(sizes[a], sizes[b])) for a, b in pairs}
    order, whole = EliminationOrder(sizes, links), np.zeros((sum(sizes),) * 2)
    for (a, b), block in links.items():
        whole[order.parts[a], order.parts[b]] = 3 * block
    whole += whole.T
    for part, size in zip(order.parts, sizes, strict=True):
        root = rng.normal(size=(size, size))
        whole[part, part] = root @ root.T + 100 * np.eye(size)

    def factorised(sign):
        return BlockCholesky(order, [sign * whole[part, part] for part in order.parts], links, 3)

    right = rng.normal(size=len(whole))
    np.testing.assert_allclose(factorised(1).solve(right), np.linalg.solve(whole, right))
    with pytest.raises(np.linalg.LinAlgError):
        factorised(-1)
