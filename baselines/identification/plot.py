"""The fit, drawn over the data."""

from pathlib import Path

import numpy as np

from baselines.identification.fitting import Fit
from baselines.reporting.figures import COLOURS, figure, shared_legend
from baselines.reporting.tables import shortened

_GREY = "#777777"


def draw_fit(path: Path, fit: Fit, title: str) -> None:
    recording = fit.recording
    times = recording.times
    held = recording.input
    dots = {"linestyle": "none", "marker": ".", "markersize": 4 if len(times) < 2000 else 1, "color": _GREY}
    # The line breaks at each gap.
    breaks = np.searchsorted(times, recording.gaps[:, 1]) if fit.restarts else np.array([], int)
    line = np.insert([times, fit.simulated], breaks, np.nan, axis=1)
    with figure(path, 3, size=(9, 6.5), sharex=True, height_ratios=[3, 1, 1]) as axes:
        output, residuals, command = axes[:, 0]
        output.plot(times, recording.output, gid="recorded", **dots)
        output.plot(*line, color=COLOURS[1], gid="simulated")
        output.set(title=title, ylabel=shortened(recording.output_name))
        residuals.plot(times, fit.residuals, **dots)
        residuals.axhline(0, color=COLOURS[1], linewidth=1)
        residuals.set(ylabel="residual")
        command.step([*held.times, recording.duration], [*held.levels, held.levels[-1]], where="post", color=COLOURS[0])
        command.set(xlabel="seconds from the first row", ylabel=shortened(recording.input_name))
        shared_legend(output, "outside lower center", 2)
