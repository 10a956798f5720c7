"""Subsystems on the workers of a Dask cluster."""

import pickle
import threading
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle

from pyomo_dmpc.agents.host import Host, Message, Place
from pyomo_dmpc.agents.transports.base import Transport, WorkerLost

#: Seconds between looks at whether a worker is still there, and for fetching a ready answer.
_POLL, _FETCH = 0.5, 10
#: Seconds for a cluster to start or restart a worker.
_WAIT_FOR_WORKERS = 60

# These live in the Dask worker's process. Ipopt's linear solver is not thread-safe.
_hosts: dict[str, Host] = {}
_one_at_a_time = threading.Lock()


class Dask(Transport):
    """Actors would do, but a call to one whose worker has died can wait for ever."""

    can_replace = True

    def __init__(self, client: Any, size: int | None) -> None:
        self._client = client
        addresses = self._live()
        self.size = size or len(addresses)
        self._addresses = [addresses[i % len(addresses)] for i in range(self.size)]
        self._keys = [uuid.uuid4().hex for _ in range(self.size)]
        self._finalizer = weakref.finalize(self, _release, client, self._keys, self._addresses)
        self._finalizer.atexit = False

    def send(self, worker: int, message: Message[Any]) -> Callable[[float], Any]:
        address, packed = self._addresses[worker], cloudpickle.dumps(message)
        future = self._client.submit(
            _answer, self._keys[worker], packed, workers=[address], pure=False
        )

        def wait(deadline: float) -> Any:
            import distributed

            while (left := deadline - time.monotonic()) > 0:
                try:
                    # A timeout within the fetch would cancel the client's next one too.
                    distributed.wait(future, timeout=min(_POLL, left))
                    return future.result(timeout=_FETCH)
                except distributed.KilledWorker as error:
                    raise WorkerLost(f"Dask worker {address} died") from error
                except distributed.TimeoutError:  # Not the built-in one before Python 3.11.
                    if address not in self._client.nthreads():
                        future.cancel()
                        raise WorkerLost(f"Dask worker {address} left") from None
            raise TimeoutError

        return wait

    def close(self) -> None:
        self._finalizer()

    def replace(self, worker: int) -> None:
        load = Counter(self._addresses)
        self._addresses[worker] = min(self._live(), key=lambda address: load[address])

    def _live(self) -> list[str]:
        self._client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        return sorted(self._client.nthreads())


def _answer(key: str, packed: bytes) -> Any:
    message = pickle.loads(packed)
    if isinstance(message, Place):
        _hosts[key] = Host()
    if key not in _hosts:
        raise WorkerLost("a Dask worker was restarted")
    with _one_at_a_time:
        return _hosts[key].answer_remotely(message)


def _forget(key: str) -> None:
    _hosts.pop(key, None)


def _release(client: Any, keys: list[str], addresses: list[str]) -> None:
    """Without waiting: a worker may be hung, and the client closed."""
    from distributed import fire_and_forget

    with suppress(Exception):
        for key, address in zip(keys, addresses, strict=True):
            task = client.submit(
                _forget, key, workers=[address], allow_other_workers=True, pure=False
            )
            fire_and_forget(task)
