"""What lies under the environment that a user hands us: its settings, and the wrappers around it."""

import re
from dataclasses import dataclass, field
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
    """`layers` are the wrappers that are not passive, outermost first. `hidden` names those in other processes."""

    settings: Settings
    step_limit: int
    layers: list[Any] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)

    @property
    def active(self) -> list[str]:
        return [type(each).__name__ for each in self.layers] + self.hidden

    def refuse_cut(self) -> None:
        if self.step_limit < self.settings.decisions:
            raise InputError(
                f"a TimeLimit or max_episode_steps={self.step_limit} cuts the episode of {self.settings.decisions} "
                "steps short, which would leave its cost incomplete: give "
                f"duration={self.step_limit * self.settings.every * self.settings.period:g} instead"
            )


def inner_of(layer: Any) -> Any:
    """None under the last wrapper."""
    if isinstance(layer, gymnasium.Wrapper | vector.VectorWrapper):
        return layer.env
    return vars(layer).get("venv") if hasattr(layer, "step_async") else None


def wrappers_of(env: Any) -> list[Any]:
    """Those of any environment that are not passive, outermost first. A vector's first environment stands for all."""
    if (inner := inner_of(env)) is not None:
        return [env] * (not is_passive(env)) + wrappers_of(inner)
    return wrappers_of(env.envs[0]) if is_vector(env) and "envs" in vars(env) else []


def is_vector(env: object) -> bool:
    return isinstance(env, vector.VectorEnv) or hasattr(type(env), "step_async")


def is_env(value: object) -> bool:
    return isinstance(value, gymnasium.Env) or is_vector(value)


def is_vec_normalize(layer: object) -> bool:
    return type(layer).__name__ == "VecNormalize" and type(layer).__module__.startswith("stable_baselines3.")


def is_passive(layer: object) -> bool:
    return type(layer).__name__ in PASSIVE or (is_vec_normalize(layer) and not vars(layer)["norm_obs"])


def refuse_hidden(names: list[str]) -> None:
    if names:
        raise InputError(
            f"the wrapper {names[0]} is in another process: give the policy as a pair (policy, env), with one "
            "environment in this process that has the wrapper"
        )


def stack_of(env: Any) -> Stack:
    """Of a single, vector or Stable-Baselines3 environment."""
    if isinstance(env, Settings):
        return Stack(env, env.decisions)
    if (inner := inner_of(env)) is not None:
        stack = stack_of(inner)
        if isinstance(env, wrappers.TimeLimit):
            stack.step_limit = min(stack.step_limit, env._max_episode_steps)
        if not is_passive(env):
            stack.layers.insert(0, env)
        return stack
    own = vars(env) if hasattr(env, "__dict__") else {}
    if isinstance(ours := own.get("native", env), DelayEnv | DelayVectorEnv):
        return Stack(ours.settings, ours.step_limit)
    if "envs" in own:
        return _common(env, [stack_of(each) for each in env.envs])
    if "processes" in own:
        return _common(env, _remote_stacks(env))
    raise values.refuse("env", env, _OURS)


def settings_of(env: object) -> Settings:
    """Of an environment whose observations and actions are our own."""
    stack = stack_of(env)
    if stack.active and (outer_spaces(env) != spaces(stack.settings) or "VecNormalize" in stack.active):
        raise InputError(f"env={env}: a wrapper changes the observations or actions; pass the environment without it")
    return stack.settings


def outer_spaces(env: object) -> tuple[Any, ...]:
    """The observation and action spaces of one environment, outside all its wrappers."""
    prefix = "single_" if isinstance(env, vector.VectorEnv) else ""
    return getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")


def _remote_stacks(env: Any) -> list[Stack]:
    """Of other processes we learn only the wrappers' names."""
    call = getattr(env, "env_method", None) or env.call
    try:
        described = [re.findall(r"<(\w+)(?=<|, )", text) for text in call("__str__")]
    except AttributeError:
        described = []
    if not described or not all("DelayEnv" in text for text in call("__str__")):
        raise values.refuse("env", env, _OURS)
    limits = env.get_attr("_max_episode_steps") if all("TimeLimit" in names for names in described) else None
    stacks = []
    for index, (settings, names) in enumerate(zip(env.get_attr("settings"), described, strict=True)):
        active = [name for name in names if name not in (*PASSIVE, "DelayEnv")]
        stacks.append(Stack(settings, limits[index] if limits else settings.decisions, hidden=active))
    return stacks


def _common(env: object, stacks: list[Stack]) -> Stack:
    first = stacks[0]
    for index, other in enumerate(stacks):
        ours, theirs = (
            each.settings.compact()
            | {"plant": digest(each.settings.plant).text, "reference": digest(each.settings.reference).text}
            | {"wrappers": each.active, "max_episode_steps": each.step_limit}
            for each in (first, other)
        )
        if name := next((name for name in ours if ours[name] != theirs[name]), None):
            raise InputError(
                f"env={type(env).__name__}: environment {index} differs from environment 0 in {name} ({theirs[name]} "
                f"against {ours[name]}); pass one environment for each set of settings"
            )
    return first
