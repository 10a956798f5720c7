"""The case studies of control from data."""

import sys
import time
from pathlib import Path

import numpy as np
from measure import run_sections, table

import pyomo_dmpc as dmpc
from dmpc_flowsheets import (
    etherification,
    oscillatory_reactor,
    polymerization_reactor,
    two_cstr,
    two_phase_reactor,
)

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "models"))
from learning_models import SMALL_EXAMPLES, observer_errors


def reactors():
    plant = two_cstr()
    first, second = blocks = list(plant.reactor.values())
    data = dmpc.excite(plant, 4000, 1, rows=5, start={first.clf: 392, second.clf: 392})
    units = {
        j: dmpc.train_lstm(data, [b.C, b.T], [b.feed, b.Q], upstream, sample_time=0.01)
        for j, b, upstream in ((1, first, None), (2, second, [first.C, first.T]))
    }
    rows = []
    for name, m in (("First principles", plant), ("LSTMs", two_cstr(learned=units))):
        run = dmpc.simulate(dmpc.DecentralizedLyapunovMPC(m, 10), 31, plant=plant)
        paths = [np.column_stack([run[b.C.name], run[b.T.name]]) for b in blocks]
        total = sum(np.sum((x / first.clf.center - 1) ** 2) for x in paths)
        levels = np.max([[first.clf.evaluate(state) for state in x] for x in paths], axis=0)
        settled = 0.01 * (np.flatnonzero(levels > 12).max() + 1)
        rows.append([name, f"{total:.4f}", settled, float(np.median(run.step_times))])
    table(["Predictor", "Error sum", "Both V at most 12 from, h", "Seconds a step"], rows)


def observers():
    rows = [
        [name, *np.median(observer_errors(name, 20), axis=0).tolist()] for name in SMALL_EXAMPLES
    ]
    table(["Example", "Exact derivatives", "From the samples", "Ordinary"], rows)


def moving_horizons():
    true, ideal = etherification(), etherification(ideal=True)
    states = [f"x[{i},*]" for i in range(1, 7)]
    data = dmpc.excite(
        true,
        1,
        40,
        rows=20,
        outputs=true.y,
        start={},
        amplitude=0,
        feedback=lambda t, _: {"u": 50 * np.sin(2 * np.pi * t)},
    )

    def rows():
        for name, derivatives in (("Ordinary", False), ("Lie-Sobolev", {"y": [1.0]})):
            estimator = dmpc.MovingHorizonEstimator(
                {"y": 0.1}, estimate=ideal.theta, window=15, derivatives=derivatives
            )
            started = time.perf_counter()
            estimates = dmpc.estimate(ideal, data, estimator)[states].to_numpy()
            seconds = (time.perf_counter() - started) / len(estimates)
            errors = 100 * (estimates / data[states].to_numpy()[::20] - 1)[15:]
            each = ", ".join(f"{e:.1f}" for e in np.sqrt(np.mean(errors**2, axis=0)))
            yield name, each, float(np.sqrt(np.mean(errors**2))), seconds

    table(["Estimator", "Each state, %", "All, %", "Seconds a step"], rows())


def gains():
    def rows():
        for build, step, signal in (
            (two_phase_reactor, 2, "cosines"),
            (polymerization_reactor, 0.02, "wiener"),
            (oscillatory_reactor, 0.02, "smooth"),
        ):
            m = build(samples=1, sample_time=step)
            options = {"outputs": m.y, "disturbances": m.d, "signal": signal, "amplitude": 1}
            if build is oscillatory_reactor:
                options |= {"amplitude": {m.u: 0.4, m.d: 1}, "tracking": {m.u: 0.4}}
            data = dmpc.excite(m, 500, 60, **options)
            laws = [dmpc.learn_pid(data, m.y, m.u, m.d, terms) for terms in ("P", "PI", "PID")]
            times = step * np.arange(0, 1500, 5)
            levels = np.random.default_rng(7).standard_normal((len(m.d), len(times)))
            mismatch = {f"d[{i}]": dict(zip(times, levels[i - 1], strict=True)) for i in m.d}
            controllers = [dmpc.FeedbackController(m, law) for law in (None, *laws)]
            costs = dmpc.compare(controllers, 1500, mismatch=mismatch).to_frame()["cost"].tolist()
            cells = (
                f"{law.cost / law.open_loop_cost:.2f}{'' if law.beats_open_loop else ' (no)'} / "
                f"{cost / costs[0]:.2f}"
                for law, cost in zip(laws, costs[1:], strict=True)
            )
            yield f"`{m.name}`", *cells

    table(["Reactor", "P", "PI", "PID"], rows())


if __name__ == "__main__":
    sections = [reactors, observers, moving_horizons, gains]
    run_sections({section.__name__: section for section in sections}, sys.argv[1:])
