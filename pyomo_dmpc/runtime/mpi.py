"""Subsystems on MPI ranks.

Every rank runs the user's script. Inside a solve, rank 0 coordinates and the others answer it.
All of them then get the outcome, so the script goes on alike everywhere.
"""

import pickle
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import cloudpickle

from pyomo_dmpc.modeling.extras import optional
from pyomo_dmpc.runtime.worker import Host, Message


@cache
def communicator() -> Any:
    """Our own copy of the world. From now on, an uncaught exception ends every rank."""
    MPI = optional("mpi4py.MPI", "executor='mpi'", "mpi")
    show = sys.excepthook

    def end_all(*error: Any) -> None:
        show(*error)
        _abort(MPI.COMM_WORLD, f"an exception on rank {MPI.COMM_WORLD.rank}")

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = end_all
    return MPI.COMM_WORLD.Dup()


def _abort(world: Any, cause: str) -> None:
    print(f"pyomo-dmpc is ending all MPI ranks, after {cause}.", file=sys.stderr, flush=True)
    # The launcher drops output that it has not forwarded yet.
    time.sleep(0.2)
    world.Abort(1)


class Mpi:
    """MPI cannot replace a rank, so a dead or hung one ends the job."""

    can_be_lost = False

    def __init__(self) -> None:
        self._world, self._host = communicator(), Host()
        self.size: int = self._world.size
        self._unanswered: set[int] = set()

    def send(self, worker: int, message: Message) -> Callable[[float], Any]:
        if worker == 0:
            return lambda _: self._host.answer(message)
        self._world.send(cloudpickle.dumps(message), dest=worker)
        self._unanswered.add(worker)

        def wait(deadline: float) -> Any:
            while not self._world.iprobe(source=worker):
                if time.monotonic() > deadline:
                    _abort(self._world, f"rank {worker} did not answer within time_limit")
                time.sleep(0)
            self._unanswered.remove(worker)
            return pickle.loads(self._world.recv(source=worker))

        return wait

    def lead_or_follow(self, coordinate: Callable[[], Any]) -> Any:
        """Rank 0's result of ``coordinate``, or its exception, on every rank."""
        if self._world.rank > 0:
            return self._follow()
        try:
            result = coordinate()
        except Exception as error:
            self._dismiss(RuntimeError(f"The solve failed on rank 0: {error!r}"))
            raise
        self._dismiss(result)
        return result

    def _dismiss(self, result: Any) -> None:
        while self._unanswered:
            self._world.recv(source=self._unanswered.pop())
        for rank in range(1, self.size):
            self._world.send(cloudpickle.dumps(("finish", result)), dest=rank)

    def _follow(self) -> Any:
        while True:
            # A blocking receive would spin, and take the core from a rank that has work.
            idle_since = time.monotonic()
            while not self._world.iprobe(source=0):
                time.sleep(0 if time.monotonic() - idle_since < 0.01 else 2e-4)
            message = pickle.loads(self._world.recv(source=0))
            if message[0] == "finish":
                if isinstance(message[1], Exception):
                    raise message[1]
                return message[1]
            answer = self._host.answer_remotely(message)
            if isinstance(answer, Exception):
                answer = RuntimeError(f"Rank {self._world.rank} raised {answer!r}")
            self._world.send(cloudpickle.dumps(answer), dest=0)

    def replace(self, worker: int) -> None:
        _abort(self._world, f"the loss of rank {worker}")

    def close(self) -> None:
        """The ranks belong to the launcher."""
