"""The paper's controllers and the linear-quadratic ones, as policies."""

from collections.abc import Mapping
from typing import Any

from baselines.controllers.base import Controller
from baselines.controllers.compensators import Derivative, ExactPredictive, ObserverBased, Predictive
from baselines.controllers.linear_quadratic import LQG, LQR
from baselines.controllers.simple import PD, Baseline, Truncated
from baselines.task import settings_of
from delay_gym import values

CONTROLLERS: Mapping[str, type[Controller]] = {
    kind.name: kind
    for kind in (Baseline, PD, Derivative, ObserverBased, Predictive, Truncated, ExactPredictive, LQR, LQG)
}


def make_policy(name: str, env: Any, **options: Any) -> Controller:
    """A controller with Stable-Baselines3's `predict`, for `env` (single, vector or `VecEnv`).

    It reads the nominal settings from `env` once, and from then on sees only observations. Its memory is in
    the `state` that `predict` returns: pass that back in. docs/controllers.md lists names and options.
    """
    return find_controller(name)(settings_of(env), options)


def find_controller(name: Any) -> type[Controller]:
    return CONTROLLERS[values.choice("controller", name, CONTROLLERS)]
