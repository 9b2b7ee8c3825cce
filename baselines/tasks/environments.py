"""What lies under the environment that a user hands us: its settings, and the wrappers around it."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium
from gymnasium import vector, wrappers

from baselines.storage.fingerprints import digest
from delay_gym import InputError, Settings, values
from delay_gym.env import DelayEnv
from delay_gym.settings.layout import spaces
from delay_gym.vector_env import DelayVectorEnv

# Wrappers that change neither what a policy sees and does nor when an episode ends.
PASSIVE = (
    *("Monitor", "RecordEpisodeStatistics", "RecordVideo", "OrderEnforcing", "PassiveEnvChecker", "RenderCollection"),
    *("HumanRendering", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "TimeLimit"),
)
_OURS = "an environment of delay_gym; evaluate, compare and sweep also take any other single one, or its id"


@dataclass
class Stack:
    """An environment taken apart: what lies at the bottom, and the wrappers around that.

    A vector's first environment stands for all.
    """

    bare: Any
    # None unless it is ours, and then `problem` says why.
    own_settings: Settings | None = None
    problem: InputError | None = None
    step_limit: int | None = None
    # The wrappers that are not passive, outermost first.
    layers: list[Any] = field(default_factory=list)
    # The names of those that are in another process, or None if that process no longer answers.
    hidden: list[str] | None = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        """The settings, for work that only our own environments can do."""
        if self.own_settings is None:
            raise self.problem or values.refuse("env", self.bare, _OURS)
        return self.own_settings

    @property
    def active(self) -> list[str]:
        return [type(each).__name__ for each in self.layers] + (self.hidden or [])

    def refuse_cut(self) -> None:
        settings = self.settings
        if self.step_limit is not None and self.step_limit < settings.decisions:
            raise InputError(
                f"a TimeLimit or max_episode_steps={self.step_limit} cuts the episode of {settings.decisions} "
                "steps short, which would leave its cost incomplete: give "
                f"duration={self.step_limit * settings.every * settings.period:g} instead"
            )


def inner_of(layer: Any) -> Any:
    """Return what a wrapper lies around, or None if this is no wrapper."""
    if isinstance(layer, gymnasium.Wrapper | vector.VectorWrapper):
        return layer.env
    return vars(layer).get("venv") if hasattr(layer, "step_async") else None


def is_vector(env: object) -> bool:
    return isinstance(env, vector.VectorEnv) or hasattr(type(env), "step_async")


def is_env(value: object) -> bool:
    return isinstance(value, gymnasium.Env) or is_vector(value)


def is_vec_normalize(layer: object) -> bool:
    return type(layer).__name__ == "VecNormalize" and type(layer).__module__.startswith("stable_baselines3.")


def is_passive(layer: object) -> bool:
    return type(layer).__name__ in PASSIVE or (is_vec_normalize(layer) and not vars(layer)["norm_obs"])


def refuse_hidden(names: list[str] | None) -> None:
    if names:
        raise InputError(
            f"the wrapper {names[0]} is in another process: give the policy as a pair (policy, env), with one "
            "environment in this process that has the wrapper"
        )


def refuse_wrappers(stack: Stack) -> None:
    if stack.active:
        raise InputError(
            f"episodes are replayed from the settings, which would leave out the wrapper {stack.active[0]} of env; "
            "pass the environment without it. Only an agent of your own is scored behind wrappers"
        )


def stack_of(env: Any) -> Stack:
    """Take apart a single, vector or Stable-Baselines3 environment, ours or not."""
    if isinstance(env, Settings):
        return Stack(None, env)
    if (inner := inner_of(env)) is not None:
        stack = stack_of(inner)
        if isinstance(env, wrappers.TimeLimit):
            stack.step_limit = min(stack.step_limit or env._max_episode_steps, env._max_episode_steps)
        if not is_passive(env):
            stack.layers.insert(0, env)
        return stack
    own = vars(env) if hasattr(env, "__dict__") else {}
    if isinstance(ours := own.get("native", env), DelayEnv | DelayVectorEnv):
        return Stack(ours, ours.settings, step_limit=ours.step_limit)
    if is_vector(env) and "envs" in own:
        return _common(env, [stack_of(each) for each in env.envs])
    if is_vector(env) and "processes" in own:
        try:
            return _common(env, _remote_stacks(env))
        except (OSError, EOFError, AttributeError, gymnasium.error.Error):
            return Stack(env, hidden=None)
    return Stack(env)


def settings_of(env: object) -> Settings:
    """Return the settings of an environment whose observations and actions are our own."""
    stack = stack_of(env)
    if stack.active and (outer_spaces(env) != spaces(stack.settings) or "VecNormalize" in stack.active):
        raise InputError(f"env={env}: a wrapper changes the observations or actions; pass the environment without it")
    return stack.settings


def outer_spaces(env: object) -> tuple[Any, ...]:
    """Return the observation and action spaces of one environment, outside all its wrappers."""
    prefix = "single_" if isinstance(env, vector.VectorEnv) else ""
    return getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")


def _remote_stacks(env: Any) -> list[Stack]:
    """Ask environments in other processes for their settings, and for the names of their wrappers."""
    texts = (getattr(env, "env_method", None) or env.call)("__str__")
    # The last name is the environment's own.
    described = [re.findall(r"<(\w+)(?=<|, | instance)", text) for text in texts]
    stacks = [Stack(env, hidden=[name for name in names[:-1] if name not in PASSIVE]) for names in described]
    if all(names[-1:] == ["DelayEnv"] for names in described):
        is_limited = all("TimeLimit" in names for names in described)
        limits = env.get_attr("_max_episode_steps") if is_limited else [None] * len(stacks)
        for stack, settings, limit in zip(stacks, env.get_attr("settings"), limits, strict=True):
            stack.own_settings, stack.step_limit = settings, limit
    return stacks


def _common(env: object, stacks: list[Stack]) -> Stack:
    first = stacks[0]
    if any(each.own_settings is None for each in stacks):
        return replace(first, own_settings=None)
    for index, other in enumerate(stacks):
        ours, theirs = (
            each.settings.compact()
            | {"plant": digest(each.settings.plant).text, "reference": digest(each.settings.reference).text}
            | {"wrappers": each.active, "max_episode_steps": each.step_limit}
            for each in (first, other)
        )
        if name := next((name for name in ours if ours[name] != theirs[name]), None):
            problem = InputError(
                f"env={type(env).__name__}: environment {index} differs from environment 0 in {name} ({theirs[name]} "
                f"against {ours[name]}); pass one environment for each set of settings"
            )
            return replace(first, own_settings=None, problem=problem)
    return first
