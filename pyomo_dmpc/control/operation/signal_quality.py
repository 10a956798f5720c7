"""Tell a true reading from a sentinel, a spike and a frozen signal.

The tests look at the *innovation*, which is the reading less its prediction. A spike is an
innovation outside a gate (Y. Bar-Shalom, X. R. Li and T. Kirubarajan, Estimation with Applications
to Tracking and Navigation, 2001). The gate follows the noise that the signal has shown, so nothing
has to be tuned, and a signal without a history is believed.
"""

import math
from bisect import bisect
from collections import deque
from dataclasses import dataclass, field
from enum import Enum
from itertools import pairwise

import numpy as np

from pyomo_dmpc.modeling.data.quantities import is_sentinel

#: The innovations that are kept; how many arm the tests; and how many can show noise.
_WINDOW, _FEWEST, _FEWEST_FOR_NOISE = 24, 4, 8
#: The readings that give a signal's size and speed. An old excursion must not blunt the tests.
_MEMORY = 100
#: The jitter is this quantile of the innovations' changes. For Gaussian noise it is 1.8 standard
#: deviations.
_QUANTILE = 0.8
#: A change of so many medians is an upset, and no noise (Hampel's identifier). For Gaussian noise
#: that is seven standard deviations of a change.
_UPSET_IN_MEDIANS = 10.0
#: The gate, in jitters and in an estimator's standard deviations. Both are wide, because they are
#: estimated from a few samples, and true noise has heavier tails than Gaussian noise.
_GATE_IN_JITTERS, _GATE_IN_DEVIATIONS = 5.0, 8.0
#: The least gate, as a share of the signal's size. A smaller spike does less harm than a late
#: answer to a true upset. A signal without noise gives no gate of its own, so it gets a wider one.
_LEAST_GATE, _LEAST_QUIET_GATE = 0.01, 0.05
#: There, an upset may also move it so many times as fast as it has ever moved.
_QUIET_GATE_IN_CHANGES = 2.0
#: The least gate of a signal that is read in steps. Noise may carry it over two at once.
_GATE_IN_STEPS = 2.5
#: A change by this many sizes is a spike, even before the tests are armed.
_GROSS = 1e3
#: A reading that lies this many sizes beyond its variable's bounds is never believed.
_IMPOSSIBLE = 10.0
#: The third odd reading in a row is believed, whatever it is.
_MOST_REJECTIONS = 2
#: White noise turns at two thirds of its samples, and a smooth signal at hardly any.
_LEAST_TURNS = 0.35
#: Below this share of the size, changes are the rounding of a simulation. No size is less than it.
_ROUNDING = 1e-6
#: A signal is frozen when its run of equal readings has less than this chance.
_LEAST_CHANCE = 1e-3
#: Or when it should have moved by so many jitters, and at least by that share of its size.
_MISSED_JITTERS, _LEAST_MISSED = 3.0, 1e-3
#: A reading's step is twice its largest rounding error, of which a few samples may show only half.
_STEP_IN_ERRORS = 4.0
#: A prediction may be a sample early, so an output must miss its motion so often.
_MISSED_SAMPLES = 2
#: The smallest sentinel. It spares all ordinary readings the test.
_SMALLEST_SENTINEL = 998.0


class Fault(Enum):
    """Each value is the word in the flag."""

    IMPLAUSIBLE = "implausible"
    SPIKE = "spike"
    FROZEN = "frozen"


@dataclass
class SignalHistory:
    """What one signal has shown so far. NaN stands for nothing yet."""

    size: float
    innovations: list[float] = field(default_factory=list)
    latest: float = math.nan
    accepted: float = math.nan
    #: The latest accepted readings.
    recent: list[float] = field(default_factory=list)
    #: The innovation of the reading that was last rejected as a spike, and how many in a row were.
    suspect: float = 0.0
    rejections: int = 0
    #: The samples since the last accepted reading.
    gap: int = 0
    #: The readings in a row that equal the one before them, and how many of those should not.
    repeats: int = 0
    misses: int = 0
    is_frozen: bool = False
    #: Whether this run began with a spike.
    has_jumped: bool = False
    #: Before this run: the counts of repeated and of changed readings, and the smallest change.
    past_repeats: int = 0
    past_changes: int = 0
    resolution: float = math.nan
    #: The innovations at the start of this run.
    before_repeats: list[float] = field(default_factory=list)


class SignalMonitor:
    """``typical`` is the model's own value. A readback is predicted by its command.

    ``is_data`` marks a Param or a fixed variable.
    """

    def __init__(
        self, typical: float, bounds: tuple[float, float], is_readback: bool, is_data: bool = False
    ) -> None:
        self._typical, self._bounds = typical, bounds
        self._is_readback, self._is_data = is_readback, is_data
        self._most_misses = 1 if is_readback else _MISSED_SAMPLES
        span = bounds[1] - bounds[0]
        size = abs(typical) or (span if math.isfinite(span) else 0.0)
        self._least_size = max(size, _ROUNDING)
        self.history = SignalHistory(self._least_size)

    def miss(self) -> None:
        self.history.gap += 1

    def judge(self, reading: float, predicted: float, deviation: float = 0.0) -> Fault | None:
        """Call it once a sample. ``deviation`` is that of the innovation, if an estimator has one.

        Without a prediction, which is NaN then, the last accepted reading stands in.
        """
        history, is_predicted = self.history, predicted == predicted
        expected = predicted if is_predicted else history.accepted
        innovation = reading - expected
        if self.is_implausible(reading, expected):
            fault: Fault | None = Fault.IMPLAUSIBLE
        elif self._is_frozen(reading, innovation if is_predicted else 0.0):
            fault = Fault.FROZEN
        elif self._is_spike(innovation, is_predicted, deviation):
            fault = Fault.SPIKE
            history.suspect, history.rejections = innovation, history.rejections + 1
        else:
            self._accept(reading, innovation)
            return None
        self.miss()
        return fault

    def _accept(self, reading: float, innovation: float) -> None:
        history = self.history
        # The first innovation only shows how far the model's start is from the plant.
        if history.accepted == history.accepted:
            history.innovations = list(deque([*history.innovations, innovation], _WINDOW))
        history.accepted, history.recent = reading, [*history.recent[1 - _MEMORY :], reading]
        history.size = max(self._least_size, max(history.recent), -min(history.recent))
        history.gap = history.rejections = 0

    def is_implausible(self, reading: float, expected: float) -> bool:
        lower, upper = self._bounds
        if not lower <= reading <= upper:
            size = max(self.history.size, abs(lower if reading < lower else upper), 1.0)
            if max(lower - reading, reading - upper) > _IMPOSSIBLE * size:
                return True
        if abs(reading) < _SMALLEST_SENTINEL:
            return False
        # 9999 can be a true pressure, if the pressure is near that.
        reference = expected if expected == expected else self._typical
        is_near = abs(reading - reference) <= _LEAST_QUIET_GATE * abs(reading)
        return not is_near and bool(is_sentinel(np.array(reading)))

    def _is_frozen(self, reading: float, innovation: float) -> bool:
        history = self.history
        if reading != history.latest:
            self._end_repeats(abs(reading - history.latest))
            history.latest = reading
            return False
        if history.repeats == 0:
            history.before_repeats, history.has_jumped = history.innovations, history.rejections > 0
        history.repeats += 1
        can_freeze = history.past_changes >= _FEWEST and not self._may_rest(reading, innovation)
        if can_freeze and not history.is_frozen and len(history.before_repeats) >= _FEWEST:
            history.misses = (history.misses + 1) * self._should_have_moved(innovation)
            history.is_frozen = history.misses >= self._most_misses or self._has_lost_its_noise()
        return history.is_frozen

    def _may_rest(self, reading: float, innovation: float) -> bool:
        """A tank can be empty, a valve shut and a feed off, for ever.

        But a tank does not empty at once, and a valve opens when it is told to. Otherwise a
        transmitter has failed to the end of its range.
        """
        if self._is_data:
            return reading in self._bounds or reading == 0
        if self._is_readback:
            return reading in self._bounds and abs(innovation) <= _LEAST_GATE * self.history.size
        return reading in self._bounds and not self.history.has_jumped

    def _end_repeats(self, change: float) -> None:
        history = self.history
        if change == change:
            history.past_changes += 1
            history.past_repeats += 0 if history.is_frozen else history.repeats
            if not change >= history.resolution:
                history.resolution = change
        history.repeats, history.misses, history.is_frozen = 0, 0, False

    def _should_have_moved(self, innovation: float) -> bool:
        history, before = self.history, self.history.before_repeats
        least = max(_MISSED_JITTERS * _jitter(before), _LEAST_MISSED * history.size)
        # A signal may be read in steps, if it has repeated itself or shown errors of that size.
        shown = math.inf if history.past_repeats else _STEP_IN_ERRORS * max(map(abs, before))
        return _surprise(innovation, before) > least + min(history.resolution, shown)

    def _has_lost_its_noise(self) -> bool:
        history, before = self.history, self.history.before_repeats
        # Noise that is below the steps in which a signal is read may well vanish.
        if not (self._is_noisy(before) and _jitter(before) > _MISSED_JITTERS * history.resolution):
            return False
        # Laplace's rule of succession gives the chance of one more repeat.
        chance = (history.past_repeats + 1) / (history.past_repeats + history.past_changes + 2)
        return chance**history.repeats < _LEAST_CHANCE

    def _is_spike(self, innovation: float, is_predicted: bool, deviation: float) -> bool:
        history, past = self.history, self.history.innovations
        if not abs(innovation) > _LEAST_GATE * history.size or history.accepted != history.accepted:
            return False
        if history.rejections and self._confirms(innovation, is_predicted):
            return False
        if abs(innovation) > _GROSS * max(history.size, 1.0):
            # A Param that has only been zero has no size yet.
            has_size = len(past) >= _FEWEST and history.size > _ROUNDING
            return is_predicted or has_size
        is_noisy = self._is_noisy(past)
        is_armed = deviation > 0 or (len(past) >= _FEWEST and (is_predicted or is_noisy))
        is_stepped = min(history.past_repeats, history.past_changes) >= _FEWEST
        fastest = max((abs(b - a) for a, b in pairwise(history.recent)), default=0.0)
        if_quiet = max(_LEAST_QUIET_GATE * history.size, _QUIET_GATE_IN_CHANGES * fastest)
        gate = max(
            _GATE_IN_JITTERS * _jitter(past),
            _GATE_IN_DEVIATIONS * deviation,
            _LEAST_GATE * history.size if is_noisy else if_quiet,
            # A signal that is read in steps cannot change by less than one.
            _GATE_IN_STEPS * history.resolution if is_stepped else 0.0,
            # An upset that is under way may grow.
            abs(past[-1]) if past else 0.0,
        )
        # The prediction drifts in a gap, as a random walk does.
        return is_armed and _surprise(innovation, past) > gate * math.sqrt(1 + history.gap)

    def _confirms(self, innovation: float, is_predicted: bool) -> bool:
        """Whether a reading bears out the one that was rejected, so that the step is true."""
        history = self.history
        has_moved = is_predicted and history.past_changes > _FEWEST
        if history.repeats and (has_moved or self._is_noisy(history.innovations)):
            # A live signal has noise, or moves on. This one may have jumped and stuck.
            return history.rejections > _MOST_REJECTIONS
        is_beyond = innovation * history.suspect > 0
        return is_beyond or history.rejections >= _MOST_REJECTIONS

    def _is_noisy(self, innovations: list[float]) -> bool:
        if len(innovations) < _FEWEST_FOR_NOISE:
            return False
        changes = np.diff(innovations)
        turns = np.mean(changes[1:] * changes[:-1] < 0)
        return bool(turns >= _LEAST_TURNS and _jitter(innovations) > _ROUNDING * self.history.size)


def _jitter(innovations: list[float]) -> float:
    """Differences take out a steady mismatch between the model and the plant."""
    changes = sorted(abs(b - a) for a, b in pairwise(innovations))
    if moving := [change for change in changes if change > 0]:
        changes = changes[: bisect(changes, _UPSET_IN_MEDIANS * moving[len(moving) // 2])]
    return changes[int(_QUANTILE * len(changes))] if changes else 0.0


def _surprise(innovation: float, past: list[float]) -> float:
    """The distance from no error of the prediction, or from its last error if that is less."""
    return min(abs(innovation), abs(innovation - past[-1])) if past else abs(innovation)
