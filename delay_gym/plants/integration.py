"""Integrates a nonlinear plant over one piece with the adaptive Dormand-Prince method of order 8.

SciPy's solver would choose one step size for the whole batch, so that slots would influence each other.
Here each slot has its own. The actuator's lag is applied in closed form and so is never stiff.
"""

from typing import Any

import numpy as np
from scipy.integrate import DOP853

from delay_gym import limits
from delay_gym.kernel.sums import weighted_step
from delay_gym.plants.batching import Batched
from delay_gym.values import Array, InputError

_TOLERANCE = 1e-11
_MOST_STEPS = 5_000
_STAGES = DOP853.n_stages
_ROWS = [np.array(DOP853.A[stage, :stage]) for stage in range(_STAGES)]
_ERROR_5, _ERROR_3 = np.array(DOP853.E5[:_STAGES]), np.array(DOP853.E3[:_STAGES])
# After this many time constants the lag has settled to rounding error.
_SETTLED = 40.0


def integrate(
    dynamics: Batched, state: Array, command: Array, length: Any, rate: Array, gain: Any, force: Any, time: Array
) -> Array:
    states, slots = len(state) - len(command), state.shape[1]
    length, rate = np.broadcast_to(length, slots), np.broadcast_to(rate, command.shape)
    settled_input, fading_input = gain * command + force, gain * (state[states:] - command)
    fading_input[rate * length > _SETTLED / _TOLERANCE**2] = 0.0
    x, elapsed, step = state[:states].copy(), np.zeros(slots), length.copy()
    for _ in range(_MOST_STEPS):
        # A plant that has escaped is left where it is, instead of overflowing.
        moving = (elapsed < length) & (np.abs(x).max(axis=0) < limits.MAGNITUDE)
        if not moving.any():
            actuator = state[states:] * np.exp(-rate * length) - command * np.expm1(-rate * length)
            return np.vstack([x, actuator])
        active = slice(None) if moving.all() else np.flatnonzero(moving)
        remaining = length[active] - elapsed[active]
        size = np.minimum(step[active], remaining)
        inputs = settled_input[:, active], fading_input[:, active], rate[:, active]
        with np.errstate(all="ignore"):
            reached, error = _try_step(dynamics, x[:, active], size, elapsed[active], time[active], *inputs)
            step[active] = size * np.clip(0.9 * error**-0.125, 0.2, 10.0)
        accepted = error <= 1
        x[:, active] = np.where(accepted, reached, x[:, active])
        end = np.where(size == remaining, length[active], elapsed[active] + size)
        elapsed[active] = np.where(accepted, end, elapsed[active])
    slot = np.flatnonzero(moving)[0]
    raise InputError(
        f"the plant's dynamics could not be integrated in {_MOST_STEPS} steps near x={x[:, slot].tolist()}, "
        f"t={time[slot] + elapsed[slot]:g}: they are too stiff, jump or return NaN there"
    )


def _try_step(
    dynamics: Batched, x: Array, size: Array, elapsed: Array, time: Array, settled: Array, fading: Array, rate: Array
) -> tuple[Array, Array]:
    """The state after one step, and the error estimate over the tolerance."""
    x, slopes = np.ascontiguousarray(x), np.empty((_STAGES, *x.shape))
    for stage, row in enumerate(_ROWS):
        offset = elapsed + DOP853.C[stage] * size
        arguments = weighted_step(x, size, row, slopes), settled + fading * np.exp(-rate * offset), time + offset
        slopes[stage] = dynamics.unchecked(*arguments)
        # Further on, a NaN may only mean that the step is too long, unless it is already tiny.
        if (stage == 0 or size.min() < 1e-12) and not np.isfinite(
            slopes[stage][:, (size < 1e-12) | (stage == 0)]
        ).all():
            raise dynamics.not_finite(slopes[stage], *arguments)
    scale, zero = _TOLERANCE * (1 + np.abs(x)), np.zeros(x.shape)
    fifth, third = (((weighted_step(zero, size, row, slopes) / scale) ** 2).max(axis=0) for row in (_ERROR_5, _ERROR_3))
    error = fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
    return weighted_step(x, size, DOP853.B, slopes), np.where(np.isfinite(error), error, np.inf)
