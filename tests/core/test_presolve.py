"""What the presolve removes comes back on the user's components, with its multipliers."""

from functools import cache

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.opt import TerminationCondition as Condition
from support import close, cost, solve

from dmpc_flowsheets import cstr_train
from pyomo_dmpc.core.linalg.ldl import PivotingLdl


@pytest.fixture(params=["dmpc.ipopt", "dmpc.ellada", "dmpc.newton"])
def solver(request):
    return request.param


def two_units():
    m = pyo.ConcreteModel()
    m.first, m.second = pyo.Block(), pyo.Block()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m, m.first, m.second


def near(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-5)


@cache
def by_pounce(build, *arguments):
    """Values, duals, and the reduced costs that follow from those duals."""
    m = build(*arguments)
    m.del_component("rc")
    solve(m, "pounce", options={"tol": 1e-10})
    rows = list(m.component_data_objects(pyo.Constraint))
    free = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
    lagrangian = m.cost.expr - sum(m.dual[row] * row.body for row in rows)
    slopes = differentiate(lagrangian, wrt_list=free)
    return (
        {v.name: v.value for v in free},
        {row.name: m.dual[row] for row in rows},
        {v.name: slope for v, slope in zip(free, slopes, strict=True)},
    )


def assert_as_pounce(m, build, *arguments):
    values, duals, reduced_costs = by_pounce(build, *arguments)
    assert {name: m.find_component(name).value for name in values} == near(values)
    assert {row.name: dual for row, dual in m.dual.items()} == near(duals)
    assert {name: m.rc[m.find_component(name)] for name in values} == near(reduced_costs)


def aliases(tight=None, sense=pyo.minimize):
    """Four names for one quantity, of which ``a`` is shared. Unhindered, it is above 1."""
    m, first, second = two_units()
    first.a, first.b, first.c, second.d, second.e = (
        pyo.Var(bounds=(-20, 20), initialize=0.5) for _ in range(5)
    )
    first.falls = pyo.Constraint(expr=first.b == 3 - 2 * first.a)
    first.rises = pyo.Constraint(expr=4 * first.c + first.b == 9)
    second.inlet = pyo.Constraint(expr=second.d == -3 * first.a)
    second.law = pyo.Constraint(expr=second.e + 0.1 * second.e**3 == -second.d)
    bounds = {"first.a": (0, 1), "first.b": (1, 9), "first.c": (0, 2), "second.d": (-3, 0)}
    if tight:
        m.find_component(tight).bounds = bounds[tight]
    terms = (first.c - 5) ** 2 + 0.1 * first.b * first.c + first.a**2 + (second.e - 4) ** 2
    m.cost = pyo.Objective(expr=sense * terms, sense=sense)
    return m


@pytest.mark.parametrize("tight", [None, "first.a", "first.b", "first.c", "second.d"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=str)
def test_the_reduced_cost_lands_on_the_alias_whose_bound_holds(solver, tight, sense):
    m = aliases(tight, sense)
    solve(m, solver)
    assert_as_pounce(m, aliases, tight, sense)
    assert [v.name for v, rc in m.rc.items() if abs(rc) > 1e-4] == ([tight] if tight else [])


def test_bounds_of_aliases_that_leave_one_point(solver):
    m = aliases("first.b")
    m.first.c.setlb(2)
    solve(m, solver)
    assert [m.first.a.value, m.first.b.value, m.first.c.value] == close([1, 1, 2])


def test_bounds_of_aliases_that_leave_no_point():
    m = aliases("first.b")
    m.first.c.setlb(3)
    ended = pyo.SolverFactory("dmpc.newton").solve(m).solver
    assert ended.termination_condition == Condition.infeasible


def test_the_tightest_bound_changes_between_solves(solver):
    m, warm = aliases(), pyo.SolverFactory(solver)
    for tight in ("first.b", "first.c", None):
        m.first.b.setlb(1 if tight == "first.b" else -20)
        m.first.c.setub(2 if tight == "first.c" else 20)
        pyo.assert_optimal_termination(warm.solve(m))
        assert_as_pounce(m, aliases, tight, pyo.minimize)


def singletons(setting=6):
    """One row sets ``a``, and that leaves ``b`` alone in the next."""
    m, first, second = two_units()
    m.setting = pyo.Param(initialize=setting, mutable=True)
    first.a, first.b, first.u, second.y = (pyo.Var(bounds=(0, 10), initialize=1) for _ in range(4))
    first.sets = pyo.Constraint(expr=3 * first.a == m.setting)
    first.follows = pyo.Constraint(expr=first.a + 2 * first.b == 8)
    first.limit = pyo.Constraint(expr=2 * first.u <= 3)
    second.law = pyo.Constraint(expr=second.y == first.b * first.u)
    m.cost = pyo.Objective(expr=(second.y - 7) ** 2 + first.a**3 + first.u**2)
    return m


def test_rows_with_one_variable(solver):
    m, warm = singletons(), pyo.SolverFactory(solver)
    for setting in (6, 1.5):
        m.setting = setting
        pyo.assert_optimal_termination(warm.solve(m))
        assert_as_pounce(m, singletons, setting)


def test_a_row_that_sets_its_variable_outside_the_bounds_is_named():
    m = singletons()
    m.first.a.setub(1.5)
    ended = pyo.SolverFactory("dmpc.newton").solve(m).solver
    assert ended.termination_condition == Condition.infeasible
    assert "'first.sets'" in ended.message


def duplicates():
    """The least sum of squares with ``x + 2 y + 2 z = 9`` is at (1, 2, 2), with a price of 2."""
    m, first, second = two_units()
    m.total = pyo.Param(initialize=-27, mutable=True)
    first.x, first.y, first.z, second.x = (pyo.Var(initialize=0) for _ in range(4))
    first.once = pyo.Constraint(expr=first.x + 2 * first.y + 2 * first.z == 9)
    first.again = pyo.Constraint(expr=-3 * first.x - 6 * first.y - 6 * first.z == m.total)
    second.link = pyo.Constraint(expr=second.x == first.x)
    m.cost = pyo.Objective(expr=second.x**2 + first.y**2 + first.z**2)
    return m


def test_duplicate_rows_share_one_price(solver):
    m = duplicates()
    solve(m, solver)
    assert [m.first.x.value, m.first.y.value, m.first.z.value] == close([1, 2, 2])
    assert m.dual[m.first.once] - 3 * m.dual[m.first.again] == near(2)
    assert m.dual[m.second.link] == near(2)


def test_duplicate_rows_that_come_to_disagree(solver):
    m, warm = duplicates(), pyo.SolverFactory(solver)
    for total, ending in ((-27, "optimal"), (-28, "infeasible"), (-27, "optimal")):
        m.total = total
        ended = warm.solve(m).solver
        assert ended.termination_condition == Condition(ending), ended.message
        assert cost(m) == close(9)


def tanks(scheme, steepest):
    m, first, second = two_units()
    m.time = ContinuousSet(bounds=(0, 3))
    for tank in (first, second):
        tank.level = pyo.Var(m.time, initialize=1)
        tank.rise = DerivativeVar(tank.level, bounds=(None, steepest), initialize=0)
    first.feed = pyo.Var(m.time, bounds=(0, 2.5), initialize=1)
    first.balance = pyo.Constraint(
        m.time, rule=lambda b, t: b.rise[t] == b.feed[t] - b.level[t] ** 2 / 2
    )
    second.balance = pyo.Constraint(
        m.time, rule=lambda b, t: b.rise[t] == first.level[t] ** 2 / 2 - b.level[t]
    )
    points = {"ncp": 2} if scheme == "collocation" else {}
    pyo.TransformationFactory(f"dae.{scheme}").apply_to(m, nfe=3, **points)
    first.level[0].fix()
    second.level[0].fix()
    terms = ((second.level[t] - 2) ** 2 + 0.1 * (first.feed[t] - 1) ** 2 for t in m.time)
    m.cost = pyo.Objective(expr=sum(terms))
    return m


@pytest.mark.parametrize("scheme", ["finite_difference", "collocation"])
@pytest.mark.parametrize("steepest", [None, 0.7])
def test_derivatives_and_the_duals_of_their_definitions(solver, scheme, steepest):
    m = tanks(scheme, steepest)
    solve(m, solver)
    assert_as_pounce(m, tanks, scheme, steepest)
    assert steepest is None or max(m.first.rise[:].value) == close(steepest)


@pytest.mark.parametrize("kind", ["Param", "fixed Var"])
@pytest.mark.parametrize("gains", [(2, -0.5, 0, 3), (0, 1e-9, 2)], ids=str)
def test_a_coefficient_that_changes_between_solves(solver, kind, gains):
    """With ``y = 1 + gain x``, the cost is least at ``x = (1 + 3 gain) / (1 + gain^2)``."""
    m, first, second = two_units()
    m.gain = pyo.Param(initialize=1, mutable=True) if kind == "Param" else pyo.Var(initialize=1)
    if kind == "fixed Var":
        m.gain.fix()
    first.x, first.y, first.out, second.y = (pyo.Var(initialize=1) for _ in range(4))
    first.law = pyo.Constraint(expr=first.y - m.gain * first.x == 1)
    first.outlet = pyo.Constraint(expr=first.out == first.y)
    second.inlet = pyo.Constraint(expr=second.y == first.out)
    m.cost = pyo.Objective(expr=(first.x - 1) ** 2 + (second.y - 4) ** 2)
    warm = pyo.SolverFactory(solver)
    for gain in gains:
        m.gain.set_value(gain)
        pyo.assert_optimal_termination(warm.solve(m))
        x = (1 + 3 * gain) / (1 + gain**2)
        assert [first.x.value, first.y.value] == close([x, 1 + gain * x])
        assert list(m.dual.values()) == near([2 * (gain * x - 3)] * 3)


def test_a_row_whose_only_coefficient_becomes_zero(solver):
    """It sets ``x``, then says nothing, then cannot be met, then sets ``x`` again."""
    m, first, second = two_units()
    m.slope, m.level = (pyo.Param(initialize=1, mutable=True) for _ in range(2))
    first.x, first.y, second.y = (pyo.Var(initialize=1) for _ in range(3))
    first.sets = pyo.Constraint(expr=m.slope * first.x == m.level)
    first.law = pyo.Constraint(expr=first.y == 2 * first.x)
    second.inlet = pyo.Constraint(expr=second.y == first.y)
    m.cost = pyo.Objective(expr=(second.y - 10) ** 2)
    warm = pyo.SolverFactory(solver)
    for slope, level, x in ((2, 6, 3), (0, 0, 5), (0, 1, None), (4, 4, 1)):
        m.slope, m.level = slope, level
        ended = warm.solve(m).solver
        expected = Condition.optimal if x else Condition.infeasible
        assert ended.termination_condition == expected, ended.message
        assert x is None or first.x.value == close(x)


def test_the_check_finds_the_bounds_that_ipopt_rides_under_another_name(monkeypatch):
    """Ipopt relaxes the temperature's limit, which is far more than it would relax the holdup's.

    With two points for each move, only some of the points at the limit can be held on it.
    """
    pytest.importorskip("idaes")
    m = cstr_train(4, True)
    for reactor in m.fs.cstr.values():
        reactor.outlet.temperature[:].setub(313)
    sizes, factorise = [], PivotingLdl.factorise

    def counted(ldl, entries):
        sizes.append(len(entries))
        return factorise(ldl, entries)

    monkeypatch.setattr(PivotingLdl, "factorise", counted)
    assert pyo.check_optimal_termination(solve(m, "dmpc.ipopt"))
    assert max(t.value for t in m.fs.cstr[3].outlet.temperature.values()) == near(313)
    # A second size would be that of the rows as written, after all passes on the presolved failed.
    assert len(set(sizes)) == 1
