"""Default PID gains from the plant's frequency response: the most integral action that keeps the loop robust."""

import functools
import itertools

import numpy as np

from baselines.controllers.linear_model import LinearModel
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# Of the sensitivity and of its complement.
_MOST_PEAK = 1.6
_PHASE_MARGINS = np.radians([20, 35, 50, 60, 70, 85])
_INTEGRAL_SHARES = (0.03, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 2.0, 4.0)


def decoupler(model: LinearModel) -> Array:
    """From each output's PID to the commands. For several outputs it undoes the coupling at low frequency."""
    if model.system.inputs == 1:
        return np.ones((1, 1))
    inverse = model.servo.input_response(1e-3 / max(model.nominal.horizon, model.nominal.period))
    aligned = (
        inverse * np.exp(-1j * np.angle(inverse[np.abs(inverse).argmax(axis=0), np.arange(inverse.shape[1])]))
    ).real
    return aligned * np.sign((aligned * inverse.real).sum(axis=0) + 1e-300) / np.abs(inverse).max()


@functools.lru_cache(maxsize=32)
def pid_gains(nominal: NominalModel, delay: float, fastest: float) -> dict[str, float]:
    """For a loop with this delay, crossing over below `fastest` rad/s if it can."""
    model = LinearModel(nominal)
    period = nominal.period
    plant = model.system
    size, m = plant.states + plant.inputs, plant.inputs
    periods, rest = split_periods(delay, period)
    move = plant.propagator([(1, rest), (0, period - rest)], nominal.rates, nominal.gain, 2)
    slowest = 1e-3 / (delay + period + min(1 / nominal.rates.min(), 1e3 * period))
    omega = np.unique(
        [
            0.0,
            *np.geomspace(slowest / 100, np.pi / period, 500),
            *np.linspace(0, np.pi / period, min(8 * periods, 1000)),
        ]
    )
    # Just outside the unit circle, so that integrators count as stable.
    z = np.exp((1j * omega + slowest / 30) * period)[:, None, None]
    driven = (move[:, size : size + m] + move[:, size + m : -m] / z) * z**-periods @ decoupler(model)
    loci = np.linalg.eigvals(
        plant.output @ np.linalg.solve(z * np.eye(size) - move[:, :size], driven)[:, : plant.states]
    )
    unstable = int((np.abs(np.linalg.eigvals(move[:, :size])) > abs(z[0, 0, 0])).sum())
    integral = period / (1 - 1 / z[:, 0, 0])
    z = z[:, 0, 0]
    slope = (1 - 1 / z) / period * 0.5 / (1 - 0.5 / z)
    candidates = []
    for at in np.unique(np.searchsorted(omega, np.geomspace(slowest, 1 / period, 70))):
        crossing = loci[at, np.abs(loci[at]).argmax()]
        for margin, share in itertools.product(_PHASE_MARGINS, _INTEGRAL_SHARES):
            wanted = -np.exp(1j * margin) / crossing
            kp, ki = wanted.real, wanted.real * omega[at] * share
            kd = (wanted.imag + ki / omega[at]) / omega[at]
            candidates.append((kp, ki, kp * np.clip(kd / kp, 0.01 / omega[at], 10 / omega[at]), omega[at]))
    kp, ki, kd, crossover = np.array(candidates).T
    peak = np.empty(len(kp))
    stable = np.empty(len(kp), bool)
    for part in np.array_split(np.arange(len(kp)), 20):
        loop = (kp[part, None] + ki[part, None] * integral + kd[part, None] * slope)[..., None] * loci
        peak[part] = (np.maximum(np.abs(loop), 1.0) / np.abs(1 + loop)).max(axis=(1, 2))
        around = (1 + loop).prod(axis=2)
        stable[part] = np.rint(np.angle(around[:, 1:] / around[:, :-1]).sum(axis=1) / np.pi) == unstable
    peak = np.where(stable, peak, 1e6 + peak) * np.where(crossover <= fastest, 1.0, 2.0)
    # Ki alone would favour a PID with resonant zeros, whose loop rings for long.
    peak *= np.where(kp**2 >= 3 * ki * kd, 1.0, 2.0)
    best = int(np.where(peak <= max(_MOST_PEAK, 1.15 * peak.min()), np.abs(ki), -1.0).argmax())
    return {name: float(f"{gains[best]:.4g}") for name, gains in (("kp", kp), ("ki", ki), ("kd", kd))}
