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


class ShortSteps:
    """A stepper for parts of the model's `timestep`. It warns if they cannot be as soft as a whole step."""

    def __init__(self, model: Any, timestep: float) -> None:
        import mujoco

        self._mujoco = mujoco
        self._timestep = timestep
        self._in_two_stages = False
        # Views of the model's time constants, if they are to be raised for each short step.
        self._raised: list[Array] = []
        options = model.opt
        if (integrator := _integrator_name(options.integrator)) not in (*_TWO_STAGES, "mjINT_RK4"):
            warnings.warn(
                f"with the integrator {integrator}, limits and contacts are not as stiff in a step that DelayMujoco "
                "cuts as in a whole one: choose another integrator, or delays of whole physics steps",
                stacklevel=1,
            )
        elif not options.disableflags & int(mujoco.mjtDisableBit.mjDSBL_REFSAFE):
            stated = _time_constants(model)
            is_stiff = any(_raising(each.tobytes(), 2 * timestep) for each in stated)
            if integrator == "mjINT_RK4":
                _warn_of_mixed_contacts(model, 2 * timestep)
                self._raised = stated if is_stiff else []
            else:
                self._in_two_stages = is_stiff

    def step(self, model: Any, data: Any, options: Any, seconds: float) -> None:
        """Take a step of `seconds`, which the model's `options` are left with."""
        mujoco = self._mujoco
        if self._in_two_stages:
            options.timestep = self._timestep
            mujoco.mj_step1(model, data)
            options.timestep = seconds
            mujoco.mj_step2(model, data)
            return
        options.timestep = seconds
        if not self._raised:
            return mujoco.mj_step(model, data, 1)
        changes = [(each, *both) for each in self._raised if (both := _raising(each.tobytes(), 2 * self._timestep))]
        try:
            for each, _, raised in changes:
                each[:] = raised
            mujoco.mj_step(model, data)
        finally:
            for each, stated, _ in changes:
                each[:] = stated


@functools.lru_cache(64)
def _raising(time_constants: bytes, least: float) -> tuple[Array, Array] | None:
    """Return the time constants as they are and as MuJoCo raises them, or None if it leaves them."""
    stated = np.frombuffer(time_constants)
    below = _below(stated, least)
    return (stated, np.where(below, least, stated)) if below.any() else None


@functools.cache
def _integrator_name(number: int) -> str:
    import mujoco

    return mujoco.mjtIntegrator(number).name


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
