"""A controller's count of samples, and the time that it stands for."""

import logging
import math
from dataclasses import dataclass

logger = logging.getLogger("pyomo.dmpc")

#: The skipped samples that are simulated one by one. By then a stable plant has come to rest, and
#: an unstable one cannot be predicted.
MOST_CAUGHT_UP = 100


@dataclass
class SampleClock:
    origin: float
    sample_time: float
    #: The number of the coming sample.
    sample: int = 0
    #: The time that a step was last given.
    latest: float = -math.inf

    @property
    def now(self) -> float:
        return self.time_of(self.sample)

    def time_of(self, sample: int) -> float:
        return self.origin + sample * self.sample_time

    def samples_until(self, time: float) -> int:
        """How many samples were skipped, if the coming step is the one nearest to ``time``.

        A step that came late was taken for the next sample. The punctual one after it is then
        nearest to that sample too. The plant needs its move, so the clock waits for a sample.
        """
        if not math.isfinite(time):
            raise ValueError(f"time is {time}. Give the time of the measurements.")
        if self.sample == 0:
            self.origin = time
        skipped = round((time - self.now) / self.sample_time)
        if skipped == -1 and time > self.latest:
            logger.warning(
                "A step at %.10g is the second in its sample. Call step once every %g, with the "
                "time in the model's own unit.",
                time,
                self.sample_time,
            )
            self.origin, skipped = self.origin - self.sample_time, 0
        if skipped < 0:
            raise ValueError(
                f"time is {time:.10g}, but the next sample is at {self.now:.10g}. Call step once "
                f"every {self.sample_time:g}, with the time in the model's own unit."
            )
        self.latest = time
        return skipped
