"""A controller that is given a Lyapunov function."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import lag
from pytest import approx
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, unstable_reactor


def rates_of(run, function, states, sample_time):
    values = np.array([function.evaluate(x) for x in np.column_stack([run[s] for s in states])])
    return values, -np.diff(np.log(values)) / sample_time


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.newton", "pounce"])
def test_v_decays_at_the_rate_where_the_plain_controller_is_slower(solver):
    m = unstable_reactor()
    before, rates = snapshot(m), []
    for options in ({}, {"lyapunov": m.clf, "decay": 2}):
        run = dmpc.simulate(dmpc.Controller(m, solver=solver, **options), steps=8)
        rates.append(rates_of(run, m.clf, [m.x1, m.x2], 0.2)[1].min())
    assert rates[0] < 1.5 and rates[1] == approx(2, abs=0.01)
    assert snapshot(m) == before and not run.to_frame()["flags"].any()


def test_each_phase_has_its_rate_and_the_innermost_only_holds():
    # Its cost pulls x to 1, away from the centre, so the decay always binds.
    m = lag()
    m.clf = dmpc.Lyapunov([m.x], [m.u])
    phases = [(0.01, None), (0.3, 1), (2, 0.5)]
    controller = dmpc.Controller(m, solver="dmpc.ipopt", lyapunov=m.clf, decay=phases)
    run = dmpc.simulate(controller, steps=14, start={m.x: 1.5})
    values, rates = rates_of(run, m.clf, [m.x], 1)
    assert run.to_frame()["flags"][0] == "outside"
    assert rates[(values[:-1] > 0.3) & (values[:-1] < 1)] == approx(0.5, abs=0.02)
    assert rates[(values[:-1] > 0.011) & (values[:-1] < 0.3)] == approx(1, abs=0.03)
    assert values[-1] == approx(0.01, rel=0.02)


class Failing:
    def solve(self, model, **_):
        raise RuntimeError("no licence")


def test_a_failed_solve_falls_back_on_sontags_law_with_the_present_data():
    m = lag()
    m.clf = dmpc.Lyapunov([m.x], [m.u], scale={m.u: 1})
    controller = dmpc.Controller(m, solver=Failing(), lyapunov=m.clf, decay=2.2)
    for gain in (1, -1):
        m.gain = gain
        moves = controller.step({m.x: 0.2})
        assert moves.flags == ("failed", "sontag")
        assert moves[m.u] == approx(m.clf.sontag([0.2], 2.2)[m.u]) and moves[m.u] * gain < 0


def test_the_fallback_alone_stabilises_the_reactor_although_its_inputs_are_held():
    m = unstable_reactor()
    run = dmpc.simulate(dmpc.Controller(m, solver=Failing(), lyapunov=m.clf, decay=3), steps=10)
    assert rates_of(run, m.clf, [m.x1, m.x2], 0.2)[1].min() > 2.9


def test_a_distributed_flowsheet_with_an_lqr_function():
    m = quadruple_tank(100, 10)
    levels = [level for unit in m.unit.values() for level in (unit.lo, unit.up)]
    m.clf = dmpc.Lyapunov(levels, [unit.v for unit in m.unit.values()])
    m.clf.center = m.clf.steady_state()
    m.clf.P = m.clf.lqr(rate=0.02)
    pyo.TransformationFactory("dmpc.decompose").apply_to(m)
    run = dmpc.simulate(dmpc.Controller(m, lyapunov=m.clf, decay=0.015), steps=6)
    assert rates_of(run, m.clf, levels, 10)[1].min() > 0.0149
    assert not run.to_frame()["flags"].any()


def test_a_function_of_an_idaes_reactors_algebraic_variables():
    m = cstr_train(1)
    outlet = m.fs.cstr[0].control_volume.properties_out
    species = ["NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol"]
    states = [outlet[:].temperature, *(outlet[:].conc_mol_comp[name] for name in species)]
    m.clf = dmpc.Lyapunov(states, [m.fs.cstr[0].heat_duty], scale=[1, 50, 50, 50, 50])
    m.clf.center = m.clf.steady_state({states[0]: 303.0})
    controller = dmpc.Controller(m, solver="dmpc.ipopt", lyapunov=m.clf, decay=0.3)
    run = dmpc.simulate(controller, steps=4, watch=states)
    assert rates_of(run, m.clf, states, 2)[1] == approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": None}, "With lyapunov=, give a rate"),
        ({"decay": -1}, "decay is -1"),
        ({"decay": [(1, "fast")]}, "The decay up to 1 is 'fast'"),
        ({"lyapunov": None}, "Pass that in lyapunov="),
        ({"setpoints": {"x1": 0.1}}, "Give one of them"),
    ],
)
def test_bad_options_are_refused(options, message):
    m = unstable_reactor()
    with pytest.raises(ValueError, match=message):
        dmpc.Controller(m, **{"lyapunov": m.clf, "decay": 1} | options)
