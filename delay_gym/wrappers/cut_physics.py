"""Steps a MuJoCo model through the pieces of constant control that a link cuts a period into."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from delay_gym.values import Array, InputError
from delay_gym.wrappers.channel import Piece
from delay_gym.wrappers.short_steps import ShortSteps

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
        self._short_steps: ShortSteps | None = None
        self.output: Array = np.zeros(inputs)
        self.applied: Array = np.zeros(inputs)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_saved": None, "_short_steps": None}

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
        self._short_steps = None
        self.output = neutral if rates is None else _limited(model, neutral)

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
        output, applied = self.output, self.applied
        try:
            self.advance(model, data, pieces, share)
            return look()
        finally:
            mujoco.mj_copyData(data, model, self._saved)
            self.output, self.applied = output, applied

    def advance(self, model: Any, data: Any, pieces: list[Piece], until: float = 1.0) -> None:
        """Move the physics through the pieces, up to this share of the step."""
        import mujoco

        # Each look-up in MuJoCo's structures makes a new Python object.
        options = model.opt
        ctrl = data.ctrl
        timestep = options.timestep
        clock = data.time
        lags = self._rates is not None
        shares = tuple([piece[0] for piece in pieces])
        stretches, whole_steps, rest = _plan(shares, until, round(self._period / timestep), lags)
        if lags:
            controls = np.array([pieces[piece][2] for piece, _ in stretches]).reshape(-1, len(ctrl))
            seconds = np.array([timestep * steps for _, steps in stretches])
            means = self._lagged(_limited(model, controls), seconds)
            self.applied = seconds.dot(means) / self._period
        else:
            self.applied = applied = shares[0] * pieces[0][2]
            for share, _, control in pieces[1:]:
                applied += share * control
        held = None
        for stretch, (piece, steps) in enumerate(stretches):
            if lags:
                ctrl[:] = means[stretch]
            elif piece != held:
                ctrl[:] = pieces[piece][2]
                held = piece
            if steps >= 1:
                mujoco.mj_step(model, data, steps)
                continue
            if self._short_steps is None:
                self._short_steps = ShortSteps(model, timestep)
            try:
                self._short_steps.step(model, data, options, timestep * steps)
            finally:
                options.timestep = timestep
        # As whole steps would have summed it.
        for _ in range(whole_steps):
            clock += timestep
        data.time = clock + rest * timestep
        # As Gymnasium does, for the contact forces.
        mujoco.mj_rnePostConstraint(model, data)

    def _lagged(self, controls: Array, seconds: Array) -> Array:
        """Advance the lag through physics steps with these controls and lengths, and return its mean in each."""
        assert self._rates is not None
        time_constants = seconds[:, None] * self._rates
        changes = -np.expm1(-time_constants)
        output = self.output
        for step, change in enumerate(changes):
            change *= controls[step] - output
            output = output + change
        self.output = output
        return controls - changes / time_constants


def _limited(model: Any, controls: Array) -> Array:
    """Return the controls within their limits, for a lag to follow. Without one, MuJoCo applies them."""
    stated = model.opt.disableflags, model.actuator_ctrllimited.tobytes(), model.actuator_ctrlrange.tobytes()
    low, high = _control_limits(*stated)
    return np.minimum(np.maximum(controls, low), high)


@functools.lru_cache(16)
def _control_limits(disabled: int, is_limited: bytes, ranges: bytes) -> tuple[Array, Array]:
    """Return the lowest and the highest controls. They are cached by value, since a task may change its model."""
    import mujoco

    clamps = np.frombuffer(is_limited, bool) & (not disabled & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL))
    low, high = np.where(clamps, np.frombuffer(ranges).reshape(-1, 2).T, [[-np.inf], [np.inf]])
    return low.copy(), high.copy()


@functools.lru_cache(16)
def _plan(
    shares: tuple[float, ...], until: float, frames: int, singly: bool
) -> tuple[list[tuple[int, Any]], int, float]:
    """Cut a period of so many physics steps into stretches, at the end of each piece and up to the share `until`.

    Return each stretch's piece and length, which is whole physics steps (one if `singly`) or a part of one; and the
    whole steps and the part that all of them come to.
    """
    stretches: list[tuple[int, Any]] = []
    done = elapsed = 0.0
    for piece, share in enumerate(shares):
        elapsed += share
        end = min(elapsed, until) * frames
        end = float(round(end)) if abs(end - round(end)) < _ON_EDGE else end
        while done < end - _ON_EDGE / 2:
            whole = math.floor(end - done) if done.is_integer() else 0
            reached = done + whole if whole else min(math.floor(done) + 1.0, end)
            stretches += [(piece, 1)] * whole if whole and singly else [(piece, whole or reached - done)]
            done = reached
    return stretches, math.floor(done), done % 1


def _does_more(hook: Callable[..., None]) -> bool:
    """Return whether Gymnasium's own step calls anything that ours does not."""
    return not set(hook.__code__.co_names) <= {"data", "ctrl", "model", "mujoco", "mj_step", "mj_rnePostConstraint"}
