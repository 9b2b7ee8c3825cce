"""The state in the observation of Gymnasium's MuJoCo and classic-control tasks.

What an observation leaves out or clips is taken from the model, which has been moved on to the same instant.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from delay_gym.values import Array
from delay_gym.wrappers.servos import model_of

StateOf = Callable[[Any], Any]
# The speed at which some tasks clip what they show.
_CLIPPED = 10.0


def built_in_state_of(bare: Any) -> StateOf | None:
    """Return the function from this model's observations to its state, if one is known. The caller must check it."""
    names = (each.__name__ for each in type(bare).__mro__ if each.__module__.startswith("gymnasium.envs."))
    read = next((_READERS[name] for name in names if name in _READERS), None)
    if read is None and (model := model_of(bare)) and bare.observation_space.shape == (model.nq + model.nv,):
        read = _joints
    return None if read is None else lambda observation: read(bare, np.array(observation, float))


def _joints(bare: Any, observation: Array, left_out: int = 0, clips: bool = False) -> tuple[Array, Array]:
    """Read positions and then velocities. Tasks that run leave out the first positions, unless told otherwise."""
    data = bare.data
    left_out *= getattr(bare, "_exclude_current_positions_from_observation", False)
    positions, velocities, _ = np.split(observation, np.cumsum([len(data.qpos) - left_out, len(data.qvel)]))
    return np.append(data.qpos[:left_out], positions), _unclipped(velocities, data.qvel) if clips else velocities


def _unclipped(shown: Array, modelled: Array) -> Array:
    return np.where((np.abs(shown) == _CLIPPED) & (modelled * np.sign(shown) > _CLIPPED), modelled, shown)


def _angles(sines: Array, cosines: Array, modelled: Array) -> Array:
    """Return the angles in the model's own turn, since a joint's limit tells turns apart."""
    angles = np.arctan2(sines, cosines)
    return angles + 2 * np.pi * np.round((modelled - angles) / (2 * np.pi))


def _double_pendulum(bare: Any, observation: Array) -> tuple[Array, Array]:
    angles = _angles(observation[1:3], observation[3:5], bare.data.qpos[1:])
    return np.append(observation[0], angles), _unclipped(observation[5:8], bare.data.qvel)


def _reacher(bare: Any, observation: Array) -> tuple[Array, Array]:
    angles = _angles(observation[2:4], observation[:2], bare.data.qpos[:2])
    return np.append(angles, observation[4:6]), np.append(observation[6:8], [0.0, 0.0])


def _swinging(bare: Any, observation: Array) -> Array:
    """Read a cosine and a sine for each link, and then the speeds."""
    end = 2 * len(observation) // 3
    return np.append(np.arctan2(observation[1:end:2], observation[:end:2]), observation[end:])


def _as_it_is(bare: Any, observation: Array) -> Array:
    return observation


_READERS: dict[str, Callable[[Any, Array], Any]] = {
    **dict.fromkeys(("CartPoleEnv", "MountainCarEnv", "Continuous_MountainCarEnv"), _as_it_is),
    **dict.fromkeys(("PendulumEnv", "AcrobotEnv"), _swinging),
    **dict.fromkeys(("HopperEnv", "Walker2dEnv"), functools.partial(_joints, left_out=1, clips=True)),
    **dict.fromkeys(("AntEnv", "SwimmerEnv", "HumanoidEnv"), functools.partial(_joints, left_out=2)),
    "HumanoidStandupEnv": functools.partial(_joints, left_out=2),
    "HalfCheetahEnv": functools.partial(_joints, left_out=1),
    "InvertedDoublePendulumEnv": _double_pendulum,
    "ReacherEnv": _reacher,
}
