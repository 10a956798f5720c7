"""The ways to split: what they take to solve, and to find."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo
from measure import medians, run_sections, seconds, table

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, reactor_separator, tank_ring

METHODS: dict[str, dict[str, Any]] = {"Units": {"method": "units"}, "Time": {"method": "time"}}
for whole, nodes in ((True, "Trajectories"), (False, "Points")):
    for graph in ("variable", "constraint", "bipartite"):
        METHODS[f"{nodes}, {graph}"] = {
            "method": "community",
            "graph": graph,
            "trajectories": whole,
        }
METHODS |= {"Affinity": {"method": "affinity"}, "RTAGA": {"method": "rtaga"}}


def solves() -> None:
    def column(build: Callable[[], Any]) -> list[str]:
        runs = [
            dmpc.compare_splits(build(), METHODS, measure=True, time_limit=300) for _ in range(3)
        ]
        frames = [run.to_frame() for run in runs]
        first, times = frames[0], [sorted(f.seconds[name] for f in frames)[1] for name in METHODS]
        assert first.optimal.all() and first.cost.max() <= (1 + 1e-6) * first.cost.min()
        return [
            f"{row.subsystems} / {row.interface} / {row.rounds} / {time / times[0]:.1f}"
            for row, time in zip(first.itertuples(), times, strict=True)
        ]

    plants = [reactor_separator, quadruple_tank, cstr_train]
    titles = ["Split", *(f"`{build.__name__}`" for build in plants)]
    table(titles, zip(METHODS, *map(column, plants), strict=True))


def growth() -> None:
    decompose = pyo.TransformationFactory("dmpc.decompose")

    def split(model: Any, options: dict[str, Any]) -> float:
        tokens = []
        elapsed = seconds(lambda: tokens.append(decompose.apply_to(model, **options)))
        decompose.apply_to(model, reverse=tokens[0])
        return elapsed

    small = tank_ring(64)
    trials = [partial(split, small, options) for options in METHODS.values()]
    build, *times = medians(partial(seconds, partial(tank_ring, 64)), *trials, repeats=3)
    large = tank_ring(640)
    table(
        ["Split", "Time against one build of `tank_ring(64)`", "640 units against 64"],
        (
            [name, f"{time / build:.1f}", f"{split(large, options) / time:.0f}"]
            for (name, options), time in zip(METHODS.items(), times, strict=True)
        ),
    )


if __name__ == "__main__":
    run_sections({"solves": solves, "growth": growth}, sys.argv[1:])
