"""Subsystems on MPI ranks.

Every rank runs the user's script. Inside a solve, rank 0 coordinates and the others answer it.
All of them then get the outcome, so the script goes on alike everywhere.
"""

import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import cloudpickle

from pyomo_dmpc.agents.host import Host, Message
from pyomo_dmpc.agents.transports.base import Transport
from pyomo_dmpc.modeling.extras import optional

#: Seconds for the launcher to forward output, which it drops on an abort.
_FLUSH_SECONDS = 0.2
#: A waiting rank spins for about as long as a fast exchange with the coordinator takes.
_SPIN_SECONDS = 0.01
#: After that it sleeps between polls, which delays it by at most this long.
_SLEEP_SECONDS = 2e-4


@cache
def communicator() -> Any:
    """A duplicate of COMM_WORLD. From now on, an uncaught exception ends every rank."""
    MPI = optional("mpi4py.MPI", feature="executor='mpi'", extra="mpi")
    show = sys.excepthook

    def end_all(*error: Any) -> None:
        show(*error)
        _abort(MPI.COMM_WORLD, f"an exception on rank {MPI.COMM_WORLD.rank}")

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = end_all
    return MPI.COMM_WORLD.Dup()


def _abort(world: Any, cause: str) -> None:
    print(f"pyomo-dmpc is ending all MPI ranks, after {cause}.", file=sys.stderr, flush=True)
    time.sleep(_FLUSH_SECONDS)
    world.Abort(1)


@dataclass
class _Finish:
    """Ends a solve on a following rank, with the coordinator's result or exception."""

    result: Any


class Mpi(Transport):
    """MPI cannot replace a rank, so a dead or hung one ends the job."""

    def __init__(self) -> None:
        self._world, self._host = communicator(), Host()
        self.size = self._world.size
        self._unanswered: set[int] = set()

    def send(self, worker: int, message: Message[Any]) -> Callable[[float], Any]:
        if worker == 0:
            # Rank 0 does its own share when it is waited for, once the others are at work.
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
            self._world.send(cloudpickle.dumps(_Finish(result)), dest=rank)

    def _follow(self) -> Any:
        while True:
            # A blocking receive would spin, and take the core from a rank that has work.
            idle_since = time.monotonic()
            while not self._world.iprobe(source=0):
                time.sleep(0 if time.monotonic() - idle_since < _SPIN_SECONDS else _SLEEP_SECONDS)
            message = pickle.loads(self._world.recv(source=0))
            if isinstance(message, _Finish):
                if isinstance(message.result, Exception):
                    raise message.result
                return message.result
            answer = self._host.answer_remotely(message)
            if isinstance(answer, Exception):
                answer = RuntimeError(f"Rank {self._world.rank} raised {answer!r}")
            self._world.send(cloudpickle.dumps(answer), dest=0)
