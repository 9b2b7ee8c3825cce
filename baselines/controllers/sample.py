"""What a law is given."""

from dataclasses import dataclass, field, replace

import numpy as np

from delay_gym.values import Array


@dataclass
class Sample:
    """All that a law may use at one sample. Every array has a column per row of the batch."""

    step: Array
    error: Array  # of the state, as well as it is known; of the sensors, for a law that needs no state
    reference: Array
    reference_ahead: Array
    commands: Array  # (ages, m, batch): the controller's own, newest first
    memory: Array  # what the law returned at the sample before
    estimate: Array = field(default_factory=lambda: np.zeros(0))  # the estimator's, if there is one
    preview: Array = field(default_factory=lambda: np.zeros(0))  # the reference's rows at each coming sample

    def with_memory(self, rows: int) -> "Sample":
        """Return the sample with only the first rows of its memory, for the part of a controller that keeps those."""
        return replace(self, memory=self.memory[:rows])
