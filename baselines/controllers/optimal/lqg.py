"""The regulator behind a Kalman filter."""

from typing import ClassVar

from baselines.controllers.optimal.lqr import LQR
from delay_gym.settings.nominal import NominalModel


class LQG(LQR):
    """The law of `lqr` behind a Kalman filter that also estimates a force, to absorb disturbance and model error."""

    name = "lqg"
    gist = "LQR with a Kalman filter"
    colour = "#009E73"
    in_sweep: ClassVar[tuple[str, ...]] = ("tuned",)
    meets_force = True

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return True
