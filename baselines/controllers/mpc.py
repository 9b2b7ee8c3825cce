"""Model predictive control: plans within the command limits, from the state predicted for the arrival."""

from baselines.controllers.base import Sample, Search
from baselines.controllers.iterated_plan import IteratedPlan
from baselines.controllers.linear_plan import LinearPlan
from baselines.controllers.lqg import LQG
from delay_gym import values
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class MPC(LQG):
    """On a linear plant it is `lqg` until a limit comes within its `horizon` of periods.

    A nonlinear plant's plan is linearised anew `iterations` times a period. Its state is predicted on the full model,
    and filtered only if it is not measured. The reference is continued from its observed derivatives, which is exact
    for a sine.
    """

    name = "mpc"
    search = Search(reach=100.0, batched=False)
    in_compare = ("plain",)
    in_sweep = ()
    linear = False

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return None

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return nominal.plant.is_linear or nominal.sensor == "outputs"

    @classmethod
    def other_options(cls) -> list[str]:
        return ["horizon", "iterations"]

    def prepare(self) -> None:
        linear = self.nominal.plant.is_linear
        horizon = values.whole("horizon", self.options.get("horizon", 50 if linear else 20), 2, 1000)
        iterations = values.whole("iterations", self.options.get("iterations", 40 if linear else 1), 1, 10_000)
        weights = float(self.gains["effort"]), float(self.gains["damping"])
        self._plan = (LinearPlan if linear else IteratedPlan)(self.nominal, *weights, horizon, iterations)
        if linear:
            super().prepare()
        self.memory_rows = self._plan.memory_rows

    @property
    def law_operations(self) -> int:
        return self._plan.operations + (super().law_operations if isinstance(self._plan, LinearPlan) else 0)

    def law(self, sample: Sample) -> tuple[Array, Array]:
        if isinstance(self._plan, IteratedPlan):
            return self._plan(sample)
        return self._plan(*self.at_arrival(sample), sample.reference_ahead, sample.memory)
