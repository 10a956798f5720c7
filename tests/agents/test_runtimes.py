"""Local processes, a Dask cluster on loopback, and MPI ranks."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from pyomo.opt import TerminationCondition as Condition
from support import (
    DISTRIBUTED,
    callback,
    chain,
    close,
    cost,
    reference,
    solve,
    with_function,
    workers,
    written_out,
)

import pyomo_dmpc as dmpc
from dmpc_flowsheets import reactor_separator, tank_ring
from pyomo_dmpc.agents.cuts import balanced_runs


def ring():
    return tank_ring(4, horizon=100, elements=10)


@cache
def serial(solver):
    m = ring()
    return solve(m, solver, executor="serial").dmpc.iterations, cost(m)


def assert_serial_answer(m, results, solver):
    assert pyo.check_optimal_termination(results), results.solver.message
    assert (results.dmpc.iterations, cost(m)) == (
        serial(solver)[0],
        close(serial(solver)[1], rel=1e-9),
    )


def at_second_iteration(action):
    return lambda record: record["iteration"] == 2 and action() and False


def test_subsystems_are_balanced_by_size():
    assert balanced_runs([1, 1, 1, 1, 4], 2) == [range(4), range(4, 5)]
    assert balanced_runs([9, 1, 1], 3) == [range(1), range(1, 2), range(2, 3)]


@pytest.mark.parametrize("name", DISTRIBUTED)
def test_processes_give_the_serial_answer_and_end_with_the_solver(name):
    solver, m = pyo.SolverFactory(name, workers=2), ring()
    assert_serial_answer(m, solver.solve(m), name)
    started = workers()
    m.unit[0].lo_target = 12
    assert pyo.check_optimal_termination(solver.solve(m))
    assert cost(m) == close(reference(m.clone()))
    assert workers() == started
    assert len(started) == 2
    assert all(worker.environ()["OPENBLAS_NUM_THREADS"] == "1" for worker in started)
    del solver
    gc.collect()
    assert workers() == []


def test_a_small_problem_stays_in_this_process():
    with pyo.SolverFactory("dmpc.ellada") as solver:
        solver.solve(ring())
        assert workers() == []


@pytest.mark.parametrize("name", ["dmpc.ellada", "dmpc.newton"])
def test_a_killed_process_is_replaced(name):
    m = reactor_separator()
    with pyo.SolverFactory(name, workers=2) as solver:
        results = solver.solve(m, callback=at_second_iteration(lambda: workers()[0].kill()))
    assert "lost and replaced: 1" in results.solver.message
    assert pyo.check_optimal_termination(results)
    assert cost(m) == close(253433.225)
    assert workers() == []


def test_a_hung_process_ends_at_the_time_limit():
    m, solver = ring(), pyo.SolverFactory("dmpc.ellada", workers=2)
    solver.solve(m, load_solutions=False)
    workers()[0].suspend()
    results = solver.solve(m, time_limit=0.5)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert "did not answer" in results.solver.message
    assert workers() == []


def test_ctrl_c_ends_the_workers():
    solver = pyo.SolverFactory("dmpc.newton", workers=2)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(ring(), callback=lambda _: signal.raise_signal(signal.SIGINT))
    assert workers() == []


def test_external_functions_and_outside_subsolvers_travel():
    m = with_function(callback)
    with pyo.SolverFactory("dmpc.ellada", workers=2) as solver:
        solver.solve(m)
        assert cost(m) == close(reference(with_function(written_out)))
        m = chain()
        solver.solve(m, subsolver="pounce")
        assert cost(m) == close(reference(chain()))


def test_real_time_control_on_processes():
    costs = [
        dmpc.simulate(dmpc.Controller(ring(), realtime=True, workers=n), 5).cost for n in (1, 2)
    ]
    assert costs[0] == close(costs[1], rel=1e-8)


def test_wrong_runtime_options():
    with pytest.raises(ValueError, match="Expected 'serial', 'processes', 'mpi' or a dask"):
        solve(chain(), executor="threads")
    with pytest.raises(ValueError, match="Leave out workers=2"):
        solve(chain(), executor="serial", workers=2)


SCRIPT = """
import os, sys
import pyomo.environ as pyo, pyomo_dmpc
from dmpc_flowsheets import tank_ring
m = tank_ring(4, horizon=100, elements=10)
"""


def run_script(tmp_path, text, *launcher):
    (tmp_path / "script.py").write_text(SCRIPT + text)
    command = [*launcher, sys.executable, "script.py"]
    return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)


def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path):
    text = """
import psutil
print("started", flush=True)
solver = pyo.SolverFactory("dmpc.ellada", executor="processes", workers=2)
solver.solve(m)
print(*(child.pid for child in psutil.Process().children()), flush=True)
os.kill(os.getpid(), 9)
"""
    started, *children = run_script(tmp_path, text).stdout.split()
    assert (started, len(children)) == ("started", 2)

    def running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(running(int(pid)) for pid in children) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(running(int(pid)) for pid in children)


def test_a_dask_cluster_and_the_loss_of_a_worker(monkeypatch):
    monkeypatch.setattr(
        "pyomo_dmpc.agents.transports.dask._POLL", 0.02
    )  # Some answers outlast a poll.
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        for name in DISTRIBUTED:
            m = ring()
            assert_serial_answer(m, solve(m, name, executor=client), name)
        for name in ("dmpc.ellada", "dmpc.newton"):
            client.wait_for_workers(2)
            m, victim = ring(), min(client.run(os.getpid).values())
            kill = at_second_iteration(psutil.Process(victim).kill)
            results = solve(m, name, executor=client, callback=kill)
            assert "lost and replaced: 1" in results.solver.message
            assert_serial_answer(m, results, name)


MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def test_mpi_ranks_all_get_the_serial_answer(tmp_path):
    text = f"""
for name in {DISTRIBUTED}:
    twin = m.clone()
    results = pyo.SolverFactory(name).solve(twin, executor="mpi")
    pyo.assert_optimal_termination(results)
    os.write(1, f"{{name}} {{results.dmpc.iterations}} {{pyo.value(twin.objective)!r}}\\n".encode())
"""
    done = run_script(tmp_path, text, MPIEXEC, "-n", "3")
    assert done.returncode == 0, done.stderr
    lines = [line.split() for line in done.stdout.splitlines()]
    assert sorted(name for name, _, _ in lines) == sorted(DISTRIBUTED * 3)
    for name, iterations, found in lines:
        assert (int(iterations), float(found)) == (
            serial(name)[0],
            close(serial(name)[1], rel=1e-9),
        )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("m.unit[0].v[10].bounds = (3, 2)", "crossed bounds"),
        (
            "pyomo_dmpc.agents.subproblem.Subproblem.solve = lambda *_: 1 / 0",
            "Rank 1 raised ZeroDivision",
        ),
    ],
)
def test_an_exception_on_one_rank_ends_them_all(fault, message, tmp_path):
    text = f"""
import pyomo_dmpc.agents.subproblem
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    {fault}
pyo.SolverFactory("dmpc.ellada").solve(m, executor="mpi")
print("finished")
"""
    done = run_script(tmp_path, text, MPIEXEC, "-n", "2")
    assert done.returncode != 0
    assert message in done.stderr
    assert "ending all MPI ranks" in done.stderr
    assert "finished" not in done.stdout
