"""A seeded campaign of faults on three plants. It fails if one passes without its flag."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "models"))
from dynamic_models import hot_reactors
from fault_campaign import CASES, Campaign

import pyomo_dmpc as dmpc

#: In seconds. Each is a few times a usual step, so that hard steps do run into it.
DEADLINES = {"lag": 0.05, "tanks": 0.2, "reactors": 0.1}
TITLES = ["Plant", "Steps", "Faults", "Unflagged", "Limits broken", "Clean readings rejected, %"]
TITLES += ["Relaxed steps", "Worst overrun, ms", "Slowest iteration, ms"]


def rows(names: list[str], steps: int, seed: int, failures: list[Any]) -> Iterator[list[Any]]:
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            campaign = Campaign(CASES[name], Path(folder), seed, DEADLINES[name])
            campaign.run(steps)
        tally = campaign.tally
        failures += [(name, *fault) for fault in tally.unflagged + tally.broken_limits]
        counts = sum(tally.injected.values()), len(tally.unflagged), len(tally.broken_limits)
        times = 1e3 * np.max(tally.overruns), 1e3 * np.max(tally.iterations)
        yield [
            name,
            tally.steps,
            *counts,
            100 * tally.rejected / tally.clean,
            tally.relaxed,
            *times,
        ]


def upset_rows() -> Iterator[list[Any]]:
    """For one sample the feed is 90 K too hot, so that no cooling keeps the limit."""
    solvers = {
        f"`dmpc.{name}`": {"solver": f"dmpc.{name}"} for name in ("newton", "ipopt", "ellada")
    }
    for name, options in (solvers | {"`realtime=True`": {"realtime": True}}).items():
        controller = dmpc.Controller(hot_reactors(), **options)
        run = dmpc.simulate(controller, 20, mismatch={"Tf": {0: 350, 0.5: 440, 0.55: 350}})
        times, is_relaxed = 1e3 * run.step_times, run["flags"].str.contains("relaxed").to_numpy()
        yield [name, np.median(times[~is_relaxed]), np.median(times[is_relaxed]), times[1:].max()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(CASES))
    parser.add_argument("--steps", type=int, default=3400, help="for each plant")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    table(["ms", "A usual step", "A relaxed step", "The worst"], upset_rows())
    failures: list[Any] = []
    table(TITLES, rows(arguments.plants, arguments.steps, arguments.seed, failures))
    sys.exit(f"These were missed: {failures}" if failures else 0)
