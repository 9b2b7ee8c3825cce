"""Makes the model that predicts an environment, and checks by a round trip that an observation sets its state."""

import copy
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Space, flatten

from baselines.policies.prediction.models import CutModel, Model, MujocoModel
from baselines.policies.prediction.states import StateOf, built_in_state_of
from baselines.policies.wrapper_copies import rebuilt
from baselines.tasks.copies import Original, seeded
from baselines.tasks.environments import stack_of
from baselines.tasks.gym_source import TRIAL_SEED, Env, GymSource, is_gym_env, random_actions
from delay_gym import InputError, values
from delay_gym.wrappers import DelayAction, DelayMujoco
from delay_gym.wrappers.actions import can_be_mixed, checked_neutral
from delay_gym.wrappers.delay_action import step_seconds
from delay_gym.wrappers.servos import model_of
from delay_gym.wrappers.stated import StatedDelays

_TRIAL_STEPS = 12
# Well above what single precision loses in a step.
_SAME = 1e-4
_FINEST = 1000  # steps of the model in one of the environment's
# Where Gymnasium's tasks keep their windows.
_DISPLAYS = ("mujoco_renderer", "screen", "clock", "surf", "render_mode")


@dataclass(eq=False)
class Prediction:
    """How to predict: the checked arguments of `PredictivePolicy`."""

    model: Any = None
    step_size: Any = None
    state_of: StateOf | None = None
    time_per_step: Any = 0.0
    # A pickle of a MuJoCo environment leaves this out, and a stored result must depend on it.
    physics: Any = field(init=False)

    def __post_init__(self) -> None:
        if self.model is not None and not is_gym_env(self.model):
            raise values.refuse("model", self.model, "a single Gymnasium environment that is not ours, or its id")
        if self.state_of is not None and not callable(self.state_of):
            raise values.refuse("state_of", self.state_of, "a function from an observation to the model's state")
        if self.step_size is not None:
            self.step_size = values.seconds("step_size", self.step_size, positive=True)
        self.time_per_step = values.seconds("time_per_step", self.time_per_step)
        self.physics = model_of(self.model) if isinstance(self.model, gymnasium.Env) else None


def model_for(world: Env, stated: StatedDelays, how: Prediction) -> Model:
    """Return the model of `world`, which is the environment inside the delay."""
    env = _second_env(world, how)
    _refuse_misfit(env, world)
    bare = env.unwrapped
    is_own = env.observation_space.shape == bare.observation_space.shape
    if (state_of := how.state_of or (built_in_state_of(bare) if is_own else None)) is None:
        raise _lack_of_state(env, "is not known to hold its state")
    is_mujoco = model_of(env) is not None and hasattr(bare, "frame_skip")
    kind = (CutModel if stated.cuts else MujocoModel) if is_mujoco else Model
    _check_round_trip(kind(env, state_of, 0.0), is_users=how.state_of is not None)
    model = kind(env, state_of, stated.lag)
    if how.step_size is not None:
        if not isinstance(model, MujocoModel):
            raise values.refuse("step_size", how.step_size, "left out unless the model is a MuJoCo environment")
        model.take_steps_of(values.number("step_size", how.step_size, low=model.period / _FINEST))
    return model


def _second_env(world: Env, how: Prediction) -> Env:
    given = world if how.model is None else how.model
    if isinstance(given, str):
        with GymSource(given).opened() as made:
            given = made
    stack = stack_of(given)
    if any(isinstance(each, DelayAction | DelayMujoco) for each in stack.layers):
        raise InputError("model has a delay wrapper, but the predictor adds the stated delays itself: give it without")
    must_stay = stack.bare is world.unwrapped or (given is how.model and how.step_size is not None)
    return rebuilt(stack.layers, _twin(stack.bare) if must_stay else stack.bare, TRIAL_SEED)


def _twin(bare: Any) -> Env:
    """Return a copy with random numbers of its own. `deepcopy` would make a MuJoCo environment anew, unchanged."""
    twin = object.__new__(type(bare))
    stand_ins: dict[int, object] = {id(bare): twin}
    if (model := model_of(bare)) is not None:
        physics = copy.copy(model)
        stand_ins |= {id(model): physics, id(bare.data): sys.modules["mujoco"].MjData(physics)}
    original = Original({name: None if name in _DISPLAYS else each for name, each in vars(bare).items()}, stand_ins)
    if original.uncopied:
        raise InputError(
            f"{type(bare).__name__} holds a {type(original.uncopied[0]).__name__}, which cannot be copied: give the id "
            "of a second environment to predict with, as model="
        )
    vars(twin).update(original.copy(TRIAL_SEED))
    return twin


def _refuse_misfit(env: Env, world: Env) -> None:
    def facts(each: Env) -> dict[str, object]:
        seen = each.observation_space
        return {"observations": seen if seen.shape is None else seen.shape, "actions": each.action_space}

    own, true = facts(env), facts(world)
    if (seconds := step_seconds(env)) and (period := step_seconds(world)):
        own["steps"], true["steps"] = f"{seconds:.9g} s", f"{period:.9g} s"
    if name := next((name for name in own if own[name] != true[name]), None):
        raise InputError(
            f"model has {name} of {own[name]}, but the environment of {true[name]}: give a model that fits, with the "
            "wrappers that lie inside the delay"
        )


def _check_round_trip(model: Model, is_users: bool) -> None:
    if _follows(model, TRIAL_SEED - 1):
        return
    name = type(model.env.unwrapped).__name__
    if _follows(model, TRIAL_SEED):
        said = f"each reset of {name} draws something that state_of does not set. The model keeps one draw of its own"
    elif is_users:
        said = (
            f"set to state_of(observation), {name} does not step to the observation that followed. Unless the task is "
            "random, state_of is wrong or leaves something out, or a wrapper inside the delay has a memory"
        )
    else:
        raise _lack_of_state(model.env, "is seen not to hold its state: a model that is set to it steps elsewhere")
    warnings.warn(said, stacklevel=1)


def _follows(model: Model, seed: int) -> bool:
    """Return whether the model, set to an observation of the episode with this seed, steps to the next one."""
    env = model.env
    actions = random_actions(env, seed)
    played = []
    errors = []
    with seeded(seed):
        before = copy.deepcopy(model.reset(seed))
        for _ in range(_TRIAL_STEPS):
            after, _, terminated, _, _ = env.step(action := _gentle(actions))
            played.append((before, action, before := copy.deepcopy(after)))
            if terminated:
                break
        model.reset()
        model.hold(model.control(played[0][1]))
        # Backwards, so that nothing is right for being left over from the step before.
        for before, action, after in reversed(played):
            model.correct(before)
            model.advance([(1.0, 0.0, model.control(action))])
            got, true = (np.array(flatten(env.observation_space, each), float) for each in (model.observe(), after))
            errors.append(np.max(np.abs(got - true) / (1 + np.abs(true))))
    # A few steps may start from a clipped velocity.
    return bool(np.median(errors) < _SAME)


def _gentle(actions: Space[Any]) -> Any:
    """Return a random action, and a small one if it can be, which drives few velocities to where they are clipped."""
    if not can_be_mixed(actions):
        return actions.sample()
    neutral = checked_neutral(actions, None)
    return neutral + (actions.sample() - neutral) / 10


def _lack_of_state(env: Env, finding: str) -> InputError:
    wanted = "(qpos, qvel)" if model_of(env) is not None else "what the model's set_state takes, or its state"
    wrappers = ", ".join(stack_of(env).active)
    inside = f". If {wrappers} belongs to the policy, pass env without it, and the policy as a pair (policy, env)"
    return InputError(
        f"the observation of {type(env.unwrapped).__name__} {finding}. Give state_of, a function from an observation "
        f"to {wanted}{inside * bool(wrappers)}"
    )
