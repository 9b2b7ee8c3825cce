"""Episodes of somebody else's environment, with the undelayed observation at each action's arrival."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from baselines.learning.ground import Played
from baselines.policies.adapters import Adapter, Features, Network
from baselines.tasks.gym_task import GymTask
from delay_gym.settings.time import split_periods
from delay_gym.values import Array


@dataclass(frozen=True)
class GymArrivals:
    rows: Features  # as the step in which an action arrives begins, by (steps + 1, episodes, values)
    observations: list[Array]  # for each episode, the flat observation at each valid action's arrival


@dataclass
class _Episode:
    """The lists have an entry for each step. Those that a reset gives have one more."""

    infos: list[dict[str, Any]]
    rewards: list[float] = field(default_factory=list)
    terminated: bool = False
    is_over: bool = False


class Hindsight:
    """Plays `count` environments side by side, and pairs each action with the step in which it arrives.

    Under a fixed delay that gives a Markov decision process without delay. A delay that is drawn for each action is
    taken at its median in the episode.
    """

    def __init__(self, task: GymTask, count: int) -> None:
        # A reward belongs to the step that earned it.
        self._envs = [task.without("delay_reward").made(reveal=True) for _ in range(count)]
        self._stated = stated = self._envs[0].get_wrapper_attr("stated")
        self._own_space = stated.observation_space
        self._inputs = spaces.flatdim(self._envs[0].action_space)
        # Unless each action has one step to itself, the one before still acts, and so does the actuator's lag.
        self._overlaps = bool(np.any(stated.lag) or np.any(stated.sample != np.rint(stated.action_delay())))
        self.truth_size = spaces.flatdim(self._own_space)
        if self._overlaps:
            self.truth_size += self._inputs + np.size(self._envs[0].reset(seed=0)[1]["applied_action"])

    def play(self, network: Network, adapter: Adapter, first_seed: int, most_steps: int, length: int | None) -> Played:
        """Play to the episodes' ends, or for `most_steps` in all. With a `length`, they are cut or padded to that."""
        starts = [env.reset(seed=first_seed + index) for index, env in enumerate(self._envs)]
        episodes = [_Episode([info]) for _, info in starts]
        observations = np.array([observation for observation, _ in starts], np.float32)
        seen = [observations.copy()]
        sent: list[Any] = []
        memory = None
        taken = 0
        while taken < most_steps and len(sent) != length and not all(each.is_over for each in episodes):
            actions, memory = network(seen[-1], memory, None, False)
            commands, _ = adapter.act(actions, ())
            for index, (env, episode) in enumerate(zip(self._envs, episodes, strict=True)):
                if not episode.is_over:
                    observations[index], reward, episode.terminated, truncated, info = env.step(commands[index])
                    episode.is_over = episode.terminated or truncated
                    episode.rewards.append(float(reward))
                    episode.infos.append(info)
                    taken += 1
            seen.append(observations.copy())
            sent.append(actions)
        padding = [(0, (length or len(sent)) - len(sent)), (0, 0), (0, 0)]
        return self._paired(episodes, np.pad(seen, padding), np.pad(sent, padding), taken)

    def _paired(self, episodes: list[_Episode], features: Features, actions: Features, taken: int) -> Played:
        rows = np.zeros((*features.shape[:2], self.truth_size), np.float32)
        cost = np.zeros(actions.shape[:2])
        fatal, valid = np.zeros((2, *cost.shape), bool)
        arrived = []
        for index, episode in enumerate(episodes):
            whole, share = self._delay(episode)
            # The actions that were still in flight at the end are left out.
            count = max(len(episode.rewards) - whole, 0)
            infos = episode.infos[-count - 1 :]
            truth = np.array([spaces.flatten(self._own_space, each["undelayed_observation"]) for each in infos], float)
            parts = [truth]
            if self._overlaps:
                earlier = np.pad(actions[:count, index], [(1, 0), (0, 0)])
                parts += [earlier, np.array([np.ravel(each["applied_action"]) for each in infos])]
            rows[: count + 1, index] = np.hstack(parts)
            cost[:count, index] = np.negative(episode.rewards[whole:])
            valid[:count, index] = True
            if count:
                fatal[count - 1, index] = episode.terminated
            is_continuous = isinstance(self._own_space, spaces.Box) and self._own_space.dtype.kind == "f"
            arrived.append(truth[:-1] + share * is_continuous * np.diff(truth, axis=0))
        return Played(features, actions, GymArrivals(rows, arrived), cost, fatal, valid, taken)

    def _delay(self, episode: _Episode) -> tuple[int, float]:
        """Return the whole steps of the episode's action delay, and the rest."""
        # Until the first action has arrived, the age is that of the neutral action.
        ages = [each["action_age"] for each in episode.infos[math.ceil(self._stated.usual_longest) + 1 :]]
        delay = float(np.median(ages)) if ages else min(self._stated.action_delay(), len(episode.rewards))
        return split_periods(delay, 1.0)
