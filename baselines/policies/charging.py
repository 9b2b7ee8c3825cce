"""What a user's policy pays and observes in our own environments."""

import warnings
from typing import Any

import numpy as np

from baselines.policies import calling
from baselines.policies.fitting import fitted
from baselines.policies.inspection import Profile
from baselines.policies.residual import ResidualWrapper
from baselines.policies.wrapper_copies import split_normaliser
from baselines.tasks.copies import Original
from baselines.tasks.environments import outer_spaces
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import spaces


def charge(own: Profile, task: PlantTask) -> tuple[Settings, int | None]:
    """Return the settings with the policy's own Δc and kind of observation, and its operations if they are known."""
    layers = split_normaliser(own.wrappers)[1]
    residuals = [each for each in layers if isinstance(each, ResidualWrapper)]
    before = own.under_wrappers
    # It observes what it did in training, unless the task says otherwise.
    mode = {key: getattr(before, key) for key in ("observation", "reveal") if before and key not in task.given}
    counted = _own_operations(own, task, mode)

    def operations(settings: Settings) -> int:
        return (counted or 0) + sum(each.adapter_for(settings).operations for each in residuals)

    if task.hardware is not None and own.computation_delay is not None:
        seconds = values.seconds("the policy's computation_delay", own.computation_delay)
        settings = task.settings(**mode, computation_delay=seconds)
    else:
        if task.operation_time and counted is None:
            lack = "the policy states neither operations nor computation_delay"
            warnings.warn(f"operation_time is set, but {lack}, so it pays nothing for its own", stacklevel=2)
        scheme = next((each.scheme for each in residuals if each.scheme is not None), None)
        settings = task.charged(operations, scheme, **mode)
    if not layers:
        settings = fitted(own.observation_space, settings, sure=before is not None or "observation" in task.given)
    # Our own wrapper is made again to fit. The copies of others have the shapes of the originals.
    is_copied = layers != residuals or (own.wrappers and not layers and own.observation_space is None)
    if is_copied and before and spaces(before) != spaces(settings):
        old, new = ([space.shape for space in spaces(each)] for each in (before, settings))
        raise InputError(
            f"the wrappers were made for observations of shape {old[0]} and actions of shape {old[1]}, but "
            f"these settings give {new[0]} and {new[1]}: wrap an environment that has these settings"
        )
    return settings, operations(settings) if residuals else counted


def _own_operations(own: Profile, task: PlantTask, mode: dict[str, Any]) -> int | None:
    if own.operations is not None:
        return values.whole("the policy's operations", own.operations, 0, 10**12)
    if not task.operation_time or calling.network_of(own.policy) is None:
        return None
    layers = split_normaliser(own.wrappers)[1]
    outermost = outer_spaces(layers[0]) if layers else spaces(task.settings(**mode))
    observation = np.zeros((1, *(own.observation_space or outermost[0]).shape), np.float32)
    policy = Original(own.policy).copy()
    call = calling.Call(policy, task.plant.inputs)
    if call.reset:
        call.reset()
    try:
        return calling.counted_operations(policy, lambda: call.predict(observation, None, np.ones(1, bool)))
    except (IndexError, RuntimeError, ValueError):
        return calling.counted_operations(policy, lambda: call.predict(observation[0], None, np.ones(1, bool)))
