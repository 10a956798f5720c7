"""Subsystems in local processes.

Each worker is a plain Python process on a pipe. Unlike a multiprocessing child it does not
import the user's script, and unlike loky's it brings no helper process that would stay behind.
"""

import math
import os
import pickle
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from typing import Any

import cloudpickle

from pyomo_dmpc.agents.host import Host, Message
from pyomo_dmpc.agents.transports.base import Transport, WorkerLost

# The pipe moves off standard output before any import can print to it.
_PROGRAM = (
    "import os, signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "pipe = os.dup(1); os.dup2(2, 1); "
    "from pyomo_dmpc.agents.transports.processes import serve; serve(pipe)"
)


class Processes(Transport):
    can_replace = True

    def __init__(self, size: int) -> None:
        self.size = size
        self._processes = [_start() for _ in range(size)]
        self._threads = futures.ThreadPoolExecutor(size, thread_name_prefix="dmpc")
        self._finalizer = weakref.finalize(self, _end, self._processes, self._threads)

    def send(self, worker: int, message: Message[Any]) -> Callable[[float], Any]:
        future = self._threads.submit(
            _exchange, self._processes[worker], cloudpickle.dumps(message)
        )

        def wait(deadline: float) -> Any:
            try:
                return future.result(None if deadline == math.inf else deadline - time.monotonic())
            except futures.TimeoutError:
                raise TimeoutError from None

        return wait

    def close(self) -> None:
        self._finalizer()

    def replace(self, worker: int) -> None:
        _kill(self._processes[worker])
        self._processes[worker] = _start()


def _start() -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(p) for p in sys.path)}
    environment |= dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
    )
    return subprocess.Popen(
        [sys.executable, "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
    )


def _exchange(process: Any, message: bytes) -> Any:
    try:
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        raise WorkerLost(f"process {process.pid} ended") from None


def _kill(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


def _end(processes: list[subprocess.Popen], threads: futures.Executor) -> None:
    for process in processes:
        _kill(process)
    threads.shutdown(wait=False)


def serve(pipe: int) -> None:
    """Answer until the coordinator closes the pipe, or dies."""
    host = Host()
    with suppress(EOFError, BrokenPipeError), open(pipe, "wb") as answers:
        while True:
            packed = pickle.load(sys.stdin.buffer)
            try:
                answer = host.answer_remotely(pickle.loads(packed))
            except Exception as error:
                answer = error
            cloudpickle.dump(answer, answers)
            answers.flush()
