"""An environment as a model: it is set to an observation, and moved through the pieces of a step."""

import copy
import warnings
from typing import Any

import numpy as np

from baselines.policies.prediction.states import StateOf
from baselines.tasks.copies import seeded
from baselines.tasks.gym_source import TRIAL_SEED, Env
from delay_gym import InputError, values
from delay_gym.settings.time import periods_spanned
from delay_gym.values import Array
from delay_gym.wrappers.actions import checked_action, checked_neutral, copied, mean_action
from delay_gym.wrappers.channel import Piece
from delay_gym.wrappers.cut_physics import CutPhysics
from delay_gym.wrappers.servos import holding_controls


class Model:
    """A model that takes whole steps on the mean action, as `DelayAction` does. `lag` is in steps, as stated."""

    # Whether it can stop within a step.
    cuts = False
    # The steps of its integrator in one of the environment's.
    frames = 1

    def __init__(self, env: Env, state_of: StateOf, lag: Any) -> None:
        self.env = env
        self._bare: Any = env.unwrapped
        self._state_of = state_of
        self._lag = lag
        # None while it is still to be read off.
        self._observation: Any = None
        self._output: Any = None

    def reset(self, seed: int = TRIAL_SEED) -> Any:
        """Reset it with a seed of no scored episode, so that it shares no draws with one."""
        with seeded(seed):
            return self.env.reset(seed=seed)[0]

    def hold(self, neutral: Any) -> Any:
        """Let the lag rest at the neutral action, or at "hold", and return that as the channel carries it."""
        self._output = checked_neutral(self.env.action_space, neutral)
        return self._output

    def control(self, action: Any) -> Any:
        """Return an action as the channel carries it."""
        return checked_action(self.env.action_space, "action", action)

    def correct(self, observation: Any) -> None:
        self._set(self._state_of(copy.deepcopy(observation)))
        self._observation = observation

    def advance(self, pieces: list[Piece]) -> None:
        # Only DelayMujoco states a lag for each control.
        applied, self._output = mean_action(pieces, float(np.mean(self._lag)), self._output)
        observation, _, terminated, _, _ = self.env.step(copied(applied))
        # An environment may write its observations into one array.
        self._observation = copy.deepcopy(observation)
        if terminated:
            self._revive()

    def observe(self) -> Any:
        return self._observation

    def saved(self) -> Any:
        return self._observation, self._output

    def restore(self, saved: Any) -> None:
        observation, self._output = saved
        self.correct(observation)

    def _revive(self) -> None:
        """An episode that has ended may not be stepped, but the true one may go on."""
        self.reset()
        self.correct(self._observation)

    def _set(self, state: Any) -> None:
        if hasattr(self._bare, "set_state"):
            self._bare.set_state(state)
        elif hasattr(self._bare, "state"):
            self._bare.state = state
        else:
            name = type(self._bare).__name__
            raise InputError(f"{name} cannot be set to a state: give a model with set_state(state), or with a state")


class MujocoModel(Model):
    """A MuJoCo model. What its observations do not show, it carries on from one to the next."""

    def __init__(self, env: Env, state_of: StateOf, lag: Any) -> None:
        super().__init__(env, state_of, lag)
        self.period = self._bare.dt
        self.frames = self._bare.frame_skip
        self._has_warned = False

    def take_steps_of(self, seconds: float) -> None:
        """Take the longest steps that fill the environment's, and are no longer than this."""
        self.frames = self._bare.frame_skip = periods_spanned(self.period, seconds)
        self._bare.model.opt.timestep = self.period / self.frames

    def saved(self) -> Any:
        import mujoco

        kind = mujoco.mjtState.mjSTATE_INTEGRATION
        state = np.empty(mujoco.mj_stateSize(self._bare.model, kind))
        mujoco.mj_getState(self._bare.model, self._bare.data, state, kind)
        return state, super().saved()

    def restore(self, saved: Any) -> None:
        import mujoco

        data = self._bare.data
        if data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the model's physics has diverged, with steps of {self.period / self.frames:g} s, so some predictions "
                "mean nothing: give a smaller step_size",
                stacklevel=1,
            )
        state, (self._observation, self._output) = saved
        mujoco.mj_setState(self._bare.model, data, state, mujoco.mjtState.mjSTATE_INTEGRATION)

    def _revive(self) -> None:
        """MuJoCo steps on after any fall."""

    def _set(self, state: Any) -> None:
        model = self._bare.model
        numbers = np.hstack(state) if isinstance(state, tuple | list) else np.asarray(state)
        if numbers.shape != (model.nq + model.nv,):
            raise values.refuse("what state_of returns", state, f"(qpos, qvel), of {model.nq} and {model.nv} numbers")
        self._bare.set_state(numbers[: model.nq], numbers[model.nq :])


class CutModel(MujocoModel):
    """A MuJoCo model whose steps are cut, as `DelayMujoco` cuts them. Its channel carries controls."""

    cuts = True

    def __init__(self, env: Env, state_of: StateOf, lag: Any) -> None:
        super().__init__(env, state_of, lag)
        CutPhysics.check(self._bare)
        self._physics = CutPhysics(self.period, self._bare.model.nu)
        self._idle = checked_neutral(env.action_space, None)

    def hold(self, neutral: Any) -> Any:
        model = self._bare.model
        control = holding_controls(model, self._bare.data) if isinstance(neutral, str) else neutral
        self._physics.reset(model, control, 1 / (self._lag * self.period) if np.any(self._lag) else None)
        self._output = self._physics.output
        return control

    def control(self, action: Any) -> Array:
        return self._standing_step(action)[1]

    def advance(self, pieces: list[Piece]) -> None:
        self._physics.output = self._output
        self._physics.advance(self._bare.model, self._bare.data, pieces)
        self._observation, self._output = None, self._physics.output

    def observe(self) -> Any:
        if self._observation is None:
            self._observation = copy.deepcopy(self._standing_step(self._idle)[0])
        return self._observation

    def _standing_step(self, action: Any) -> tuple[Any, Array]:
        """Step the task and its wrappers but not the physics. Return the observation, and the action's control."""
        controls: list[Array] = []
        step = self._physics.during(self._bare, action, self.env.step, controls.append)
        return step[0], np.array(controls[0], float)
