"""Makes any policy ready to play a task: what acts, under which Δc and observation, and behind which wrappers."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from baselines.controllers import find_controller
from baselines.controllers.base import Controller, Options
from baselines.scoring import foreign
from baselines.scoring.environments import outer_spaces, settings_of, stack_of
from baselines.scoring.lost_statistics import check_statistics
from baselines.scoring.rollout import Policy, Scores, play, score
from baselines.scoring.task import Given, Task
from baselines.scoring.wrapped import Watcher, score_behind
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.settings.parsers import OBSERVATIONS

_BATCH = 4096


@dataclass(frozen=True)
class Player:
    policy: Policy
    settings: Settings
    wrapped: object = None  # an environment, whose wrappers the policy plays behind
    operations: int | None = None
    source: object = None  # the object that the user gave

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Scores:
        if self.wrapped is not None:
            return score_behind(self.policy, self.wrapped, self.settings, seeds, start)
        batches = (seeds[at : at + _BATCH] for at in range(0, len(seeds), _BATCH))
        return Scores.joined([score(self.policy, self.settings, batch, start) for batch in batches])

    def show(self, seed: int, watcher: Watcher) -> None:
        """Plays one episode to its end."""
        if self.wrapped is not None:
            score_behind(self.policy, self.wrapped, self.settings, [seed], None, watcher)
            return
        for simulator in play(self.policy, self.settings, [seed]):
            if watcher(simulator) or simulator.now.terminated[0]:
                break


def make_policy(name: str, env: Any, **options: Any) -> Controller:
    """One of our controllers, as a policy with Stable-Baselines3's `predict`.

    Args:
        name: such as "lqr", "predictive" or "mpc". docs/controllers.md lists the names and their options.
        env: a single or vector environment, or a `VecEnv`. Only its nominal settings are read, and only once.
        options: the controller's gains and other options.

    Returns:
        A controller whose `predict(observation, state)` gives (action, state). Its memory is in `state`: pass that
        back in.
    """
    return find_controller(name)(settings_of(env), options)


def is_ours(policy: object) -> bool:
    """Whether it is made for the bare environment."""
    return isinstance(policy, str | Controller) or hasattr(policy, "settings_in")


def split_wrappers(env: object) -> tuple[object, object]:
    """What `Task` takes, and the environment itself if it has wrappers that matter."""
    if isinstance(env, str | Task) or not (stack := stack_of(env)).active:
        return env, None
    stack.refuse_cut()
    return stack.settings, env


def prepare(policy: Any, task: Task, options: Options | None = None, wrapped: object = None) -> Player:
    if isinstance(policy, str):
        charged = task.settings_for(policy, options or {})
        controller = find_controller(policy)(charged, options or {})
        return Player(controller, charged, operations=controller.operations)
    if options:
        raise values.refuse("options", options, "left out unless the policy is a controller's name")
    if isinstance(policy, Controller):
        return _prepare_controller(policy, task)
    if hasattr(policy, "settings_in"):
        return Player(policy, policy.settings_in(task), operations=getattr(policy, "operations", None), source=policy)
    return _prepare_foreign(policy, task, wrapped)


def describe_observation(settings: Settings) -> str:
    parts = ", ".join(f"{name} {part.stop - part.start}" for name, part in observation_layout(settings).items())
    return (
        f"observation={settings.observation!r} gives {spaces(settings)[0].shape} here ({parts}); the number of "
        "commands in flight follows the delay over the sample period"
    )


def changes_between(before: Settings, now: Settings) -> list[str]:
    def brief(value: object) -> str:
        return text if len(text := str(value)) <= 120 else f"{text[:117]}..."

    old, new = before.compact(), now.compact()
    changed = [name for name in old if (before.plant is not now.plant if name == "plant" else old[name] != new[name])]
    return [f"{name}: {brief(old[name])} -> {brief(new[name])}" for name in changed]


def _prepare_controller(controller: Controller, task: Task) -> Player:
    """One that was made for this very task is made again for its own Δc. Any other keeps its beliefs."""
    options = controller.full_options
    charged = task.settings_for(controller.name, options)
    try:
        as_given = Settings(**task.given).nominal_model
    except InputError:
        as_given = None
    if controller.nominal in (charged.nominal_model, as_given):
        controller = type(controller)(charged, options)
    elif controller.nominal.period != charged.period:
        period = controller.nominal.period
        raise InputError(f"the controller was made for sample_period={period:g}, not {charged.period:g}")
    return Player(controller, charged, operations=controller.operations)


def _training_env(policy: Any) -> Any:
    """The environment of ours that a model is still attached to, or that its folder describes."""
    env = policy.get_env() if hasattr(policy, "get_env") else None
    try:
        return env if env is not None and stack_of(env) else None
    except (InputError, OSError, EOFError):
        return None


def _prepare_foreign(policy: Any, task: Task, wrapped: Any) -> Player:
    trained_in = _training_env(policy)
    source = stack_of(wrapped or trained_in) if wrapped or trained_in else None
    if wrapped is None and source and set(source.active) - {"VecNormalize"}:
        if source.intrusive:
            raise InputError(
                f"the model is attached to an environment with the wrapper {source.intrusive[0]}, which may change the "
                "episode: pass that environment as env to score it there, or save and load the model to score it "
                "without"
            )
        wrapped = trained_in
    mode = {key: getattr(source.settings, key) for key in ("observation", "reveal") if source and key not in task.given}
    own_space = getattr(policy, "observation_space", None)
    normalised = foreign.normaliser_of(policy) is not None or getattr(policy, "has_statistics", False)
    seen, acting = spaces(task.settings()) if wrapped is None else outer_spaces(wrapped)
    behind = stack_of(wrapped).active if wrapped is not None else []
    adopted = foreign.adopt(policy, acting.shape, normalise="VecNormalize" not in behind)
    operations = _operations(policy, adopted, task, mode, wrapped)
    if wrapped is not None and own_space is not None and own_space.shape != seen.shape:
        expected = f"the policy expects observations of shape {own_space.shape}"
        raise InputError(f"{expected}, but the wrappers give {seen.shape}")
    if isinstance(acting, gymnasium.spaces.Box) and acting == spaces(task.settings())[1]:
        adopted = foreign.for_action_space(adopted, getattr(policy, "action_space", None), acting)
    elif (own := getattr(policy, "action_space", acting)) != acting:
        raise InputError(f"the policy acts in {own}, but the wrappers take {acting}")
    settings = _paying(policy, task, operations, mode)
    if wrapped is None:
        settings = _fitting(own_space, settings, sure=bool(source) or "observation" in task.given)
    stated = getattr(policy, "settings", None)
    if isinstance(stated, Settings) and (changes := changes_between(stated, settings)):
        warnings.warn(f"the agent runs under other settings than it was trained on: {'; '.join(changes)}", stacklevel=4)
    if not normalised and not any("Normalize" in name for name in behind) and trained_in is None:
        check_statistics(getattr(policy, "model", policy), settings)
    return Player(adopted, settings, wrapped, operations, policy)


def _operations(policy: Any, adopted: Policy, task: Task, mode: Given, wrapped: Any) -> int | None:
    if (stated := getattr(policy, "operations", None)) is not None:
        return values.whole("the policy's operations", stated, 0, 10**12)
    if not task.operation_time:
        return None
    space = getattr(policy, "observation_space", None) or getattr(wrapped, "observation_space", None)
    observation = np.zeros((1, *(space or spaces(task.settings(**mode))[0]).shape), np.float32)
    return foreign.counted_operations(policy, lambda: adopted.predict(observation, None, np.ones(1, bool), True))


def _paying(policy: object, task: Task, operations: int | None, mode: Given) -> Settings:
    if task.hardware is not None and (stated := getattr(policy, "computation_delay", None)) is not None:
        return task.settings(**mode, computation_delay=values.seconds("the policy's computation_delay", stated))
    if task.operation_time and operations is None:
        lack = "the policy states neither operations nor computation_delay"
        warnings.warn(f"operation_time is set, but {lack}, so it pays C_η alone", stacklevel=2)
    return task.charged(lambda _: operations or 0, **mode)


def _fitting(space: Any, settings: Settings, sure: bool) -> Settings:
    """With the kind of observation that has the policy's shape, unless the kind is known."""
    if space is None:
        return settings
    # The privileged one has the shape of "augmented", and is never guessed.
    others = {mode: Settings(**settings.given() | {"observation": mode}) for mode in OBSERVATIONS if mode != "state"}
    fitting = [mode for mode, other in others.items() if spaces(other)[0].shape == space.shape]
    fits = spaces(settings)[0].shape == space.shape
    if fits and (sure or len(fitting) < 2):
        return settings
    if sure or not fitting:
        size = spaces(settings)[0].shape[0]
        expected = int(np.prod(space.shape or 0))
        expects = f"the policy expects observations of shape {space.shape}"
        if len(space.shape or ()) != 1 or (expected > size and expected % size in (0, 1)):
            raise InputError(
                f"{expects}, and the environment gives ({size},). That looks like a wrapper, such as a frame stack: "
                "pass as env the environment with the wrappers that it was trained behind"
            )
        hint = f" It would fit observation={fitting[0]!r}." if fitting else ""
        raise InputError(f"{expects}, but {describe_observation(settings)}.{hint}")
    chosen = settings.observation if fits else fitting[0]
    warnings.warn(
        f"the policy's observations of shape {space.shape} fit {' and '.join(map(repr, fitting))}; {chosen!r} is "
        "assumed. Give observation=, or --option LABEL.observation=, with the one that it was trained on",
        stacklevel=2,
    )
    return others[chosen]
