"""The steady state of a Riccati equation, in units that suit the plant."""

import numpy as np

from delay_gym.estimation.sampled import SampledModel
from delay_gym.values import Array, InputError

# With more, one solution takes minutes.
_MOST_STATES = 1000


def solve_riccati(
    what: str, A: Array, B: Array, Q: Array, R: Array, cross: Array | None, scale: Array, input_scale: float
) -> Array:
    """Solve the discrete algebraic Riccati equation.

    The states are first brought to the sizes `scale`, which the solver's own balancing does not find.
    """
    from scipy.linalg import solve_discrete_are

    if len(A) > _MOST_STATES:
        raise InputError(
            f"the {what} would have {len(A):,} states, since the channels' delays differ by so many periods; the limit "
            f"is {_MOST_STATES:,}: raise sample_period"
        )
    A, B = A * scale / scale[:, None], B * input_scale / scale[:, None]
    Q = Q * scale * scale[:, None]
    R = R * input_scale**2
    cross = None if cross is None else cross * scale[:, None] * input_scale
    for balanced in (False, True):
        try:
            # SciPy's balancing casts its scales to integers that it never uses, which can overflow.
            with np.errstate(invalid="ignore"):
                P = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=cross, balanced=balanced)
            return P / scale / scale[:, None]
        except (np.linalg.LinAlgError, ValueError) as error:
            failure = error
    raise InputError(f"no stabilising {what} exists for this plant with these weights: {failure}")


def steady_covariance(model: SampledModel, input_scale: float, noise_root: Array, sensor: Array) -> Array:
    """Return the steady covariance of a Kalman filter's error before it reads the sensors.

    Each column of `noise_root` is an independent process noise on z, and `sensor` holds the sensors' variances.
    """
    system = model.system
    scale = np.ones(model.size)
    scale[: system.states] = system.state_scale
    scale[system.states : model.force.stop] = input_scale
    unit = float(np.abs(noise_root / scale[:, None]).max()) or 1.0
    # With fewer sensors than inputs some forces cannot be seen, and are taken to fade very slowly.
    kept = 1 - 1e-6 * (len(sensor) < system.inputs)
    seen = model.H.T / np.sqrt(sensor)
    noise = noise_root @ noise_root.T
    return solve_riccati(
        "Kalman filter", kept * model.A.T, seen, noise, np.eye(len(sensor)), None, 1 / (scale * unit), 1.0
    )
