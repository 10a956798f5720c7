"""ELL, ELLA, ELLADA and ADMM on the quadruple tank, in rounds and in time."""

import pyomo.environ as pyo
from measure import Compiled, medians, optimum, table

from dmpc_flowsheets import quadruple_tank

SETTINGS = {
    "ELL": {"variant": "ell"},
    "ELLA": {"variant": "ella"},
    "ELLADA, Anderson only": {"acceleration": "anderson"},
    "ELLADA, default": {},
    "ADMM, plain": {"solver": "dmpc.admm", "acceleration": "none"},
    "ADMM, Anderson": {"solver": "dmpc.admm", "acceleration": "anderson"},
    "ADMM, default": {"solver": "dmpc.admm"},
    "ELL, paper's preset": {"variant": "ell", "preset": "paper"},
    "ELLA, paper's preset": {"variant": "ella", "preset": "paper"},
    "ELLADA, paper's preset": {"preset": "paper"},
}


def main() -> None:
    exact = quadruple_tank()
    optimum(pyo.SolverFactory("pounce"), exact, options={"tol": 1e-10})
    runs = [
        Compiled(quadruple_tank(), **{"solver": "dmpc.ellada"} | options)
        for options in SETTINGS.values()
    ]
    times = medians(*(lambda run=run: run(must_be_optimal=False) for run in runs), repeats=3)
    table(
        ["Method", "Rounds", "Seconds", "Fewer rounds", "Less time", "Cost error", "Ending"],
        (
            [
                name,
                run.results.dmpc.rounds,
                time,
                runs[0].results.dmpc.rounds / run.results.dmpc.rounds,
                times[0] / time,
                f"{abs(run.model.objective() / exact.objective() - 1):.0e}",
                run.results.solver.termination_condition,
            ]
            for name, run, time in zip(SETTINGS, runs, times, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
