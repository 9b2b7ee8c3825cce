"""`identify`, and what it returns."""

import dataclasses
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.identification import cautions, rig_settings
from baselines.identification.inference import Evidence
from baselines.identification.models import MODELS
from baselines.identification.plot import draw_fit
from baselines.identification.recording import read_recording
from baselines.reporting import tables
from baselines.storage.handover import folder_of, hand_over
from delay_gym import values

SETTINGS_FILE = "settings.toml"
PLOT_FILE = "fit.png"
_UNITS = {"lag": " (s)", "second_lag": " (s)", "dead_time": " (s)", "frequency": " (rad/s)"}


@dataclass(frozen=True)
class Identification:
    """What `identify` returns. Times are in seconds.

    Attributes:
        model: "lag", "two-lags", "oscillating", "integrator" or "integrator-lag".
        gain: the output's change per unit of input; for an integrator, per unit of input and second.
        lags: the time constants, the longest first. An oscillating pair has none.
        dead_time: from a change of the input to the output's first answer.
        frequency, damping: ω in rad/s and ζ of an oscillating pair, 1/((s/ω)² + 2ζ·s/ω + 1); otherwise None.
        intervals: the 95% interval of each of gain, lag, second_lag, frequency, damping and dead_time that it has.
        rmse: of the simulated output.
        explained: the share of the output's variance that the simulated output accounts for.
        starts_at_rest: False if the state at the first row and after each gap was fitted too.
        operating_point: an input and an output at which the plant rests.
        settings: for `DelayedPlant-v2`. Its commands and outputs count from the operating point.
        warnings: reasons to distrust the fit.
    """

    model: str
    gain: float
    lags: tuple[float, ...]
    dead_time: float
    frequency: float | None
    damping: float | None
    intervals: dict[str, tuple[float, float]]
    rmse: float
    explained: float
    starts_at_rest: bool
    operating_point: tuple[float, float]
    settings: dict[str, Any]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def formula(self) -> str:
        factors = ["s"] * MODELS[self.model].integrates + [f"({lag:.4g}s + 1)" for lag in self.lags]
        if self.frequency and self.damping:
            factors = [f"({self.frequency**-2:.4g}s² + {2 * self.damping / self.frequency:.4g}s + 1)"]
        below = factors[0] if len(factors) == 1 else f"({'·'.join(factors)})"
        return f"{self.gain:.4g}{f'·e^(-{self.dead_time:.4g}s)' * (self.dead_time > 0)} / {below}"

    def __str__(self) -> str:
        fitted = vars(self) | dict(zip(("lag", "second_lag"), self.lags, strict=False))
        table = [["", "fit", "95% interval"]]
        for name, (low, high) in self.intervals.items():
            # Enough digits to tell the ends apart.
            digits = min(max(4, 2 + math.ceil(math.log10(abs(fitted[name]) / (high - low + 1e-300) + 1))), 7)
            cells = f"{fitted[name]:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"
            table.append([name.replace("_", " ") + _UNITS.get(name, ""), *cells])
        low, high = self.settings["command_range"]
        input, output = map(_to_resolve, self.operating_point, (high - low, self.settings["reference"]["final"]))
        start = "The plant is taken to rest before the first row."
        if not self.starts_at_rest:
            start = "The plant's state at the first row, and after any gap, was fitted too."
        return "\n".join(
            [
                f"{self.model}: {self.formula}",
                tables.as_text(table),
                f"It explains {self.explained:.2%} of the output's variance, with an rmse of {self.rmse:.3g}.",
                start,
                f"The settings count from the operating point: input {input}, output {output}.",
            ]
        )


def _to_resolve(level: float, change: float) -> str:
    """Return the number with the digits to show a ten-thousandth of this change."""
    return f"{level:.{4 + math.ceil(math.log10(1 + abs(level / change)))}g}"


def identify(
    path: str | os.PathLike[str],
    *,
    input: str | int,
    output: str | int,
    time: str | int | None = None,
    period: float | str | None = None,
    model: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Identification:
    """Fits a linear plant with dead time to a rig's recording, by the error of the simulated output.

    Args:
        path: a table, such as a CSV file.
        input, output: their columns, by name or by index from 0. The input holds from each row to the next.
        time: the time's column, if its name does not show it. It holds seconds, unless its name states another unit,
            or dates and times.
        period: the seconds between rows, in place of a time column.
        model: "lag", "two-lags", "oscillating", "integrator" or "integrator-lag". By default the simplest that the data
            support.
        out: a folder for settings.toml, which `delay-gym compare --config` takes, and the plot fit.png.
        overwrite: whether to replace other files of these names.

    Returns:
        An `Identification`, with `gain`, `lags`, `dead_time`, their `intervals`, and `settings` for `DelayedPlant-v2`.
    """
    if not isinstance(path, str | os.PathLike):
        raise values.refuse("path", path, "the path of a table")
    folder = None if out is None else folder_of(out)
    wanted = None if model is None else MODELS[values.choice("model", model, MODELS)]
    evidence = Evidence(read_recording(path, input, output, time, period), wanted)
    result = _result_of(evidence)
    for each in result.warnings:
        warnings.warn(each, stacklevel=2)
    if folder is not None:
        recording = evidence.chosen.recording
        source = f"From {recording.input_name!r} to {recording.output_name!r} in {Path(path).name!r}"
        heading = [source, *str(result).splitlines(), *result.warnings, ""]
        files = {SETTINGS_FILE: rig_settings.as_toml(result.settings, heading)}
        title = f"{result.model}: {result.formula}"
        hand_over(folder, files, overwrite, lambda stage: draw_fit(stage / PLOT_FILE, evidence.chosen, title))
    return result


def _result_of(evidence: Evidence) -> Identification:
    fit = evidence.chosen
    named = {name: float(value) for name, value in fit.model.quantities(*fit.shape).items()}
    return Identification(
        model=fit.model.name,
        gain=fit.gain,
        lags=tuple(value for name, value in named.items() if name.endswith("lag")),
        dead_time=fit.dead_time,
        frequency=named.get("frequency"),
        damping=named.get("damping"),
        intervals=evidence.intervals,
        rmse=fit.rmse,
        explained=cautions.explained(fit),
        starts_at_rest=not fit.restarts,
        operating_point=rig_settings.operating_point(fit),
        settings=rig_settings.settings_for(fit, evidence.intervals),
        warnings=cautions.cautions(evidence),
    )
