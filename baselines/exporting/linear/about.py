"""What the header tells of a controller: how to call it, what it assumes, and what it tolerates."""

import math
import warnings

from baselines.exporting.linear.c_plan import about_plan
from baselines.exporting.linear.reading import Program
from baselines.exporting.wording import OPERATING_POINT, assumed_timing, listed
from baselines.stability.margins import tolerance_on_own_model
from delay_gym import Settings
from delay_gym.values import low_high


def about(program: Program) -> list[str]:
    """Return the paragraphs that open the exported header."""
    controller = program.controller
    stated = controller.stated
    # Γ is among the gains only as a stand-in.
    options = {key: gain for key, gain in controller.gains.items() if key != "gamma"} | dict(controller.full_options)
    if "system" in options:
        # It prints as a picture, on several lines.
        options["system"] = f"<{type(options['system']).__name__}>"
    chosen = ", ".join(f"{key}={' '.join(str(value).split())}" for key, value in options.items() if value is not None)
    if stated.sensor == "states":
        measured = "the plant's whole state x, in the model's order. If the rig measures less, set sensor to outputs"
    else:
        measured = "the plant's outputs y"
    paragraphs = [
        f"The controller {controller.name}, written by delay-gym export. Its options: {chosen or 'none'}.",
        assumed_timing(stated),
        *_tolerance(program),
        f"measurement: {measured}.",
        "reference: r, and then its first three derivatives by time"
        + ", each for all tracked outputs" * (stated.plant.channels > 1)
        + ". For a set-point, the derivatives are 0.",
    ]
    if "reference_ahead" in program.signals:
        paragraphs.append(
            f"reference_ahead: the same, {stated.delay:.6g} s from now. If you do not know that, pass reference again; "
            "the controller then follows later than it did when it was scored."
        )
    if "preview" in program.signals:
        paragraphs.append(
            f"preview: the same as reference, for each of the next {stated.preview_steps} samples, the nearest first. "
            "If you do not know them, repeat reference; the controller then follows later than when it was scored."
        )
    low, high = map(listed, stated.limits)
    paragraphs.append(f"command: from {low} to {high}. Before the first step it is taken to be {listed(stated.trim)}.")
    if stated.constraints.limits_rate:
        paragraphs[-1] += f" It moves by at most {listed(stated.move)} a step."
    if stated.constraints.has_deadband:
        added = "which the command makes up for" if controller.inverts else "which the command does not make up for"
        paragraphs[-1] += f" The actuator is taken to have a deadband of {listed(stated.deadband)}, {added}."
    return [*paragraphs, *about_plan(program), OPERATING_POINT]


def _tolerance(program: Program) -> list[str]:
    controller = program.controller
    found = tolerance_on_own_model(controller)
    if found is None:
        return ["The delay that it tolerates is not known: its loop is too large, or its plant has no linear model."]
    low, high, is_limit = found
    if math.isnan(low):
        return [_warned(f"{controller.name!r} is unstable even on its own model")]
    stated = controller.stated
    paragraphs = [
        f"It tolerates a true delay from {low:.4g} s to {'' if is_limit else 'at least '}{high:.4g} s in place of the "
        f"assumed {stated.delay:.6g} s. That is where the loop is stable on the controller's own model"
        f"{'' if stated.plant.is_linear else ', linearised'}, with a constant delay and the limits not reached."
    ]
    if controller.is_constrained or any(stated.resolutions):
        paragraphs[-1] += " Any rate limit, deadband and rounding of measurements are left out."
    if stated.uncertainty.link:
        paragraphs.append("The settings have jitter or loss, which that range does not allow for: go by the scores.")
    shortest, longest = _true_delays(program.settings)
    if shortest < low or (is_limit and longest > high):
        paragraphs.append(
            _warned(
                f"{controller.name!r} tolerates a delay from {low:.4g} s to {high:.4g} s, but that of the settings "
                f"may be {shortest if shortest < low else longest:.4g} s; tune it, or lower its gains"
            )
        )
    return paragraphs


def _true_delays(settings: Settings) -> tuple[float, float]:
    """Return the ends of an episode's mean delay, on the quickest path."""
    longest = settings.link_schedule.horizon + settings.mean_extra_delay
    return max(longest - max(high - low for low, high in map(low_high, settings.system_delays)), 0.0), longest


def _warned(text: str) -> str:
    warnings.warn(text, stacklevel=6)
    return f"WARNING: {text}."
