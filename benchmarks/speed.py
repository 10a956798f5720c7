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

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, tank_ring

Build = Callable[[], Any]
TITLES = ["Work", "Seconds", "Against", "Seconds", "Times faster"]


def split(model: Any, **options: Any) -> Any:
    pyo.TransformationFactory("dmpc.decompose").apply_to(model, **options)
    return model


def row(work: str, ours: float, against: str, theirs: float) -> list[Any]:
    return [work, ours, against, theirs, theirs / ours]


def real_time(build: Build, steps: int) -> list[Any]:
    loops = [Loop(split(build()), steps, realtime=True), Loop(build(), steps, solver="dmpc.ipopt")]
    ours, central = medians(*loops, repeats=1)
    excess = f"cost {100 * (loops[0].cost / loops[1].cost - 1):+.2g} %"
    return row(f"Real-time step; {excess}", ours, "A warm `dmpc.ipopt` step", central)


def compiled(build: Build) -> Iterator[list[Any]]:
    runs = {
        "`dmpc.newton`, split by units": Compiled(split(build()), "dmpc.newton"),
        "`dmpc.newton`, undivided": Compiled(split(build(), n_subsystems=1), "dmpc.newton"),
        "`dmpc.newton`, two workers": Compiled(build(), "dmpc.newton", workers=2),
        "`dmpc.ellada`, one worker": Compiled(build(), "dmpc.ellada", workers=1),
        "`dmpc.ellada`, two workers": Compiled(build(), "dmpc.ellada", workers=2),
    }
    central, *times = medians(Compiled(build(), "dmpc.ipopt"), *runs.values(), repeats=3)
    for work, time in zip(runs, times, strict=True):
        yield row(f"Compiled {work}", time, "Compiled `dmpc.ipopt`", central)


def first_solve(build: Build) -> list[Any]:
    def trial(solver: str) -> float:
        model, prepare = build(), split if solver != "pounce" else lambda model: model
        return seconds(lambda: optimum(pyo.SolverFactory(solver), prepare(model)))

    ours, pounce = medians(partial(trial, "dmpc.newton"), partial(trial, "pounce"), repeats=3)
    return row("Decompose, compile and `dmpc.newton`", ours, "`pounce`", pounce)


def plant(name: str, build: Build, steps: int) -> None:
    def rows() -> Iterator[list[Any]]:
        yield from compiled(build)
        yield first_solve(build)
        yield real_time(build, steps)

    table([name, *TITLES[1:]], rows())


def second_worker() -> None:
    two, one = medians(*(Compiled(tank_ring(640), "dmpc.newton", workers=w) for w in (2, 1)))
    work = "Compiled `dmpc.newton`, two workers"
    table(["`tank_ring(640)`", *TITLES[1:]], [row(work, two, "One worker", one)])


def with_hard_bounds() -> tuple[Any, dict[str, Any]]:
    """The first tank's target lies above its limit."""
    model = tank_ring(4)
    model.unit[0].lo_target = 14
    model.unit[0].lo.setub(13)
    return model, {}


def with_soft_bounds() -> tuple[Any, dict[str, Any]]:
    """The second tank starts beyond its limit, which must give way at first."""
    model = tank_ring(4)
    model.unit[0].lo_target = 14
    return model, {"soft_bounds": {"unit[*].lo": (None, 12.5)}}


def with_economic_cost() -> tuple[Any, dict[str, Any]]:
    """Pump as cheaply as the levels' limits allow, at a price that swings."""
    model = tank_ring(4)
    model.price = pyo.Param(model.time, initialize=1.0, mutable=True)
    for unit in model.unit.values():
        unit.lo.setlb(11.5)
    pumping = {t: sum(unit.v[t] for unit in model.unit.values()) for t in model.time}
    model.objective.expr = dmpc.quadrature(model.time, lambda t: model.price[t] * pumping[t])
    return model, {"schedule": {"price": lambda t: 1 + 0.5 * np.sin(t / 25)}}


def worst_steps() -> None:
    def cell(build: Callable[[], tuple[Any, dict[str, Any]]], **solver: Any) -> str:
        model, options = build()
        run = dmpc.simulate(dmpc.Controller(model, **options, **solver), 30)
        times, flagged = run.step_times[1:], int(run.to_frame()["flags"].astype(bool).sum())
        median = float(np.median(times))
        return f"{1e3 * median:.2g} / {times.max() / median:.2g} / {flagged}"

    solvers = [{"solver": "dmpc.newton"}, {"realtime": True}, {"solver": "dmpc.ellada"}]
    plants = {
        "Hard bounds": with_hard_bounds,
        "Soft bounds": with_soft_bounds,
        "An economic cost": with_economic_cost,
    }
    table(
        ["Median ms / worst over median / flagged", "`dmpc.newton`", "Real time", "`dmpc.ellada`"],
        ([name, *(cell(build, **solver) for solver in solvers)] for name, build in plants.items()),
    )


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
            small, large = measured(solver)
            for quantity, a, b in zip(("seconds", "peak GB"), small, large, strict=True):
                yield [f"`{solver}`, {quantity}", a, b, b / a]

    table(["Decompose, compile and solve", "`tank_ring(64)`", "`tank_ring(640)`", "Ratio"], rows())


SECTIONS = {
    "ring": partial(plant, "`tank_ring(64)`", partial(tank_ring, 64), 30),
    "train": partial(plant, "`cstr_train(16)`", partial(cstr_train, 16, True), 5),
    "tank": small_plant,
    "workers": second_worker,
    "worst": worst_steps,
    "crossover": crossover,
    "growth": growth,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--footprint"]:
        footprint(int(sys.argv[2]), sys.argv[3])
    else:
        run_sections(SECTIONS, sys.argv[1:])
