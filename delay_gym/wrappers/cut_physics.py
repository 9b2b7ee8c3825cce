"""Steps a MuJoCo model through the pieces of constant command that our link cuts a period into."""

import inspect
import math
import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded

from delay_gym import values
from delay_gym.settings import Settings
from delay_gym.settings.nominal import INSTANT
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array, InputError

Result = TypeVar("Result")
_HOOK = "_step_mujoco_simulation"
_OTHERWISE = "use delay_gym.wrappers.DelayAction, which approximates the delay for any environment"
# An arrival this close to the edge of a physics step, as a share of one, is on it. A shorter step would be all
# rounding.
_ON_EDGE = 1e-6


class CutPhysics:
    def __init__(self, settings: Settings) -> None:
        self._period = settings.period
        self._inputs = settings.plant.inputs
        # Its commands are numbers, which stand for the controls that are kept here.
        self._link = Simulator(settings, 1).dry_run()
        self._number = np.zeros((1, self._inputs))
        self._sent = {0: np.zeros(self._inputs)}
        self._started = False
        self.output = np.zeros(self._inputs)

    @staticmethod
    def check(env: Any) -> None:
        try:
            import mujoco
            from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
        except Exception as error:
            raise InputError(
                f"DelayMujoco needs MuJoCo (pip install 'delay-gym[mujoco]'); otherwise {_OTHERWISE}"
            ) from error
        if not isinstance(env, MujocoEnv):
            raise InputError(
                f"DelayMujoco takes a MuJoCo environment of Gymnasium, not {type(env).__name__}: {_OTHERWISE}"
            )
        hook = getattr(MujocoEnv, _HOOK, None)
        if hook is None or list(inspect.signature(hook).parameters) != ["self", "ctrl", "n_frames"] or _does_more(hook):
            raise InputError(
                f"this version of Gymnasium steps MuJoCo in a way that DelayMujoco does not know: {_OTHERWISE}"
            )
        if getattr(type(env), _HOOK) is not hook or _HOOK in vars(env):
            raise InputError(
                f"{type(env).__name__} has a {_HOOK} of its own, which DelayMujoco would leave out: {_OTHERWISE}"
            )
        model = env.model
        reasons = {
            "has no actuator": model.nu == 0,
            "has plugins, which may count on a fixed step": model.nplugin > 0,
            "has actuators or sensors with a delay or a history of their own": getattr(model, "nhistory", 0) > 0,
            "is driven by a control callback": mujoco.get_mjcb_control() is not None,
        }
        if reason := next((text for text, holds in reasons.items() if holds), None):
            raise InputError(
                f"a physics step of {type(env).__name__} cannot be cut, because its model {reason}: {_OTHERWISE}"
            )

    def reset(self, seed: int | None) -> None:
        # The link's draws are its own, and leave the task's generator alone.
        self._link.reset(
            [secrets.randbits(64) if seed is None else seed] if seed is not None or not self._started else None
        )
        self._number[:] = 0
        self._sent = {0: np.zeros(self._inputs)}
        self.output = np.zeros(self._inputs)
        self._started = True
        rates = self._link.now.rate[:, 0]
        self._rates = rates.copy() if rates.min() < INSTANT else None

    def during(self, env: Any, step: Callable[[], Result]) -> Result:
        """The hook is ours for this one step, so the environment stays as it was for whoever else holds it."""
        if not self._started:
            raise ResetNeeded("call reset() before step()")
        calls: list[object] = []

        def hook(ctrl: Array, n_frames: int) -> None:
            if calls or not math.isclose(n_frames * env.model.opt.timestep, self._period, rel_tol=1e-9):
                raise InputError(
                    f"the environment no longer advances once by dt={self._period:g} in a step, so it "
                    "cannot be delayed exactly"
                )
            calls.append(n_frames)
            self._advance(env.model, env.data, ctrl, n_frames)

        setattr(env, _HOOK, hook)
        try:
            result = step()
        finally:
            delattr(env, _HOOK)
        if not calls:
            raise InputError(f"{type(env).__name__} stepped without {_HOOK}, so nothing was delayed: {_OTHERWISE}")
        return result

    def _advance(self, model: Any, data: Any, ctrl: Array, frames: int) -> None:
        import mujoco

        control = np.array(ctrl, float)
        if not math.isfinite(sum(control.tolist())):
            raise values.refuse("action", ctrl, "finite, without NaN")
        number = int(self._number.item(0)) + 1
        self._number.fill(number)
        self._sent[number] = control
        self._link.step(self._number, self._number.shape)
        pieces = self._link.pieces_of(0)
        # Each look-up in MuJoCo's structures makes a new Python object.
        options = model.opt
        applied = data.ctrl
        held = None
        timestep = options.timestep
        clock = data.time
        done = 0.0
        elapsed = 0.0
        try:
            for length, numbers in pieces:
                elapsed += length
                # In physics steps from the start of the period.
                end = elapsed / timestep
                end = float(round(end)) if abs(end - round(end)) < _ON_EDGE else end
                while done < end - _ON_EDGE / 2:
                    whole = math.floor(end - done) if done.is_integer() and self._rates is None else 0
                    reached = done + whole if whole else min(math.floor(done) + 1.0, end)
                    options.timestep = seconds = timestep if whole else timestep * (reached - done)
                    if (output := self._mean_output(model, self._sent[int(numbers[0])], seconds)) is not held:
                        applied[:] = held = output
                    mujoco.mj_step(model, data, whole or 1)
                    done = reached
        finally:
            options.timestep = timestep
            # As whole steps would have summed it.
            for _ in range(round(done)):
                clock += timestep
            data.time = clock
        # As Gymnasium does, for the contact forces.
        mujoco.mj_rnePostConstraint(model, data)
        while (oldest := next(iter(self._sent))) < pieces[-1][1][0]:
            del self._sent[oldest]

    def _mean_output(self, model: Any, command: Array, seconds: float) -> Array:
        """Of the lag, over one physics step."""
        if self._rates is None:
            return command
        limited = np.where(model.actuator_ctrllimited, np.clip(command, *model.actuator_ctrlrange.T), command)
        change = (limited - self.output) * -np.expm1(-self._rates * seconds)
        self.output = self.output + change
        return limited - change / (self._rates * seconds)


def _does_more(hook: Callable[..., None]) -> bool:
    """Whether Gymnasium's own step calls anything that ours does not."""
    return not set(hook.__code__.co_names) <= {"data", "ctrl", "model", "mujoco", "mj_step", "mj_rnePostConstraint"}
