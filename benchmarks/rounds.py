"""Rounds with default options, on the IDAES flowsheets of the tests."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from measure import optimum, table

from dmpc_flowsheets import cstr_train, flash_recycle, reactor_separator

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "models"))
from idaes_flowsheets import ALL

CASES = {f"cstr_train({n}, {s})": partial(cstr_train, n, s) for n in (3, 6) for s in (False, True)}
CASES |= {build.__name__: build for build in [reactor_separator, flash_recycle, *ALL]}


def row(name: str, build: Callable[[], Any]) -> list[Any]:
    ellada, newton = (
        optimum(pyo.SolverFactory(s), build()) for s in ("dmpc.ellada", "dmpc.newton")
    )
    finished = ", handed over" * ellada.solver.message.startswith("Handed over")
    return [f"`{name}`", f"{ellada.dmpc.rounds}{finished}", newton.dmpc.iterations]


if __name__ == "__main__":
    titles = ["Flowsheet", "ELLADA's rounds", "Iterations of `dmpc.newton`"]
    table(titles, map(row, CASES, CASES.values()))
