"""Plays a batch of episodes to their end, and scores them."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delay_gym import InputError, Settings
from delay_gym.allocation import forfeit
from delay_gym.settings import DEFAULTS
from delay_gym.simulator import Simulator
from delay_gym.values import Array

Flags = NDArray[np.bool_]


@dataclass
class Scores:
    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags


def play(policy: Any, settings: Settings, seeds: Sequence[int], start: Any = None) -> Iterator[Simulator]:
    """Yields the simulator after the reset and after every step. Slots whose episode has ended run on."""
    simulator = Simulator(settings, len(seeds))
    simulator.reset(seeds, state=start)
    yield simulator
    predict, shape = _standard_predict(policy), (len(seeds), settings.plant.inputs)
    state, world = None, simulator.world
    for step in range(settings.steps):
        observation = world.observation.T.copy()
        returned = predict(observation, state=state, episode_start=np.full(len(seeds), step == 0), deterministic=True)
        action, state = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
        # A flat batch is accepted unless it may be one observation's worth, taken along the wrong axis.
        if np.shape(action) == shape[:1] != observation.shape[1:] and shape[1] == 1:
            action = np.reshape(action, shape)
        if np.shape(action) != shape:
            raise InputError(
                f"the policy returned actions of shape {np.shape(action)} for a batch of observations of shape "
                f"{observation.shape}; it must return shape {shape}"
            )
        simulator.step(action, shape)
        yield simulator


def score(policy: Any, settings: Settings, seeds: Sequence[int], start: Any = None) -> Scores:
    """The steps that a terminated episode misses count with its last error, and cost at least `forfeit`."""
    steps, count = settings.steps, len(seeds)
    bound = settings.max_error or settings.plant.defaults.get("max_error") or DEFAULTS["max_error"]
    cost, returns, squares = np.zeros((3, count))
    live, diverged = np.ones(count, bool), np.zeros(count, bool)
    episodes = play(policy, settings, seeds, start)
    world = next(episodes).world
    for step, _ in enumerate(episodes, 1):
        cost += np.where(live, world.cost, 0.0)
        returns += np.where(live, world.reward, 0.0)
        if step > steps / 2:
            squares += np.where(live, world.distance_squared, 0.0)
        diverged |= world.distance_squared > float(bound) ** 2
        if (failed := live & world.terminated).any():
            cost[failed] += (steps - step) * np.maximum(world.cost[failed], forfeit(settings))
            squares[failed] += (steps - max(step, steps // 2)) * world.distance_squared[failed]
            live &= ~failed
            if not live.any():
                break
    return Scores(settings.period * cost, np.sqrt(squares / (steps - steps // 2)), returns, diverged)


def normalised_for(policy: Any, observation: Any) -> Any:
    """As the `VecNormalize` that a Stable-Baselines3 model was trained behind would show it."""
    normaliser = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
    return observation if normaliser is None else normaliser.normalize_obs(observation)


def _standard_predict(policy: Any) -> Callable[..., Any]:
    """Passes only the arguments that `predict` takes."""
    parameters = inspect.signature(policy.predict).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())

    def predict(observation: Any, **keywords: Any) -> Any:
        seen = normalised_for(policy, observation)
        return policy.predict(seen, **{key: value for key, value in keywords.items() if takes_all or key in parameters})

    return predict
