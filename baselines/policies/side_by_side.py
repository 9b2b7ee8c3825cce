"""Plays several players on the same episodes in one batch, which is how the candidates of a tuning are scored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.policies.batched_loop import BatchedLoop, Way
from baselines.policies.plain_loop import PolicyError
from baselines.policies.players import Player
from baselines.tasks.rollout import Policy, as_batch, costs_of
from delay_gym import InputError
from delay_gym.values import Array


def costs_side_by_side(players: Sequence[Player], seeds: Sequence[int], way: Way) -> Array:
    """Return the costs by player and episode, with NaN for a player that fails. `way` is for users' policies."""
    groups: dict[object, list[int]] = {}
    for index, player in enumerate(players):
        groups.setdefault((player.settings.computation_time, player.settings.observation), []).append(index)
    costs = np.zeros((len(players), len(seeds)))
    for members in groups.values():
        settings = players[members[0]].settings
        together = _Together([_on_batches(players[each], seeds, way) for each in members], settings.action_shape)
        with np.errstate(all="ignore"):
            played = costs_of(together, settings, list(seeds) * len(members)).reshape(len(members), -1)
        played[[each is None for each in together.policies]] = np.nan
        costs[members] = played
    return costs


def _on_batches(player: Player, seeds: Sequence[int], way: Way) -> Policy | None:
    return player.loop.unchecked(seeds, way) if isinstance(player.loop, BatchedLoop) else player.profile.policy


class _Together:
    """Gives each policy its share of the rows. One that fails is set to None, and its rows idle on."""

    def __init__(self, policies: list[Policy | None], shape: tuple[int, ...]) -> None:
        self.policies = policies
        self._shape = shape

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        count = len(self.policies)
        shares = observation.reshape(count, -1, observation.shape[1])
        actions = np.zeros((*shares.shape[:2], *self._shape))
        states = state or [None] * count
        for index, (policy, rows) in enumerate(zip(self.policies, shares, strict=True)):
            if policy is not None:
                try:
                    action, states[index] = policy.predict(rows, states[index], episode_start[: len(rows)], True)
                    actions[index] = as_batch(action, rows, actions.shape[1:])
                except (PolicyError, InputError):
                    actions[index] = np.nan
                if not np.isfinite(actions[index]).all():
                    self.policies[index], actions[index] = None, 0
        return actions.reshape(-1, *self._shape), states
