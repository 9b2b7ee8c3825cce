"""All that is concluded about each output: its fit, the intervals that may be trusted, and the warnings."""

import math
from dataclasses import dataclass

from baselines.identification import cautions
from baselines.identification.feedback import followers
from baselines.identification.fitting import Fit
from baselines.identification.inference import Evidence, Intervals
from baselines.identification.models import MODELS, Model
from baselines.identification.recording import Experiment, HeldInput
from baselines.identification.search import fit_model, rivals, thinned, without_input
from baselines.identification.selection import select

NO_EFFECT = "none"
_FAR_WORSE = 1.5


@dataclass(frozen=True)
class Effect:
    """What one input does to one output. `numbers` and `intervals` are by the names of the model's quantities."""

    model: str
    numbers: dict[str, float]
    intervals: Intervals

    @property
    def lags(self) -> tuple[float, ...]:
        return tuple(value for name, value in self.numbers.items() if name.endswith("lag"))

    @property
    def formula(self) -> str:
        if self.model == NO_EFFECT:
            return "0"
        numbers = self.numbers
        factors = ["s"] * MODELS[self.model].integrates + [f"({lag:.4g}s + 1)" for lag in self.lags]
        if frequency := numbers.get("frequency"):
            factors = [f"({frequency**-2:.4g}s² + {2 * numbers['damping'] / frequency:.4g}s + 1)"]
        above = [f"{numbers['gain']:.4g}"]
        above += [f"({numbers['lead']:.4g}s + 1)"] if "lead" in numbers else []
        above += [f"e^(-{numbers['dead_time']:.4g}s)"] if numbers["dead_time"] else []
        below = factors[0] if len(factors) == 1 else f"({'·'.join(factors)})"
        return f"{'·'.join(above)} / {below}"


@dataclass(frozen=True)
class Finding:
    """One output's fit, with an effect for each input, and the share of its variance explained without any."""

    fit: Fit
    effects: list[Effect]
    without_input: float


@dataclass(frozen=True)
class Findings:
    experiment: Experiment
    outputs: list[Finding]
    feedback: bool
    warnings: list[str]

    @property
    def is_single(self) -> bool:
        return len(self.experiment.inputs) == len(self.outputs) == 1


def conclude(experiment: Experiment, wanted: Model | None, at_rest: bool) -> Findings:
    inputs = experiment.inputs
    evidences = [select(recording, inputs, wanted, at_rest) for recording in experiment.outputs]
    loops = [
        f"{held.name!r} follows {recording.name!r}"
        for evidence, recording in zip(evidences, experiment.outputs, strict=True)
        for held in followers(evidence.chosen, recording, inputs)
    ]
    outputs = [_finding(evidence, inputs, bool(loops)) for evidence in evidences]
    if loops:
        # The other warnings would mislead, since they take the inputs to be free.
        warning = (
            f"The input {', and '.join(loops)}: the recording was made under feedback. The fit is then biased, towards "
            "the inverse of the controller, and no interval can be given. Put the controller in manual, wait for "
            "rest, and step each input up and down by hand."
        )
        return Findings(experiment, outputs, True, [warning, *experiment.notes])
    warnings = [each for found in zip(evidences, outputs, strict=True) for each in _warnings(experiment, *found)]
    return Findings(experiment, outputs, False, experiment.notes + warnings)


def _finding(evidence: Evidence, inputs: list[HeldInput], is_biased: bool) -> Finding:
    fit = evidence.chosen
    # The best lag for an input without a pair shows how large a gain the noise could hide.
    few = fit.on(thinned(fit.recording))
    wider = {
        held: Evidence([fit_model(MODELS["lag"], held, few, [fit.restarts])[0].on(fit.recording)])
        for held in inputs
        if not fit.pair_of(held)
    }
    # Where the residuals are more than noise, a test of two fits means little, so only a far worse one is ruled out.
    as_good = [each.chosen for each in wider.values()] + [
        each
        for each in (rivals(fit) if len(fit.pairs) > 1 else [])
        if (fit.misses_smoothly and each.rmse < _FAR_WORSE * fit.rmse) or not evidence.beats(fit, each)
    ]
    effects = []
    for held in inputs:
        if pair := fit.pair_of(held):
            model, intervals = pair.model.name, dict(evidence.intervals[pair])
            numbers = {"gain": fit.gains[pair], **pair.quantities, "dead_time": pair.dead_time}
        else:
            model, intervals = NO_EFFECT, {"gain": wider[held].intervals[wider[held].chosen.pairs[0]]["gain"]}
            numbers = {"gain": 0.0, "dead_time": 0.0}
        gains = [numbers["gain"], *intervals["gain"]]
        for each in as_good:
            if pair and (other := each.pair_of(held)) and other.model.integrates == pair.model.integrates:
                gains.append(each.gains[other])
        intervals["gain"] = min(gains), max(gains)
        if is_biased:
            intervals = {name: (-math.inf if name in ("gain", "lead") else 0.0, math.inf) for name in intervals}
        effects.append(Effect(model, numbers, intervals))
    return Finding(fit, effects, without_input(fit).explained)


def _warnings(experiment: Experiment, evidence: Evidence, finding: Finding) -> list[str]:
    fit = evidence.chosen
    output = fit.recording.name
    is_single = len(experiment.inputs) == len(experiment.outputs) == 1
    found = [(repr(output), each) for each in cautions.of_output(evidence, finding.without_input, experiment.others)]
    for held, effect in zip(experiment.inputs, finding.effects, strict=True):
        pair = fit.pair_of(held)
        gains = effect.intervals["gain"]
        own = cautions.of_pair(evidence, pair, gains) if pair else [cautions.no_effect(*gains)]
        found += [(f"{held.name!r} to {output!r}", each) for each in own]
    return [warning if is_single else f"{subject}: {warning}" for subject, warning in found if warning]
