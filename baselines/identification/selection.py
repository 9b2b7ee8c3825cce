"""Chooses a model for each input of one output, and the rows to fit them to."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from baselines.identification.fitting import Fit, Restarts
from baselines.identification.inference import FALSE_ALARMS, Evidence
from baselines.identification.models import MODELS, Model
from baselines.identification.recording import FEWEST_ROWS, HeldInput, Recording
from baselines.identification.search import first_guess, fit_model, thinned
from delay_gym.values import Array

_MOST_GAPS = 6
_LAST_STEPS = 8
# The share of a recording in which a move of the input counts as early.
_EARLY = 0.08
# Twice the log-likelihood that a supple model must gain if the noise were white, to be worth the full test.
_PROMISING = 4.0
# A lead within this share of a lag cancels it.
_CANCELS = 0.1
# A fit is clearly worse than another if its rmse is this many times as large.
_CLEARLY = 1.1
Rule = Callable[[Fit], bool]


def select(recording: Recording, inputs: Sequence[HeldInput], wanted: Model | None, at_rest: bool) -> Evidence:
    """Return the evidence for the simplest fit that the data support, or for the `wanted` model on every input.

    One input's model is chosen at a time, with all numbers free. The first also settles how the plant starts.
    """
    restarts = () if at_rest else _possible_restarts(recording, inputs)
    fit = first_guess(inputs, thinned(recording), restarts)
    order = [pair.input for pair in sorted(fit.pairs, key=lambda pair: -fit.effects[pair])] or list(inputs)
    starts = list(dict.fromkeys([(), restarts]))
    for held in [*order, *order[:-1]]:
        few = fit.on(thinned(recording))
        fits = _candidates(few, held, starts, wanted, is_first=held is order[0])
        evidence = _choose(fits, recording, held, wanted)
        fit = evidence.chosen
        recording, starts = fit.recording, [fit.restarts]
    return evidence


def _candidates(fit: Fit, held: HeldInput, starts: list[Restarts], wanted: Model | None, is_first: bool) -> list[Fit]:
    """Return a fit for each model by which this input may act, and one without it if there are others."""
    found = {"lag": fit_model(MODELS["lag"], held, fit, starts)}
    others = fit.without(held)
    # Beside other inputs, a slow lag easily passes for an integrator, which would make the whole output one.
    is_slow = max(each.pairs[0].quantities["lag"] for each in found["lag"]) > fit.recording.duration
    may_integrate = not others.pairs or (is_slow and (is_first or others.integrates))
    for model in MODELS.values():
        is_tried = model is wanted or not ((wanted and model.has_zero) or (model.integrates and not may_integrate))
        if is_tried and model.name not in found:
            found[model.name] = fit_model(model, held, fit, starts)
    fits = [each for name in MODELS for each in found.get(name, [])]
    return fits + ([others.refined()] if others.pairs and len(starts) == 1 else [])


def _possible_restarts(recording: Recording, inputs: Sequence[HeldInput]) -> Restarts:
    """Return the times at which the state may be unknown: the start, and the ends of the longest gaps.

    There are none if all moves of an input are early, since an unknown state could mimic them.
    """
    for held in inputs:
        moves = np.abs(held.changes)
        if moves[held.times > _EARLY * recording.duration].sum() < moves.max() / 4:
            return ()
    longest = np.argsort(np.diff(recording.gaps)[:, 0])[-_MOST_GAPS:]
    return (0.0, *np.sort(recording.gaps[longest, 1]).tolist())


def _choose(fits: list[Fit], recording: Recording, held: HeldInput, wanted: Model | None) -> Evidence:
    """Weigh fits that differ in this input's model.

    A zero can mimic many a misfit, and beside other inputs so can an oscillation. Such a supple model counts only where
    it wins, and either leaves white noise or halves the rmse.
    """

    def is_supple(fit: Fit) -> bool:
        return bool((pair := fit.pair_of(held)) and pair.model in _supple_models(fit))

    def is_allowed(fit: Fit) -> bool:
        return wanted is None or bool((pair := fit.pair_of(held)) and pair.model is wanted)

    def is_promising(fit: Fit) -> bool:
        least = min(each.rmse for each in plain if each.restarts == fit.restarts)
        margin = 2 if fit.misses_smoothly else math.exp(_PROMISING / (2 * len(fit.recording.times)))
        return is_allowed(fit) if wanted else least > margin * fit.rmse and not _has_idle_zero(fit)

    plain = [fit for fit in fits if not is_supple(fit)]
    if any(is_supple(fit) and is_promising(fit) for fit in fits):
        evidence = _weigh(fits, recording, is_allowed)
        if is_supple(evidence.chosen) and (wanted or not _has_idle_zero(evidence.chosen)):
            return evidence
    return _weigh(plain, recording, is_allowed)


def passed_over(evidence: Evidence, held: HeldInput) -> Fit | None:
    """Return a fit with a supple model for this input, if it clearly beats the chosen fit and every other one."""
    fit = evidence.chosen
    models = _supple_models(fit)
    is_supple = any(pair.input is held and pair.model in models for pair in fit.pairs)
    # Where the residuals are white, the supple models have had their chance.
    if is_supple or not (models and fit.misses_smoothly):
        return None
    few = fit.on(thinned(fit.recording))
    fits = [fit_model(model, held, few, [fit.restarts])[0].on(fit.recording) for model in models]
    rival = min(fits, key=lambda each: each.rmse)
    best = min(evidence.fits, key=lambda each: each.rmse)
    # The noise is judged by the rival's residuals, since the others' also hold what their models miss.
    is_better = best.rmse > _CLEARLY * rival.rmse and Evidence([rival]).beats(rival, best)
    return rival if is_better and not _has_idle_zero(rival) else None


def _supple_models(fit: Fit) -> list[Model]:
    return [each for each in MODELS.values() if each.has_zero or (len(fit.pairs) > 1 and each.name == "oscillating")]


def _has_idle_zero(fit: Fit) -> bool:
    """Return whether the first pair's zero only cancels a lag, or only moves the response within the first row."""
    pair = fit.pairs[0]
    if not pair.model.has_zero:
        return False
    lag, second_lag, lead = pair.quantities.values()
    is_instant = max(pair.dead_time, second_lag) < fit.recording.period
    return is_instant or any(abs(lead / each - 1) < _CANCELS for each in (lag, second_lag))


def _weigh(fits: list[Fit], recording: Recording, is_allowed: Rule) -> Evidence:
    if len({fit.restarts for fit in fits}) > 1:
        recording, fits = _settle_start(recording, fits, is_allowed)
    return Evidence([fit.on(recording).refined(most_steps=_LAST_STEPS) for fit in fits], is_allowed)


def _settle_start(recording: Recording, fits: list[Fit], is_allowed: Rule) -> tuple[Recording, list[Fit]]:
    """Return the rows to use, and the fits either from rest or with restarts.

    For one dead time after a restart, the output may answer to an input that was not recorded. These rows are left
    out, unless they agree with a start from rest.
    """
    best = min(fits, key=lambda fit: fit.rmse)
    few = best.recording
    restarts = np.array(max(fit.restarts for fit in fits))
    # With a margin, since these very rows have biased the fit.
    blind = 1.25 * best.apparent_delay + recording.period

    def known(times: Array) -> Any:
        since = times[:, None] - restarts
        kept = ~((since >= 0) & (since < blind)).any(axis=1)
        return kept | (kept.sum() < max(len(times) / 3, FEWEST_ROWS))

    kept = known(few.times)
    evidence = Evidence([fit.on(few.rows(kept)).refined() for fit in fits], is_allowed)
    chosen = evidence.chosen
    fits = [fit for fit in evidence.fits if fit.restarts == chosen.restarts]
    if not chosen.restarts:
        residual = (few.output - chosen.on(few).columns @ chosen.weights)[~kept]
        if residual @ residual <= chosen.rmse**2 * special.chdtri(max(len(residual), 1), FALSE_ALARMS):
            return recording, fits
    return recording.rows(known(recording.times)), fits
