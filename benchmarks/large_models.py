"""Large dynamic problems for the solvers. Their data are chosen or synthetic, not published."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

#: The objective that Ipopt 3.14.19 reaches with MUMPS and default options, at the default sizes.
OPTIMUM: dict[str, float] = {
    # Ipopt ends here at its acceptable level, with a dual infeasibility of 1e-7.
    "heated_train": 49025.5636,
    "disease": 491.488586,
    "gas_network": 122.443896,
}


def heated_train(n: int = 16) -> Any:
    """``n`` dynamic IDAES reactors in series, with targets 2 K apart and at most 30 kW each."""
    # Imported here so that the other models need only Pyomo and SciPy.
    from dmpc_flowsheets import cstr_train

    m = cstr_train(n)
    for i, reactor in m.fs.cstr.items():
        m.fs.target[i] = 310 + 2 * i
        reactor.heat_duty.setub(3e4)
    return m


# The epidemic. Time is in fortnights, and people are counted in thousands.
FORTNIGHTS = 26
POPULATION = 2000.0
BIRTHS = 2.0
RECOVERY = 1.0
REPORTED_SHARE = 0.5


def _epidemic_rates(contact: Any, susceptible: Any, infected: Any) -> tuple[Any, Any, Any]:
    """The slopes of the susceptible, the infected and the running total of cases."""
    infections = contact * susceptible * infected / POPULATION
    return BIRTHS - infections, infections - RECOVERY * infected, infections


def _reported_cases(periods: int) -> list[float]:
    """Simulate seasonal outbreaks, and count a share of each fortnight's cases with 10 % error."""
    # NumPy keeps the stream of RandomState the same in every release.
    random = np.random.RandomState(0)
    susceptible, infected, reports = 125.0, 1.5, []
    for k in range(periods):
        contact = 16 * (1 + 0.15 * math.cos(2 * math.pi * k / FORTNIGHTS))
        contact *= random.lognormal(sigma=0.02)
        path = solve_ivp(
            lambda _, state, contact=contact: _epidemic_rates(contact, *state[:2]),
            (0, 1),
            [susceptible, infected, 0],
            rtol=1e-10,
            atol=1e-12,
        )
        susceptible, infected, cases = path.y[:, -1]
        reports.append(float(REPORTED_SHARE * cases * random.lognormal(sigma=0.1)))
    return reports


def disease(years: int = 20) -> Any:
    """Estimate an SIR model's seasonal contact rates from fortnightly case reports.

    Each fortnight is one element of three Radau points, with one noise term on its contact rate
    and one on its report. The first state is estimated too. The 26 seasonal rates recur every
    year, so they link the whole horizon.
    """
    periods = years * FORTNIGHTS
    reports = _reported_cases(periods)

    m = pyo.ConcreteModel(name="disease")
    m.time = ContinuousSet(initialize=range(periods + 1))
    m.periods = pyo.RangeSet(0, periods - 1)
    m.seasons = pyo.RangeSet(0, FORTNIGHTS - 1)
    m.susceptible = pyo.Var(m.time, bounds=(0, POPULATION), initialize=100)
    m.infected = pyo.Var(m.time, bounds=(0, POPULATION), initialize=BIRTHS / RECOVERY)
    m.cases = pyo.Var(m.time, initialize=lambda _, t: BIRTHS * t)
    m.d_susceptible = DerivativeVar(m.susceptible, initialize=0)
    m.d_infected = DerivativeVar(m.infected, initialize=0)
    m.d_cases = DerivativeVar(m.cases, initialize=BIRTHS)
    m.seasonal_contact = pyo.Var(m.seasons, bounds=(1, 50), initialize=20)
    m.contact = pyo.Var(m.periods, bounds=(0, None), initialize=20)
    m.contact_noise = pyo.Var(m.periods, initialize=0)
    m.report_noise = pyo.Var(m.periods, initialize=0)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=periods, ncp=3)
    m.cases[0].fix(0)

    @m.Constraint(list(m.time)[1:], range(3))
    def balance(m: Any, t: float, state: int) -> Any:
        rates = _epidemic_rates(m.contact[math.ceil(t) - 1], m.susceptible[t], m.infected[t])
        return (m.d_susceptible, m.d_infected, m.d_cases)[state][t] == rates[state]

    @m.Constraint(m.periods)
    def seasonality(m: Any, k: int) -> Any:
        return m.contact[k] == m.seasonal_contact[k % FORTNIGHTS] * pyo.exp(m.contact_noise[k])

    @m.Constraint(m.periods)
    def reporting(m: Any, k: int) -> Any:
        counted = REPORTED_SHARE * (m.cases[k + 1] - m.cases[k])
        return counted == reports[k] * pyo.exp(m.report_noise[k])

    m.misfit = pyo.Objective(
        expr=sum(
            (m.contact_noise[k] / 0.02) ** 2 + (m.report_noise[k] / 0.1) ** 2 for k in m.periods
        )
    )
    return m


# The pipeline, in bar, kg/s, km and hours.
PIPE_LENGTHS = (120, 90, 100, 80, 110, 100, 90, 100, 80, 110, 90, 120)
#: The usual demand at the far end of these pipes.
DEMANDS = {3: 15.0, 7: 15.0, 11: 90.0}
SUPPLY_PRESSURE = 55.0
DIAMETER, SOUND_SPEED, FRICTION_FACTOR = 0.9, 350.0, 0.01  # m, m/s, Darcy's
AREA = math.pi * DIAMETER**2 / 4
#: dp/dt = -STORAGE dq/dx, and INERTIA dq/dt = -dp/dx - FRICTION q^2 / p.
STORAGE = SOUND_SPEED**2 / AREA * 3600 / 1e8
INERTIA = 1e-2 / (AREA * 3600)
FRICTION = FRICTION_FACTOR * SOUND_SPEED**2 / (2 * DIAMETER * AREA**2) * 1e-7
#: Megawatts per kg/s of compression: heat capacity times temperature over efficiency.
COMPRESSION = 2.3e-3 * 290 / 0.8
HOURS, NOTICE = 24, 8


def _demand(pipe: int, surge: float, t: float) -> float:
    """The usual demand, raised by the share ``surge`` at the peak of the ten hours after notice."""
    pulse = math.sin(math.pi * (t - NOTICE) / 10) ** 2 if NOTICE < t < NOTICE + 10 else 0
    return DEMANDS[pipe] * (1 + surge * pulse)


def gas_network(scenarios: int = 3, cells: int = 5) -> Any:
    """Run a line of 12 gas pipes, each behind a compressor, for a day of uncertain demand.

    The isothermal flow equations are differenced over ``cells`` cells a pipe and hourly steps.
    The scenarios start from one steady state and share their boosts until hour 8, when the size of
    a demand surge becomes known. The cost is the expected energy, unmet demand and boost movement,
    and each scenario must end with as much gas in the line as it started with.
    """
    usual_flow = [sum(d for j, d in DEMANDS.items() if j >= i) for i in range(len(PIPE_LENGTHS))]
    dx = [length / cells for length in PIPE_LENGTHS]
    surges = np.linspace(0.1, 0.4, scenarios).tolist()

    m = pyo.ConcreteModel(name="gas_network")
    m.scenarios = pyo.RangeSet(0, scenarios - 1)
    m.pipes = pyo.RangeSet(0, len(PIPE_LENGTHS) - 1)
    m.customers = pyo.Set(initialize=list(DEMANDS))
    m.points = pyo.RangeSet(0, cells)
    m.cells = pyo.RangeSet(1, cells)
    m.time = pyo.RangeSet(0, HOURS)
    grid = (m.scenarios, m.pipes, m.points, m.time)
    stations = (m.scenarios, m.pipes, m.time)
    m.pressure = pyo.Var(*grid, bounds=(40, 70), initialize=SUPPLY_PRESSURE)
    m.flow = pyo.Var(*grid, bounds=(1, 200), initialize=lambda _, s, i, x, t: usual_flow[i])
    m.boost = pyo.Var(*stations, bounds=(0, 25), initialize=5)
    m.power = pyo.Var(*stations, bounds=(0, 6), initialize=2)
    m.delivery = pyo.Var(
        m.scenarios, m.customers, m.time, bounds=(0, None), initialize=lambda _, s, i, t: DEMANDS[i]
    )

    def change(var: Any, s: int, i: int, x: int, t: int) -> Any:
        """The backward difference over an hour, which is zero at the steady start."""
        return var[s, i, x, t] - var[s, i, x, t - 1] if t else 0

    def suction(s: int, i: int, t: int) -> Any:
        return m.pressure[s, i - 1, cells, t] if i else SUPPLY_PRESSURE

    def line_pack(s: int, t: int) -> Any:
        """The mean pressure of the line, which is proportional to the gas that it holds."""
        held = sum(dx[i] * m.pressure[s, i, x, t] for i in m.pipes for x in m.cells)
        return held / sum(PIPE_LENGTHS)

    @m.Constraint(m.scenarios, m.pipes, m.cells, m.time)
    def mass(m: Any, s: int, i: int, x: int, t: int) -> Any:
        slope = (m.flow[s, i, x, t] - m.flow[s, i, x - 1, t]) / dx[i]
        return change(m.pressure, s, i, x, t) == -STORAGE * slope

    @m.Constraint(m.scenarios, m.pipes, m.cells, m.time)
    def momentum(m: Any, s: int, i: int, x: int, t: int) -> Any:
        slope = (m.pressure[s, i, x, t] - m.pressure[s, i, x - 1, t]) / dx[i]
        drag = FRICTION * m.flow[s, i, x - 1, t] ** 2 / m.pressure[s, i, x - 1, t]
        return INERTIA * change(m.flow, s, i, x - 1, t) == -slope - drag

    @m.Constraint(*stations)
    def junction(m: Any, s: int, i: int, t: int) -> Any:
        onward = m.flow[s, i + 1, 0, t] if i + 1 in m.pipes else 0
        return m.flow[s, i, cells, t] == onward + (m.delivery[s, i, t] if i in DEMANDS else 0)

    @m.Constraint(*stations)
    def discharge(m: Any, s: int, i: int, t: int) -> Any:
        return m.pressure[s, i, 0, t] == suction(s, i, t) + m.boost[s, i, t]

    @m.Constraint(*stations)
    def compression(m: Any, s: int, i: int, t: int) -> Any:
        ratio = m.pressure[s, i, 0, t] / suction(s, i, t)
        return m.power[s, i, t] == COMPRESSION * m.flow[s, i, 0, t] * (ratio**0.23 - 1)

    @m.Constraint(range(1, scenarios), m.pipes, range(NOTICE + 1))
    def shared_boost(m: Any, s: int, i: int, t: int) -> Any:
        return m.boost[s, i, t] == m.boost[0, i, t]

    @m.Constraint(m.scenarios)
    def refill(m: Any, s: int) -> Any:
        return line_pack(s, HOURS) >= line_pack(s, 0)

    for s, i, t in m.delivery:
        if t <= NOTICE:
            m.delivery[s, i, t].fix(DEMANDS[i])

    def hourly_cost(s: int, t: int) -> Any:
        energy = sum(m.power[s, i, t] for i in m.pipes)
        movement = sum((m.boost[s, i, t] - m.boost[s, i, t - 1]) ** 2 for i in m.pipes)
        unmet = sum((m.delivery[s, i, t] - _demand(i, surges[s], t)) ** 2 for i in m.customers)
        return energy + 0.1 * movement + unmet

    m.cost = pyo.Objective(
        expr=sum(hourly_cost(s, t) for s in m.scenarios for t in range(1, HOURS + 1)) / scenarios
    )
    return m
