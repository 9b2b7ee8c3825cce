"""The gains of the linear-quadratic regulator and of the Kalman filter, for a sampled and delayed plant."""

import numpy as np
from scipy import linalg

from delay_gym import InputError, LinearPlant
from delay_gym.nominal import Nominal
from delay_gym.timing import split_periods
from delay_gym.values import Array

# Both Riccati equations need these to be above 0.
_LEAST_COMMAND_WEIGHT = 1e-9
_LEAST_SENSOR_NOISE = 1e-3


def regulator_gain(known: Nominal, plant: LinearPlant, effort: float, damping: float) -> Array:
    """The matrix from [x; η; force; reference; 1], all at a command's arrival, to the command.

    Seen from the arrival, the delay is gone: the command acts for one period, within which falls one of the
    samples that are charged. The reference is continued by its Taylor polynomial, the force as a constant.
    """
    n, m, q = plant.states, plant.inputs, plant.channels
    until_charged = known.period - split_periods(known.delay, known.period)[1]
    whole, partial = plant.transitions([known.period, until_charged], known.rates, known.gain)
    outside = m + 4 * q + 1
    offset = plant.target(np.zeros((4 * q, 1)))
    target = np.hstack([np.zeros((n, m)), plant.target(np.eye(4 * q)) - offset, offset])

    def drift(seconds: float) -> Array:
        return linalg.block_diag(np.eye(m), linalg.expm(seconds * np.eye(4 * q, k=q)), 1.0)

    def split(transition: Array) -> tuple[Array, Array, Array]:
        state, command, force = np.split(transition, [n + m, n + 2 * m], axis=1)
        return state, command, force @ np.eye(m, outside)

    # Next state: A·z + B·u + E·w. Root of the cost: C·z + D·u + F·w.
    (A, B, E), (C, D, F) = split(whole), split(partial[:n])
    weights = np.sqrt(np.multiply(known.error_weights, np.where(plant.output.any(axis=0), 1.0, damping)))[:, None]
    root = np.sqrt(effort * max(known.command_weight, _LEAST_COMMAND_WEIGHT))
    C, D = np.vstack([weights * C, np.zeros((m, n + m))]), np.vstack([weights * D, root * np.eye(m)])
    F = np.vstack([weights * (F - target @ drift(until_charged)), -root * known.trim @ np.eye(outside)[-1:]])

    P, S = _solve_riccati("regulator", A, B, C.T @ C, D.T @ D, C.T @ D), drift(known.period)
    curvature = D.T @ D + B.T @ P @ B
    K = np.linalg.solve(curvature, D.T @ C + B.T @ P @ A)
    closed, back = (A - B @ K).T, drift(-known.period)
    coupling = linalg.solve_sylvester(-closed, back, ((C - D @ K).T @ F + closed @ P @ E) @ back)
    return -np.hstack([K, np.linalg.solve(curvature, D.T @ F + B.T @ (P @ E + coupling @ S))])


def filter_gain(known: Nominal, plant: LinearPlant, force_noise: float, command_noise: float, drift: float) -> Array:
    """The steady-state Kalman gain from a measured x to [x; η; force]. The force is a random walk."""
    n, m = plant.states, plant.inputs
    state, command, force = np.split(
        plant.transitions(known.period, known.rates, known.gain)[0], [n + m, n + 2 * m], axis=1
    )
    A, C = np.block([[state, force], [np.zeros((m, n + m)), np.eye(m)]]), np.eye(n, n + 2 * m)
    kicks = np.hstack([force_noise * force, command_noise * command])
    process = linalg.block_diag(kicks @ kicks.T, drift**2 * known.period * np.eye(m))
    sensor = np.diag(np.maximum(known.measurement_noise, _LEAST_SENSOR_NOISE) ** 2)
    P = _solve_riccati("Kalman filter", A.T, C.T, process, sensor, None)
    return np.linalg.solve(C @ P @ C.T + sensor, C @ P).T


def _solve_riccati(what: str, A: Array, B: Array, Q: Array, R: Array, cross: Array | None) -> Array:
    try:
        # Balancing fails on the vanishing entries of an actuator without lag.
        return linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=cross, balanced=False)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(f"no stabilising {what} exists for this plant with these weights: {error}") from error
