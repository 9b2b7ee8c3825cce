"""Recognises an agent's parts, and finds the stage for each. What it does not know is refused."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.exporting.onnx import stages, unreadable
from baselines.exporting.onnx.stages import Chain, Commands, Stage
from baselines.learning.agent import Agent
from baselines.learning.gain_network import GainNetwork
from baselines.learning.learners.bpql import Actor
from baselines.learning.learners.dida import Student
from baselines.policies.adapters import Adapter, Changes, History, Rescaled
from baselines.policies.inspection import is_sb3_network
from baselines.policies.players import Player
from baselines.tasks.environments import is_passive, outer_spaces
from delay_gym import InputError
from delay_gym.values import Array

# They change nothing of a flat observation, or only the box of actions, which the network's stage undoes.
_HARMLESS = ("FlattenObservation", "RescaleAction", "ClipAction")
_OF_REWARDS = ("NormalizeReward", "ClipReward", "TransformReward")
_KNOWN = ("VecNormalize", "VecFrameStack", "NormalizeObservation", "FrameStackObservation", *_HARMLESS)


@dataclass(frozen=True)
class Assembly:
    """An agent as a chain of stages.

    With `measuring`, the chain's observation ends with what that adapter takes for the measurement.
    """

    chain: Chain
    measuring: Changes | None = None

    def extended(self, observations: Array) -> Array:
        if self.measuring is None:
            return observations
        return np.hstack([observations, _measured(self.measuring, observations)], dtype=np.float32)


def assemble(player: Player, example: Array) -> Assembly:
    """Return the stages of a player's wrappers and network. `example` is an observation."""
    own = player.profile
    if player.task:
        with player.task.opened() as env:
            commands = Commands.of(env.action_space)
    else:
        commands = Commands(player.settings.nominal_model.centre[:, 0], player.settings.nominal_model.reach[:, 0])
    if isinstance(own.policy, Agent):
        return _of_our_agent(own.policy, commands, example)
    found = [stage for layer in reversed(own.wrappers) for stage in _of_wrapper(layer)]
    return Assembly(Chain([*found, _of_network(own.policy)], commands))


def _of_our_agent(agent: Agent, commands: Commands, example: Array) -> Assembly:
    adapter = agent.recipe.ground.adapter()
    nominal: Any = agent.settings and agent.settings.nominal_model
    added = adapter.size - adapter.observation_size
    found: list[Stage] = []
    measuring = None
    if type(adapter) is History:
        found.append(stages.PastErrors(nominal.sensors.count, nominal.plant.inputs, added))
    elif type(adapter) is Changes:
        if (reading := _linear_reading(adapter, example)) is None:
            measuring = adapter
            reading = np.eye(len(example) + nominal.sensors.count)[:, len(example) :]
        found.append(stages.PastChanges(reading, nominal.sensors.angles, nominal.period, len(example), added))
    elif type(adapter) not in (Adapter, Rescaled):
        nearest = f"{agent.recipe.algorithm}-history"
        raise InputError(f"a residual agent holds a controller, and cannot be exported; the nearest is {nearest}")
    if hasattr(agent.model, "get_vec_normalize_env"):
        found += _of_wrapper(agent.model.get_vec_normalize_env())
    return Assembly(Chain([*found, _of_network(agent.model)], commands), measuring)


def _measured(adapter: Changes, observations: Array) -> Array:
    return adapter.observe(observations, None, None)[1][1]


def _linear_reading(adapter: Changes, example: Array) -> Array | None:
    """Return the matrix by which the measurement changes with the observation. None if that is not linear."""
    steps = 0.01 * np.vstack([np.eye(len(example)), np.random.default_rng(0).normal(size=(8, len(example)))])
    changes = _measured(adapter, example + steps) - _measured(adapter, example[None].astype(float))
    matrix = changes[: len(example)] / 0.01
    return matrix if np.allclose(steps @ matrix, changes, rtol=0, atol=1e-9 * np.abs(matrix).max()) else None


def _of_wrapper(layer: Any) -> list[Stage]:
    name = type(layer).__name__
    if is_passive(layer) or name in (*_HARMLESS, *_OF_REWARDS):
        return []
    if name not in _KNOWN or not isinstance(space := outer_spaces(layer)[0], Box):
        raise InputError(f"the wrapper {name} cannot be exported; those that can are {', '.join(_KNOWN)}, on a Box")
    if name == "VecNormalize":
        return [stages.Normalised(layer.obs_rms, layer.epsilon, layer.clip_obs)]
    if name == "NormalizeObservation":
        return [stages.Normalised(layer.obs_rms, layer.epsilon)]
    count = layer.stacked_obs.n_stack if name == "VecFrameStack" else layer.stack_size
    width = math.prod(space.shape) // count
    padding: Array | None = np.zeros(width)
    if name == "FrameStackObservation":
        padding = None if layer.padding_type == "reset" else layer.padding_value
    return [stages.Stacked(width, count, padding)] if count > 1 else []


def _of_network(model: Any) -> Stage:
    """Return the stage for a copy of the model's network, since tracing switches a module's mode."""
    if isinstance(model, Student):
        return stages.DidaNetwork(copy.deepcopy(model))
    if isinstance(model, GainNetwork):
        return stages.ApgNetwork(copy.deepcopy(model))
    if isinstance(model, Actor):
        return stages.BpqlNetwork(copy.deepcopy(model))
    owner = getattr(model, "__self__", model)
    network = getattr(owner, "policy", owner)
    if not is_sb3_network(network):
        raise unreadable(model)
    if not isinstance(network.observation_space, Box):
        raise InputError(f"a model that observes {network.observation_space} cannot be exported: it must be a Box")
    # Its distributions keep the tensors of their last use, which cannot be copied and need not be.
    shared = [vars(each)["action_dist"] for each in network.modules() if "action_dist" in vars(each)]
    return stages.Sb3Network(copy.deepcopy(network, {id(each): copy.copy(each) for each in shared}).cpu())
