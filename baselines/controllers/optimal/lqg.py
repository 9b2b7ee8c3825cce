"""The regulator behind a Kalman filter."""

from typing import ClassVar

from baselines.controllers.optimal.lqr import LQR
from delay_gym.settings.nominal import NominalModel


class LQG(LQR):
    """The law of `lqr` behind a Kalman filter that also estimates a force, which absorbs disturbance and model error.

    The filter expects white noise on the force and on the command, of standard deviation `force_noise` and
    `command_noise` per period, and a force that wanders by `drift` per √s.
    """

    name = "lqg"
    gist = "LQR with a Kalman filter"
    colour = "#009E73"
    in_sweep: ClassVar[tuple[str, ...]] = ("tuned",)
    meets_force = True

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return True
