"""Gymnasium environments in which commands arrive late, by exactly the time that you set."""

import gymnasium

from delay_gym import wrappers
from delay_gym.plants.base import Plant
from delay_gym.plants.linear import LinearPlant
from delay_gym.settings import Settings
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.traces import describe_latency_log
from delay_gym.values import InputError

__all__ = ["ComputationModel", "InputError", "LinearPlant", "Plant", "Settings", "describe_latency_log", "wrappers"]

_ENVIRONMENTS: dict[str, dict[str, object]] = {
    "DelayedDoubleIntegrator-v0": {},
    "DelayedPendulum-v0": {"plant": "pendulum"},
    "DelayedQuadrotor-v0": {"plant": "quadrotor"},
    "DelayedPlant-v0": {"plant": None},
    "DelayedPlant-v1": {"plant": None, "scored_by": "outputs"},
    "DelayedPlant-v2": {"plant": None, "scored_by": "outputs", "sensor": "outputs", "preview": False},
}
for _id, _kwargs in _ENVIRONMENTS.items():
    gymnasium.register(
        _id,
        entry_point="delay_gym.env:DelayEnv",
        vector_entry_point="delay_gym.vector_env:DelayVectorEnv",
        kwargs=_kwargs,
        # The environment checks its own input and call order; the wrappers would only cost time.
        order_enforce=False,
        disable_env_checker=True,
    )
