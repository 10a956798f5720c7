"""The Lyapunov case studies: each result, and the time that it takes."""

import time

import pyomo.environ as pyo
from measure import table

from dmpc_flowsheets import three_state_system, two_reactor_stand_in, unstable_reactor


def timed(solver, model, **options):
    start = time.perf_counter()
    results = pyo.SolverFactory(f"dmpc.lyapunov_{solver}").solve(model, **options)
    return results.dmpc, results.solver.termination_condition, time.perf_counter() - start


def certificates():
    flexibility = {"time_constant": 0.05}
    cases = {
        "Three states, radius 0.2: rate": (three_state_system, {"radius": 0.2}),
        "Three states, radius 1: rate": (three_state_system, {"radius": 1}),
        **{
            f"The same by `{form}`": (three_state_system, {"radius": 1, "complementarity": form})
            for form in ("sos1", "bigm", "hull")
        },
        "Three states, rate 3: domain": (three_state_system, {"analysis": "domain", "rate": 3}),
        "Stand-in: gain": (two_reactor_stand_in, {"analysis": "flexibility_test", **flexibility}),
        "Stand-in: index, for level 0.6289 and correction 258": (
            two_reactor_stand_in,
            {"analysis": "flexibility_index", "level": 0.6289, "correction": 258, **flexibility},
        ),
    }
    for name, (build, options) in cases.items():
        result, ending, seconds = timed("bilevel", build(), **options)
        yield name, f"{result.value:.6g}", f"{result.bound:.6g}", ending, seconds


def designs():
    for name, options in {
        "Reactor, offline, 100 samples, two workers": {"workers": 2},
        "Reactor, online": {"method": "online"},
        "Reactor, online, printed gradient": {"method": "online", "gradient": "printed"},
    }.items():
        m = unstable_reactor()
        result, ending, seconds = timed("stochastic", m, rate=1, stage_cost=m.stage_cost, **options)
        first_row = f"P starts {result.P[0, 0]:.4f}, {result.P[0, 1]:.4f}"
        yield (
            name,
            f"{result.cost:.6g}",
            f"{first_row}; {result.failures} failures",
            ending,
            seconds,
        )
    m = two_reactor_stand_in()
    result, ending, seconds = timed(
        "bilevel",
        m,
        analysis="flexible_design",
        time_constant=0.05,
        design=[m.split, m.volume, m.duty],
        capital_cost=m.capital_cost,
        operating_cost=m.operating_cost,
        specifications={"C[2,*]": 0.01, "cooling": 0},
    )
    before = f"{result.initial_cost:.4g} before"
    yield "Stand-in, flexible design", f"{result.cost:.4g}", before, ending, seconds


if __name__ == "__main__":
    table(["Certificate", "Value", "Bound", "Ending", "Seconds"], certificates())
    table(["Design", "Cost", "Result", "Ending", "Seconds"], designs())
