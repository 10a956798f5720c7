"""Whether each solver's status is true, on the seeded reactor networks of the tests."""

import argparse
import logging
import shutil
import sys
from collections import defaultdict
from pathlib import Path

import pyomo.environ as pyo

import pyomo_dmpc  # noqa: F401

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "models"))
from reactor_networks import TOLERANCE, Network, converges

SOLVERS = ["dmpc.ipopt", "dmpc.newton", "dmpc.ellada", "dmpc.admm"]
OUTCOMES = ["solved", "not converged", "false", "raised"]


def reference_solves(reference: str, seed: int, time_limit: float) -> bool:
    network = Network(seed)
    if not network.optimises:
        network.model.cost = pyo.Objective(expr=0)
    ended = converges(pyo.SolverFactory(reference), network.model, {"max_cpu_time": time_limit})
    return ended and network.error()[0] <= TOLERANCE


def outcome(solver: str, network: Network, time_limit: float) -> tuple[str, str]:
    try:
        results = pyo.SolverFactory(solver).solve(network.model, time_limit=time_limit)
    except Exception as error:
        return "raised", repr(error)
    return network.judge(results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each solve")
    parser.add_argument("--verbose", action="store_true", help="say why each failure failed")
    arguments = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    reference = "ipopt" if shutil.which("ipopt") else "pounce"
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)

    solvable = set()
    ended: dict[tuple[str, str], list[int]] = defaultdict(list)
    for seed in seeds:
        if reference_solves(reference, seed, arguments.time_limit):
            solvable.add(seed)
        for solver in arguments.solvers:
            network = Network(seed)
            kind, reason = outcome(solver, network, arguments.time_limit)
            ended[solver, kind].append(seed)
            if arguments.verbose and kind != "solved":
                print(f"{seed} ({network}) {solver}: {kind}, {reason}", flush=True)

    print(f"{reference} solves {len(solvable)} of {len(seeds)}.")
    for solver in arguments.solvers:
        print(f"{solver}:", ", ".join(f"{len(ended[solver, kind])} {kind}" for kind in OUTCOMES))
        listed = {
            "false": ended[solver, "false"],
            "raised": ended[solver, "raised"],
            f"solved by {reference} only": sorted(solvable - set(ended[solver, "solved"])),
        }
        for title, found in listed.items():
            if found:
                print(f"  {title}:", *found)
    return any(ended[solver, kind] for solver in arguments.solvers for kind in ("false", "raised"))


if __name__ == "__main__":
    sys.exit(main())
