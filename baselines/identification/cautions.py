"""What a user must know before trusting a fit."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from baselines.identification.fitting import Fit, Pair
from baselines.identification.inference import Evidence
from baselines.identification.models import MODELS
from baselines.identification.recording import HeldInput
from baselines.identification.search import fit_model, other_minimum, thinned
from baselines.identification.selection import passed_over

_LEAST_EXPLAINED = 0.8
# A misfit matters if it is this many times the noise from row to row, and this share of the output's spread.
_MISFIT_OVER_NOISE = 3.0
_MISFIT_SHARE = 0.04
# An interval is wide if it reaches this share of its number to either side.
_WIDE = 0.5
# An input repeats if it correlates this well with itself later, or with its opposite.
_REPEATS = 0.98
_GRID_POINTS = 4096
# Of the residuals' variance, the share that another column must explain.
_OTHERS_SHARE = 0.4


def of_output(evidence: Evidence, without_input: float, others: Sequence[HeldInput]) -> Iterator[str | None]:
    """Yield the warnings on a fit as a whole. `without_input` is the share that a model without input explains."""
    yield _other_columns(evidence, others)
    yield _needless_input(evidence.chosen, without_input)


def no_effect(low: float, high: float) -> str:
    return f"No effect is seen, so the settings have none. The noise could hide a gain from {low:.3g} to {high:.3g}."


def of_pair(evidence: Evidence, pair: Pair, gains: tuple[float, float]) -> Iterator[str | None]:
    fit = evidence.chosen
    yield _unsettled(fit, pair) or _weak_input(fit, pair, *gains)
    yield _poor_fit(fit) if pair is fit.strongest else None
    yield _better_model(evidence, pair)
    yield _slow_rows(fit, pair) or _lag_or_dead_time(evidence, pair)
    yield _repeating_input(fit, pair) or _other_dead_time(evidence, pair)
    yield _gap(fit, pair.input)


def _other_columns(evidence: Evidence, others: Sequence[HeldInput]) -> str | None:
    fit = evidence.chosen
    recording = thinned(fit.recording)
    # What is missing may also have hidden a second lag.
    fuller = [each for each in evidence.fits if fit.misses_smoothly and each.pairs[0].model is MODELS["two-lags"]]
    bases = [each.on(recording) for each in (fit, *(each for each in fuller if each is not fit))]
    base = min(bases, key=lambda each: each.rmse)
    shares = {}
    for held in others:
        # The output in another unit, or from a second sensor, would explain everything.
        seen = held.at(recording.times)
        if not np.ptp(seen) or abs(np.corrcoef(seen, recording.output)[0, 1]) > _REPEATS:
            continue
        fits = (fit_model(MODELS["lag"], held, each, [fit.restarts])[0] for each in bases)
        wider = min(fits, key=lambda each: each.rmse)
        if wider.rmse**2 < (1 - _OTHERS_SHARE) * base.rmse**2 and Evidence([wider]).beats(wider, base):
            shares[held.name] = 1 - (wider.rmse / base.rmse) ** 2
    if not shares:
        return None
    listed = ", and ".join(f"{name!r} moves and explains {share:.0%}" for name, share in shares.items())
    return (
        f"The column {listed} of what the fit leaves over. If it acts on the output, the fit is biased without it: "
        "give it as a further input. If it is another output, ignore this."
    )


def _needless_input(fit: Fit, without_input: float) -> str | None:
    if not fit.restarts or without_input < _LEAST_EXPLAINED or 1 - fit.explained < (1 - without_input) / 4:
        return None
    return (
        f"A model without any input explains {without_input:.0%} of the output, against {fit.explained:.0%}: the fit "
        "owes that to its unknown start, and says little of the input. If the rig was at rest before the first row, "
        "give rest_input=."
    )


def _unsettled(fit: Fit, pair: Pair) -> str | None:
    if not pair.is_slower_than(fit.recording.duration) or fit.effects[pair] <= fit.rmse:
        return None
    return (
        "The plant integrates, or the recording is too short to tell: the lag is longer than its "
        f"{fit.recording.duration:.3g} s. Trust neither the gain nor the lag, but only their ratio, the integrator's "
        f"gain of {fit.gains[pair] / pair.quantities['lag']:.3g} per second. If the output can settle, record until "
        "it does."
    )


def _better_model(evidence: Evidence, pair: Pair) -> str | None:
    if (rival := passed_over(evidence, pair.input)) is None:
        return None
    other = rival.pairs[0]
    numbers = {"gain": rival.gains[other], **other.quantities, "dead_time": other.dead_time}
    listed = ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in numbers.items())
    return (
        f"The model {other.model.name} fits clearly better, at an rmse of {rival.rmse:.3g} against "
        f"{evidence.chosen.rmse:.3g}, with {listed}. The intervals do not allow for it. A disturbance or a nonlinear "
        f"rig can mimic that model; if yours has neither, give model={other.model.name!r}."
    )


def _weak_input(fit: Fit, pair: Pair, low: float, high: float) -> str | None:
    if fit.effects[pair] > fit.rmse and high - low < 2 * _WIDE * abs(fit.gains[pair]):
        return None
    return (
        f"The input hardly moves the output, or not for long enough: the gain may be anything from {low:.3g} to "
        f"{high:.3g}. Record larger steps of {pair.input.name!r}, and hold each until the output settles."
    )


def _poor_fit(fit: Fit) -> str | None:
    is_systematic = fit.rmse > max(_MISFIT_OVER_NOISE * fit.row_noise, _MISFIT_SHARE * fit.recording.output.std())
    if fit.explained >= _LEAST_EXPLAINED and not is_systematic:
        return None
    verdict = "is poor" if fit.explained < _LEAST_EXPLAINED else "misses more than noise"
    return (
        f"The fit {verdict}: its rmse is {fit.rmse:.3g}, where the output's standard deviation is "
        f"{fit.recording.output.std():.3g}. The rig may be disturbed, nonlinear or of another kind, and the intervals "
        "do not allow for a wrong model. Look at the plot."
    )


def _slow_rows(fit: Fit, pair: Pair) -> str | None:
    if not pair.is_quicker_than(fit.recording.period):
        return None
    return (
        f"A lag and the dead time cannot be told apart: the plant is quicker than the {fit.recording.period:.3g} s "
        "between rows. Record more often."
    )


def _repeating_input(fit: Fit, pair: Pair) -> str | None:
    """Return a warning if the input repeats. Only a start from rest shows which of its repeats the output answers."""
    recording = fit.recording
    # The first rows are left out if they do not agree with such a start.
    if not fit.restarts and recording.times[0] <= pair.dead_time / 2:
        return None
    times, spacing = np.linspace(0, recording.duration, _GRID_POINTS, retstep=True)
    held = pair.input.at(times)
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


def _other_dead_time(evidence: Evidence, pair: Pair) -> str | None:
    if (rival := other_minimum(evidence.chosen.led_by(pair))) is None:
        return None
    other = rival.pairs[0]
    low, high = evidence.intervals[pair]["dead_time"]
    margin = high - low + evidence.chosen.recording.period
    if low - margin <= other.dead_time <= high + margin or evidence.beats(evidence.chosen, rival):
        return None
    return (
        f"A dead time of {other.dead_time:.3g} s, with a gain of {rival.gains[other]:.3g}, fits about as well. Record "
        "from rest, with an input that does not repeat."
    )


def _lag_or_dead_time(evidence: Evidence, pair: Pair) -> str | None:
    """Return a warning if as good a fit has much less dead time and more lag, or the reverse."""
    fit = evidence.chosen
    period = fit.recording.period
    rivals = [each.led_by(other) for each in evidence.fits if (other := each.pair_of(pair.input))]
    rivals = [each for each in rivals if each.pairs[0].model.integrates == pair.model.integrates]
    if pair.dead_time > period:
        fullest = max(rivals, key=lambda each: (len(each.pairs[0].shape), -each.rmse))
        rivals.append(_with_half_the_dead_time(fullest, pair.dead_time))
    for rival in rivals:
        other = rival.pairs[0]
        is_other = abs(other.dead_time - pair.dead_time) > max(0.49 * max(other.dead_time, pair.dead_time), period / 2)
        if is_other and not evidence.beats(fit, rival):
            return (
                f"A lag and the dead time cannot be told apart: the model {other.model.name} with a dead time of "
                f"{other.dead_time:.3g} s fits about as well, at an rmse of {rival.rmse:.3g}. Quicker changes of the "
                "input, or less noise, would settle it."
            )
    return None


def _with_half_the_dead_time(fit: Fit, dead_time: float) -> Fit:
    pair = fit.pairs[0]
    guess = np.append(dead_time / 2, fit.guess[1:])
    if pair.model is MODELS["two-lags"]:
        # The short lag starts with what the dead time gave up.
        long, short = pair.quantities.values()
        short = max(short + pair.dead_time - guess[0], guess[0] / 10)
        guess[1:3] = math.log(long + short), 4 * long * short / (long + short) ** 2
    return fit.at(guess).refined(slice(1, None), most_steps=10) if len(guess) > 1 else fit.at(guess)


def _gap(fit: Fit, held: HeldInput) -> str | None:
    recording = fit.recording
    moves = np.abs(held.changes)
    unseen = np.isin(held.times, recording.gaps[:, 1])
    if fit.restarts or moves[unseen].sum() < moves.sum() / 4:
        return None
    start, end = recording.gaps[recording.gaps[:, 1] == held.times[np.argmax(moves * unseen)]][0]
    return (
        f"The input changed within a gap of the recording, from {start:g} s to {end:g} s. It is taken to have changed "
        "at the gap's end; if it did so earlier, the dead time is longer."
    )
