"""Pick the transport that the options ask for."""

import os
from typing import Any

from pyomo_dmpc.agents.transports.base import Transport
from pyomo_dmpc.agents.transports.dask import Dask
from pyomo_dmpc.agents.transports.mpi import Mpi
from pyomo_dmpc.agents.transports.processes import Processes
from pyomo_dmpc.agents.transports.serial import Serial


def open_transport(executor: Any, workers: int | None, subsystems: int, pays: bool) -> Transport:
    """``pays`` says whether the problem is large enough for processes to be the default."""
    if executor == "mpi":
        return Mpi()
    if executor == "serial":
        if workers not in (None, 1):
            raise ValueError(f"executor='serial' has one worker. Leave out workers={workers}.")
        return Serial()
    if executor not in (None, "processes"):
        return Dask(executor, workers)
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = (cores or 1) if executor or pays else 1
    workers = min(workers, subsystems)
    return Processes(workers) if executor or workers > 1 else Serial()
