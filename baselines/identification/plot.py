"""The fits, drawn over the data."""

from pathlib import Path

import numpy as np

from baselines.identification.findings import Findings
from baselines.reporting.figures import COLOURS, figure, shared_legend
from baselines.reporting.tables import shortened

_GREY = "#777777"


def draw_fits(path: Path, findings: Findings) -> None:
    inputs = findings.experiment.inputs
    heights = [3, 1] * len(findings.outputs) + [1] * len(inputs)
    size = (9, 1.5 + sum(heights))
    with figure(path, len(heights), size=size, sharex=True, height_ratios=heights) as axes:
        panels = iter(axes[:, 0])
        for finding in findings.outputs:
            fit, output, residuals = finding.fit, next(panels), next(panels)
            recording = fit.recording
            times = recording.times
            dots = {"linestyle": "none", "marker": ".", "markersize": 4 if len(times) < 2000 else 1, "color": _GREY}
            # The line breaks at each gap.
            breaks = np.searchsorted(times, recording.gaps[:, 1]) if fit.restarts else np.array([], int)
            titles = [
                f"{shortened(held.name)}, " * (len(inputs) > 1) + f"{effect.model}: {effect.formula}"
                for held, effect in zip(inputs, finding.effects, strict=True)
            ]
            titles = ["recorded under feedback: do not trust this fit"] * findings.feedback + titles
            output.plot(times, recording.output, gid="recorded", **dots)
            output.plot(*np.insert([times, fit.simulated], breaks, np.nan, axis=1), color=COLOURS[1], gid="simulated")
            output.set(title="\n".join(titles), ylabel=shortened(recording.name))
            residuals.plot(times, fit.residuals, **dots)
            residuals.axhline(0, color=COLOURS[1], linewidth=1)
            residuals.set(ylabel="residual")
        end = max(each.duration for each in findings.experiment.outputs)
        for held, command in zip(inputs, panels, strict=True):
            command.step([*held.times, end], [*held.levels, held.levels[-1]], where="post", color=COLOURS[0])
            command.set(ylabel=shortened(held.name))
        command.set(xlabel="seconds from the first row")
        shared_legend(output, "outside lower center", 2)
