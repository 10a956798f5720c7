"""No status is false on the seeded reactor networks. ``benchmarks/statuses.py`` runs more."""

import random

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from reactor_networks import TOLERANCE, Network, converges
from support import SOLVERS

SEEDS = range(25)


def worst_violation(model):
    """Of any row or bound, relative to what rounding in the variables could cause."""
    worst = 0.0
    for row in model.component_data_objects(pyo.Constraint, active=True):
        variables = list(identify_variables(row.body))
        slopes = differentiate(row.body, wrt_list=variables, mode=Modes.reverse_numeric)
        size = max(abs(slope * v.value) for slope, v in zip(slopes, variables, strict=True))
        worst = max(worst, -row.slack() / (size or 1))
    for v in model.component_data_objects(pyo.Var):
        for excess in (v.has_lb() and v.lb - v.value, v.has_ub() and v.value - v.ub):
            worst = max(worst, excess / (abs(v.value) or 1))
    return worst


@pytest.mark.parametrize("seed", SEEDS)
def test_the_judge_accepts_an_optimum_and_nothing_near_it(seed):
    network = Network(seed)
    known = network.known_point()
    network.load(known)
    assert worst_violation(network.model) < 1e-13
    assert worst_violation(network.twin(known)) < 1e-13

    optimum = network.optimum_near(known, weight=0)
    network.load(optimum)
    assert worst_violation(network.model) < 1e-8
    if network.optimises:
        expected = network.cost_unit * network.twin(optimum).cost()
        assert network.model.cost() == pytest.approx(expected, rel=1e-9, abs=0)
    assert network.error()[0] < TOLERANCE / 10

    moved = random.Random(seed).randrange(len(optimum))
    optimum[moved] += 10 * TOLERANCE * max(abs(optimum[moved]), 1)
    network.load(optimum)
    assert network.error()[0] > TOLERANCE


def test_the_judge_rejects_a_feasible_point_that_is_not_optimal():
    for network in filter(lambda network: network.optimises, map(Network, range(10))):
        network.load(network.known_point())
        assert network.error()[0] > TOLERANCE


def test_a_seed_gives_the_same_network_and_seeds_differ_in_structure():
    def structure(seed):
        return tuple(v.name for v in Network(seed).model.component_data_objects(pyo.Var))

    assert structure(3) == structure(3)
    assert len(set(map(structure, SEEDS))) > 20


@pytest.mark.parametrize(
    ("seed", "solver"),
    [
        pytest.param(768, "dmpc.ipopt", id="a trace whose rounding is overestimated"),
        pytest.param(995, "dmpc.ipopt", id="a large flow that starts at zero"),
        pytest.param(356, "dmpc.ellada", id="a trap that the subsystems lead into"),
        pytest.param(89, "dmpc.ellada", id="a trap that no run from the start confirms"),
        pytest.param(721, "dmpc.ellada", id="a balance of flows that stand for large pressures"),
        pytest.param(833, "dmpc.ipopt", id="a trap that catches the second opinion too"),
        pytest.param(943, "dmpc.newton", id="an optimum at which the plant is shut down"),
        pytest.param(235, "dmpc.ipopt", id="a last way that uses up all iterations"),
        pytest.param(275, "dmpc.ipopt", id="guesses that trap Ipopt in every way"),
    ],
)
def test_the_status_is_true_on_a_hard_network(seed, solver):
    network = Network(seed)
    outcome, reason = network.judge(pyo.SolverFactory(solver).solve(network.model))
    assert outcome != "false", reason


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_status_is_true(seed, solver):
    network = Network(seed)
    outcome, reason = network.judge(pyo.SolverFactory(solver).solve(network.model, time_limit=5))
    assert outcome != "false", f"{network}: {reason}"
    if solver == "dmpc.newton" and outcome != "solved":
        other = Network(seed)
        solved = converges(pyo.SolverFactory("pounce"), other.model, {})
        assert not (solved and other.error()[0] <= TOLERANCE), f"{network}: {reason}"
