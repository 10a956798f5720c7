"""One distributed solve: start up, iterate, and judge the result."""

import math
from dataclasses import dataclass
from typing import NoReturn, Protocol

import numpy as np

from pyomo_dmpc.algorithms.network import Iterate, Network, SubproblemFailure
from pyomo_dmpc.algorithms.newton import accelerate
from pyomo_dmpc.algorithms.startup import start_up
from pyomo_dmpc.algorithms.tally import Ending
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status

_RECOVERIES = 2
_HOPELESS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED, Status.FAILED)
_SAFEGUARDED_ITERATIONS = 5


class Method(Protocol):
    @property
    def newton(self) -> bool:
        """Whether Newton steps come first, with the method's own as their safeguard."""

    @property
    def starts_up(self) -> bool:
        """Whether the method takes our scaling and start-up."""

    def run(self, network: Network, iterate: Iterate, iterations: float) -> Iterate:
        """Take that many iterations, unless the network ends the run first."""


@dataclass
class Memory:
    """What a later solve of the same problem starts from."""

    prices: Array
    penalty: float


def coordinate(
    network: Network,
    method: Method,
    memory: Memory | None,
    penalty: float | None,
) -> tuple[Ending, Memory | None]:
    try:
        network.tally.enforce_limits()
        _iterate(network, method, _first_iterate(network, method, memory, penalty))
    except Ending as raised:
        ending = raised
    if ending.failure is not None or ending.status in _HOPELESS:
        return ending, None
    if ending.verdict is None:
        ending.verdict = network.verdict(correct=False)
    if ending.status is Status.APPROXIMATE and ending.verdict.error <= network.tally.tolerance:
        ending.status = Status.SOLVED
    if not network.iterations:
        return ending, None
    last = network.iterate_at(network.latest)
    return ending, Memory(last.prices, last.penalty)


def _first_iterate(
    network: Network, method: Method, memory: Memory | None, penalty: float | None
) -> Iterate:
    iterate = network.iterate_at(network.first)
    if not method.starts_up:
        iterate.penalty = penalty or 2.0
        iterate.prices = iterate.prices if memory is None else memory.prices
        return iterate
    if memory is not None:
        return Iterate(iterate.consensus, memory.prices, penalty or memory.penalty)
    if network.layout.size and network.is_guessed:
        iterate = start_up(network, iterate)
    # The first prices are zero, so a soft penalty would let each subsystem run off alone.
    # Plain steps need a soft one all the same: their length is the slope over the penalty.
    natural = network.latest.cost.natural
    iterate.penalty = penalty or (1e3 * natural if method.newton else natural)
    return iterate


def _iterate(network: Network, method: Method, iterate: Iterate) -> NoReturn:
    while network.layout.size == 0 and not getattr(method, "relaxes", False):
        network.finish_iteration(network.solve(np.zeros(0), iterate.penalty), "independent")
    recoveries = 0
    while True:
        try:
            if not method.newton:
                iterate = method.run(network, iterate, math.inf)
            iterate = accelerate(network, iterate)
            iterate.penalty *= 10
            iterate = method.run(network, iterate, _SAFEGUARDED_ITERATIONS)
        except SubproblemFailure:
            # A stiffer penalty makes the subproblems more convex, and their steps shorter.
            recoveries += 1
            if recoveries > _RECOVERIES:
                raise
            if network.iterations:
                iterate = network.iterate_at(network.latest)
            iterate.penalty *= 100
