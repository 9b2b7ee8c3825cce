"""The controller that ignores the delay."""

from collections.abc import Mapping
from typing import ClassVar

from baselines.controllers.base import Controller
from baselines.controllers.sample import Sample
from delay_gym.plants.double_integrator import DoubleIntegrator
from delay_gym.values import Array


class Baseline(Controller):
    """The plant's own law η̄, which ignores the delay. On the double integrator, η̄ = (r̈ − k1·x̃1 − k2·x̃2)/b."""

    name = "baseline"
    gist = "ignores the delay"
    colour = "#666666"
    inverts_deadband = True
    detuning: ClassVar[Mapping[str, float]] = {"strength": 0.7}
    in_sweep: ClassVar[tuple[str, ...]] = ("plain",)

    def prepare(self) -> None:
        # Another plant's law may depend on the time, which is counted in the memory.
        self.remembers = not isinstance(self.nominal.plant, DoubleIntegrator)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        wanted = nominal.tracking.law(sample.error, sample.reference, sample.step * nominal.decision_period, self.gains)
        return wanted / nominal.gain, sample.memory
