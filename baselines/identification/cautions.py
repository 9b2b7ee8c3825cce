"""What a user must know before trusting a fit."""

import math

import numpy as np

from baselines.identification.fitting import Fit
from baselines.identification.inference import Evidence
from baselines.identification.models import MODELS
from baselines.identification.search import other_minimum

_LEAST_EXPLAINED = 0.8
# A misfit matters if it is this many times the noise from row to row, and this share of the output's spread.
_MISFIT_OVER_NOISE = 3.0
_MISFIT_SHARE = 0.04
# An interval is wide if it reaches this share of its number to either side.
_WIDE = 0.5
# An input repeats if it correlates this well with itself later, or with its opposite.
_REPEATS = 0.98
_GRID_POINTS = 4096


def explained(fit: Fit) -> float:
    """Return the share of the output's variance that the fit explains."""
    return 1 - fit.rmse**2 / float(fit.recording.output.var())


def row_noise(fit: Fit) -> float:
    """Return the standard deviation of the residuals' white part."""
    return min(float(np.diff(fit.residuals).std()) / math.sqrt(2), fit.rmse)


def cautions(evidence: Evidence) -> list[str]:
    fit = evidence.chosen
    timing = _slow_rows(fit) or _lag_or_dead_time(evidence)
    found = [
        _weak_input(evidence),
        _poor_fit(fit),
        timing,
        _repeating_input(fit) or _other_dead_time(evidence),
        _gap(fit),
    ]
    return [*fit.recording.notes, *filter(None, found)]


def _weak_input(evidence: Evidence) -> str | None:
    fit = evidence.chosen
    low, high = evidence.intervals["gain"]
    if (fit.gain * fit.columns[:, 0]).std() > fit.rmse and high - low < 2 * _WIDE * abs(fit.gain):
        return None
    return (
        f"The input hardly moves the output, or not for long enough: the gain may be anything from {low:.3g} to "
        f"{high:.3g}. Record larger steps of {fit.recording.input_name!r}, and hold each until the output settles."
    )


def _poor_fit(fit: Fit) -> str | None:
    is_systematic = fit.rmse > max(_MISFIT_OVER_NOISE * row_noise(fit), _MISFIT_SHARE * fit.recording.output.std())
    if explained(fit) >= _LEAST_EXPLAINED and not is_systematic:
        return None
    verdict = "is poor" if explained(fit) < _LEAST_EXPLAINED else "misses more than noise"
    return (
        f"The fit {verdict}: its rmse is {fit.rmse:.3g}, where the output's standard deviation is "
        f"{fit.recording.output.std():.3g}. The rig may be disturbed, nonlinear or of another kind, and the intervals "
        "do not allow for a wrong model. Look at the plot."
    )


def _slow_rows(fit: Fit) -> str | None:
    if not fit.is_quicker_than_rows:
        return None
    return (
        f"A lag and the dead time cannot be told apart: the plant is quicker than the {fit.recording.period:.3g} s "
        "between rows. Record more often."
    )


def _repeating_input(fit: Fit) -> str | None:
    """Return a warning if the input repeats. Only a start from rest shows which of its repeats the output answers."""
    recording = fit.recording
    # The first rows are left out if they do not agree with such a start.
    if not fit.restarts and recording.times[0] <= fit.dead_time / 2:
        return None
    times, spacing = np.linspace(0, recording.duration, _GRID_POINTS, retstep=True)
    held = recording.input.levels[np.maximum(np.searchsorted(recording.input.times, times, side="right") - 1, 0)]
    with np.errstate(all="ignore"):
        alike = np.array([abs(np.corrcoef(held[k:], held[:-k])[0, 1]) for k in range(1, _GRID_POINTS // 2)])
    # Any input is like itself a moment later.
    alike[: np.argmax(alike < _REPEATS)] = 0
    if not len(repeats := np.flatnonzero(alike >= _REPEATS)):
        return None
    return (
        f"The input repeats, as it is or reversed, after about {(repeats[0] + 1) * spacing:.2g} s, so another dead "
        "time, sign or model may fit as well. Record from rest, with an input that does not repeat."
    )


def _other_dead_time(evidence: Evidence) -> str | None:
    rival = other_minimum(evidence.chosen)
    low, high = evidence.intervals["dead_time"]
    margin = high - low + evidence.chosen.recording.period
    if rival is None or low - margin <= rival.dead_time <= high + margin or evidence.beats(evidence.chosen, rival):
        return None
    return (
        f"A dead time of {rival.dead_time:.3g} s, with a gain of {rival.gain:.3g}, fits about as well. Record from "
        "rest, with an input that does not repeat."
    )


def _lag_or_dead_time(evidence: Evidence) -> str | None:
    """Return a warning if as good a fit has much less dead time and more lag, or the reverse."""
    fit = evidence.chosen
    period = fit.recording.period
    rivals = [each for each in evidence.fits if each.model.integrates == fit.model.integrates]
    rivals = [each for each in rivals if each.restarts == fit.restarts]
    if fit.dead_time > period:
        fullest = max(rivals, key=lambda each: (each.model.order, -each.rmse))
        rivals.append(_with_half_the_dead_time(fullest, fit.dead_time))
    for rival in rivals:
        shift = abs(rival.dead_time - fit.dead_time)
        is_other = shift > max(0.49 * max(rival.dead_time, fit.dead_time), period / 2)
        if is_other and not evidence.beats(fit, rival):
            return (
                f"A lag and the dead time cannot be told apart: the model {rival.model.name} with a dead time of "
                f"{rival.dead_time:.3g} s fits about as well, at an rmse of {rival.rmse:.3g}. Quicker changes of the "
                "input, or less noise, would settle it."
            )
    return None


def _with_half_the_dead_time(fit: Fit, dead_time: float) -> Fit:
    guess = np.append(dead_time / 2, fit.shape)
    if fit.model is MODELS["two-lags"]:
        # The short lag starts with what the dead time gave up.
        long, short = fit.model.quantities(*fit.shape).values()
        short = max(short + fit.dead_time - guess[0], guess[0] / 10)
        guess[1:] = math.log(long + short), 4 * long * short / (long + short) ** 2
    return fit.at(guess).refined(keep_dead_time=True, most_steps=10) if fit.model.order else fit.at(guess)


def _gap(fit: Fit) -> str | None:
    recording = fit.recording
    held = recording.input
    moves = np.abs(held.changes)
    unseen = np.isin(held.times, recording.gaps[:, 1])
    if fit.restarts or moves[unseen].sum() < moves.sum() / 4:
        return None
    start, end = recording.gaps[recording.gaps[:, 1] == held.times[np.argmax(moves * unseen)]][0]
    return (
        f"The input changed within a gap of the recording, from {start:g} s to {end:g} s. It is taken to have changed "
        "at the gap's end; if it did so earlier, the dead time is longer."
    )
