"""Steps a MuJoCo model through the pieces of constant control that a link cuts a period into."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from delay_gym.values import Array, InputError
from delay_gym.wrappers.channel import Piece
from delay_gym.wrappers.short_steps import needs_soft_steps, step_softly

Result = TypeVar("Result")
_HOOK = "_step_mujoco_simulation"
_OTHERWISE = "use delay_gym.wrappers.DelayAction, which approximates the delay for any environment"
# An arrival this close to the edge of a physics step, as a share of one, is on it. A shorter step would be all
# rounding.
_ON_EDGE = 1e-6


class CutPhysics:
    """A stepper of MuJoCo's physics.

    `output` is that of the actuator's lag, and `applied` the mean control of the latest step.
    """

    def __init__(self, period: float, inputs: int) -> None:
        self._period = period
        self._rates: Array | None = None
        self._saved: Any = None
        # Found at an episode's first cut, since a wrapper may change the model at each reset.
        self._steps_softly: bool | None = None
        self.output: Array = np.zeros(inputs)
        self.applied: Array = np.zeros(inputs)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_saved": None}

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

    def reset(self, model: Any, neutral: Array, rates: Array | None) -> None:
        self._rates = rates
        self._steps_softly = None
        self.output = self._limited(model, [(1.0, 0.0, neutral)])[0][2]

    def during(self, env: Any, action: Any, step: Callable[[Any], Result], hook: Callable[[Array], None]) -> Result:
        """Call `step` with `hook` moving the physics. Afterwards the environment is as it was, for whoever holds it."""
        calls: list[object] = []

        def checked_hook(ctrl: Array, n_frames: int) -> None:
            if calls or not math.isclose(n_frames * env.model.opt.timestep, self._period, rel_tol=1e-9):
                raise InputError(
                    f"the environment no longer advances once by dt={self._period:g} in a step, so it "
                    "cannot be delayed exactly"
                )
            calls.append(n_frames)
            hook(ctrl)

        setattr(env, _HOOK, checked_hook)
        try:
            result = step(action)
        finally:
            delattr(env, _HOOK)
        if not calls:
            raise InputError(f"{type(env).__name__} stepped without {_HOOK}, so nothing was delayed: {_OTHERWISE}")
        return result

    def look_ahead(
        self, model: Any, data: Any, pieces: list[Piece], share: float, look: Callable[[], Result]
    ) -> Result:
        """Call `look` after this share of the step, and then go back, so that looking changes no trajectory."""
        import mujoco

        if self._saved is None:
            self._saved = mujoco.MjData(model)
        mujoco.mj_copyData(self._saved, model, data)
        output = self.output
        try:
            self._move(model, data, self._limited(model, pieces), share)
            return look()
        finally:
            mujoco.mj_copyData(data, model, self._saved)
            self.output = output

    def advance(self, model: Any, data: Any, pieces: list[Piece]) -> None:
        pieces = self._limited(model, pieces)
        before = self.output
        self._move(model, data, pieces, 1.0)
        self.applied = pieces[0][0] * pieces[0][2]
        for share, _, control in pieces[1:]:
            self.applied += share * control
        if self._rates is not None:
            self.applied -= (self.output - before) / (self._rates * self._period)

    def _limited(self, model: Any, pieces: list[Piece]) -> list[Piece]:
        """Return the pieces within the control's limits if there is a lag. Without one, MuJoCo applies them."""
        import mujoco

        if self._rates is None or model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
            return pieces
        low, high = np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-np.inf], [np.inf]])
        return [(share, age, np.minimum(np.maximum(control, low), high)) for share, age, control in pieces]

    def _move(self, model: Any, data: Any, pieces: list[Piece], until: float) -> None:
        import mujoco

        # Each look-up in MuJoCo's structures makes a new Python object.
        options = model.opt
        applied = data.ctrl
        held = None
        timestep = options.timestep
        frames = round(self._period / timestep)
        clock = data.time
        done = 0.0
        elapsed = 0.0
        try:
            for share, _, control in pieces:
                elapsed += share
                # In physics steps from the start of the period.
                end = min(elapsed, until) * frames
                end = float(round(end)) if abs(end - round(end)) < _ON_EDGE else end
                while done < end - _ON_EDGE / 2:
                    whole = math.floor(end - done) if done.is_integer() and self._rates is None else 0
                    reached = done + whole if whole else min(math.floor(done) + 1.0, end)
                    options.timestep = seconds = timestep if whole else timestep * (reached - done)
                    if (output := self._mean_output(control, seconds)) is not held:
                        applied[:] = held = output
                    if seconds < timestep and self._needs_soft_steps(model, timestep):
                        step_softly(model, data, timestep, seconds)
                    else:
                        mujoco.mj_step(model, data, whole or 1)
                    done = reached
        finally:
            options.timestep = timestep
            # As whole steps would have summed it.
            for _ in range(math.floor(done)):
                clock += timestep
            data.time = clock + done % 1 * timestep
        # As Gymnasium does, for the contact forces.
        mujoco.mj_rnePostConstraint(model, data)

    def _needs_soft_steps(self, model: Any, timestep: float) -> bool:
        if self._steps_softly is None:
            self._steps_softly = needs_soft_steps(model, timestep)
        return self._steps_softly

    def _mean_output(self, control: Array, seconds: float) -> Array:
        """Advance the lag by one physics step, and return its mean output."""
        if self._rates is None:
            return control
        change = (control - self.output) * -np.expm1(-self._rates * seconds)
        self.output = self.output + change
        return control - change / (self._rates * seconds)


def _does_more(hook: Callable[..., None]) -> bool:
    """Return whether Gymnasium's own step calls anything that ours does not."""
    return not set(hook.__code__.co_names) <= {"data", "ctrl", "model", "mujoco", "mj_step", "mj_rnePostConstraint"}
