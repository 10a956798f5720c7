"""A controller's count of samples, and the time that it stands for."""

import math
from dataclasses import dataclass


@dataclass
class SampleClock:
    origin: float
    sample_time: float
    #: The number of the coming sample.
    sample: int = 0

    @property
    def now(self) -> float:
        return self.time_of(self.sample)

    def time_of(self, sample: int) -> float:
        return self.origin + sample * self.sample_time

    def samples_until(self, time: float) -> int:
        """How many samples were skipped, if the coming step is the one nearest to ``time``."""
        if not math.isfinite(time):
            raise ValueError(f"time is {time}. Give the time of the measurements.")
        if self.sample == 0:
            self.origin = time
        skipped = round((time - self.now) / self.sample_time)
        if skipped < 0:
            raise ValueError(
                f"time is {time:.10g}, but the next sample is at {self.now:.10g}. Call step once "
                f"every {self.sample_time:g}, with the time in the model's own unit."
            )
        return skipped
