"""Scores a policy behind a copy of the wrappers that it was trained behind, on our episodes and by our cost."""

import copy
import sys
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.typing import ArrayLike

from baselines.scoring.environments import inner_of, is_passive, stack_of
from baselines.scoring.rollout import Policy, Scores, Tally
from delay_gym import InputError, Settings
from delay_gym.env import DelayEnv
from delay_gym.settings.layout import spaces
from delay_gym.simulation.simulator import Simulator

Watcher = Callable[[Simulator], object]


class _Ledger:
    """Hands out the seeds, and keeps what each episode scored."""

    def __init__(self, seeds: Sequence[int], start: ArrayLike | None, watcher: Watcher | None) -> None:
        self.waiting = deque(enumerate(seeds))
        self.start = start
        self.watcher = watcher
        self.scores: dict[int, Scores] = {}


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Lies under all wrappers, so that none can change the episode's seed or what it is charged."""

    def __init__(self, settings: Settings, ledger: _Ledger) -> None:
        self._bare = DelayEnv(**settings.given())
        super().__init__(self._bare)
        self._ledger = ledger
        self._index = -1
        self._tally: Tally | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options or self._tally is not None:
            advice = "pass the environment without it"
            raise InputError(f"a wrapper sets the start of an episode, or ends it early: {advice}")
        ledger = self._ledger
        self._index, seed = ledger.waiting.popleft() if ledger.waiting else (-1, 0)
        result = self._bare.reset(seed=seed, options=None if ledger.start is None else {"state": ledger.start})
        self._tally = Tally(self._bare.simulator) if self._index >= 0 else None
        self._show()
        return result

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self._bare.step(action)
        if self._tally is not None:
            self._tally.add()
            self._show()
            if result[2] or result[3]:
                self._ledger.scores[self._index] = self._tally.scores()
                self._tally = None
        return result

    def _show(self) -> None:
        if self._ledger.watcher and self._index == 0:
            self._ledger.watcher(self._bare.simulator)


def _rebuilt(layer: Any, base: Callable[[], gymnasium.Env[Any, Any]]) -> Any:
    """The same wrappers, with their statistics frozen, around new environments. The user's are left untouched."""
    inner = inner_of(layer)
    if inner is None and not hasattr(layer, "num_envs"):
        return base()
    if inner is None:
        first = vars(layer).get("envs", [None])[0]
        if first is None and (hidden := stack_of(layer).active):
            raise InputError(f"the wrapper {hidden[0]} is in another process: pass it in a DummyVecEnv, or alone")
        makers = [base if first is None else lambda: _rebuilt(first, base)] * layer.num_envs
        if hasattr(layer, "env_method"):
            return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
        return SyncVectorEnv(makers)
    new_inner = _rebuilt(inner, base)
    if is_passive(layer):
        return new_inner
    twin = object.__new__(type(layer))
    own = {name: value for name, value in vars(layer).items() if name != "class_attributes"}
    vars(twin).update(vars(layer) | copy.deepcopy(own, {id(inner): new_inner, id(layer): twin}))
    for switch in ("training", "_update_running_mean"):
        if switch in own:
            setattr(twin, switch, False)
    return twin


def score_behind(
    policy: Policy,
    env: Any,
    settings: Settings,
    seeds: Sequence[int],
    start: ArrayLike | None = None,
    watcher: Watcher | None = None,
) -> Scores:
    """`watcher` is shown the first episode, after its reset and each step."""
    if spaces(own := stack_of(env).settings) != spaces(settings):
        raise InputError(
            f"the wrappers were made for observations of shape {spaces(own)[0].shape}, but these settings give "
            f"{spaces(settings)[0].shape}: wrap an environment that has these settings"
        )
    ledger = _Ledger(seeds, start, watcher)
    wrapped = _rebuilt(env, lambda: _Recorder(settings, ledger))
    if not hasattr(wrapped, "num_envs"):
        wrapped = SyncVectorEnv([lambda: wrapped], autoreset_mode=AutoresetMode.SAME_STEP)
    of_sb3 = hasattr(wrapped, "env_method")
    late = not of_sb3 and wrapped.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
    observation = wrapped.reset() if of_sb3 else wrapped.reset(seed=0)[0]
    state = None
    starting = np.ones(wrapped.num_envs, bool)
    ended = ~starting
    while len(ledger.scores) < len(seeds):
        action, state = policy.predict(observation, state, starting, True)
        observation, _, *flags, _ = wrapped.step(action)
        starting = ended if late else np.logical_or.reduce(flags)
        ended = np.logical_or.reduce(flags)
    return Scores.joined([ledger.scores[index] for index in range(len(seeds))])
