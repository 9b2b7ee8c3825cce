"""The quick way to play a network in somebody else's environment: in several copies of that, side by side."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from baselines.policies.batched_loop import CheckedBatches
from baselines.policies.calling import network_of
from baselines.policies.inspection import Profile, is_sb3_network
from baselines.policies.plain_loop import PolicyError, shaped
from baselines.storage.progress import progress_bar
from baselines.tasks.gym_task import GymTask
from baselines.tasks.recorders import Recorder, Totals

# With fewer episodes, the check and the copies of the environment cost more than a batch saves.
_FEWEST = 4
_MOST_COPIES = 25
# Layers that have no memory, and that round a row of a batch as they round it alone, once `Linear` is taken row by row.
_ROWWISE_LAYERS = ("Linear", "Tanh", "ReLU", "LeakyReLU", "Flatten", "Identity", "Sequential")
# In numbers of single precision. A BLAS may sum otherwise for a row that lies elsewhere than a new tensor does.
_ALIGNMENT = 16


class BatchedGymLoop(CheckedBatches):
    """Plays side by side only an MLP of Stable-Baselines3, in an environment that Gymnasium itself provides.

    The actions must be those of the plain loop to the last bit, since a chaotic task amplifies any rounding.
    """

    def __init__(self, own: Profile, task: GymTask, one_by_one: bool, record: bool) -> None:
        super().__init__(own, functools.partial(task.recorder, record))
        self._network = network_of(own.policy)
        env = self._outermost
        has_rows = isinstance(env.observation_space, Box) and isinstance(env.action_space, Box | Discrete)
        is_known = own.is_trusted and _is_mlp(self._network) and task.source.is_gymnasiums_own
        self._may_batch = is_known and has_rows and not (one_by_one or self._layers or self._recorder.has_chunks)

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Totals:
        if self._may_batch and len(seeds) >= _FEWEST:
            with self.opened():
                if (quick := self._checked_batch(seeds, start)) is not None:
                    return quick
        return super().score(seeds, start)

    def _suspects(self, quick: Totals) -> set[int]:
        # It has shared its batches with episodes that came and went, and its environment with earlier ones.
        return {len(quick.returns) - 1}

    def _batch(self, seeds: Sequence[int], start: ArrayLike | None) -> Totals:
        played: dict[int, Totals] = {}
        waiting = iter(enumerate(seeds))
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(progress_bar("playing", len(seeds), "episodes"))

            def episodes_in(recorder: Recorder) -> Any:
                for index, seed in waiting:
                    played[index] = yield from recorder.steps(recorder, seed)
                    bar.update()

            count = min(len(seeds) // 2, _MOST_COPIES)
            copies = [episodes_in(stack.enter_context(self._open_recorder())) for _ in range(count)]
            seen = {each: next(each) for each in copies}
            for step in itertools.count():
                if not seen:
                    break
                # The first rows show whether this machine's arithmetic is as we take it to be.
                actions = self._actions(np.array(list(seen.values())), is_checked=not step)
                for each, action in zip(list(seen), actions, strict=True):
                    try:
                        seen[each] = each.send(action)
                    except StopIteration:
                        del seen[each]
        return Totals.joined([played[index] for index in range(len(seeds))])

    def _actions(self, observations: Any, is_checked: bool) -> Any:
        predict = self._own_call.predict
        try:
            with _row_by_row(self._network):
                actions, memory = predict(observations, None, np.zeros(len(observations), bool))
            if any(each is not None for each in memory or ()):
                raise ValueError("the policy has a memory")
            for row, action in zip(observations, actions, strict=True) if is_checked else ():
                if not np.array_equal(np.ravel(action), np.ravel(predict(row, None, np.zeros(1, bool))[0])):
                    raise ValueError("a batch rounds otherwise than one row")
            return shaped(actions, self._action_shape or (), len(observations))
        except Exception as error:
            raise PolicyError(error) from None


def _is_mlp(network: Any) -> bool:
    if not (is_sb3_network(network) and network.device.type == "cpu"):
        return False
    kinds = {type(each) for each in network.modules()}
    # The library's own modules only pass rows from layer to layer.
    return all(each.__name__ in _ROWWISE_LAYERS or each.__module__.startswith("stable_baselines3.") for each in kinds)


@contextlib.contextmanager
def _row_by_row(network: Any) -> Iterator[None]:
    """Have the network multiply each row by itself. A batch still shares all the work around that, which is most."""
    torch = sys.modules["torch"]

    def products(layer: Any, inputs: tuple[Any], output: Any) -> Any:
        width = layer.in_features
        rows = torch.nn.functional.pad(inputs[0], (0, -width % _ALIGNMENT))[:, None, :width].unbind()
        weight, bias = layer.weight.T, layer.bias
        return torch.cat([row @ weight if bias is None else torch.addmm(bias, row, weight) for row in rows])

    with contextlib.ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, torch.nn.Linear):
                hooks.enter_context(layer.register_forward_hook(products))
        yield
