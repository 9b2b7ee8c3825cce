"""The user's own linear controller."""

import numpy as np

from baselines.controllers.classic.discretisation import difference_equation
from baselines.controllers.linear_model import OnOutputs, resting_command
from baselines.controllers.sample import Sample
from delay_gym import InputError
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class UsersSystem(OnOutputs):
    """The law u = the command at rest + K·(r − y), for a `system` K of python-control or SciPy.

    It has no anti-windup.
    """

    name = "system"

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return None

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {}

    @classmethod
    def other_options(cls) -> list[str]:
        return ["system"]

    def prepare(self) -> None:
        plant = self.nominal.plant
        self._matrix, self.memory_rows = difference_equation(self.options.get("system"), self.nominal.period)
        outputs, inputs = (size - self.memory_rows for size in self._matrix.shape)
        if (inputs, outputs) != (plant.channels, plant.inputs):
            raise InputError(
                f"the controller has {inputs} input(s) and {outputs} output(s), but it needs {plant.channels} and "
                f"{plant.inputs}: it takes the error r − y of each tracked output, and gives each command"
            )
        self._resting = resting_command(self.nominal)

    @property
    def law_operations(self) -> int:
        return int(np.count_nonzero(self._matrix)) + self.nominal.plant.output.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        error = -self.output_error(sample)
        memory, command = np.split(self._matrix @ np.vstack([sample.memory, error]), [self.memory_rows])
        # An unstable controller behind a command limit is held far out, instead of overflowing.
        return self._resting + command, np.clip(memory, -1e100, 1e100)
