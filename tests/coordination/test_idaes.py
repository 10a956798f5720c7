"""IDAES flowsheets with default options."""

import statistics
from functools import cache, partial

import idaes_flowsheets
import pyomo.environ as pyo
import pytest
from idaes.core.initialization import BlockTriangularizationInitializer
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.core.util.scaling import calculate_scaling_factors
from support import assert_separated, close, cost, decompose, reference, solve

from dmpc_flowsheets import cstr_train, flash_recycle, reactor_separator
from pyomo_dmpc import Controller, simulate

CASES = {
    build.__name__: build for build in [flash_recycle, reactor_separator, *idaes_flowsheets.ALL]
}
CASES |= {
    f"cstr_train({n}, simulated={simulated})": partial(cstr_train, n, simulated)
    for n in (3, 6)
    for simulated in (False, True)
}


#: From the guesses of these, pounce runs out of iterations.
TOO_ROUGH = {"flash_recycle", "dynamic_recycle", "flash_cascade"}
TOO_ROUGH |= {f"cstr_train({n}, simulated=False)" for n in (3, 6)}
#: These have several local optima, and dmpc.newton finds another than pounce does.
SEVERAL_OPTIMA = {"heat_recovery", "compression"}


def pounce_optimum(name, solved):
    return pounce_near(solved.clone()) if name in TOO_ROUGH else reference(CASES[name]())


def pounce_near(model):
    """Start 1 % off the point under test."""
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed and variable.value is not None:
            variable.set_value(1.01 * variable.value, skip_validation=True)
    return reference(model)


@cache
def outcome(name):
    m = CASES[name]()
    decompose(m)
    return m, solve(m).dmpc.rounds


def test_every_flowsheet_reaches_pounces_optimum_in_few_rounds():
    rounds = {}
    for name in CASES:
        m, rounds[name] = outcome(name)
        assert_separated(m)
        assert cost(m) == close(pounce_optimum(name, m)), name
    assert statistics.median(rounds.values()) <= 15, rounds
    assert max(rounds.values()) <= 60, rounds


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.newton"])
@pytest.mark.slow
def test_the_other_solvers_from_the_same_guesses(name, solver):
    m = CASES[name]()
    solve(m, solver)
    is_elsewhere = solver == "dmpc.newton" and name in SEVERAL_OPTIMA
    assert cost(m) == close(pounce_near(m.clone()) if is_elsewhere else pounce_optimum(name, m))


@pytest.mark.slow
@pytest.mark.parametrize("reactors", [8, 16])
def test_a_long_train_with_many_bounds_that_are_only_just_active(reactors):
    m = cstr_train(reactors, simulated=True)
    assert solve(m, max_iter=30).dmpc.rounds <= 25
    assert cost(m) == close(reference(cstr_train(reactors, simulated=True)))


def test_the_units_are_the_subsystems():
    m = flash_recycle()
    freedom = degrees_of_freedom(m)
    decompose(m)
    loop = ["fs.mixer", "fs.heater", "fs.flash", "fs.splitter"]
    assert list(m.dmpc.subsystem) == loop
    assert set(m.dmpc.graph().edges) == set(zip(loop, loop[1:] + loop[:1], strict=True))
    assert degrees_of_freedom(m) == freedom


@pytest.mark.parametrize("options", [{"subsolver": "pounce"}, {"solver": "dmpc.admm"}])
def test_other_routes(options):
    m = idaes_flowsheets.reactor_recycle()
    assert solve(m, **options).dmpc.rounds <= 60
    assert cost(m) == close(cost(outcome("reactor_recycle")[0]))


def test_with_the_scaling_factors_that_idaes_calculates():
    m = idaes_flowsheets.two_flashes()
    calculate_scaling_factors(m)
    assert solve(m).dmpc.rounds <= 60
    assert cost(m) == close(cost(outcome("two_flashes")[0]))


def in_other_units(m, cost_factor):
    """Pressures in bar, energy in MJ and amounts in kmol, as a new model with no suffixes."""
    factors = {"pressure": 1e-5, "heat": 1e-6, "enth": 1e-6, "energy": 1e-6, "conc": 1e-3}
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for data in m.component_data_objects((pyo.Var, pyo.Constraint)):
        name = data.parent_component().local_name
        m.scaling_factor[data] = next((f for key, f in factors.items() if key in name), 1)
    m.scaling_factor[m.objective] = cost_factor
    restated = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    for suffix in list(restated.component_objects(pyo.Suffix)):
        suffix.parent_block().del_component(suffix)
    return restated


@pytest.mark.parametrize("cost_factor", [1e6, 1e-6])
@pytest.mark.parametrize(
    "name", ["flash_recycle", "two_flashes", "reactor_recycle", "cstr_train(3, simulated=False)"]
)
def test_other_units_change_neither_the_optimum_nor_much_the_rounds(name, cost_factor):
    original, rounds = outcome(name)
    m = in_other_units(CASES[name](), cost_factor)
    assert rounds / 2 <= solve(m).dmpc.rounds <= 2 * rounds
    assert cost(m) / cost_factor == close(cost(original))


@pytest.mark.parametrize("style", ["method", "initializer"])
def test_idaes_initialises_its_units_with_our_ipopt(style):
    m = idaes_flowsheets.two_flashes()
    flash = m.fs.first
    flash.heat_duty.fix(1e5)
    if style == "method":
        flash.initialize(
            solver="dmpc.ipopt", optarg={"tol": 1e-7, "nlp_scaling_method": "user-scaling"}
        )
    else:
        BlockTriangularizationInitializer(block_solver="dmpc.ipopt").initialize(flash)
    vapour = pyo.value(flash.vap_outlet.flow_mol[0])
    reference(flash)
    assert 1 < vapour < 99
    assert vapour == close(pyo.value(flash.vap_outlet.flow_mol[0]))


def test_idaes_initialises_a_1d_unit_with_our_ipopt():
    m = idaes_flowsheets.tubular_reactor()
    idaes_flowsheets.feed_liquor(m.fs.pfr.inlet)
    m.fs.pfr.length.fix(1)
    m.fs.pfr.initialize(solver="dmpc.ipopt")
    left = m.fs.pfr.outlet.conc_mol_comp[0, "NaOH"].value
    reference(m.fs.pfr)
    assert left == close(m.fs.pfr.outlet.conc_mol_comp[0, "NaOH"].value)


def test_an_impossible_specification_is_named():
    m = idaes_flowsheets.tubular_reactor()
    m.fs.conversion.set_value(m.fs.cstr.outlet.conc_mol_comp[0, "EthylAcetate"] <= 0.01)
    results = pyo.SolverFactory("dmpc.ellada").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "coupling is infeasible" in results.solver.message
    assert "'fs.cstr'" in results.solver.message


def test_a_train_that_rides_more_limits_than_it_has_inputs():
    """From the fifth sample on, no set of active temperature limits can be held exactly."""
    m, hottest = cstr_train(16, True), []
    controller = Controller(m, solver="dmpc.newton", max_iter=60)

    def note_plan(_):
        temperatures = [reactor.outlet.temperature for reactor in m.fs.cstr.values()]
        hottest.append(max(series[t].value for series in temperatures for t in m.fs.time if t > 0))

    assert simulate(controller, 6, callback=note_plan).to_frame()["optimal"].all()
    assert hottest == pytest.approx([323.15] * 6, rel=2e-8)
