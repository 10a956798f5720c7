"""Augmented Lagrangians and ADMM on edges. The figures were computed independently."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import chain, close, cost, decompose, reference, snapshot, solve

import pyomo_dmpc as dmpc
from dmpc_flowsheets import four_tank_network, gas_lift, quadruple_tank, van_der_pol

AL = "dmpc.augmented_lagrangian"
SCHEMES = ["multiblock", "decoupled", "bipartite_jacobi", "proximal_jacobi", "variable_blocks"]
METHODS = [("dmpc.admm", {"scheme": scheme}) for scheme in SCHEMES]
METHODS += [
    (AL, o) for o in ({}, {"order": "sample"}, {"order": "choices"}, {"scheme": "decoupled"})
]
NETWORK = 72.45489


def published(m, solver="dmpc.admm", **options):
    return pyo.SolverFactory(solver).solve(m, preset="paper", **options)


def small_tank():
    return quadruple_tank(100, 10)


@pytest.mark.parametrize(
    ("relax", "costs"),
    [
        ("algebraic", [2.078562, 2.825821, 2.866885, 2.866952]),
        ("both", [2.088473, 2.872423, 2.950046, 2.953871]),
    ],
)
def test_relaxing_van_der_pol(relax, costs):
    m = van_der_pol(constrained=relax == "both")
    decompose(m, n_subsystems=1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = published(m, AL, relax=relax, rho=2, growth=8, stop_below=1e-6)
    assert pyo.check_optimal_termination(results)
    relaxed = results.dmpc.history.lagrangian
    assert [*relaxed[:3], cost(m)] == approx(costs, abs=1e-6)
    assert relaxed.max() <= cost(m) + 1e-7
    if relax == "algebraic":
        # The last Radau point of an element has a ninth of its length as its weight.
        assert -m.dual[m.force[1]] / (0.125 / 9) == close(-2 * m.u[1].value)


@pytest.mark.parametrize("options", [{}, {"relax": "bounds"}])
def test_default_options_on_the_quadruple_tank_need_no_newton_step(options):
    m = quadruple_tank()
    assert "newton" not in set(solve(m, AL, **options).dmpc.history.step)
    assert cost(m) == close(4.908708)


@pytest.mark.parametrize(("solver", "options"), METHODS, ids=str)
def test_every_scheme_reaches_the_optimum_by_its_own_steps(solver, options):
    m = chain(4)
    solve(m, solver, acceleration="none", **options)
    assert cost(m) == close(reference(chain(4)))


@pytest.mark.parametrize(
    ("solver", "options", "sweeps"),
    [
        (AL, {}, 78),
        ("dmpc.admm", {"scheme": "multiblock"}, 75),
        *(
            pytest.param("dmpc.admm", {"scheme": "multiblock", **more}, n, marks=pytest.mark.slow)
            for more, n in [
                ({"blocks": [["P1", "P2"], ["T1", "T2"], ["T3", "T4"]]}, 75),
                ({"penalty_rule": "primal_dual"}, 88),
                ({"startup": True}, 75),
                ({"scheme": "bipartite_jacobi"}, 175),
            ]
        ),
    ],
    ids=str,
)
def test_the_four_tank_network_with_the_published_settings(solver, options, sweeps):
    m = four_tank_network()
    assert published(m, solver, **options).dmpc.iterations == approx(sweeps, abs=2)
    assert cost(m) == close(NETWORK, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "excess"),
    [({"penalty_rule": "primal"}, 1.64), ({"penalty_rule": "increase", "growth": 2}, 3.18)],
)
def test_agreement_far_from_the_optimum_is_not_called_optimal(options, excess):
    m = four_tank_network()
    results = published(m, scheme="multiblock", **options)
    assert cost(m) / NETWORK - 1 == approx(excess, abs=0.01)
    assert not pyo.check_optimal_termination(results)
    assert "the cost can still be improved" in results.solver.message


def test_three_schemes_take_the_same_steps():
    schemes = {"decoupled": 1, "bipartite_jacobi": 1, "proximal_jacobi": 0.5}
    runs = [
        published(four_tank_network(60, 6), scheme=s, rho=r, max_iter=15)
        for s, r in schemes.items()
    ]
    first, *others = (results.dmpc.history.objective.tolist() for results in runs)
    assert others == [close(first)] * 2


@pytest.mark.parametrize("order", ["cyclic", "sample", "choices"])
def test_the_lagrangian_never_rises_between_updates_and_a_seed_repeats(order):
    first, second = (
        published(four_tank_network(60, 6), AL, order=order, seed=3).dmpc.history for _ in "12"
    )
    assert first.objective.tolist() == second.objective.tolist()
    assert first.lagrangian.diff()[first.step.shift() == "descent"].max() < 1e-6


def test_plain_jacobi_says_that_it_diverges():
    m = four_tank_network(200, 10)
    before = snapshot(m)
    assert "diverges" in published(m, scheme="jacobi").solver.message
    assert snapshot(m) == before


def test_averaging_is_labelled_a_heuristic():
    results = pyo.SolverFactory("dmpc.admm").solve(small_tank(), scheme="averaging")
    assert "heuristic" in results.solver.message and results.dmpc.primal_residual > 0.01
    assert not pyo.check_optimal_termination(results)


def test_one_solver_object_changes_its_scheme():
    solver, optimum = pyo.SolverFactory("dmpc.admm"), reference(m := chain())
    for scheme in ("variable_blocks", "consensus", "multiblock"):
        m.unit[0].u.set_value(0)
        pyo.assert_optimal_termination(solver.solve(m, scheme=scheme))
        assert cost(m) == close(optimum)


@pytest.mark.parametrize(
    ("solver", "options"), [(AL, {"relax": "bounds"}), METHODS[0], METHODS[4]], ids=str
)
def test_two_workers_take_the_same_steps(solver, options):
    runs = (
        pyo.SolverFactory(solver).solve(small_tank(), workers=n, max_iter=8, **options)
        for n in (1, 2)
    )
    serial, parallel = (results.dmpc.history.objective.tolist() for results in runs)
    assert parallel == close(serial, rel=1e-9)


@pytest.mark.parametrize(
    ("target", "limit", "optimum"),
    [(39, 8, 1906.319), (41, 8, 146.5472), (43, 8, 46.06645), (44, 8, 261.7970), (43, 7, 46.16532)],
)
def test_the_open_loop_optima_of_gas_lift(target, limit, optimum):
    m = gas_lift(target, limit)
    assert [m.well[1].m_ga[0].value, m.riser.p_m[0].value] == close([0.972461, 28.4427])
    solve(m, "dmpc.ipopt")
    assert cost(m) == close(optimum, rel=2e-6)


@pytest.mark.slow
def test_gas_lift_in_a_distributed_closed_loop():
    m = gas_lift(horizon=200, elements=8)
    common = {
        "inputs": [m.well[:].ramp[:], m.riser.flare],
        "schedule": {"riser.target": {0: 43, 125: 41}},
    }
    controllers = [
        dmpc.Controller(m, solver="dmpc.ipopt", **common),
        dmpc.Controller(
            m, solver="dmpc.admm", scheme="multiblock", preset="paper", rho=10, **common
        ),
    ]
    table = dmpc.compare(controllers, 8).to_frame()
    assert np.abs(table.excess).max() < 0.01 and table.flagged.sum() == 0


def high_index():
    m = van_der_pol(elements=4)
    m.path = pyo.Constraint(
        m.time, rule=lambda m, t: m.x2[t] == 1 - t**2 / 9 if t else pyo.Constraint.Skip
    )
    return m


@pytest.mark.parametrize(
    ("build", "solver", "options", "message"),
    [
        (high_index, AL, {"relax": "algebraic"}, r"'path\[.*index is above one.*dmpc.ellada"),
        (chain, AL, {"relax": "both"}, "finds nothing to relax"),
        (
            chain,
            AL,
            {"blocks": [["unit[0]", "unit[1]"], ["unit[2]"]]},
            "neighbours.*proximal_jacobi",
        ),
        (chain, "dmpc.admm", {"penalty_rule": "primal"}, "no use for penalty_rule=.*'multiblock'"),
        (
            chain,
            "dmpc.admm",
            {"scheme": "jacobi", "acceleration": "anderson"},
            "scheme='consensus'",
        ),
    ],
)
def test_a_model_or_option_outside_the_assumptions(build, solver, options, message):
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory(solver).solve(build(), **options)
