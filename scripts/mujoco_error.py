"""How far five ways of delaying a MuJoCo task end from a run with a hundred times finer physics steps."""

import math
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from delay_gym.values import Array
from delay_gym.wrappers import DelayAction, DelayMujoco

_TASKS = ("InvertedPendulum-v5", "Reacher-v5", "Hopper-v5", "Pusher-v5")
_DELAY, _STEPS, _SEEDS, _FINER = 1.37, 20, 10, 100
_HOLD, _LINEAR = range(2)


def _played(env: Any, actions: Array, seed: int) -> Array:
    env.reset(seed=seed)
    for action in actions:
        env.step(action)
    return env.unwrapped.state_vector()


def _finely(task: str, actions: Array, seed: int) -> Array:
    env: Any = gym.make(task).unwrapped
    env.reset(seed=seed)
    env.model.opt.timestep /= _FINER
    ticks = _FINER * env.frame_skip
    held = np.vstack([np.zeros((round(_DELAY * ticks), actions.shape[1])), np.repeat(actions, ticks, axis=0)])
    for command in held[: len(actions) * ticks]:
        env.data.ctrl[:] = command
        mujoco.mj_step(env.model, env.data)
    return env.state_vector()


def _with_own_delay(task: str, interpolation: int) -> Any:
    """MuJoCo's own, which is a part of the model."""
    env: Any = gym.make(task).unwrapped
    spec = mujoco.MjSpec.from_file(env.fullpath)
    for actuator in spec.actuators:
        actuator.delay = _DELAY * env.dt
        actuator.nsample = math.ceil(_DELAY * env.frame_skip) + 2
        actuator.interp = interpolation
    env.model = spec.compile()
    env.data = mujoco.MjData(env.model)
    return env


def error_table() -> list[list[str]]:
    table = [
        [
            "task",
            "cut at the arrival",
            "time-weighted mean",
            "rounded to whole steps",
            "MuJoCo, `zoh`",
            "MuJoCo, `linear`",
        ]
    ]
    for task in _TASKS:
        bare: Any = gym.make(task).unwrapped
        ways = (
            DelayMujoco(gym.make(task), system_delay=_DELAY * bare.dt),
            DelayAction(gym.make(task), _DELAY),
            DelayAction(gym.make(task), round(_DELAY)),
            *(_with_own_delay(task, interpolation) for interpolation in (_HOLD, _LINEAR)),
        )
        errors = []
        for seed in range(_SEEDS):
            actions = np.random.default_rng(seed).uniform(-0.3, 0.3, (_STEPS, bare.model.nu)).astype(np.float32)
            truth = _finely(task, actions, seed)
            errors.append([np.abs(_played(env, actions, seed) - truth).max() for env in ways])
        table.append([f"`{task}`", *(f"{error:.0e}" for error in np.median(errors, axis=0))])
    return table
