"""One law, one file. Each tells about itself: its options, the plants that it suits, and what it costs to compute."""

from collections.abc import Mapping

from baselines.controllers.adaptive import Adaptive
from baselines.controllers.base import Controller
from baselines.controllers.baseline import Baseline
from baselines.controllers.derivative import Derivative
from baselines.controllers.discretisation import is_system
from baselines.controllers.exact_predictive import ExactPredictive
from baselines.controllers.imm import IMM
from baselines.controllers.law import Options
from baselines.controllers.lqg import LQG
from baselines.controllers.lqr import LQR
from baselines.controllers.markov import Markov
from baselines.controllers.mpc import MPC
from baselines.controllers.observer import ObserverBased
from baselines.controllers.pd import PD
from baselines.controllers.pid import PID
from baselines.controllers.predictive import Predictive
from baselines.controllers.smith import Smith
from baselines.controllers.truncated import Truncated
from baselines.controllers.users_system import UsersSystem
from delay_gym import values

_LISTED: tuple[type[Controller], ...] = (
    *(Baseline, PD, Derivative, ObserverBased, Predictive, Truncated, ExactPredictive),
    *(LQR, LQG, MPC, Adaptive, Markov, IMM, PID, Smith),
)
CONTROLLERS: Mapping[str, type[Controller]] = {kind.name: kind for kind in _LISTED}


def find_controller(name: object) -> type[Controller]:
    if isinstance(name, str) and name == UsersSystem.name:
        return UsersSystem
    return CONTROLLERS[values.choice("controller", name, CONTROLLERS)]


def name_and_options(controller: object, options: Options | None) -> tuple[str, Options]:
    """Of a controller that is given by its name, or as a system of python-control or SciPy."""
    if not is_system(controller):
        return find_controller(controller).name, options or {}
    if options:
        raise values.refuse("options", options, "left out unless the policy is a controller's name")
    return UsersSystem.name, {"system": controller}
