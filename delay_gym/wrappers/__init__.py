"""Delay for other people's environments.

Both wrappers send actions through a `Channel`, which cuts each step into pieces. `DelayAction` averages the pieces, and
cut_physics.py steps MuJoCo through them. feedback.py sends the observations back through a second channel. stated.py
holds the delays as they were stated, which a policy may know, and draws.py and link_delays.py draw them.
"""

from delay_gym.wrappers import vector
from delay_gym.wrappers.delay_action import DelayAction
from delay_gym.wrappers.delay_mujoco import DelayMujoco

__all__ = ["DelayAction", "DelayMujoco", "vector"]

# Stored specs name a wrapper by its module.
DelayAction.__module__ = DelayMujoco.__module__ = __name__
