"""Finds out what a user's policy is, once, and writes it into the `Profile` that all the rest reads."""

import gc
import inspect
import os
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np

from baselines.controllers import CONTROLLERS
from baselines.policies.calling import network_of
from baselines.tasks.copies import is_instance, is_sb3_model
from baselines.tasks.environments import Stack, is_env, stack_of
from delay_gym import InputError, Settings

_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib", "sbx")
# What a policy may say of itself, as attributes.
_STATED = ("observation_space", "action_space", "operations", "computation_delay")


@dataclass(frozen=True)
class Profile:
    """What a policy is, whatever task it is to play. `policy` acts behind `wrappers`, outermost first."""

    policy: Any
    wrappers: list[Any] = field(default_factory=list)
    # Whether these are known to be all its wrappers.
    knows_wrappers: bool = False
    # The environment that it is attached to, and the one that it was given with as a pair.
    home: Stack | None = None
    paired: Stack | None = None
    # The settings of the environment that its wrappers lie around, and those that it says it was trained under.
    under_wrappers: Settings | None = None
    stated_settings: Settings | None = None
    # A model or a network of Stable-Baselines3 that may have lost the statistics of its training.
    detached_model: Any = None
    # Whether it plays behind statistics that came with the task, for lack of its own.
    borrows_statistics: bool = False
    # Whether it is known to treat the rows of a batch apart, and to keep all its memory in its `state`.
    is_trusted: bool = False
    observation_space: Any = None
    action_space: Any = None
    operations: Any = None
    computation_delay: Any = None
    training_steps: int | None = None
    # Whether it says that its training saw true values.
    privileged: bool = False
    # The `Prediction` of a `PredictivePolicy`. All the rest is then about the policy that it holds.
    prediction: Any = None

    @property
    def trained_on(self) -> Settings | None:
        return self.stated_settings or self.under_wrappers


class HoldsPolicy:
    """A policy of ours that holds a user's, which is what gets scored."""

    def profile(self) -> Profile:
        raise NotImplementedError


def is_pair(value: object) -> TypeGuard[tuple[Any, Any]]:
    """Return whether it is (policy, the wrapped environment that it plays in)."""
    return isinstance(value, tuple) and len(value) == 2 and is_env(value[1])


def is_path(policy: object) -> bool:
    if isinstance(policy, str):
        return policy not in CONTROLLERS and (policy.endswith(".zip") or os.path.exists(policy))
    return isinstance(policy, os.PathLike)


def is_privileged(value: object) -> bool:
    """Return whether a policy, or a way of training, declares that its training saw true values."""
    return getattr(value, "privileged", False) is True


def is_sb3_network(value: object) -> bool:
    return is_instance(value, "stable_baselines3.common.policies", "BasePolicy")


def profile_of(given: Any) -> Profile:
    """Inspect a policy, or a pair of a policy and its wrapped environment."""
    if isinstance(given, Profile):
        return given
    source = given[0] if is_pair(given) else given
    refuse_unmade(source)
    own = source.profile() if isinstance(source, HoldsPolicy) else _with_its_environment(source)
    if own.prediction:
        return replace(profile_of((source.policy, given[1])), prediction=own.prediction) if is_pair(given) else own
    paired = stack_of(given[1]) if is_pair(given) else None

    def stated(name: str) -> Any:
        return getattr(source, name, getattr(own.policy, name, None))

    settings = paired.own_settings if paired else stated("settings")
    return replace(
        own,
        paired=paired,
        stated_settings=settings if isinstance(settings, Settings) else None,
        is_trusted=_is_sb3s_own(own.policy),
        training_steps=int(steps) if isinstance(steps := stated("num_timesteps"), int | np.integer) else None,
        privileged=is_privileged(source),
        **{name: stated(name) for name in _STATED},
    )


def refuse_unmade(policy: Any) -> None:
    if is_path(policy):
        path = os.fspath(policy)
        raise InputError(f"policy={path!r} is a path: open it first, with baselines.load_agent({path!r})")
    # A class whose predict is a static or a class method can play as it is.
    if isinstance(policy, type) and inspect.isfunction(inspect.getattr_static(policy, "predict", None)):
        raise InputError(f"policy={policy.__name__} is a class: give an object of it")


def _with_its_environment(policy: Any) -> Profile:
    model = _model_of(policy)
    if not hasattr(model, "get_env") or (env := model.get_env()) is None:
        inner = model if is_sb3_network(model) else getattr(model, "model", model)
        return Profile(policy, detached_model=inner if is_sb3_network(inner) or is_sb3_model(inner) else None)
    home = stack_of(env)
    # Attaching a model to another environment than that of its training drops its last observation.
    is_reattached = is_sb3_model(model) and model.num_timesteps and model._last_obs is None
    detached = model if is_reattached and not getattr(model.get_vec_normalize_env(), "norm_obs", False) else None
    is_complete = home.own_settings is not None and not home.hidden and bool(home.layers or not detached)
    return Profile(policy, home.layers, is_complete, home, under_wrappers=home.own_settings, detached_model=detached)


def _model_of(policy: Any) -> Any:
    """Return the model of which `policy` is the network or the `predict`, or else `policy` itself."""
    owner = getattr(policy, "__self__", policy)
    if is_sb3_network(owner):
        # A network does not know its model, which alone knows the wrappers.
        models = (each for each in gc.get_objects() if is_sb3_model(each))
        return next((each for each in models if _holds(each, owner)), owner)
    return owner if is_sb3_model(owner) else policy


def _holds(model: Any, network: Any) -> bool:
    return is_sb3_network(whole := vars(model).get("policy")) and any(each is network for each in whole.modules())


def _is_sb3s_own(policy: Any) -> bool:
    """Return whether all of it is the code of Stable-Baselines3, its relatives, or torch."""
    if not (is_sb3_model(policy) or is_sb3_network(policy)) or "predict" in vars(policy):
        return False
    network = network_of(policy)
    parts = [policy, *(network.modules() if network is not None else ())]
    return all(type(each).__module__.partition(".")[0] in (*_SB3_PACKAGES, "torch") for each in parts)
