"""The distributed solvers against the centralised ones. Name sections to run only those."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from measure import Compiled, Loop, medians, optimum, run_sections, seconds, table

from dmpc_flowsheets import cstr_train, quadruple_tank, tank_ring

Build = Callable[[], Any]
TITLES = ["Work", "Seconds", "Against", "Seconds", "Times faster"]


def split(model: Any, **options: Any) -> Any:
    pyo.TransformationFactory("dmpc.decompose").apply_to(model, **options)
    return model


def row(work: str, ours: float, against: str, theirs: float) -> list[Any]:
    return [work, ours, against, theirs, theirs / ours]


def real_time(build: Build, steps: int) -> Iterator[list[Any]]:
    loops = [
        Loop(build(), steps, solver="dmpc.ipopt"),
        Loop(build(), steps, realtime=True),
        Loop(split(build(), n_subsystems=1), steps, realtime=True),
    ]
    central, *times = medians(*loops, repeats=3)
    for name, loop, time in zip(("split", "undivided"), loops[1:], times, strict=True):
        excess = f"cost {100 * (loop.cost / loops[0].cost - 1):+.2g} %"
        yield row(f"Real-time step, {name}; {excess}", time, "A warm `dmpc.ipopt` step", central)


def converged(build: Build) -> list[Any]:
    ours, theirs = medians(Compiled(build(), "dmpc.newton"), Compiled(build(), "dmpc.ipopt"))
    return row("`dmpc.newton`, compiled", ours, "`dmpc.ipopt`, compiled", theirs)


def first_solves(build: Build) -> Iterator[list[Any]]:
    def trial(solver: str) -> float:
        model, prepare = build(), split if solver != "pounce" else lambda model: model
        return seconds(lambda: optimum(pyo.SolverFactory(solver), prepare(model)))

    solvers = ("pounce", "dmpc.newton", "dmpc.ellada")
    pounce, *times = medians(*(partial(trial, solver) for solver in solvers), repeats=3)
    for solver, time in zip(solvers[1:], times, strict=True):
        yield row(f"Decompose, compile and `{solver}`", time, "`pounce`", pounce)


def two_workers(build: Build) -> list[Any]:
    runs = [Compiled(build(), "dmpc.ellada", workers=workers) for workers in (2, 1)]
    two, one = medians(*runs)
    return row("`dmpc.ellada`, two workers", two, "One worker", one)


def ring_workers() -> None:
    table(["`tank_ring(64)`", *TITLES[1:]], [two_workers(partial(tank_ring, 64)) for _ in range(3)])


def plant(name: str, build: Build, steps: int) -> None:
    def rows() -> Iterator[list[Any]]:
        yield from real_time(build, steps)
        yield converged(build)
        yield from first_solves(build)
        yield two_workers(build)

    table([name, *TITLES[1:]], rows())


def small_plant() -> None:
    solvers = ("dmpc.ellada", "pounce")
    step, pounce = medians(*(Loop(quadruple_tank(), 60, solver=s) for s in solvers), repeats=3)
    variants = (Compiled(quadruple_tank(), "dmpc.ellada", variant=v) for v in ("ellada", "ell"))
    ellada, ell = medians(*variants, repeats=3)
    table(
        ["`quadruple_tank()`", *TITLES[1:]],
        [
            row("A converged `dmpc.ellada` step", step, "A `pounce` step", pounce),
            row("Default ELLADA, compiled", ellada, "ELL", ell),
        ],
    )


def crossover() -> None:
    solvers = ("dmpc.ipopt", "dmpc.newton", "dmpc.ellada")
    plants = {f"`tank_ring({n})`": partial(tank_ring, n) for n in (2, 4, 16, 64)}
    plants |= {f"`cstr_train({n})`": partial(cstr_train, n, True) for n in (2, 6, 16)}
    table(
        ["Seconds, compiled", *(f"`{solver}`" for solver in solvers)],
        (
            [name, *medians(*(Compiled(build(), solver) for solver in solvers), repeats=3)]
            for name, build in plants.items()
        ),
    )


def footprint(units: int, solver: str) -> None:
    """In a process of its own, so that the peak memory is this plant's."""
    model = tank_ring(units)
    time = seconds(lambda: optimum(pyo.SolverFactory(solver), split(model), workers=1))
    # Linux only. getrusage would report the parent's peak, which a child inherits.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([time, int(peak) * 1024 / 1e9]))


def growth() -> None:
    def measured(solver: str) -> list[list[float]]:
        commands = ([sys.executable, __file__, "--footprint", n, solver] for n in ("64", "640"))
        return [json.loads(subprocess.check_output(command)) for command in commands]

    def rows() -> Iterator[list[Any]]:
        for solver in ("dmpc.newton", "dmpc.ellada"):
            small, large = np.median([measured(solver) for _ in range(3)], axis=0).tolist()
            for quantity, a, b in zip(("seconds", "peak GB"), small, large, strict=True):
                yield [f"`{solver}`, {quantity}", a, b, b / a]

    table(["Decompose, compile and solve", "`tank_ring(64)`", "`tank_ring(640)`", "Ratio"], rows())


SECTIONS = {
    "ring": partial(plant, "`tank_ring(64)`", partial(tank_ring, 64), 30),
    "train": partial(plant, "`cstr_train(16)`", partial(cstr_train, 16, True), 10),
    "tank": small_plant,
    "workers": ring_workers,
    "crossover": crossover,
    "growth": growth,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--footprint"]:
        footprint(int(sys.argv[2]), sys.argv[3])
    else:
        run_sections(SECTIONS, sys.argv[1:])
