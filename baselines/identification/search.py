"""Finds a model's best fit: first on a grid of shapes and dead times, and then by least squares."""

import itertools
import math

import numpy as np
from scipy import fft

from baselines.identification.fitting import Fit, Restarts
from baselines.identification.models import Model
from baselines.identification.recording import Recording
from delay_gym.values import Array

# Of a longer recording, only the last steps of a fit see every row.
_SEARCHED_ROWS = 3000
_GRID_POINTS = 8192
_TIMES_PER_DECADE = 3
_RATIOS = (0.1, 0.4, 0.9)
_STARTS = 2


def thinned(recording: Recording) -> Recording:
    """Return a recording with fewer rows. They are drawn, since every k-th might fall in step with the input."""
    count = len(recording.times)
    if count <= _SEARCHED_ROWS:
        return recording
    drawn = np.random.default_rng(0).choice(count, _SEARCHED_ROWS, replace=False)
    return recording.rows(np.union1d(drawn, [0, count - 1]))


def fit_model(model: Model, recording: Recording, restarts: Restarts) -> list[Fit]:
    """Return the best fit from rest, and the best with these restarts if there are any."""
    unfitted = [Fit(model, recording, each, np.zeros(0)) for each in dict.fromkeys([(), restarts])]
    shapes = _shapes(model, recording)
    # By the fit, the shape and the dead time.
    errors = np.stack([_errors_by_dead_time(unfitted, shape) for shape in shapes], axis=1)
    fits = []
    for fit, table in zip(unfitted, errors, strict=True):
        best = np.argsort(table.min(axis=1))[:_STARTS]
        found = [fit.at(np.append(table[k].argmin() * _spacing(recording), shapes[k])).refined() for k in best]
        fits.append(_past_kinks(min(found, key=lambda each: each.rmse)))
    return fits


def other_minimum(fit: Fit) -> Fit | None:
    """Return the best fit in another valley of the error over the dead time, such as a periodic input makes."""
    few = fit.on(thinned(fit.recording))
    (errors,) = _errors_by_dead_time([few], fit.shape)
    valleys = np.flatnonzero((np.diff(errors, prepend=np.inf) < 0) & (np.diff(errors, append=np.inf) >= 0))
    dead_times = valleys[np.argsort(errors[valleys])] * _spacing(fit.recording)
    others = np.delete(dead_times, np.abs(dead_times - fit.dead_time).argmin())
    return few.at(np.append(others[0], fit.shape)).refined().on(fit.recording) if len(others) else None


def _past_kinks(fit: Fit) -> Fit:
    """Return the best of the fit and its neighbours in dead time.

    The error of one lag has a kink wherever the dead time passes a sample, and may have a minimum on either side.
    """
    if fit.model.order != 1 or fit.model.integrates:
        return fit
    shift = 0.7 * fit.recording.period * (np.arange(len(fit.guess)) == 0)
    neighbours = [fit.at(fit.guess + each).refined() for each in (-shift, shift)]
    return min([fit, *neighbours], key=lambda each: each.rmse)


def _shapes(model: Model, recording: Recording) -> list[Array]:
    shortest = recording.period / 2
    count = math.ceil(_TIMES_PER_DECADE * math.log10(recording.duration / shortest))
    log_times = np.log(np.geomspace(shortest, recording.duration, count))
    shapes = [np.array(each) for each in itertools.product(*[log_times, np.array(_RATIOS)][: model.order])]
    if model.name == "lag":
        # Next to none: a pure delay.
        shapes.append(np.log([recording.period / 20]))
    if model.name == "oscillating":
        # A sharp resonance slips through the grid, but shows in the output's spectrum.
        even = np.interp(np.linspace(0, recording.duration, _GRID_POINTS), recording.times, recording.output)
        peak = 1 + np.argmax(np.abs(fft.rfft(np.diff(even), 4 * _GRID_POINTS))[1 : 2 * len(recording.times)])
        shapes.append(np.array([math.log(4 * recording.duration / (2 * math.pi * peak)), 0.02]))
    return shapes


def _spacing(recording: Recording) -> float:
    return max(recording.period, recording.duration / _GRID_POINTS)


def _errors_by_dead_time(fits: list[Fit], shape: Array) -> Array:
    """Return the squared error with this shape at each multiple of the spacing, a row for each fit.

    They differ in restarts.

    A dead time only shifts the response. So on an even grid, correlations give the error at every dead time at once.
    """
    recording = fits[0].recording
    places = np.round(recording.times / _spacing(recording)).astype(int)
    count = places[-1] + 1
    length = fft.next_fast_len(2 * count, real=True)
    response = fits[0].model.response(shape, recording.input, _spacing(recording) * np.arange(count))

    def at_each_shift(by_row: Array, spectrum: Array) -> Array:
        return fft.irfft(fft.rfft(np.bincount(places, by_row), length) * spectrum, length)[:count]

    shifted = fft.rfft(response, length).conj()
    energy = at_each_shift(np.ones(len(places)), fft.rfft(response**2, length).conj())
    # It keeps rounding errors from winning where the response has been shifted out of the recording.
    floor = 1e-10 * energy.max() + 1e-300
    errors = []
    for fit in fits:
        basis = np.linalg.qr(np.array(fit.at(np.append(0.0, shape)).unforced()).T)[0]
        rest = recording.output - basis @ (basis.T @ recording.output)
        own_energy = energy - sum(at_each_shift(column, shifted) ** 2 for column in basis.T)
        errors.append(rest @ rest - at_each_shift(rest, shifted) ** 2 / (np.maximum(own_energy, 0) + floor))
    return np.array(errors)
