"""The bundled flowsheets against their sources, and the helpers that they are built with."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from support import cost, reference, solve

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, reactor_separator, tank_ring


def test_the_tanks_steady_state_is_that_of_table_7_1():
    m = quadruple_tank()
    targets = [m.unit[0].lo_target, m.unit[1].lo_target, m.unit[1].up_target, m.unit[0].up_target]
    assert list(map(pyo.value, targets)) == pytest.approx([12.44, 13.17, 4.73, 4.99], abs=1e-2)


@pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.ellada"])
@pytest.mark.parametrize("n", [2, 3])
def test_a_ring_at_its_targets_stays_there_at_no_cost(n, solver):
    m = tank_ring(n)
    for unit in m.unit.values():
        unit.lo[0].fix(unit.lo_target.value)
        unit.up[0].fix(unit.up_target.value)
    solve(m, solver)
    assert cost(m) < 1e-10
    assert m.unit[0].v[400].value == pytest.approx(3.15, abs=1e-5)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [("forward", 253433.225), ("radau", 251640.278), ("backward", 248822.313)],
)
def test_the_reactor_separators_centralised_cost(scheme, expected):
    m = reactor_separator(scheme)
    solve(m, "dmpc.ipopt")
    assert cost(m) == pytest.approx(expected, abs=5e-3)
    assert reference(reactor_separator(scheme)) == pytest.approx(expected, abs=1e-3)


def test_the_reactor_separators_set_point_is_the_published_one():
    m = reactor_separator()
    temperatures = [unit.target["T"].value for unit in (m.reactor1, m.reactor2, m.separator)]
    assert temperatures == pytest.approx([432.4, 427.1, 432.1], abs=0.05)
    assert m.separator.target["xB"].value == pytest.approx(0.670, abs=5e-4)


def discretised(scheme):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=[0, 1, 3, 4])
    m.block = pyo.Block()
    m.block.u = pyo.Var("ab", m.time)
    if scheme.startswith("LAGRANGE"):
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=3, ncp=3, scheme=scheme)
    elif scheme:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3, scheme=scheme)
    return m


@pytest.mark.parametrize(
    ("scheme", "degree", "expected"),
    [
        ("LAGRANGE-RADAU", 4, 4**5 / 5),
        ("LAGRANGE-LEGENDRE", 5, 4**6 / 6),
        ("CENTRAL", 1, 8),
        ("BACKWARD", 1, 1 + 2 * 3 + 4),
        ("FORWARD", 1, 0 + 2 * 1 + 3),
    ],
)
def test_quadrature(scheme, degree, expected):
    integral = dmpc.quadrature(discretised(scheme).time, lambda t: t**degree)
    assert integral == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("scheme", "held"), [("BACKWARD", [0.5, 0.5, 3, 4]), ("FORWARD", [0, 1, 3.5, 3.5])]
)
def test_an_input_is_held_on_the_side_that_the_scheme_reads(scheme, held):
    m = discretised(scheme)
    assert dmpc.hold_input(m.block.u).parent_block() is m.block
    m.objective = pyo.Objective(expr=sum((u - t) ** 2 for (_, t), u in m.block.u.items()))
    reference(m)
    assert [m.block.u["b", t].value for t in m.time] == pytest.approx(held, abs=1e-7)


def test_the_helpers_errors():
    with pytest.raises(ValueError, match="'time' is not discretised"):
        dmpc.quadrature(discretised("").time, lambda t: t)
    m = discretised("BACKWARD")
    with pytest.raises(ValueError, match="No finite element of 'time' ends at 2"):
        dmpc.hold_input(m.block.u, sample_time=2)
    m.size = pyo.Var()
    with pytest.raises(ValueError, match="'size' is indexed by 0 ContinuousSets"):
        dmpc.hold_input(m.size)
