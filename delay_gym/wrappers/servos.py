"""MuJoCo's position servos, for which a control of 0 is an order to move."""

import sys
import warnings
from typing import Any

import numpy as np

from delay_gym.values import Array, InputError

# Actuators that have a set point, or may have one, and whose controls we cannot work out from a pose.
_OTHER_SERVOS = ("mjGAIN_PID", "mjGAIN_SO3", "mjGAIN_DCMOTOR", "mjGAIN_USER")


def model_of(env: Any) -> Any:
    """Return the environment's MuJoCo model, or None if it has none."""
    model = getattr(env.unwrapped, "model", None)
    return model if "mujoco" in sys.modules and isinstance(model, sys.modules["mujoco"].MjModel) else None


def _position_servos(model: Any) -> Any:
    """Flag the actuators that are position servos. One that integrates its control is told by 0 to stay."""
    import mujoco

    return (
        (model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED))
        & (model.actuator_gainprm[:, 0] != 0)
        & (model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_AFFINE))
        & (model.actuator_biasprm[:, 1] < 0)
        & (model.actuator_dyntype != int(mujoco.mjtDyn.mjDYN_INTEGRATOR))
    )


def _has_other_servos(model: Any) -> bool:
    import mujoco

    return any(mujoco.mjtGain(kind).name in _OTHER_SERVOS for kind in model.actuator_gaintype.tolist())


def warn_of_servos(env: Any, remedy: str) -> None:
    if (model := model_of(env)) is not None and (_position_servos(model).any() or _has_other_servos(model)):
        warnings.warn(
            "until the first action arrives, the model's servos are sent 0, which moves a position servo to 0: "
            f"give {remedy}",
            stacklevel=3,
        )


def holding_controls(model: Any, data: Any) -> Array:
    """Return the controls that tell each position servo to stay where it stands. The others are 0."""
    import mujoco

    if _has_other_servos(model) or len(model.actuator_gaintype) != model.nu:
        raise InputError(
            "neutral_action='hold' knows motors and position servos, but this model has other actuators: give the "
            "controls as numbers, or as a function of the first observation"
        )
    # A reset need not have computed the actuators' lengths.
    posed = mujoco.MjData(model)
    posed.qpos[:] = data.qpos
    posed.mocap_pos[:] = data.mocap_pos
    posed.mocap_quat[:] = data.mocap_quat
    mujoco.mj_forward(model, posed)
    servos = _position_servos(model)
    bias = model.actuator_biasprm[:, 0] + model.actuator_biasprm[:, 1] * posed.actuator_length
    return np.divide(-bias, model.actuator_gainprm[:, 0], out=np.zeros(model.nu), where=servos)
