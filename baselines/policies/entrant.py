"""Enters a user's policy for a task: finds its wrappers, what it pays and what it observes, and refuses a misfit."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from baselines.policies import calling
from baselines.policies.adapters import AdaptedPolicy
from baselines.policies.equipment import Equipment, equipment_of, has_statistics, is_pair, is_sb3_network
from baselines.policies.fitting import changes_between, fitted
from baselines.policies.lost_statistics import check_statistics, had_no_vec_normalize
from baselines.policies.own_loop import OwnLoop
from baselines.policies.residual import ResidualWrapper
from baselines.policies.wrapped import bare_env, rebuilt
from baselines.policies.wrapper_check import WrapperCheck, refuse_other_task
from baselines.tasks.copies import Original, is_sb3_model
from baselines.tasks.environments import is_vec_normalize, outer_spaces, refuse_hidden, stack_of
from baselines.tasks.rollout import Policy
from baselines.tasks.task import Task
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import spaces

UNFAIR = "and the other policies would play without it: give its effect as a setting, such as system_delay"
_UNASKED = (
    "and the model is attached to it: pass that environment as env to score it there, or save and load the model to "
    "score it without"
)
_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib", "sbx")


@dataclass(frozen=True)
class Terms:
    """On which a user's policy is scored."""

    wrapped: object = None  # the environment that was given, if it has wrappers
    is_ranked: bool = False
    one_by_one: bool = False


class Entrant:
    def __init__(self, given: Any, task: Task, terms: Terms) -> None:
        self.source = given[0] if is_pair(given) else given
        self._task = task
        self._terms = terms
        self._own = own = _equipped(given, terms)
        self._policy = own.policy
        # The statistics of an outermost VecNormalize are a function of the observation, and need no wrapper.
        self._normaliser = next(filter(is_vec_normalize, own.layers[:1]), None)
        self._layers = own.layers[1:] if self._normaliser else own.layers
        self._residuals = [each for each in self._layers if isinstance(each, ResidualWrapper)]
        self.operations = self._own_operations()
        self.settings = self._paid_settings()
        self._refuse_other_shapes()
        if terms.is_ranked or not (is_pair(given) or terms.wrapped):
            refuse_other_task(self.settings, self._layers, UNFAIR if terms.is_ranked else _UNASKED)
        self.sees_truth = terms.is_ranked and WrapperCheck(self.settings, self._layers).sees_truth()
        if self._residuals:
            self.operations = self._all_operations(self.settings)
        self._warn_of_changes(stack_of(given[1]).settings if is_pair(given) else self._stated("settings"))
        if own.doubted is not None and not any(map(has_statistics, own.layers)):
            check_statistics(own.doubted, self.settings)

    def loop(self) -> OwnLoop:
        seen, acting = spaces(self.settings)
        ours = acting
        if self._layers:
            seen, acting = outer_spaces(rebuilt(self._layers, bare_env(self.settings)))
        if self._own.layers and self._space is not None and self._space.shape != seen.shape:
            paid = f" at the Δc of {self.settings.computation_time:g} s that its controller pays, so train it with that"
            raise InputError(
                f"the policy expects observations of shape {self._space.shape}, but the wrappers give {seen.shape}"
                + f"{paid} computation_delay" * any(each.scheme is not None for each in self._residuals)
            )
        own = self._stated("action_space")
        if acting != ours and own not in (None, acting):
            raise InputError(f"the policy acts in {own}, but the wrappers take {acting}")
        box = calling.box_to_map(own, ours) if acting == ours else None

        def call(policy: Any) -> calling.Call:
            return calling.Call(policy, math.prod(acting.shape or ()), self._normaliser, box)

        return OwnLoop(self._policy, call, self.settings, self._layers, self._batched(), is_sb3s_own(self._policy))

    def _stated(self, name: str) -> Any:
        return getattr(self.source, name, getattr(self._policy, name, None))

    @property
    def _space(self) -> Any:
        return self._stated("observation_space")

    @property
    def _mode(self) -> dict[str, Any]:
        """It observes what it did in training, unless the task says otherwise."""
        own = self._own.settings
        return {key: getattr(own, key) for key in ("observation", "reveal") if own and key not in self._task.given}

    def _batched(self) -> Callable[[Policy], Policy] | None:
        """Of the wrappers, only our own can take a batch."""
        if self._terms.one_by_one or self._layers[1:] or self._layers != self._residuals:
            return None
        if not self._residuals:
            return lambda policy: policy
        return lambda policy: AdaptedPolicy(policy.predict, self._residuals[0].adapter_for(self.settings))

    def _own_operations(self) -> int | None:
        if (stated := self._stated("operations")) is not None:
            return values.whole("the policy's operations", stated, 0, 10**12)
        if not self._task.operation_time or calling.network_of(self._policy) is None:
            return None
        outermost = outer_spaces(self._layers[0]) if self._layers else spaces(self._task.settings(**self._mode))
        observation = np.zeros((1, *(self._space or outermost[0]).shape), np.float32)
        policy = Original(self._policy).copy()
        call = calling.Call(policy, self._task.plant.inputs)
        if call.reset:
            call.reset()
        try:
            return calling.counted_operations(policy, lambda: call.predict(observation, None, np.ones(1, bool)))
        except (IndexError, RuntimeError, ValueError):
            return calling.counted_operations(policy, lambda: call.predict(observation[0], None, np.ones(1, bool)))

    def _all_operations(self, settings: Settings) -> int:
        return (self.operations or 0) + sum(each.adapter_for(settings).operations for each in self._residuals)

    def _paid_settings(self) -> Settings:
        task = self._task
        if task.hardware is not None and (stated := self._stated("computation_delay")) is not None:
            seconds = values.seconds("the policy's computation_delay", stated)
            settings = task.settings(**self._mode, computation_delay=seconds)
        else:
            if task.operation_time and self.operations is None:
                lack = "the policy states neither operations nor computation_delay"
                warnings.warn(f"operation_time is set, but {lack}, so it pays nothing for its own", stacklevel=2)
            scheme = next((each.scheme for each in self._residuals if each.scheme is not None), None)
            settings = task.charged(self._all_operations, scheme, **self._mode)
        if self._layers:
            return settings
        return fitted(self._space, settings, sure=self._own.settings is not None or "observation" in task.given)

    def _warn_of_changes(self, before: object) -> None:
        if isinstance(before, Settings) and (changes := "; ".join(changes_between(before, self.settings))):
            warnings.warn(f"the agent runs under other settings than it was trained on: {changes}", stacklevel=5)

    def _refuse_other_shapes(self) -> None:
        """Our own wrapper is made again to fit. The others' copies have the shapes of the originals."""
        copied = self._layers != self._residuals or (self._normaliser and not self._layers and self._space is None)
        if copied and (own := self._own.settings) and spaces(own) != spaces(self.settings):
            before, now = ([space.shape for space in spaces(each)] for each in (own, self.settings))
            raise InputError(
                f"the wrappers were made for observations of shape {before[0]} and actions of shape {before[1]}, but "
                f"these settings give {now[0]} and {now[1]}: wrap an environment that has these settings"
            )


def _equipped(given: Any, terms: Terms) -> Equipment:
    own = equipment_of(given[0] if is_pair(given) else given)
    if is_pair(given):
        (stack := stack_of(given[1])).refuse_cut()
        own = replace(own, is_complete=False).behind(stack)
        # The pair says what a network alone cannot.
        own = replace(own, is_complete=True, doubted=None if is_sb3_network(own.doubted) else own.doubted)
    if terms.wrapped is not None:
        shared = stack_of(terms.wrapped)
        if had_no_vec_normalize(own.doubted, shared.settings):
            shared.layers = [each for each in shared.layers if not is_vec_normalize(each)]
        own = own.among_others(shared) if terms.is_ranked else own.behind(shared)
    refuse_hidden(own.hidden)
    return own


def is_sb3s_own(policy: Any) -> bool:
    """Whether all of it is the code of Stable-Baselines3, its relatives, or torch."""
    if not (is_sb3_model(policy) or is_sb3_network(policy)) or "predict" in vars(policy):
        return False
    network = calling.network_of(policy)
    parts = [policy, *(network.modules() if network is not None else ())]
    return all(type(each).__module__.partition(".")[0] in (*_SB3_PACKAGES, "torch") for each in parts)
