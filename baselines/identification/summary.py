"""The findings as text."""

import math
from collections.abc import Sequence

import numpy as np

from baselines.identification.findings import Effect, Findings
from baselines.identification.rig_settings import operating_point, steps
from baselines.reporting import tables

_UNITS = {"lag": " (s)", "second_lag": " (s)", "lead": " (s)", "dead_time": " (s)", "frequency": " (rad/s)"}


def summary(findings: Findings) -> str:
    experiment = findings.experiment
    first = ["Recorded under feedback: do not trust this fit."] * findings.feedback + [experiment.assumed]
    blocks = []
    for finding in findings.outputs:
        fit = finding.fit
        lines = []
        for held, effect in zip(experiment.inputs, finding.effects, strict=True):
            subject = "" if findings.is_single else f"From {held.name!r} to {fit.recording.name!r}, "
            lines += [f"{subject}{effect.model}: {effect.formula}", _table(effect)]
        subject = "the output's variance" if findings.is_single else f"the variance of {fit.recording.name!r}"
        start = "The plant is taken to rest before the first row."
        if fit.restarts:
            start = "The plant's state at the first row, and after any gap, was fitted too."
            start += " If it rested before the first row, rest_input= says at which input."
        lines += [
            f"It explains {fit.explained:.2%} of {subject}, with an rmse of {fit.rmse:.3g}. With no input at all, and "
            f"an unknown start, the model explains {finding.without_input:.2%}.",
            start,
        ]
        blocks.append("\n".join(lines))
    inputs, outputs = operating_point(findings)
    moves = [float(np.ptp(held.levels)) for held in experiment.inputs], steps(findings)
    point = f"input {_to_resolve(inputs, moves[0])}, output {_to_resolve(outputs, moves[1])}"
    lines = [" ".join(first).strip(), "\n\n".join(blocks), f"The settings count from the operating point: {point}."]
    return "\n".join(filter(None, lines))


def _table(effect: Effect) -> str:
    table = [["", "fit", "95% interval"]]
    for name, (low, high) in effect.intervals.items():
        number = effect.numbers[name]
        # Enough digits to tell the ends apart.
        digits = min(max(4, 2 + math.ceil(math.log10(abs(number) / (high - low + 1e-300) + 1))), 7)
        interval = f"{low:.{digits}g} to {high:.{digits}g}" if high < math.inf else "unknown"
        table.append([name.replace("_", " ") + _UNITS.get(name, ""), f"{number:.{digits}g}", interval])
    return tables.as_text(table)


def _to_resolve(levels: Sequence[float], changes: Sequence[float]) -> str:
    """Return the levels, each with the digits to show a ten-thousandth of its change."""
    digits = [4 + math.ceil(math.log10(1 + abs(level / change))) for level, change in zip(levels, changes, strict=True)]
    return " and ".join(f"{level:.{count}g}" for level, count in zip(levels, digits, strict=True))
