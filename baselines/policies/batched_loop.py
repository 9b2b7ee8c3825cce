"""The quick way to play a user's policy: as a batch, if that goes as the plain loop does."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from baselines.policies.adapters import AdaptedPolicy
from baselines.policies.calling import Call
from baselines.policies.fitting import describe_observation
from baselines.policies.inspection import Profile
from baselines.policies.plain_loop import PlainLoop, PolicyError, shaped
from baselines.policies.residual import ResidualWrapper
from baselines.tasks.copies import seeded
from baselines.tasks.recorders import CostRecorder
from baselines.tasks.rollout import Policy, Scores, play, score_in_batches, starts_of
from baselines.tasks.seeds import VALIDATION
from delay_gym import InputError, Settings
from delay_gym.settings.layout import spaces

# Costs agree to this share. A batch rounds its single-precision sums in another order.
AGREE = 2e-5
# By how many numbers a policy's observation may be wider than the task's, and still be recognised.
_WIDER = 100
# How a policy may be given the observations of a batch: all at once, or a row to each copy of it.
Way = Literal["batch", "rows", "batches of one"]


class CheckedBatches(PlainLoop):
    """A loop that can play its episodes as a batch, and plays some of them again alone to check that."""

    def _batch(self, seeds: Sequence[int], start: ArrayLike | None) -> Any:
        raise NotImplementedError

    def _suspects(self, quick: Any) -> set[int]:
        """Return the indices of the episodes in which a batch is likeliest to have gone otherwise."""
        raise NotImplementedError

    def _checked_batch(self, seeds: Sequence[int], start: ArrayLike | None) -> Any:
        """Return the batch's episodes, or None if the plain loop must play them."""
        try:
            with seeded(seeds[0]):
                quick = self._batch(seeds, start)
            for index in self._suspects(quick):
                seed = seeds[index]
                plain = self._play(self._fresh(seed), self._habits.needs_rows, seed, start=starts_of(start, index))
                if not plain.agree_with(quick, AGREE, index):
                    return None
        except PolicyError:
            return None
        return quick


class BatchedLoop(CheckedBatches):
    """Plays in our own environments: as a batch for a policy that is seen to take one, unless `one_by_one`."""

    def __init__(self, own: Profile, settings: Settings, box: Box | None, one_by_one: bool, record: bool) -> None:
        recorder = CostRecorder(settings, record)
        self._record = record
        super().__init__(own, lambda: contextlib.nullcontext(recorder), box)
        self._settings = settings
        # Of the wrappers, only our own can take a batch.
        self._may_batch = not (one_by_one or self._layers[1:]) and all(
            isinstance(each, ResidualWrapper) for each in self._layers
        )

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Scores:
        if self._may_batch and self._profile.is_trusted:
            return score_in_batches(self._behind_wrapper(self._own_call), self._settings, seeds, start, self._record)
        with self.opened():
            fresh = self._habits.remembers
            is_plain = not (fresh or self._habits.stochastic or self._own_call.reset)
            if self._may_batch and is_plain and self._takes_batches():
                if (quick := self._checked_batch(seeds, start)) is not None:
                    return quick
                # The batch may have left its mark on the policy.
                fresh = True
            return self._one_by_one(seeds, start, fresh)

    def unchecked(self, seeds: Sequence[int], way: Way) -> Policy | None:
        """Return the policy for one batch of these episodes, or None if its wrappers take none.

        The caller must see that it gives the plain loop's costs.
        """
        if not self._may_batch:
            return None
        calls = [self._own_call] if way == "batch" else [self._fresh(seed) for seed in seeds]
        for call in calls:
            if call.reset:
                call.reset()
        if way == "batch":
            return self._guarded(self._own_call)
        return self._behind_wrapper(_RowByRow(calls, self._settings.action_shape, way == "batches of one"))

    def _explain(self, failure: PolicyError) -> None:
        """Try the widths that other delays give, since a network's own error does not say why it does not fit."""
        if failure.step or self._profile.wrappers or isinstance(failure.error, InputError):
            return
        size = spaces(self._settings)[0].shape[0]
        # Its own width, in case the failure was over the values.
        for width in sorted(range(1, size + _WIDER), key=lambda width: abs(width - size)):
            if self._takes(np.ones(width, np.float32)) or self._takes(np.ones((1, width), np.float32)):
                if width != size:
                    fits = f"the policy takes observations of shape ({width},), but"
                    raise InputError(f"{fits} {describe_observation(self._settings)}") from failure.error
                return

    def _takes(self, observation: Any) -> bool:
        try:
            call = self._fresh(VALIDATION)
            if call.reset:
                call.reset()
            action = call.predict(observation, None, np.ones(1, bool))[0]
            shaped(action, self._settings.action_shape, is_chunk=self._is_chunk)
        except Exception:
            return False
        return True

    def _takes_batches(self) -> bool:
        """Try a batch on a copy, so that a policy for one observation never meets one."""
        steps = play(self._guarded(self._fresh(VALIDATION)), self._settings, range(VALIDATION, VALIDATION + 2))
        try:
            list(itertools.islice(steps, 3))
        except PolicyError:
            return False
        return True

    def _batch(self, seeds: Sequence[int], start: ArrayLike | None) -> Scores:
        return score_in_batches(self._guarded(self._own_call), self._settings, seeds, start, self._record)

    def _suspects(self, quick: Scores) -> set[int]:
        # A policy that mixes rows may be right in the first or the last, or wherever nothing goes amiss.
        return {0, len(quick.cost) - 1, int(np.argmax(quick.cost))}

    def _guarded(self, call: Call) -> Policy:
        return self._behind_wrapper(_OnRows(call, self._settings.action_shape))

    def _behind_wrapper(self, policy: Policy) -> Policy:
        return AdaptedPolicy(policy.predict, self._layers[0].adapter_for(self._settings)) if self._layers else policy


@dataclass(frozen=True)
class _OnRows:
    call: Call
    shape: tuple[int, ...]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        try:
            action, state = self.call.predict(observation, state, episode_start)
            return shaped(action, self.shape, len(observation), len(self.shape) > 1), state
        except Exception as error:
            raise PolicyError(error) from None


@dataclass(frozen=True)
class _RowByRow:
    calls: list[Call]
    shape: tuple[int, ...]
    needs_rows: bool

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        rows = observation[:, None] if self.needs_rows else observation
        try:
            answers = [
                call.predict(row, memory, episode_start[:1])
                for call, row, memory in zip(self.calls, rows, state or [None] * len(rows), strict=True)
            ]
            actions, memories = zip(*answers, strict=True)
            return shaped(actions, self.shape, len(rows), len(self.shape) > 1), memories
        except Exception as error:
            raise PolicyError(error) from None
