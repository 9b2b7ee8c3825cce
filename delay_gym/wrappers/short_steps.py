"""A part of a physics step, in which limits, contacts and other constraints are as soft as in a whole one.

MuJoCo raises each `solref` time constant to twice the timestep (`refsafe`), so a shorter step would stiffen them.
"""

import functools
import warnings
from typing import Any

import numpy as np

from delay_gym.values import Array

# These take their constraints from `mj_step1` and their step from `mj_step2`.
_TWO_STAGES = ("mjINT_EULER", "mjINT_IMPLICIT", "mjINT_IMPLICITFAST")


def needs_soft_steps(model: Any, timestep: float) -> bool:
    """Return whether the model's cut steps need `step_softly`. Warn if that would not help."""
    import mujoco

    if (integrator := mujoco.mjtIntegrator(model.opt.integrator).name) not in (*_TWO_STAGES, "mjINT_RK4"):
        warnings.warn(
            f"with the integrator {integrator}, limits and contacts are not as stiff in a step that DelayMujoco cuts "
            "as in a whole one: choose another integrator, or delays of whole physics steps",
            stacklevel=1,
        )
        return False
    if model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_REFSAFE):
        return False
    if integrator == "mjINT_RK4":
        _warn_of_mixed_contacts(model, 2 * timestep)
    return any(_below(each, 2 * timestep).any() for each in _time_constants(model))


def step_softly(model: Any, data: Any, timestep: float, seconds: float) -> None:
    """Take a step of `seconds` with the constraints of a step of `timestep`. The model is left with the former."""
    import mujoco

    if mujoco.mjtIntegrator(model.opt.integrator).name in _TWO_STAGES:
        model.opt.timestep = timestep
        mujoco.mj_step1(model, data)
        model.opt.timestep = seconds
        mujoco.mj_step2(model, data)
        return
    least = 2 * timestep
    stated = [(each, each.copy()) for each in _time_constants(model)]
    try:
        for each, _ in stated:
            each[_below(each, least)] = least
        model.opt.timestep = seconds
        mujoco.mj_step(model, data)
    finally:
        for each, before in stated:
            each[:] = before


def _below(time_constants: Array, least: float) -> Any:
    # A solref that is not positive states a stiffness, which MuJoCo takes as it is.
    return (time_constants > 0) & (time_constants < least)


@functools.cache
def _solref_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if "solref" in name]


def _time_constants(model: Any) -> list[Array]:
    """Return a view of the time constants of each kind of constraint that the model has."""
    solrefs = [getattr(owner, name) for owner in (model, model.opt) for name in _solref_names(owner.__class__)]
    return [each.reshape(-1, 2)[:, 0] for each in solrefs if each.size]


def _warn_of_mixed_contacts(model: Any, least: float) -> None:
    """A contact takes the mean of two time constants before it is raised, and we can only raise each of them."""
    geoms = model.geom_solref[(model.geom_contype | model.geom_conaffinity) != 0, 0]
    touching = np.concatenate([geoms, model.flex_solref[:, 0]])
    if _below(touching, least).any() and (touching > least).any():
        warnings.warn(
            f"some geoms have a solref below twice the timestep, {least:g} s, and others above. With RK4, "
            f"a contact between the two kinds is softer in a step that DelayMujoco cuts: raise those to {least:g}",
            stacklevel=1,
        )
