"""Every method on the same plants, and gas lift in closed loop."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo
from measure import medians, run_sections, seconds, table

import pyomo_dmpc as dmpc
from dmpc_flowsheets import four_tank_network, gas_lift, quadruple_tank

PLAIN = {"acceleration": "none"}
SCHEMES = ["multiblock", "decoupled", "bipartite_jacobi", "proximal_jacobi", "jacobi"]
METHODS: list[tuple[str, dict[str, Any]]] = [
    *((name, {}) for name in ("ipopt", "newton", "ellada", "admm")),
    *(
        (name, options)
        for name in ("cooperative", "interaction_prediction", "augmented_lagrangian")
        for options in ({}, PLAIN)
    ),
    *(("admm", {"scheme": scheme} | PLAIN) for scheme in SCHEMES),
    *(("admm", {"scheme": scheme}) for scheme in ("variable_blocks", "averaging")),
    *((name, {}) for name in ("noncooperative", "decentralized")),
]


def label(name: str, options: dict[str, Any]) -> str:
    settings = [f"`{options['scheme']}`"] if "scheme" in options else []
    return ", ".join([f"`{name}`", *settings, *["plain"] * ("acceleration" in options)])


def solves() -> None:
    def cell(build: Callable[[], Any], name: str, options: dict[str, Any]) -> str:
        runs = []

        def timed(name: str, options: dict[str, Any]) -> float:
            model, solver = build(), pyo.SolverFactory(f"dmpc.{name}", time_limit=30, **options)
            return seconds(lambda: runs.append((solver.solve(model), pyo.value(model.objective))))

        central, own = medians(
            partial(timed, "ipopt", {}), partial(timed, name, options), repeats=1
        )
        (_, optimum), (results, cost) = runs
        if "diverges" in results.solver.message:
            return "diverges"
        error = f"; {100 * (cost / optimum - 1):+.3f} %"
        excess = "" if pyo.check_optimal_termination(results) else error
        return f"{results.dmpc.rounds} / {own / central:.{int(own < 10 * central)}f}{excess}"

    plants = [quadruple_tank, four_tank_network]
    pyo.SolverFactory("dmpc.ellada").solve(quadruple_tank())
    table(
        ["Solver", *(f"`{build.__name__}`" for build in plants)],
        ([label(*method), *(cell(build, *method) for build in plants)] for method in METHODS),
    )


def wells() -> None:
    m, targets = gas_lift(), {0: 43, 100: 41}
    common = {"inputs": [m.well[:].ramp[:], m.riser.flare], "schedule": {"riser.target": targets}}
    published = {"scheme": "multiblock", "preset": "paper", "rho": 10}
    controllers = {
        "`dmpc.ipopt`": dmpc.Controller(m, solver="dmpc.ipopt", **common),
        "`dmpc.ellada`": dmpc.Controller(m, **common),
        "`dmpc.cooperative`, three iterates": dmpc.Controller(
            m, solver="dmpc.cooperative", max_iter=3, **common
        ),
        "Multi-block ADMM, as published": dmpc.Controller(
            m, solver="dmpc.admm", **published, **common
        ),
    }
    frame = dmpc.compare(controllers, 60).to_frame()
    rows = ([r.Index, f"{r.cost:.3f}", r.rounds, r.flagged] for r in frame.itertuples())
    table(["Controller", "Cost", "Rounds a step", "Flagged steps"], rows)


if __name__ == "__main__":
    run_sections({"solves": solves, "wells": wells}, sys.argv[1:])
