"""Exact delay for Gymnasium's MuJoCo environments."""

import copy
import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence

from delay_gym import values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import Delay, as_written
from delay_gym.values import Array, InputError
from delay_gym.wrappers.actions import checked_action
from delay_gym.wrappers.channel import Channel, Piece, mean_age, mean_age_until
from delay_gym.wrappers.chunks import AT_RESET, Chunks, Step
from delay_gym.wrappers.cut_physics import CutPhysics
from delay_gym.wrappers.feedback import Feedback, Reading
from delay_gym.wrappers.layout import Layout
from delay_gym.wrappers.link_delays import LINK_SETTINGS, Link, LinkDraws
from delay_gym.wrappers.parts import parse_parts
from delay_gym.wrappers.reset_options import reset_inner
from delay_gym.wrappers.servos import holding_controls, warn_of_servos
from delay_gym.wrappers.stated import StatedDelays, read_delay

_NEUTRAL = 'a control, "hold", or a function of the first observation'


class DelayMujoco(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """A wrapper that delays a MuJoCo task exactly, by cutting the physics step at the instant when an action arrives.

    With no delay it equals the bare task bit for bit. With a delay of whole steps, the task moves as it would if it
    were given each action that many steps late. Limits and contacts are as soft in a cut step as in a whole one, and
    you get a warning where the model's integrator does not allow that. It needs the `mujoco` extra.

    The task's control cost is charged on the action that is issued, not on the one that acts. After a step, `data.ctrl`
    holds the issued control, because Humanoid and HumanoidStandup charge for it there.

    docs/reference/wrappers.md has what the wrappers share: the keys of `info`, the options of `reset`, and chunks.

    Args:
        env: a MuJoCo environment of Gymnasium, wrapped or not. Its `dt` is the sample period.
        system_delay: the actions' delay. A bare number is seconds, so write `"5 steps"` for five steps. It may also be
            random, such as `{"low": "1 step", "high": "5 steps"}` (docs/reference/delays.md).
        observe_actions: True flattens the observation and appends the actions whose effect may not show in it yet. A
            number appends that many actions. `DelayAction` has the details.
        measurement_delay: the observations' delay, written like `system_delay`, or per part as in `DelayAction`. For
            a fraction of a step, the observation is read between steps with the task's `_get_obs()`, which changes no
            trajectory. Wrappers that change the observation must then lie outside this one.
        neutral_action: the control until the first action arrives. The default is 0, which sends a position servo to
            0. `"hold"` sets each servo to the pose of the reset, and the other controls to 0. You can also give the
            controls, or a function from the first observation to them. They are in the units of `data.ctrl`, so put a
            wrapper such as `RescaleAction` outside this one.
        chunk: makes each action a plan, as in `DelayAction`. The control cost is then charged on the mean of the
            entries that play in each step.
        observe_ages: whether to append the ages of the observation and the action, as in `DelayAction`.
        reveal: whether to put the present observation into `info`, as in `DelayAction`.
        delay_reward: whether each reward travels with its observation, as in `DelayAction`.
        **link: `computation_delay`, `computation_jitter`, `jitter` and `latency_trace` in seconds, the probability
            `loss`, and `actuator_rate` in 1/s, as in our own environments (docs/reference/links.md). By default there
            is no further delay and no lag. A lagging actuator applies its exact mean over each physics step, or part
            of one. It keeps to `ctrlrange`, unless the model disables `clampctrl`.

    Attributes:
        actions_shown: the number of actions that are appended to the observation.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym.wrappers import DelayMujoco
        >>> env = DelayMujoco(gym.make("InvertedPendulum-v5"), "50ms")  # a step takes 40 ms
        >>> observation, info = env.reset(seed=0)
        >>> [round(env.step([1.0])[4]["applied_action"].item(), 2) for _ in range(3)]
        [0.0, 0.75, 1.0]
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        system_delay: Any = 0.0,
        *,
        observe_actions: bool | int = False,
        measurement_delay: Any = 0.0,
        neutral_action: Any = None,
        chunk: Any = None,
        observe_ages: Any = False,
        reveal: bool = False,
        delay_reward: bool = False,
        **link: Any,
    ) -> None:
        given = values.known_keys("link setting", link, [*LINK_SETTINGS, "actuator_rate"])
        layer: Any = env
        while isinstance(layer, gymnasium.Wrapper):
            if isinstance(layer, DelayMujoco):
                raise InputError("the environment is already in a DelayMujoco: give the whole delay to one")
            layer = layer.env
        CutPhysics.check(layer)
        self._bare = layer
        self.stated = stated = _stated(env, given | {"system_delay": system_delay}, measurement_delay, chunk)
        assert stated.link is not None
        self._link = stated.link
        self._draws = LinkDraws(stated.link)
        self._chunks = stated.chunks
        reads_within = any(each.has_fractions for each in stated.measurement.values())
        if reads_within and not (hasattr(layer, "_get_obs") and hasattr(sys.modules["mujoco"], "mj_copyData")):
            lack = "to read one between steps takes the task's _get_obs(), and a MuJoCo that has mj_copyData"
            raise values.refuse("measurement_delay", measurement_delay, f'whole steps, as in "2 steps": {lack}')
        outputs = self._controls() if self._link.lags else None
        self.layout = Layout(stated, env.action_space, outputs, observe_actions, observe_ages)
        self._feedback = Feedback(stated, self.layout, reveal, delay_reward)
        observed = self.layout.observe_actions
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            observe_actions=observed,
            measurement_delay=as_written(measurement_delay),
            neutral_action=as_written(neutral_action),
            chunk=self._chunks and self._chunks.chunk.to_dict(),
            observe_ages=as_written(observe_ages),
            reveal=self._feedback.reveal,
            delay_reward=self._feedback.delay_reward,
            **self._link.stated(),
        )
        gymnasium.Wrapper.__init__(self, env)
        self._holds = isinstance(neutral_action, str) and neutral_action == "hold"
        self._neutral = neutral_action if self._holds or callable(neutral_action) else self._control(neutral_action)
        if neutral_action is None and (self._link.may_be_late or self._link.lags):
            warn_of_servos(env, 'neutral_action="hold"')
        # "hold" is worked out in controls, and passes for an action only in the observation.
        self._takes_actions_for_controls = neutral_action is not None and (observed is not False or not self._holds)
        self._physics = CutPhysics(layer.dt, layer.model.nu)
        if self._chunks:
            self.action_space = self._chunks.space
            self._chunks.warn_if_passed(self._link.least)
        self.actions_shown = self.layout.actions_shown
        if self.layout.appends:
            self.observation_space = self.layout.space
        self._channel: Channel | None = None
        self._action_age = 0.0
        self._early_readings: dict[float, Reading] = {}

    def _controls(self) -> gymnasium.spaces.Box:
        own = self._bare.action_space
        shape = (self._bare.model.nu,)
        return own if own.shape == shape else gymnasium.spaces.Box(-np.inf, np.inf, shape)

    def _control(self, given: Any) -> Array:
        inputs = self._bare.model.nu
        try:
            return np.array(values.one_each("neutral_action", 0.0 if given is None else given, inputs))
        except InputError:
            raise values.refuse("neutral_action", given, f"{_NEUTRAL}; a control has {inputs} finite numbers") from None

    def neutral_for(self, observation: Any) -> Array:
        """Return the control at the start of an episode with this first observation. "hold" reads the present pose."""
        if self._holds:
            return holding_controls(self._bare.model, self._bare.data)
        return self._control(self._neutral(observation)) if callable(self._neutral) else self._neutral

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info, chosen = reset_inner(self.env, self.stated, seed, options)
        self._draws.reset(seed, chosen.get("system_delay"))
        self._first_control = neutral = self.neutral_for(observation)
        self._channel = self.stated.channel(neutral, self._link.fixed_delay(chosen.get("system_delay")))
        self._physics.reset(self._bare.model, neutral, self._draws.rates())
        shape = self.env.action_space.shape or ()
        shown = neutral if neutral.shape == shape else np.zeros(shape, self.action_space.dtype)
        self._feedback.reset(seed, chosen, (observation, self._physics.output, 0.0), shown)
        info = info | (AT_RESET if self._chunks else {}) | self._feedback.info(neutral.copy())
        return self._feedback.observation(), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._channel is None:
            raise ResetNeeded("call reset() before step()")
        if not self._chunks:
            return self._advance(action, action, self._deliver)
        issued = checked_action(self.action_space, "action", action)
        self._channel.send(issued.astype(float), self._draws.next())
        return self._chunks.decision(self._play_entries, issued, self._channel)

    def _play_entries(self, issued: Any) -> Step:
        """Take one step of a chunk.

        The task gets the mean of what plays, so that it charges for that, and any wrapper inside can change it.
        """
        assert self._channel is not None
        pieces = self._channel.step()
        mean = np.sum([share * entry for share, _, entry in pieces], axis=0)

        def move(ctrl: Array) -> None:
            control = np.array(ctrl, float)
            if len(pieces) == 1 and pieces[0][2] is not self._first_control:
                self._move([(1.0, pieces[0][1], control)], control)
            elif len(pieces) == 1 or np.allclose(control, mean, atol=1e-6):
                self._move(pieces, control)
            else:
                raise InputError(
                    "a wrapper or the task turns each action into another control, so a step cannot be shared between "
                    'a chunk\'s entries: put that wrapper outside DelayMujoco, or give whole steps, as in "2 steps"'
                )

        return self._advance(issued, mean.astype(self.action_space.dtype), move)

    def _advance(self, issued: Any, action: Any, move: Callable[[Array], None]) -> Step:
        physics = self._physics
        observation, reward, terminated, truncated, info = physics.during(self._bare, action, self.env.step, move)
        if self._takes_actions_for_controls:
            self._warn_of_neutral_action(action)
        if self._early_readings and not data_equivalence(observation, self._bare._get_obs()):
            raise InputError(
                "a measurement_delay that is not whole steps is read between steps with the task's _get_obs(), but the "
                'observation is another: put wrappers that change it outside DelayMujoco, or give "2 steps" or the like'
            )
        feedback = self._feedback
        feedback.step((observation, physics.output, self._action_age), issued, self._early_readings)
        reward = feedback.reward(reward, terminated or truncated)
        return feedback.observation(), reward, terminated, truncated, info | feedback.info(physics.applied)

    def _deliver(self, ctrl: Array) -> None:
        """Send the control and move the physics, in place of the task's own stepping of the physics."""
        assert self._channel is not None
        control = np.array(ctrl, float)
        if not math.isfinite(sum(control.tolist())):
            raise values.refuse("action", ctrl, "finite, without NaN")
        self._channel.send(control, self._draws.next())
        self._move(self._channel.step(), control)

    def _move(self, pieces: list[Piece], control: Array) -> None:
        self._action_age = mean_age(pieces)
        model = self._bare.model
        data = self._bare.data
        self._early_readings = {early: self._read(pieces, 1 - early) for early in self._feedback.plan_readings()}
        self._physics.advance(model, data, pieces)
        # Humanoid and HumanoidStandup charge their control cost on this.
        data.ctrl[:] = control

    def _read(self, pieces: list[Piece], share: float) -> Reading:
        def look() -> Reading:
            return copy.deepcopy(self._bare._get_obs()), self._physics.output, mean_age_until(pieces, share)

        return self._physics.look_ahead(self._bare.model, self._bare.data, pieces, share, look)

    def _warn_of_neutral_action(self, action: Any) -> None:
        issued = self._bare.data.ctrl
        if np.shape(action) != issued.shape or np.abs(np.asarray(action) - issued).max() > 1e-6:
            self._takes_actions_for_controls = False
            warnings.warn(
                "a wrapper or the task turns each action into another control. neutral_action is a control: it is "
                "applied, and shown by observe_actions, without that change",
                stacklevel=3,
            )


def _stated(env: Any, given: dict[str, Any], measurement_delay: Any, chunk: Any) -> StatedDelays:
    period = env.unwrapped.dt
    inputs = env.unwrapped.model.nu
    read = functools.partial(read_delay, period=period, in_seconds=True)
    measurement = parse_parts("measurement_delay", measurement_delay, env.observation_space, read)
    timing = parse_chunk("chunk", chunk)
    link = Link(given, read("system_delay", given["system_delay"]), period, any(measurement.values()), timing, inputs)
    if timing and env.action_space.shape != (inputs,):
        raise values.refuse("chunk", chunk, f"left out unless an action is the model's {inputs} controls")
    return StatedDelays(
        period=period,
        observation_space=env.observation_space,
        delay=Delay(0.0, 0.0),
        link=link,
        measurement=measurement,
        lag=1 / (np.array(link.settings.nominal_model.actuator_rate) * period) if link.lags else 0.0,
        chunks=Chunks(timing, link.every, env.action_space, can_be_mixed=True) if timing else None,
        mixes=True,
        cuts=True,
    )
