"""Default PID gains from the plant's frequency response: the most integral action that keeps the loop robust."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from baselines.controllers.linear_model import LinearModel, output_delays
from delay_gym.estimation.noise import stated_sensor_noise
from delay_gym.plants.feedforward import Complex
from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import Schedule
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# Of the sensitivity and of its complement.
_MOST_PEAK = 1.6
# At its crossover, a sine of the usual error may ask for this many times a rate limit.
_MOST_DEMAND = 3.0
# The sensors' noise may shake a command by this share of its range, or of what the reference needs if that is less.
_MOST_SHAKING = 0.1
_PHASE_MARGINS = np.radians([20, 35, 50, 60, 70, 85])
_INTEGRAL_SHARES = (0.03, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 2.0, 4.0)


def decoupler(model: LinearModel) -> Array:
    """Return the matrix from each output's PID to the commands, which undoes their coupling at low frequency."""
    if model.system.inputs == 1:
        return np.ones((1, 1))
    inverse = model.servo.input_response(1e-3 / max(model.nominal.horizon, model.nominal.period))
    aligned = (
        inverse * np.exp(-1j * np.angle(inverse[np.abs(inverse).argmax(axis=0), np.arange(inverse.shape[1])]))
    ).real
    return aligned * np.sign((aligned * inverse.real).sum(axis=0) + 1e-300) / np.abs(inverse).max()


def predictable(nominal: NominalModel) -> list[Schedule]:
    """Return for each output the schedule whose horizon ends when the next command first reaches that output."""
    delays = np.array(nominal.path_delays)
    leads = [delays[row].min() for row in nominal.path_system.reaches(nominal.plant.output)]
    # A quicker path does not reach it, so its delay there is of no account.
    return [
        Schedule(nominal.period, nominal.horizon + lead, tuple(np.maximum(delays - lead, 0).tolist())) for lead in leads
    ]


def output_sizes(nominal: NominalModel) -> Array:
    """Return an error of each output such that all cost the same, which compares outputs whatever their units."""
    by_state = nominal.error_root @ np.linalg.pinv(nominal.plant.output)
    costs = np.sqrt(nominal.error_weights) if nominal.by_outputs else np.linalg.norm(by_state, axis=0)
    return np.ones(len(costs)) if nominal.legacy or not costs.all() else costs.min() / costs


def _step_shares(nominal: NominalModel) -> Array:
    """Return the `output_sizes`, scaled to cover each output's step, as shares of the largest step."""
    sizes = output_sizes(nominal)
    spectrum = nominal.spectrum
    steps = np.abs(np.subtract(spectrum.level, spectrum.initial or spectrum.level))
    return sizes * (steps / sizes).max() / steps.max() if steps.any() else np.ones(len(sizes))


def _response(nominal: NominalModel, schedule: Schedule, z: Complex) -> Complex:
    """Return the transfer matrix from the commands to the tracked outputs, at each z."""
    plant = nominal.path_system
    size = plant.states + plant.paths
    move = plant.propagator(schedule.period_plan(), nominal.rates, nominal.gain, schedule.ages)
    by_age = np.split(move[:, size : -plant.inputs], schedule.ages, axis=1)
    driven = sum(effect * z**-age for age, effect in enumerate(by_age) if effect.any())
    return plant.output @ np.linalg.solve(z * np.eye(size) - move[:, :size], driven)[:, : plant.states]


def _quiet_gain(model: LinearModel) -> float:
    """Return the largest gain on the outputs' stated noise that shakes no command too much."""
    nominal = model.nominal
    on_outputs = model.system.output @ np.linalg.pinv(nominal.sensors.matrix) * stated_sensor_noise(nominal)
    shaking = np.linalg.norm(decoupler(model) @ on_outputs, axis=1)
    per_step = model.servo.input_response(nominal.spectrum.usual_frequency or 0.1 / nominal.period)
    needed = np.linalg.norm(per_step * _step_shares(nominal), 2) * (nominal.spectrum.amplitude or np.inf) / nominal.gain
    with np.errstate(divide="ignore"):
        return float(np.min(_MOST_SHAKING * np.minimum(nominal.reach[:, 0], needed) / shaking))


@functools.lru_cache(maxsize=32)
def pid_gains(nominal: NominalModel, predicted: bool, fastest: float) -> dict[str, float]:
    """Return kp, ki and kd, with a crossover below `fastest` rad/s if possible.

    If the outputs are `predicted`, the gains are for the delay that is left.
    """
    model = LinearModel(nominal)
    period = nominal.period
    if predicted:
        schedules = [replace(each, horizon=0.0) for each in predictable(nominal)]
    else:
        schedules = [replace(nominal.schedule, horizon=nominal.horizon + older) for older in output_delays(nominal)]
    delay = max(each.horizon + max(each.path_delays) for each in schedules)
    periods = split_periods(delay, period)[0]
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
    responses = {schedule: _response(nominal, schedule, z) for schedule in set(schedules)}
    rows = [responses[schedule][:, output] for output, schedule in enumerate(schedules)]
    loci = np.linalg.eigvals(np.stack(rows, axis=1) @ decoupler(model))
    unstable = int((np.linalg.eigvals(model.system.A).real > slowest / 30).sum())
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
    if nominal.constraints.limits_rate:
        # A loop that asks for much more than the rate limit lags behind it, and can diverge.
        inverses = np.array([model.servo.input_response(each) for each in omega[1:]])
        sizes = np.abs(inverses * _step_shares(nominal)).max(axis=2) / nominal.gain
        demands = (sizes * omega[1:, None] / nominal.constraints.rate_limit).max(axis=1) * scales.usual_error(nominal)
        fastest = min(fastest, omega[1:][demands <= _MOST_DEMAND].max(initial=slowest))
        # Near the trim, each reversal of the command waits for the deadband to be crossed.
        if nominal.crossing_at_rest:
            fastest = min(fastest, 1 / (period * nominal.crossing_at_rest))
    peak = np.where(stable, peak, 1e6 + peak) * np.where(crossover <= fastest, 1.0, 2.0)
    # Ki alone would favour a PID with resonant zeros, whose loop rings for long.
    peak *= np.where(kp**2 >= 3 * ki * kd, 1.0, 2.0)
    if not nominal.legacy:
        # At high frequency the loop is open. These are the sums of the squares of the PID's pulse response.
        on_slope = kd / period
        shaking = np.sqrt(kp**2 + kp * on_slope + on_slope**2 / 3) / _quiet_gain(model)
        peak *= np.where(shaking <= 1, 1.0, 2.0)
    best = int(np.where(peak <= max(_MOST_PEAK, 1.15 * peak.min()), np.abs(ki), -1.0).argmax())
    return {name: float(f"{gains[best]:.4g}") for name, gains in (("kp", kp), ("ki", ki), ("kd", kd))}
