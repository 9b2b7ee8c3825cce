"""The slots of a vector environment, in shards whose work fits the processor's cache."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from delay_gym import limits, values
from delay_gym.compiling.records import Allocator, Flags
from delay_gym.settings import Settings
from delay_gym.simulation.outputs import Outputs
from delay_gym.simulation.simulator import Simulator, checked_action, checked_seeds, checked_state, unusable_action

SHARD_SLOTS = 12288


class Batch:
    """`Simulator`'s reset and step, with the results as `Outputs`. `ended` counts the episodes that have ended."""

    def __init__(self, settings: Settings, slots: int, step_limit: int | None, restart_finished: bool) -> None:
        self.slots, self.ended = values.whole("num_envs", slots, 1, limits.ENVIRONMENTS), 0
        # Equal shards, in whole cache lines of each output. An odd number, so that rows do not evict each other.
        size = 64 * (math.ceil(self.slots / math.ceil(self.slots / SHARD_SLOTS) / 64) | 1)
        zeros = Allocator(self.slots)
        parts = [slice(first, min(first + size, self.slots)) for first in range(0, self.slots, size)]
        self.shards = [
            Simulator(
                settings, part.stop - part.start, step_limit=step_limit, restart_finished=restart_finished, zeros=zeros
            )
            for part in parts
        ]
        self._order = list(zip(self.shards, parts, strict=True))
        # Whether a fault or Ctrl-C came between two shards.
        plant, self._torn = settings.plant, False
        self._sizes = self.slots, self.shards[0].observation.shape[1], plant.states, plant.inputs
        self._action_shape = self.slots, plant.inputs
        # Freeing a large block teaches glibc to keep the memory of a step's results, instead of faulting it in anew.
        np.empty(min(300 * self.slots, 31 * 2**20), np.uint8)

    @property
    def running(self) -> bool:
        return self.shards[0].running and not self._torn

    def simulators(self) -> Iterator[Simulator]:
        """Each shard, with its own readings until the next is asked for."""
        for shard in self.shards:
            if len(self.shards) > 1 and self.running:
                shard.reset(mask=np.zeros(shard.num_envs, bool))
            yield shard

    def reset(self, seeds: Sequence[int | None] | None, mask: Flags, state: ArrayLike | None = None) -> Outputs:
        if not self.running and not mask.all():
            raise ResetNeeded("reset all environments once before using reset_mask")
        start = None if state is None else checked_state(state, self.slots, len(self.shards[0].now.state))
        keys = None if seeds is None else checked_seeds(seeds, mask)
        outputs, self.ended, self._torn = Outputs.empty(*self._sizes), 0, True
        for shard, part in self._order:
            own_keys, own_start = None if keys is None else keys[part], None if start is None else start[part]
            self.ended += shard.reset(own_keys, mask[part], own_start, outputs.observation[part])
            shard.publish(outputs, part.start)
        self._torn = False
        return outputs

    def step(self, actions: ArrayLike) -> Outputs:
        """A bad action changes nothing."""
        if not self.running:
            raise ResetNeeded("call reset() before step()")
        given = checked_action(actions, self._action_shape)
        # A single shard checks for itself before it moves, and more quickly.
        if len(self.shards) > 1:
            if not np.isfinite(given).all():
                raise unusable_action(given)
            self._torn = True
        outputs, self.ended = Outputs.empty(*self._sizes), 0
        # The shard that went last goes first, while it is still in the cache.
        self._order.reverse()
        for shard, part in self._order:
            self.ended += shard.step(given[part], (shard.num_envs, given.shape[1]), outputs.observation[part])
            shard.publish(outputs, part.start)
        self._torn = False
        return outputs
