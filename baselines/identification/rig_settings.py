"""The task that suits a fitted plant, as settings and as their file."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.identification.cautions import row_noise
from baselines.identification.fitting import Fit

ENV = "DelayedPlant-v2"
Intervals = Mapping[str, tuple[float, float]]
# A drawn gain or rate stays within this factor of its fit, since it must be above 0 and finite.
_WIDEST_FACTOR = 4.0
_REMARKS = {
    "plant": "in seconds",
    "gain": "times the plant's",
    "actuator_rate": "1 over the second lag",
    "system_delay": "the dead time",
    "nominal": "what the controllers believe: the fit",
    "command_range": "as far as the recorded input went: widen it to the rig's own limits",
    "measurement_noise": "of the residuals, from row to row",
}


def operating_point(fit: Fit) -> tuple[float, float]:
    """Return an input and an output at which the plant rests, amid those that were recorded."""
    levels = fit.recording.input.levels
    if fit.model.integrates:
        drift = fit.weights[2] if fit.restarts else 0.0
        return float(levels[0] - drift / fit.gain), float(fit.recording.output.mean())
    middle = (levels.min() + levels.max()) / 2
    return float(middle), float(fit.weights[1] + fit.gain * (middle - levels[0]))


def settings_for(fit: Fit, intervals: Intervals) -> dict[str, Any]:
    """Return the settings of a task that suits the fit. Commands and outputs count from the operating point."""
    poles = fit.model.poles(fit.shape)
    time_scale = max(fit.dead_time + float(np.sum(1 / np.abs(poles))), 2 * fit.recording.period)
    duration = _round(time_scale * (30 if fit.model.integrates else 12))
    # A few periods in the delay that feedback meets, but not too many steps in an episode.
    period = _round(float(np.clip(fit.apparent_delay / 5, duration / 1000, time_scale / 10)))
    commands = np.append(fit.recording.input.levels - operating_point(fit)[0], 0.0)
    low, high = float(commands.min()), float(commands.max())
    reach = max(-low, high)
    step = 0.4 * reach * abs(fit.gain)
    if fit.model.integrates:
        step = min(step * 3 * time_scale, float(np.ptp(fit.recording.output)) / 2)
    # The load pushes the way of the step, so that meeting it needs no more command than the step does.
    step, load = _round(step), math.copysign(_round(reach / 5), fit.gain)
    if min(-low, high) < reach / 2:
        # An integrator's input may have gone only one way from its rest, as a pump's does. Both must need that way.
        way = math.copysign(1.0, low + high)
        step, load = math.copysign(step, way * fit.gain), -way * abs(load)
    return _rounded(
        _plant(fit, intervals)
        | {
            "sample_period": max(period, float(f"{fit.recording.period:.3g}")),
            "computation_delay": 0,
            "duration": duration,
            "command_range": [low, high],
            "measurement_noise": float(f"{row_noise(fit):.2g}"),
            "reference": {"kind": "step", "initial": 0, "final": step, "start": duration / 20},
            "disturbance": {"kind": "step", "size": load, "start": duration / 2},
        }
    )


def _plant(fit: Fit, intervals: Intervals) -> dict[str, Any]:
    """Return the settings that describe the fitted plant.

    It stays linear, for the exact optimum and margins. So its first lag or its oscillation cannot be drawn.
    """
    poles = fit.model.poles(fit.shape)
    nominal = {"gain": 1.0, "system_delay": fit.dead_time}
    rate: object = "inf"
    if fit.model.name == "two-lags":
        nominal["actuator_rate"] = -poles[1]
        rate = _range(-poles[1], 1 / np.maximum(intervals["second_lag"], 1e-300))
        poles = poles[:1]
    monic = np.atleast_1d(np.poly(poles).real)
    return {
        "plant": {"num": [fit.gain], "den": [*monic / monic[-1], *[0] * fit.model.integrates]},
        "gain": _range(1.0, np.divide(intervals["gain"], fit.gain)),
        "actuator_rate": rate,
        "system_delay": list(intervals["dead_time"]),
        "nominal": nominal,
    }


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
