"""Ways in which people write models. Each must give the optimum that pounce finds."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import lags
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port
from pyomo.util.check_units import assert_units_consistent
from support import (
    SOLVERS,
    assert_separated,
    chain,
    close,
    cost,
    decompose,
    reference,
    snapshot,
    solve,
)

import pyomo_dmpc as dmpc

PATTERNS = []


def pattern(build):
    PATTERNS.append(build)
    return build


@pattern
def nested_and_indexed_blocks():
    m = pyo.ConcreteModel()
    m.site = pyo.Block()
    m.site.line = pyo.Block(["a", "b"])
    for name, line in m.site.line.items():
        line.transfer_attributes_from(chain(2))
        line.objective.deactivate()
        line.feed = 1 + (name == "b")
    a, b = m.site.line.values()
    m.site.blend = pyo.Constraint(expr=a.unit[1].y + b.unit[1].y == 2)
    m.objective = pyo.Objective(expr=a.objective.expr + 2 * b.objective.expr)
    return m


@pattern
def flat_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), initialize=1)
    m.link = pyo.Constraint(range(0, 10, 2), rule=lambda m, i: m.x[i] * m.x[i + 1] == m.x[i + 2])
    m.objective = pyo.Objective(expr=sum((m.x[i] - 1 - i / 20) ** 2 for i in m.x))
    return m


@pattern
def units_by_index_in_discrete_time():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), range(9), initialize=0)
    m.u = pyo.Var(range(4), range(8), bounds=(-0.3, 0.3), initialize=0)

    @m.Constraint(range(4), range(8))
    def step(m, i, k):
        return m.x[i, k + 1] == 0.9 * m.x[i, k] + 0.1 * pyo.sin(m.x[(i + 1) % 4, k]) + m.u[i, k]

    for i in range(4):
        m.x[i, 0].fix(i - 1)
    m.objective = pyo.Objective(expr=sum(v**2 for v in [*m.x.values(), *m.u.values()]))
    return m


@pattern
def arcs_unexpanded():
    return lags(expand=None)


@pattern
def arcs_expanded_before_discretisation():
    return lags(expand="before")


@pattern
def legendre_collocation():
    return lags("legendre")


@pattern
def backward_differences():
    return lags("backward")


@pattern
def forward_differences():
    return lags("forward")


@pattern
def reduced_collocation_points():
    pytest.importorskip("pyomo", "6.11")  # Older ones cannot reduce two variables of one name.
    m = lags()
    for lag in m.lag.values():
        m.discretiser.reduce_collocation_points(m, var=lag.u, ncp=1, contset=m.time)
    return m


@pattern
def quadrature_on_a_sub_block():
    m = lags()
    for lag in m.lag.values():
        dmpc.hold_input(lag.u, sample_time=1)
        lag.cost = pyo.Expression(
            expr=dmpc.quadrature(m.time, lambda t, b=lag: b.x[t] ** 2 + b.u[t] ** 2)
        )
    m.objective.expr = m.lag[1].cost + m.lag[2].cost
    return m


@pattern
def integral():
    m = lags(discretise=None)
    m.total = Integral(
        m.time, rule=lambda m, t: sum(b.x[t] ** 2 + b.u[t] ** 2 for b in m.lag.values())
    )
    m.objective.expr = m.total
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)
    return m


@pattern
def row_deactivated_at_the_first_time_point():
    m = lags("backward")
    m.lag[1].cap = pyo.Constraint(m.time, rule=lambda b, t: b.x[t] + m.lag[2].x[t] <= 3)
    m.lag[1].cap[0].deactivate()
    return m


@pattern
def space_and_time_indexed_blocks():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.pipe = pyo.Block()
    m.pipe.z = ContinuousSet(bounds=(0, 1))
    m.pipe.c = pyo.Var(m.t, m.pipe.z, initialize=0)
    m.pipe.dt = DerivativeVar(m.pipe.c, wrt=m.t)
    m.pipe.dz = DerivativeVar(m.pipe.c, wrt=m.pipe.z)

    @m.pipe.Constraint(m.t, m.pipe.z)
    def transport(b, t, z):
        return b.dt[t, z] == -3 * b.dz[t, z] - b.c[t, z] ** 2 if t and z else pyo.Constraint.Skip

    @m.Block(m.t)
    def dosing(b, t):
        b.u = pyo.Var(bounds=(0, 2), initialize=1)
        b.inlet = pyo.Constraint(expr=m.pipe.c[t, 0] == b.u * (2 - b.u / 4))

    for axis in (m.t, m.pipe.z):
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, wrt=axis)
    for z in list(m.pipe.z)[1:]:
        m.pipe.c[0, z].fix(0)
    m.objective = pyo.Objective(
        expr=sum((m.pipe.c[t, 1] - 1) ** 2 + 0.1 * m.dosing[t].u ** 2 for t in m.t)
    )
    return m


@pattern
def extensive_ports_with_a_split_and_a_mix():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["feed", "left", "right", "sink"])
    for unit in m.unit.values():
        unit.into = pyo.Var(["a", "b"], bounds=(0, 10), initialize=1)
        unit.out = pyo.Var(["a", "b"], bounds=(0, 10), initialize=1)
        unit.inlet, unit.outlet = Port(), Port()
        unit.inlet.add(unit.into, "flow", Port.Extensive)
        unit.outlet.add(unit.out, "flow", Port.Extensive)
    m.unit["feed"].out["a"].fix(3)
    m.unit["feed"].out["b"].fix(1)
    for name, rate in (("left", 0.5), ("right", 1.5)):
        unit = m.unit[name]
        unit.used = pyo.Expression(expr=rate * unit.into["a"] / (1 + unit.into["a"] + rate))
        unit.a = pyo.Constraint(expr=unit.out["a"] == unit.into["a"] - unit.used)
        unit.b = pyo.Constraint(expr=unit.out["b"] == unit.into["b"] + unit.used)
        m.add_component(f"to_{name}", Arc(source=m.unit["feed"].outlet, destination=unit.inlet))
        m.add_component(f"from_{name}", Arc(source=unit.outlet, destination=m.unit["sink"].inlet))
    m.objective = pyo.Objective(expr=m.unit["sink"].into["a"])
    return m


@pattern
def named_expression_that_reads_another_unit():
    m = chain()
    m.unit[0].gap = pyo.Expression(expr=m.unit[2].y - m.unit[0].y)
    m.unit[0].limit = pyo.Constraint(expr=m.unit[0].gap <= 0.3)
    m.unit[2].limit = pyo.Constraint(expr=m.unit[0].gap + m.unit[2].u <= 0.9)
    return m


@pattern
def plant_wide_inequality():
    m = chain(5)
    m.budget = pyo.Constraint(expr=sum(unit.u**2 for unit in m.unit.values()) <= 1)
    return m


@pattern
def shared_design_variable():
    m = lags()
    m.size = pyo.Var(bounds=(0, None), initialize=1)
    for lag in m.lag.values():
        lag.limit = pyo.Constraint(m.time, rule=lambda b, t: -b.u[t] <= m.size)
    m.objective.expr += 5 * m.size
    return m


@pattern
def references():
    m = chain()
    m.outputs = pyo.Reference(m.unit[:].y)
    m.balances = pyo.Reference(m.unit[:].balance)
    m.unit[0].downstream = pyo.Reference(m.unit[2].balance)
    detached = pyo.Reference(m.unit[:].u)
    m.total = pyo.Constraint(expr=sum(detached.values()) + m.outputs[2] <= 2)
    return m


@pattern
def active_row_under_a_deactivated_block():
    m = chain()
    m.unit[1].spare = pyo.Block()
    m.unit[1].spare.limit = pyo.Constraint(expr=m.unit[0].y <= -1)
    m.unit[1].spare.deactivate()
    return m


@pattern
def fixed_units_unused_variables_and_islands():
    m = chain()
    m.unit[0].u.fix(0.3)
    m.unit[0].y.fix(1)
    m.unit[2].unused = pyo.Var()
    m.island = pyo.Block()
    m.island.x = pyo.Var(bounds=(1, 4))
    m.objective.expr += (m.island.x - 5) ** 2
    return m


@pattern
def no_links_at_all():
    m = chain()
    for unit in m.unit.values():
        unit.balance.set_value(unit.y == pyo.exp(unit.u))
    return m


@pattern
def maximisation():
    m = chain()
    m.objective.set_value(7 - m.objective.expr)
    m.objective.sense = pyo.maximize
    return m


@pattern
def nested_and_weighted_objective():
    m = chain()
    m.weight = pyo.Var(initialize=3)
    m.weight.fix()
    m.inner = pyo.Expression(expr=m.weight * (m.unit[0].cost + m.unit[1].cost / 4))
    m.objective.expr = 2 * (m.inner - (-m.unit[2].cost)) / m.feed
    return m


@pattern
def cost_terms_that_mix_units():
    m = chain()
    m.objective.expr += (sum(unit.u for unit in m.unit.values()) - 1) ** 2 + m.unit[0].y * m.unit[
        2
    ].u
    return m


@pattern
def bounds_of_every_kind():
    m = chain(4)
    m.top = pyo.Param(initialize=0.2, mutable=True)
    m.unit[0].u.setub(2 * m.top)
    m.unit[1].range = pyo.Constraint(expr=(-m.top, m.unit[1].y - m.unit[0].y, m.top))
    m.unit[2].u.domain = pyo.NonPositiveReals
    m.unit[3].u.bounds = (0.25, 0.25)
    m.unit[3].none = pyo.Constraint(expr=(-1e30, m.unit[3].y, 1e30))
    return m


@pattern
def missing_and_out_of_bound_starts():
    m = chain()
    m.unit[0].y.value = m.unit[1].u.value = None
    m.unit[2].u.set_value(50, skip_validation=True)
    return m


@pattern
def wide_range_of_magnitudes():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.pressure = pyo.Var(bounds=(1e4, 1e6), initialize=1e5)
    m.a.enthalpy = pyo.Var(initialize=1e7)
    m.a.trace = pyo.Var(bounds=(0, 1), initialize=1e-4)
    m.a.state = pyo.Constraint(expr=m.a.enthalpy == 1e7 * (m.a.pressure / 1e5) ** 0.3)
    m.a.henry = pyo.Constraint(expr=m.a.trace * m.a.pressure == 10)
    m.b.loss = pyo.Var(initialize=0)
    m.b.law = pyo.Constraint(expr=m.b.loss == 1e4 * m.a.trace + 1e-7 * m.a.enthalpy)
    m.objective = pyo.Objective(expr=m.b.loss)
    return m


@pattern
def scaling_suffixes_at_several_levels():
    m = wide_range_of_magnitudes()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.a.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.a.trace] = m.a.scaling_factor[m.a.trace] = 1e4
    m.a.scaling_factor[m.a.enthalpy] = m.a.scaling_factor[m.a.state] = 1e-7
    m.scaling_factor[m.objective] = 10
    return m


@pattern
def pint_units_and_numpy_scalars():
    m, units = pyo.ConcreteModel(), pyo.units
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.length = pyo.Var(initialize=1, bounds=(0.1, None), units=units.m)
    m.a.time = pyo.Var(initialize=1, bounds=(0.1, None), units=units.s)
    m.b.speed = pyo.Var(initialize=1, units=units.km / units.hour)
    m.a.run = pyo.Constraint(expr=m.a.length == np.float32(2) * units.m / units.s**2 * m.a.time**2)
    m.b.mean = pyo.Constraint(
        expr=m.b.speed == units.convert(m.a.length / m.a.time, units.km / units.hour)
    )
    m.objective = pyo.Objective(
        expr=(m.b.speed * units.hour / units.km - np.int64(20)) ** 2 + m.a.time / units.s
    )
    return m


@pattern
def every_intrinsic_function():
    m = chain()
    x, y = m.unit[0].y / 4, m.unit[1].y
    circular = [
        a + name + h for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")
    ]
    functions = [name for name in circular if name != "acosh"] + ["exp", "log", "log10", "sqrt"]
    m.unit[0].y.bounds = (0.5, 3)
    m.unit[2].z = pyo.Var(initialize=1)
    m.unit[2].mix = pyo.Constraint(
        expr=m.unit[2].z
        == sum(getattr(pyo, name)(x) for name in functions)
        + pyo.acosh(2 + x)
        + abs(y + 5)
        + pyo.Expr_if(y >= 0, y**2, -y)
        + x**y
    )
    m.objective.expr += m.unit[2].z / 5
    return m


@pytest.mark.parametrize("build", PATTERNS)
def test_every_route_finds_the_optimum(build):
    expected = close(reference(build()))
    for solver in SOLVERS:
        for decomposed in (False, True):
            m = build()
            if decomposed:
                decompose(m)
            solve(m, solver)
            assert cost(m) == expected, (solver, decomposed)


def test_dependent_rows_that_make_a_problem_look_square_from_any_start():
    expected = close(reference(extensive_ports_with_a_split_and_a_mix()))
    random = np.random.default_rng(0)
    for _ in range(30):
        m = extensive_ports_with_a_split_and_a_mix()
        for variable in m.component_data_objects(pyo.Var):
            variable.value = variable.value if variable.fixed else random.uniform(0.1, 4)
        solve(m, "dmpc.ipopt")
        assert cost(m) == expected


@pytest.mark.parametrize("build", PATTERNS)
def test_the_transformation_separates_keeps_the_optimum_and_reverses(build):
    m = build()
    before = snapshot(m)
    token = decompose(m)
    assert len(m.dmpc.subsystem) > 1
    assert_separated(m)
    assert reference(m.clone()) == close(reference(build()))
    decompose(m, reverse=token)
    assert snapshot(m) == before


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_objective(solver):
    m, expected = chain(), chain()
    for model in (m, expected):
        model.del_component("objective")
        for unit in model.unit.values():
            unit.u.fix(0.5)
        model.unit[0].balance.set_value(model.unit[0].y == 0.4 * model.unit[2].y + 1)
    reference(expected)
    solve(m, solver)
    assert [u.y.value for u in m.unit.values()] == close(
        [u.y.value for u in expected.unit.values()]
    )


def test_collocation_rows_on_the_parent_block_stay_with_their_input():
    plain, reduced = lags(), reduced_collocation_points()
    decompose(plain)
    decompose(reduced)
    assert len(reduced.dmpc.coupling) == len(plain.dmpc.coupling)


def test_a_flat_model_is_split_into_whole_trajectories():
    m = units_by_index_in_discrete_time()
    decompose(m)
    for subsystem in m.dmpc.subsystem.values():
        rows = [row.index() for row in subsystem.constraints.values()]
        assert len(rows) == 8 * len({i for i, _ in rows})


def test_the_points_of_a_time_indexed_block_are_one_unit():
    m = space_and_time_indexed_blocks()
    decompose(m)
    assert list(m.dmpc.subsystem) == ["pipe", "dosing"]


def test_copies_inherit_units_and_scaling():
    m = pint_units_and_numpy_scalars()
    decompose(m)
    assert_units_consistent(m)
    m = scaling_suffixes_at_several_levels()
    decompose(m)
    assert m.dmpc.scaling_factor[m.dmpc.subsystem["b"].copy["a.enthalpy"]] == 1e-7


def test_an_unused_variable_keeps_its_value():
    m = fixed_units_unused_variables_and_islands()
    solve(m)
    assert m.unit[2].unused.value is None


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("decomposed_first", [False, True])
def test_clones_and_pickles_are_independent(duplicate, decomposed_first):
    m = chain()
    if decomposed_first:
        decompose(m)
    before, twin, expected = snapshot(m), duplicate(m), chain()
    if not decomposed_first:
        decompose(twin)
    twin.feed = expected.feed = 2
    solve(twin)
    assert cost(twin) == close(reference(expected))
    assert_separated(twin)
    assert snapshot(m) == before


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("decomposed", [False, True])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_and_reduced_costs_are_derivatives_of_the_optimum(solver, decomposed, sense):
    def build(cap=0.9, floor=1.9, top=0.3, offset=0.0):
        m = chain()
        m.objective.set_value(int(sense) * m.objective.expr)
        m.objective.sense = sense
        m.cap = pyo.Constraint(expr=m.unit[0].y <= cap)
        m.floor = pyo.Constraint(expr=m.unit[2].y + 0.1 * m.unit[0].u >= floor)
        m.unit[1].balance.set_value(m.unit[1].y - 0.8 * m.unit[0].y - m.unit[1].u == offset)
        m.unit[1].u.setub(top)
        return m

    def slope(name, at):
        return (
            reference(build(**{name: at + 1e-4})) - reference(build(**{name: at - 1e-4}))
        ) / 2e-4

    m = build()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if decomposed:
        decompose(m)
    solve(m, solver)
    found = [m.dual[m.cap], m.dual[m.floor], m.dual[m.unit[1].balance], m.rc[m.unit[1].u]]
    slopes = [slope("cap", 0.9), slope("floor", 1.9), slope("offset", 0), slope("top", 0.3)]
    assert min(map(abs, slopes)) > 0.1
    assert found == pytest.approx(slopes, rel=1e-3)
    assert m.rc[m.unit[2].u] == pytest.approx(0, abs=1e-5)
    if decomposed:
        outside = m.clone()
        reference(outside)
        expected = [outside.dual[row] for row in outside.dmpc.coupling.values()]
        assert [m.dual[row] for row in m.dmpc.coupling.values()] == pytest.approx(
            expected, rel=1e-3
        )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sum_of_100000_terms(solver):
    m = chain(2)
    samples = np.random.default_rng(0).normal(1, 1, 100_000)
    m.objective.expr = pyo.quicksum(
        (m.unit[i % 2].y - x) ** 2 for i, x in enumerate(samples.tolist())
    )
    solve(m, solver)
    assert [u.y.value for u in m.unit.values()] == close(
        [samples[::2].mean(), samples[1::2].mean()]
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_expression_nested_10000_deep(solver):
    m, expected = chain(2), chain(2)
    nested = m.unit[0].y
    for _ in range(10_000):
        nested = 1.0001 * (nested + 1e-5)
    gain = 1.0001**10_000
    m.unit[1].balance.set_value(m.unit[1].y == nested + m.unit[1].u)
    flat = gain * expected.unit[0].y + 1.0001e-5 * (gain - 1) / 1e-4
    expected.unit[1].balance.set_value(expected.unit[1].y == flat + expected.unit[1].u)
    decompose(m)
    solve(m, solver)
    assert cost(m) == close(reference(expected))
