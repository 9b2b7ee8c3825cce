"""Finds a model's best fit: first on a grid of shapes and dead times, and then by least squares."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from baselines.identification.fitting import Fit, Pair, Restarts
from baselines.identification.models import MODELS, Model
from baselines.identification.recording import HeldInput, Recording
from delay_gym.values import Array

# Of a longer recording, only the last steps of a fit see every row.
_SEARCHED_ROWS = 3000
_GRID_POINTS = 8192
_TIMES_PER_DECADE = 3
_RATIOS = (0.1, 0.4, 0.9)
_LEADS = (-1.5, -0.3, 0.4, 2.0)
# An inverse response that slips through the grid. Like the leads above, it is a share of the lags' sum.
_SMALL_LEAD = -0.12
_STARTS = 2
_STAND_INS = 5


def thinned(recording: Recording) -> Recording:
    """Return a recording with fewer rows. They are drawn, since every k-th might fall in step with the input."""
    count = len(recording.times)
    if count <= _SEARCHED_ROWS:
        return recording
    drawn = np.random.default_rng(0).choice(count, _SEARCHED_ROWS, replace=False)
    return recording.rows(np.union1d(drawn, [0, count - 1]))


def fit_model(model: Model, held: HeldInput, fit: Fit, starts: Sequence[Restarts]) -> list[Fit]:
    """Return the best fit in which this input acts by this model, for each of the `starts`.

    The pairs of the other inputs begin as they are in `fit`.
    """
    fits = []
    for found in _on_the_grid(model, held, fit, starts):
        own = found[0].places[0]
        best = _past_kinks(_past_zero(min((each.refined(own) for each in found), key=lambda each: each.rmse)))
        fits.append(best.refined() if len(best.pairs) > 1 else best)
    return fits


def first_guess(inputs: Sequence[HeldInput], recording: Recording, restarts: Restarts) -> Fit:
    """Return a fit with a lag for each of several inputs, or with no pair for a single input.

    Each is searched beside a few lags of each other input, which together can stand in for almost any response.
    """
    if len(inputs) == 1:
        return Fit((), recording, restarts)
    lag = MODELS["lag"]
    stand_ins = np.log(np.geomspace(2 * recording.period, recording.duration / 2, _STAND_INS))
    every = Fit(tuple(Pair(lag, held, np.array([0, each])) for held in inputs for each in stand_ins), recording, ())
    pairs = [_on_the_grid(lag, held, every, [restarts])[0][0].pairs[0] for held in inputs]
    return Fit(tuple(pairs), recording, restarts).refined()


def without_input(fit: Fit) -> Fit:
    """Return the best that the strongest pair's model does with no input, moving freely from an unknown state."""
    recording = thinned(fit.recording)
    model = MODELS["two-lags"] if fit.strongest.model.has_zero else fit.strongest.model
    still = HeldInput(np.zeros(2), np.zeros(2))
    shapes = _shapes(model, recording)
    fits = [Fit((Pair(model, still, np.append(0.0, each)),), recording, fit.restarts or (0.0,)) for each in shapes]
    best = min(fits, key=lambda each: each.rmse)
    return (best.refined(slice(1, None)) if model.order else best).on(fit.recording)


def other_minimum(fit: Fit) -> Fit | None:
    """Return the best fit in another valley of the error over the first dead time, such as a periodic input makes."""
    few = fit.on(thinned(fit.recording))
    (errors,) = _errors_by_dead_time([few])
    valleys = np.flatnonzero((np.diff(errors, prepend=np.inf) < 0) & (np.diff(errors, append=np.inf) >= 0))
    dead_times = valleys[np.argsort(errors[valleys])] * _spacing(fit.recording)
    others = np.delete(dead_times, np.abs(dead_times - fit.guess[0]).argmin()) if len(dead_times) else dead_times
    return few.at(np.append(others[0], fit.guess[1:])).refined().on(fit.recording) if len(others) else None


def rivals(fit: Fit) -> list[Fit]:
    """Return fits at other minima, which several inputs make by trading their effects.

    Each pair in turn starts from another dead time, and from a lag longer than the recording.
    """
    few = fit.on(thinned(fit.recording))
    found = [other_minimum(fit.led_by(pair)) for pair in fit.pairs]
    slow = np.array([0.0, math.log(3 * few.recording.duration)])
    found += [few.led_by(Pair(MODELS["lag"], pair.input, slow)).refined().on(fit.recording) for pair in fit.pairs]
    return [each for each in found if each]


def _on_the_grid(model: Model, held: HeldInput, fit: Fit, starts: Sequence[Restarts]) -> list[list[Fit]]:
    """Return the best few points of the grid for each of the `starts`, with this input's pair first."""
    others = fit.without(held).pairs

    def at(dead_time: float, shape: Array, restarts: Restarts) -> Fit:
        return Fit((Pair(model, held, np.append(dead_time, shape)), *others), fit.recording, restarts)

    shapes = _shapes(model, fit.recording)
    # By the start, the shape and the dead time.
    errors = np.stack([_errors_by_dead_time([at(0, shape, each) for each in starts]) for shape in shapes], axis=1)
    found = []
    for restarts, table in zip(starts, errors, strict=True):
        best = np.argsort(table.min(axis=1))
        if model.has_zero:
            # An inverse response is much like a longer dead time, so each sign of the lead gets a start.
            best = best[np.unique([shapes[k][2] > 0 for k in best], return_index=True)[1]]
        found.append([at(table[k].argmin() * _spacing(fit.recording), shapes[k], restarts) for k in best[:_STARTS]])
    return found


def _past_zero(fit: Fit) -> Fit:
    """Return the best of the fit and of others in which the first pair trades its lead against its dead time.

    A lead of −T is much like one of T after 2T more dead time, or like none after T more. Each may be a minimum.
    """
    pair = fit.pairs[0]
    if not pair.model.has_zero:
        return fit
    _, log_sum, evenness, lead = pair.guess
    fits = [fit]
    for other in (-lead, _SMALL_LEAD) if lead > _SMALL_LEAD / 2 else (-lead,):
        dead_time = max(pair.dead_time + (other - lead) * math.exp(log_sum), 0)
        start = Pair(pair.model, pair.input, np.array([dead_time, log_sum, evenness, other]))
        fits.append(fit.led_by(start).refined(fit.places[0]))
    return min(fits, key=lambda each: each.rmse)


def _past_kinks(fit: Fit) -> Fit:
    """Return the best of the fit and its neighbours in the first dead time.

    If a step's response starts with a slope, the error has a kink wherever the dead time passes a sample, and may have
    a minimum on either side.
    """
    model = fit.pairs[0].model
    if model.order - model.has_zero != 1 or model.integrates:
        return fit
    shift = 0.7 * fit.recording.period * (np.arange(len(fit.guess)) == 0)
    neighbours = [fit.at(fit.guess + each).refined(fit.places[0]) for each in (-shift, shift)]
    return min([fit, *neighbours], key=lambda each: each.rmse)


def _shapes(model: Model, recording: Recording) -> list[Array]:
    shortest = recording.period / 2
    count = math.ceil(_TIMES_PER_DECADE * math.log10(recording.duration / shortest))
    log_times = np.log(np.geomspace(shortest, recording.duration, count))
    axes = [log_times, np.array(_RATIOS), np.array(_LEADS)][: model.order + model.has_zero]
    shapes = [np.array(each) for each in itertools.product(*axes)]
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


def _errors_by_dead_time(fits: list[Fit]) -> Array:
    """Return the squared error with the first dead time at each multiple of the spacing, a row for each fit.

    The fits differ only in their restarts.

    A dead time only shifts the response. So on an even grid, correlations give the error at every dead time at once.
    """
    recording, pair = fits[0].recording, fits[0].pairs[0]
    places = np.round(recording.times / _spacing(recording)).astype(int)
    count = places[-1] + 1
    length = fft.next_fast_len(2 * count, real=True)
    response = pair.model.response(pair.shape, pair.input, _spacing(recording) * np.arange(count))

    def at_each_shift(by_row: Array, spectrum: Array) -> Array:
        return fft.irfft(fft.rfft(np.bincount(places, by_row), length) * spectrum, length)[:count]

    shifted = fft.rfft(response, length).conj()
    energy = at_each_shift(np.ones(len(places)), fft.rfft(response**2, length).conj())
    # It keeps rounding errors from winning where the response has been shifted out of the recording.
    floor = 1e-10 * energy.max() + 1e-300
    errors = []
    for fit in fits:
        basis = np.linalg.qr(fit.columns[:, 1:])[0]
        rest = recording.output - basis @ (basis.T @ recording.output)
        own_energy = energy - sum(at_each_shift(column, shifted) ** 2 for column in basis.T)
        errors.append(rest @ rest - at_each_shift(rest, shifted) ** 2 / (np.maximum(own_energy, 0) + floor))
    return np.array(errors)
