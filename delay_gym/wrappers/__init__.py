"""Delay for other people's environments."""

from delay_gym.wrappers import vector
from delay_gym.wrappers.delay_action import DelayAction
from delay_gym.wrappers.delay_mujoco import DelayMujoco

__all__ = ["DelayAction", "DelayMujoco", "vector"]

# Stored specs name a wrapper by its module.
DelayAction.__module__ = DelayMujoco.__module__ = __name__
