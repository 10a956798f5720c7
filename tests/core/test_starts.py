"""A good start chooses the solution, and a poor one does not spoil it."""

import math

import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq
from support import close, cost, solve
from test_check import two_units

pytestmark = pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.ellada", "dmpc.newton"])


@pytest.mark.parametrize(
    ("shape", "least"),
    [
        (lambda x, y: (x**2 - 1) ** 2 + (y**2 - 4) ** 2, 0),
        (lambda x, y: x * y + (x**4 + y**4) / 4, -1 / 2),
        (lambda x, y: x**2 + pyo.cos(y), -1),
        (lambda x, y: -(x**2) - y**2, -32),
    ],
    ids=["maximum", "diagonal saddle", "saddle", "maximum between bounds"],
)
def test_a_start_where_the_slope_is_zero_but_the_cost_can_fall(solver, shape, least):
    m, first, second = two_units()
    first.x, second.y = (pyo.Var(bounds=(-4, 4), initialize=0) for _ in range(2))
    second.x = pyo.Var(initialize=0)
    second.link = pyo.Constraint(expr=second.x == first.x)
    m.cost = pyo.Objective(expr=shape(second.x, second.y))
    solve(m, solver)
    assert cost(m) == close(least)


def test_a_start_on_the_highest_point_of_a_circle(solver):
    """The cost is linear: only the row's curvature shows the way down."""
    m, first, second = two_units()
    first.x, first.y, second.height = (pyo.Var(initialize=v) for v in (0, 1, 1))
    first.circle = pyo.Constraint(expr=first.x**2 + first.y**2 == 1)
    second.link = pyo.Constraint(expr=second.height == first.y)
    m.cost = pyo.Objective(expr=second.height)
    solve(m, solver)
    assert second.height.value == close(-1)


def rate(temperature, exp=math.exp):
    return exp(12000 * (1 / 380 - 1 / temperature))


def heat_surplus(temperature):
    return 320 + 120 * rate(temperature) / (1 + rate(temperature)) - temperature


@pytest.mark.parametrize(
    "between", [(320, 340), (370, 390), (420, 440)], ids=["cold", "unstable", "ignited"]
)
@pytest.mark.parametrize("added", [None, 0, 1])
def test_the_start_chooses_among_three_steady_states(solver, between, added):
    """A cooler was added after the simulation, so its duty has no value yet, or a default."""
    steady = brentq(heat_surplus, *between)
    m, burner, cooler = two_units()
    burner.T, cooler.T = (pyo.Var(bounds=(280, 600), initialize=steady) for _ in range(2))
    burner.fuel = pyo.Var(bounds=(0, 1), initialize=1 / (1 + rate(steady)))
    burner.mass = pyo.Constraint(expr=1 - burner.fuel == rate(burner.T, pyo.exp) * burner.fuel)
    burner.heat = pyo.Constraint(expr=burner.T == 320 + 120 * (1 - burner.fuel))
    cooler.inlet = pyo.Constraint(expr=cooler.T == burner.T)
    cooler.duty = pyo.Var(initialize=added)
    cooler.heat = pyo.Constraint(expr=cooler.duty == 2500 * (cooler.T - 300))
    solve(m, solver)
    assert [burner.T.value, cooler.duty.value] == close([steady, 2500 * (steady - 300)])


@pytest.mark.parametrize("start", [0, 1e-13, -1e-13])
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_squared_variable_that_starts_next_to_zero(solver, start, everywhere):
    """In the speed alone the cost is ``speed^4 / 4 - 8 speed``, which is least at 2."""
    m, fan, duct = two_units()
    fan.speed = pyo.Var(initialize=start)
    fan.head, duct.loss = (pyo.Var(initialize=start if everywhere else 3) for _ in range(2))
    fan.curve = pyo.Constraint(expr=fan.head == fan.speed**2 / 4)
    duct.law = pyo.Constraint(expr=duct.loss == fan.head + fan.speed**2 / 4)
    m.cost = pyo.Objective(expr=duct.loss**2 - 8 * fan.speed)
    solve(m, solver)
    assert [fan.speed.value, duct.loss.value, cost(m)] == close([2, 2, -12])


@pytest.mark.parametrize("start", [0, 1e-13])
def test_a_start_where_a_root_has_no_finite_slope(solver, start):
    """The profit is ``6 sqrt(level) - level``."""
    m, basin, weir = two_units()
    basin.fill = pyo.Var(bounds=(0, 20), initialize=start)
    basin.level, weir.flow = pyo.Var(initialize=start), pyo.Var(initialize=start)
    basin.volume = pyo.Constraint(expr=2 * basin.level == basin.fill)
    weir.law = pyo.Constraint(expr=weir.flow == 2 * pyo.sqrt(basin.level))
    m.profit = pyo.Objective(expr=3 * weir.flow - basin.fill / 2, sense=pyo.maximize)
    solve(m, solver)
    assert [basin.fill.value, basin.level.value, weir.flow.value] == close([18, 9, 6])


def test_an_exponent_that_only_a_tiny_term_depends_on_keeps_its_start(solver):
    m, brine, softener = two_units()
    brine.pK = pyo.Var(bounds=(0, None), initialize=12)
    softener.dose, softener.ions = (pyo.Var(bounds=(0, None), initialize=0.9) for _ in range(2))
    brine.solubility = pyo.Constraint(expr=pyo.log10(10**-brine.pK) == -12)
    softener.balance = pyo.Constraint(expr=softener.ions == softener.dose + 10**-brine.pK)
    m.cost = pyo.Objective(expr=(softener.ions - 2) ** 2 + softener.dose**2)
    message = solve(m, solver).solver.message
    assert [brine.pK.value, softener.dose.value] == close([12, 1])
    assert message.startswith("Optimal") and "failed" not in message


def test_one_scaling_factor_for_a_solute_that_is_washed_down_to_a_trace(solver):
    m = pyo.ConcreteModel()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.wash = pyo.Block(range(4))
    for i, wash in m.wash.items():
        wash.water = pyo.Var(bounds=(1e-8, None), initialize=900)
        wash.salt = pyo.Var(bounds=(1e-20, None), initialize=1.3 * 1e-3**i)
        m.scaling_factor[wash.salt] = 1
        wash.supply = pyo.Constraint(expr=wash.water == (m.wash[i - 1].water if i else 999))
        carried = m.wash[i - 1].salt if i else 1000
        wash.balance = pyo.Constraint(expr=(1 + wash.water) * wash.salt == carried)
    solve(m, solver)
    assert [wash.salt.value * 1e3**i for i, wash in m.wash.items()] == close([1] * 4)
