"""Scores a user's policy as its own loop would: one episode after another, each with a fresh or reset policy.

A batch is quicker. It is played only if it is seen to give that loop's costs.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from baselines.policies.calling import Call
from baselines.policies.chunk_libraries import first_entries
from baselines.policies.wrapped import Loop, Watcher
from baselines.storage.progress import progress_bar
from baselines.tasks.copies import Original, seeded
from baselines.tasks.rollout import Policy, Scores, play, score_in_batches, starts_of
from baselines.tasks.seeds import VALIDATION
from delay_gym import InputError, Settings

# Costs agree to this share. A batch rounds its single-precision sums in another order.
_AGREE = 2e-5
_REPEATS = 1e-7
Played = TypeVar("Played")


class _PolicyError(Exception):
    """Tells a policy's failure, which another way of calling it may mend, from the plant's or a wrapper's."""

    def __init__(self, error: Exception, step: int = 0) -> None:
        self.error = error
        self.step = step


@contextlib.contextmanager
def _unmarked() -> Iterator[None]:
    try:
        yield
    except _PolicyError as failure:
        raise failure.error from failure.error.__cause__


@dataclass(frozen=True)
class _Habits:
    """What a policy was seen to do."""

    needs_rows: bool = False  # it fails on one observation, and takes a batch of one
    remembers: bool = False  # an episode goes otherwise after another
    stochastic: bool = False


class OneByOne(Generic[Played]):
    """Plays one episode after another, in any environment. `call` makes a `Call` of the policy or of a copy.

    A `trusted` policy is known to treat the rows of a batch apart, and to keep all its memory in its `state`.
    """

    # Of the episode in which the policy's habits are found.
    trial_seed = VALIDATION
    # Whether one action has had to fill a chunk.
    has_repeated = False

    def __init__(self, policy: Any, call: Callable[[Any], Call], trusted: bool) -> None:
        self._call = call
        self._own_call = call(policy)
        self._trusted = trusted
        self._original = None if trusted else _original(policy)

    @property
    def _action_shape(self) -> tuple[int, ...] | None:
        raise NotImplementedError

    @property
    def _is_chunk(self) -> bool:
        """Whether the action's first axis counts a chunk's entries."""
        return False

    def _episode(self, act: Callable[[Any], Any], seed: int, **more: Any) -> Played:
        raise NotImplementedError

    def _is_repeated(self, first: Played, second: Played) -> bool:
        raise NotImplementedError

    @property
    def is_stochastic(self) -> bool:
        return self._habits.stochastic

    def one_by_one(self, seeds: Sequence[int], start: ArrayLike | None = None, fresh: bool = False) -> list[Played]:
        habits = self._habits
        played = []
        with _unmarked(), progress_bar("playing", len(seeds), "episodes") as bar:
            for index, seed in enumerate(seeds):
                call = self._fresh(seed) if fresh or habits.remembers else self._own_call
                played.append(self._play(call, habits.needs_rows, seed, start=starts_of(start, index)))
                bar.update()
        return played

    def _fresh(self, seed: int) -> Call:
        return self._own_call if self._original is None else self._call(self._original.copy(seed))

    @functools.cached_property
    def _habits(self) -> _Habits:
        """From copies that play one episode again and again."""
        if self._trusted:
            return _Habits()
        trial = self.trial_seed
        failures = []
        for needs_rows in (False, True):
            try:
                first = self._play(used := self._fresh(trial), needs_rows, trial)
                break
            except _PolicyError as failure:
                failures.append(failure)
        else:
            raise max(failures, key=lambda each: each.step).error

        def repeats(call: Call, noise: int = trial) -> bool:
            with _unmarked():
                return self._is_repeated(first, self._play(call, needs_rows, trial, noise))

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

    def _play(self, call: Call, needs_rows: bool, seed: int, noise: int | None = None, **more: Any) -> Played:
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
                    action = _shaped(action, shape, is_chunk=self._is_chunk)
            except Exception as error:
                raise _PolicyError(error, step) from None
            step += 1
            return action

        with seeded(seed if noise is None else noise):
            if call.reset:
                call.reset()
            return self._episode(act, seed, **more)


class OwnLoop(OneByOne[Scores]):
    """In our own environment, behind `layers`. `batched` puts a `Call` behind them, if a batch can be."""

    def __init__(
        self,
        policy: Any,
        call: Callable[[Any], Call],
        settings: Settings,
        layers: Sequence[Any],
        batched: Callable[[Policy], Policy] | None,
        trusted: bool,
    ) -> None:
        super().__init__(policy, call, trusted)
        self._settings = settings
        self._layers = layers
        self._batched = batched

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Scores:
        habits = self._habits
        fresh = habits.remembers
        if self._batched and self._trusted:
            return score_in_batches(self._batched(self._own_call), self._settings, seeds, start)
        if self._batched and not (fresh or habits.stochastic or self._own_call.reset) and self._takes_batches():
            if (quick := self._checked_batch(seeds, start)) is not None:
                return quick
            # The batch may have left its mark on the policy.
            fresh = True
        return Scores.joined(self.one_by_one(seeds, start, fresh))

    def show(self, seed: int, watcher: Watcher) -> None:
        with _unmarked():
            self._play(self._fresh(seed), self._habits.needs_rows, seed, watcher=watcher)

    @functools.cached_property
    def _loop(self) -> Loop:
        return Loop(self._settings, self._layers)

    @property
    def _action_shape(self) -> tuple[int, ...] | None:
        return self._loop.env.action_space.shape

    @property
    def _is_chunk(self) -> bool:
        return self._settings.chunk is not None and self._action_shape == self._settings.action_shape

    def _episode(self, act: Callable[[Any], Any], seed: int, **more: Any) -> Scores:
        return self._loop.play(act, seed, **more)

    def _is_repeated(self, first: Scores, second: Scores) -> bool:
        return _agree(first.cost, second.cost, _REPEATS)

    def _takes_batches(self) -> bool:
        """Tried on a copy, so that a policy for one observation never meets a batch."""
        steps = play(self._guarded(self._fresh(VALIDATION)), self._settings, range(VALIDATION, VALIDATION + 2))
        try:
            list(itertools.islice(steps, 3))
        except _PolicyError:
            return False
        return True

    def _checked_batch(self, seeds: Sequence[int], start: ArrayLike | None) -> Scores | None:
        try:
            with seeded(seeds[0]):
                quick = score_in_batches(self._guarded(self._own_call), self._settings, seeds, start)
            # A policy that mixes rows may be right in the first or the last, or wherever nothing goes amiss.
            for index in {0, len(seeds) - 1, int(np.argmax(quick.cost))}:
                seed = seeds[index]
                plain = self._play(self._fresh(seed), self._habits.needs_rows, seed, start=starts_of(start, index))
                if not _agree(plain.cost, quick.cost[index], _AGREE):
                    return None
        except _PolicyError:
            return None
        return quick

    def _guarded(self, call: Call) -> Policy:
        assert self._batched is not None
        return self._batched(_OnRows(call, self._settings.action_shape))


@dataclass(frozen=True)
class _OnRows:
    call: Call
    shape: tuple[int, ...]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        try:
            action, state = self.call.predict(observation, state, episode_start)
            return _shaped(action, self.shape, len(observation), len(self.shape) > 1), state
        except Exception as error:
            raise _PolicyError(error) from None


def _original(policy: object) -> Original | None:
    """None if it cannot be copied at all. Then the policy itself is seen to repeat, or is warned of."""
    try:
        (original := Original(policy)).copy()
    except Exception:
        return None
    return original


def _row(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _row(part) for key, part in observation.items()}
    return np.asarray(observation)[None]


def _shaped(action: Any, shape: tuple[int, ...], rows: int | None = None, is_chunk: bool = False) -> Any:
    """One action in place of a chunk is repeated."""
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


def _agree(first: ArrayLike, second: ArrayLike, share: float) -> bool:
    return bool(np.allclose(first, second, rtol=share, atol=0))
