"""Delay for other people's vector environments."""

from delay_gym.wrappers.vector.delay_action import DelayAction

__all__ = ["DelayAction"]
