"""What every estimator offers, and the one that reads the state off."""

from dataclasses import dataclass

import numpy as np

from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


@dataclass
class Evidence:
    """All that an estimator may use at one sample. Every array has a column per row of the batch."""

    step: Array
    readings: Array
    target: Array  # the state that would follow the reference
    commands: Array  # (ages, m, batch): as sent, newest first


class Estimator:
    """An estimator of [x; η of each path; the force on each input] at the instant of the newest measurement."""

    memory_rows: int
    operations: int
    # Whether its angles go on past ±π, as those of a linear plant's reference do.
    counts_turns = False

    def __init__(self, nominal: NominalModel) -> None:
        self.nominal = nominal
        self._path_inputs = list(nominal.plant.path_inputs[: len(nominal.path_delays)])

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array]:
        """Return the estimate, and the memory for the next sample. The memory given at step 0 is ignored."""
        raise NotImplementedError

    def steady(self) -> "Estimator":
        """Return the estimator as it is once it has settled, near the plant's rest. The margins are those of this."""
        return self


class ReadOff(Estimator):
    """An estimator that takes the measured state as it is, follows η on the model, and expects no force."""

    operations = 0

    def __init__(self, nominal: NominalModel) -> None:
        super().__init__(nominal)
        self.memory_rows = len(self._path_inputs)

    def update(self, evidence: Evidence, memory: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        actuator = np.where(
            evidence.step > 0, nominal.lagged(memory, evidence.commands), nominal.trim[self._path_inputs]
        )
        return np.vstack([evidence.readings, actuator, np.zeros_like(evidence.commands[0])]), actuator
