"""The task that suits a fitted plant, as settings and as their file."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.identification.findings import Findings
from baselines.identification.fitting import Fit, Pair
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError
from delay_gym.values import Array

ENV = "DelayedPlant-v2"
# A drawn gain or rate stays within this factor of its fit, since it must be above 0 and finite.
_WIDEST_FACTOR = 4.0
_REMARKS = {
    "plant": "in seconds",
    "gain": "times the plant's",
    "actuator_rate": "1 over the second lag",
    "system_delay": "the dead time, unless the plant has its own",
    "nominal": "what the controllers believe: the fit",
    "command_range": "as far as the recorded input went: widen it to the rig's own limits",
    "measurement_noise": "of the residuals, from row to row",
    "error_weights": "so that each output counts alike, whatever its unit",
}


def operating_point(findings: Findings) -> tuple[list[float], list[float]]:
    """Return inputs and outputs at which the plant rests, amid those that were recorded."""
    fits = [finding.fit for finding in findings.outputs]
    first = np.array([held.levels[0] for held in findings.experiment.inputs])
    inputs = np.array([(held.levels.min() + held.levels.max()) / 2 for held in findings.experiment.inputs])
    gains, integrates = _gains(findings)
    # What feeds an integrator must cancel its drift, by the least change from the first row.
    drifts = [fit.weights[len(fit.pairs) + 1] if fit.restarts and fit.integrates else 0.0 for fit in fits]
    inputs = np.where(integrates.any(axis=0), first - np.linalg.pinv(gains * integrates) @ drifts, inputs)
    means = np.array([fit.recording.output.mean() for fit in fits])

    def outputs() -> Array:
        levels = np.array([fit.weights[len(fit.pairs)] for fit in fits]) + gains @ (inputs - first)
        return np.where([fit.integrates for fit in fits], means, levels)

    # Behind a lag that outlasts the recording, the middle of the inputs may rest far from any recorded output.
    if any(far := [not fit.settles and not fit.integrates for fit in fits]):
        low, high = np.array([(held.levels.min(), held.levels.max()) for held in findings.experiment.inputs]).T
        reach = (high - low) * ~integrates.any(axis=0)
        moves = reach * (np.linalg.pinv(gains[far] * reach) @ (means - outputs())[far])
        inputs = np.where(reach > 0, np.clip(inputs + moves, low, high), inputs)
    return inputs.tolist(), outputs().tolist()


def steps(findings: Findings) -> list[float]:
    """Return for each output a step that a part of the recorded range of the inputs can reach."""
    gains, integrates = _gains(findings)
    reach = np.abs(_command_ranges(findings)).max(axis=1)
    sizes = 0.4 * (np.abs(gains) * np.where(integrates, 3 * _time_scale(findings), 1)) @ reach
    limits = [math.inf if each.fit.settles else np.ptp(each.fit.recording.output) / 2 for each in findings.outputs]
    return list(map(_round, np.minimum(sizes, np.array(limits))))


def settings_for(findings: Findings) -> dict[str, Any]:
    """Return the settings of a task that suits the fits. Commands and outputs count from the operating point."""
    fits = [finding.fit for finding in findings.outputs]
    time_scale = _time_scale(findings)
    duration = _round(time_scale * (30 if any(fit.integrates for fit in fits) else 12))
    # A few periods in the delay that feedback meets, but not too many steps in an episode.
    quickest = min(_time_of(fit.strongest, fit) for fit in fits)
    period = min(min(fit.strongest.apparent_delay for fit in fits) / 5, quickest / 10)
    period = _round(max(period, duration / 1000))
    ranges = _command_ranges(findings)
    reach = np.abs(ranges).max(axis=1)
    gains, _ = _gains(findings)
    # With m inputs, the first m outputs follow the reference. Each input goes the way that raises its own.
    tracked = min(gains.shape)
    ways = np.where(gains[np.arange(len(reach)) % tracked, np.arange(len(reach))] < 0, -1.0, 1.0)
    # The load pushes the way of the step, so that meeting it needs no more command than the step does. But an
    # integrator's input may have gone only one way from its rest, as a pump's does. Both must then need that way.
    one_way = np.abs(ranges).min(axis=1) < reach / 2
    ways = np.where(one_way, np.sign(ranges.sum(axis=1)), ways)
    loads = [way * _round(each / 5) for way, each in zip(np.where(one_way, -ways, ways), reach, strict=True)]
    sizes = np.array(steps(findings)[:tracked])
    # Where the inputs work against each other, less is within reach.
    finals = sizes * (gains @ (ways * reach) / (np.abs(gains) @ reach))[:tracked]
    final = _each(finals.tolist(), "per_output")
    settings = (_one_pair(findings) if findings.is_single else _every_pair(findings)) | {
        "sample_period": max(period, float(f"{min(fit.recording.period for fit in fits):.3g}")),
        "computation_delay": 0,
        "duration": duration,
        "command_range": _each(ranges.tolist()),
        "measurement_noise": _each([float(f"{fit.row_noise:.2g}") for fit in fits]),
        "reference": {"kind": "step", "initial": 0, "final": final, "start": duration / 20},
        "disturbance": {"kind": "step", "size": _each(loads, "per_input"), "start": duration / 2},
    }
    return _rounded(settings | ({"error_weights": ((sizes[0] / sizes) ** 2).tolist()} if tracked > 1 else {}))


def objections(settings: Mapping[str, Any]) -> list[str]:
    """Return a warning if the fitted plant cannot be made to follow a step, as when its outputs only move together."""
    try:
        PlantTask(ENV, settings).settings().nominal_model  # noqa: B018
    except InputError as error:
        return [f"The settings do not run as they are: {error}"]
    return []


def _each(entries: list[Any], key: str | None = None) -> Any:
    return entries[0] if len(entries) == 1 else {key: entries} if key else entries


def _pairs(findings: Findings) -> list[list[Pair | None]]:
    return [[finding.fit.pair_of(held) for held in findings.experiment.inputs] for finding in findings.outputs]


def _gains(findings: Findings) -> tuple[Array, Any]:
    """Return the gains, and whether each is an integrator's, by output and input."""
    gains = np.array([[effect.numbers["gain"] for effect in finding.effects] for finding in findings.outputs])
    return gains, np.array([[bool(pair and pair.model.integrates) for pair in row] for row in _pairs(findings)])


def _command_ranges(findings: Findings) -> Array:
    inputs = zip(findings.experiment.inputs, operating_point(findings)[0], strict=True)
    return np.array([np.quantile(np.append(held.levels - rest, 0.0), [0, 1]) for held, rest in inputs])


def _time_of(pair: Pair, fit: Fit) -> float:
    # The recording says nothing of times that are longer than itself.
    lags = np.minimum(1 / np.abs(pair.poles), fit.recording.duration)
    return max(pair.dead_time + float(lags.sum()), 2 * fit.recording.period)


def _time_scale(findings: Findings) -> float:
    return max(_time_of(each.fit.strongest, each.fit) for each in findings.outputs)


def _fraction(gain: float, pair: Pair, poles: Any) -> tuple[list[float], list[float]]:
    monic = np.atleast_1d(np.poly(poles).real)
    lead = [gain * pair.quantities["lead"]] if pair.model.has_zero else []
    return [*lead, gain], [*monic / monic[-1], *[0] * pair.model.integrates]


def _one_pair(findings: Findings) -> dict[str, Any]:
    """Return the settings that describe a plant with one input and one output, with the numbers that can be drawn.

    It stays linear, for the exact optimum and margins. So its first lag, its zero or its oscillation cannot be drawn.
    """
    (finding,) = findings.outputs
    ((pair, gain),) = finding.fit.gains.items()
    intervals = finding.effects[0].intervals
    poles = pair.poles
    nominal = {"gain": 1.0, "system_delay": pair.dead_time}
    rate: object = "inf"
    if pair.model.name == "two-lags":
        nominal["actuator_rate"] = -poles[1]
        rate = _range(-poles[1], 1 / np.maximum(intervals["second_lag"], 1e-300))
        poles = poles[:1]
    low, high = intervals["dead_time"]
    return {
        "plant": dict(zip(("num", "den"), _fraction(gain, pair, poles), strict=True)),
        "gain": _range(1.0, np.divide(intervals["gain"], gain)),
        "actuator_rate": rate,
        "system_delay": [low, high if high < math.inf else 2 * (pair.dead_time + finding.fit.recording.period)],
        "nominal": nominal,
    }


def _every_pair(findings: Findings) -> dict[str, Any]:
    """Return the settings that describe a plant with several pairs. No setting draws one pair's numbers alone."""
    pairs = _pairs(findings)
    fractions = [
        [_fraction(finding.fit.gains[pair], pair, pair.poles) if pair else ([0.0], [1.0]) for pair in row]
        for finding, row in zip(findings.outputs, pairs, strict=True)
    ]
    plant = {
        "num": [[above for above, _ in row] for row in fractions],
        "den": [[below for _, below in row] for row in fractions],
        "dead_time": [[pair.dead_time if pair else 0.0 for pair in row] for row in pairs],
    }
    return {"plant": plant, "actuator_rate": "inf", "system_delay": 0}


def _range(fitted: float, ends: Any) -> list[float]:
    return sorted(np.clip(ends, fitted / _WIDEST_FACTOR, fitted * _WIDEST_FACTOR))


def _round(size: float) -> float:
    """Round down to 1, 1.5, 2, 3, 5 or 7 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return power * max(each for each in (1, 1.5, 2, 3, 5, 7) if each == 1 or each * power <= size)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.5g}") if isinstance(value, float) else value


def as_toml(settings: Mapping[str, Any], heading: list[str]) -> str:
    """Return the settings as the text of a TOML file. `heading` becomes comments, whatever it holds."""
    lines = ["# " + "".join(each if each.isprintable() else " " for each in line) for line in heading]
    for key, value in {"env": ENV, **settings}.items():
        remark = f"  # {_REMARKS[key]}" if key in _REMARKS and value != "inf" else ""
        lines.append(f"{key} = {_toml_value(value)}{remark}")
    return "\n".join(line.rstrip() for line in lines) + "\n"


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml_value(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)
