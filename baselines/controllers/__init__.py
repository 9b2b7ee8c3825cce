"""One law, one file. Each tells about itself: its options, the plants that it suits, and what it costs to compute."""

from collections.abc import Mapping

from baselines.controllers.adaptive.filter_bank import Adaptive
from baselines.controllers.adaptive.imm import IMM
from baselines.controllers.adaptive.markov import Markov
from baselines.controllers.base import Controller
from baselines.controllers.classic.pid import PID
from baselines.controllers.classic.smith import Smith
from baselines.controllers.classic.users_system import UsersSystem
from baselines.controllers.optimal.adaptive_mpc import AdaptiveMPC
from baselines.controllers.optimal.lqg import LQG
from baselines.controllers.optimal.lqr import LQR
from baselines.controllers.optimal.mpc import MPC
from baselines.controllers.paper.baseline import Baseline
from baselines.controllers.paper.derivative import Derivative
from baselines.controllers.paper.exact_predictive import ExactPredictive
from baselines.controllers.paper.observer import ObserverBased
from baselines.controllers.paper.pd import PD
from baselines.controllers.paper.predictive import Predictive
from baselines.controllers.paper.truncated import Truncated
from delay_gym import values

_LISTED: tuple[type[Controller], ...] = (
    *(Baseline, PD, Derivative, ObserverBased, Predictive, Truncated, ExactPredictive),
    *(LQR, LQG, MPC, AdaptiveMPC, Adaptive, Markov, IMM, PID, Smith),
)
CONTROLLERS: Mapping[str, type[Controller]] = {kind.name: kind for kind in _LISTED}


def find_controller(name: object) -> type[Controller]:
    if isinstance(name, str) and name == UsersSystem.name:
        return UsersSystem
    return CONTROLLERS[values.choice("controller", name, CONTROLLERS)]
