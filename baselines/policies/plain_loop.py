"""Scores a user's policy as its own loop would: one episode after another, each with a fresh or reset policy."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Tuple
from numpy.typing import ArrayLike

from baselines.policies.calling import Call
from baselines.policies.chunk_libraries import first_entries
from baselines.policies.inspection import Profile
from baselines.policies.wrapper_copies import rebuilt, split_normaliser
from baselines.storage.progress import progress_bar
from baselines.tasks.copies import Original, seeded
from baselines.tasks.gym_source import Env
from baselines.tasks.recorders import Recorder
from baselines.tasks.rollout import Episodes, Watcher, starts_of
from delay_gym import InputError

# Costs that agree to this share come from the same actions.
_REPEATS = 1e-7


class PolicyError(Exception):
    """Tells a policy's failure, which another way of calling it may mend, from the plant's or a wrapper's."""

    def __init__(self, error: Exception, step: int = 0) -> None:
        self.error = error
        self.step = step


@contextlib.contextmanager
def _unmarked() -> Iterator[None]:
    try:
        yield
    except PolicyError as failure:
        raise failure.error from failure.error.__cause__


@dataclass(frozen=True)
class _Habits:
    """What a policy was seen to do."""

    needs_rows: bool = False  # it fails on one observation, and takes a batch of one
    remembers: bool = False  # an episode goes otherwise after another
    stochastic: bool = False


class PlainLoop:
    """Plays a policy behind copies of its wrappers, in any task.

    `recorder` opens the task's environment. `box` is that of the policy's actions, if they must be mapped onto ours.
    """

    # Whether one action has had to fill a chunk.
    has_repeated = False

    def __init__(
        self, own: Profile, recorder: Callable[[], AbstractContextManager[Recorder]], box: Box | None = None
    ) -> None:
        self._profile = own
        self._open_recorder = recorder
        self._box = box
        self._normaliser, self._layers = split_normaliser(own.wrappers)
        with self.opened() as env:
            space = env.action_space
            self._is_chunk = self._recorder.has_chunks and space.shape == self._recorder.action_space.shape
        self._action_shape = space.shape
        # So that a tuple of numbers can be told from (action, memory).
        self._inputs = len(space) if isinstance(space, Tuple) else math.prod((space.shape or ())[self._is_chunk :])
        self._own_call = self._call(own.policy)
        self._original = None if own.is_trusted else _original(own.policy)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Env]:
        """Yield the environment as the policy meets it."""
        with self._open_recorder() as self._recorder, _unmarked():
            self._outermost = rebuilt(self._layers, self._recorder)
            yield self._outermost

    @property
    def is_stochastic(self) -> bool:
        """Whether it draws its actions, which is known once it has played."""
        return self._habits.stochastic

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Any:
        with self.opened():
            return self._one_by_one(seeds, start, self._habits.remembers)

    def show(self, seed: int, watcher: Watcher) -> None:
        with self.opened():
            self._play(self._fresh(seed), self._habits.needs_rows, seed, watcher=watcher)

    def _one_by_one(self, seeds: Sequence[int], start: ArrayLike | None, fresh: bool) -> Any:
        played = []
        with progress_bar("playing", len(seeds), "episodes") as bar:
            for index, seed in enumerate(seeds):
                call = self._fresh(seed) if fresh else self._own_call
                played.append(self._play(call, self._habits.needs_rows, seed, start=starts_of(start, index)))
                bar.update()
        return played[0].joined(played)

    def _call(self, policy: Any) -> Call:
        return Call(policy, self._inputs, self._normaliser, self._box)

    def _explain(self, failure: PolicyError) -> None:
        """Raise a clearer error than the policy's own, if its cause can be found."""

    def _fresh(self, seed: int) -> Call:
        return self._own_call if self._original is None else self._call(self._original.copy(seed))

    @functools.cached_property
    def _habits(self) -> _Habits:
        """The habits, as found by copies that play one episode again and again."""
        if self._profile.is_trusted:
            return _Habits()
        trial = self._recorder.trial_seed
        failures = []
        for needs_rows in (False, True):
            try:
                first = self._play(used := self._fresh(trial), needs_rows, trial)
                break
            except PolicyError as error:
                failures.append(error)
        else:
            failure = max(failures, key=lambda each: each.step)
            self._explain(failure)
            raise failure.error

        def repeats(call: Call, noise: int = trial) -> bool:
            return first.agree_with(self._play(call, needs_rows, trial, noise), _REPEATS)

        remembers = not repeats(used)
        if remembers and not repeats(self._fresh(trial)):
            warnings.warn(
                "the policy plays the same episode differently each time, so its score cannot be repeated. It draws "
                "from a generator that we cannot seed, or remembers where a copy does not reach: give it a reset()",
                stacklevel=2,
            )
            return _Habits(needs_rows, True, True)
        if stochastic := not repeats(self._fresh(trial + 1), trial + 1):
            warnings.warn(
                "the policy is stochastic. Each episode's seed also seeds its draws, so its score repeats", stacklevel=2
            )
        return _Habits(needs_rows, remembers, stochastic)

    def _play(self, call: Call, needs_rows: bool, seed: int, noise: int | None = None, **more: Any) -> Episodes:
        shape = self._action_shape
        step = 0
        state = None

        def act(observation: Any) -> Any:
            nonlocal step, state
            try:
                action, state = call.predict(
                    _row(observation) if needs_rows else observation, state, np.array([not step])
                )
                if call.gives_horizon:
                    action = first_entries(action, shape, self._is_chunk)
                if shape is not None:
                    self.has_repeated |= np.size(action) < math.prod(shape)
                    action = shaped(action, shape, is_chunk=self._is_chunk)
            except Exception as error:
                raise PolicyError(error, step) from None
            step += 1
            return action

        with seeded(seed if noise is None else noise):
            if call.reset:
                call.reset()
            return self._recorder.play(self._outermost, act, seed, **more)


def _original(policy: object) -> Original | None:
    """Return what copies are made from, or None if there can be none. Then the policy itself must be seen to repeat."""
    try:
        (original := Original(policy)).copy()
    except Exception:
        return None
    return original


def _row(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _row(part) for key, part in observation.items()}
    return np.asarray(observation)[None]


def shaped(action: Any, shape: tuple[int, ...], rows: int | None = None, is_chunk: bool = False) -> Any:
    """Return the action in the environment's shape. One action in place of a chunk is repeated."""
    numbers = np.asarray(action)
    batch = () if rows is None else (rows,)
    is_numeric = numbers.dtype.kind in "fiub"
    if is_numeric and is_chunk and numbers.size == math.prod((*batch, *shape[1:])):
        return np.broadcast_to(numbers.reshape(*batch, 1, *shape[1:]), (*batch, *shape))
    # Only the order of a chunk's two axes can be mistaken without a change of size.
    is_turned = is_chunk and min(shape) > 1 and numbers.shape[-2:] == shape[::-1] != shape
    if not is_numeric or is_turned or numbers.size != math.prod((*batch, *shape)):
        got = f"numbers of shape {numbers.shape}" if is_numeric else f"a {type(action).__name__}"
        raise InputError(f"the policy returned {got} for one observation; it must return an action of shape {shape}")
    return numbers.reshape((*batch, *shape))[()]
