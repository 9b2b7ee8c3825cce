"""`identify`, and what it returns."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.identification import rig_settings
from baselines.identification.findings import Effect, Findings, conclude
from baselines.identification.models import MODELS
from baselines.identification.plot import draw_fits
from baselines.identification.recording import read_experiment
from baselines.identification.summary import summary
from baselines.storage.handover import folder_of, hand_over
from delay_gym import values

SETTINGS_FILE = "settings.toml"
PLOT_FILE = "fit.png"
_MOST_COLUMNS = 8
Columns = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Identification:
    """What `identify` returns. Its docstring explains each attribute."""

    model: Any
    gain: Any
    lags: Any
    lead: Any
    dead_time: Any
    frequency: Any
    damping: Any
    formula: Any
    intervals: dict[str, Any]
    rmse: Any
    explained: Any
    explained_without_input: Any
    starts_at_rest: Any
    feedback: bool
    operating_point: tuple[Any, Any]
    settings: dict[str, Any]
    warnings: list[str]
    summary: str = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def __str__(self) -> str:
        return self.summary


def identify(
    path: str | os.PathLike[str],
    *,
    input: Columns,
    output: Columns,
    time: str | int | None = None,
    time_unit: str | float | None = None,
    period: float | str | None = None,
    rest_input: float | Sequence[float] | None = None,
    model: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Identification:
    """Fit a linear plant with dead time to a rig's recording, by the error of the simulated output.

    Record without feedback, and move several inputs at different times. Each reason to distrust the fit gets a warning.
    docs/reference/export.md gives the models, and what can go wrong without a warning.

    Args:
        path: a table, such as a CSV file. Its rows may be uneven, repeat a time, or have gaps.
        input: the column of what was sent to the rig, by name or by index from 0, or a list of up to 8. An input holds
            from each row to the next.
        output: the column of what was measured, or a list of up to 8.
        time: the column of the time, which holds numbers, mm:ss, or dates and times. None finds it by its name.
        time_unit: the unit of those numbers, if the file states none: "s", "ms", "us", "ns", "min", "h" or "d", or a
            multiple such as "10 ms". With None, a count from 1970 is recognised, and otherwise seconds are assumed.
        period: the seconds between rows, in place of a time column.
        rest_input: the input at which the rig rested before the first row: one number, or one for each input. A log
            that begins at its step needs it. None means rest at the first row's input, or an unknown state if that fits
            better.
        model: "lag", "two-lags", "two-lags-zero", "oscillating", "integrator" or "integrator-lag". None means the
            simplest that the data support, for each pair of an input and an output.
        out: a folder for settings.toml, which `delay-gym compare --config` takes, and the plot fit.png. With None, no
            files are written.
        overwrite: whether to replace other files of these names.

    Returns:
        An object that prints as a summary, and has `to_dict()` and these attributes. Times are in seconds.

        - `model`, `formula`: the model's name, and the transfer function as text. Among several inputs, the model
          "none" is for one whose effect is not seen.
        - `gain`: the output's change per unit of input; for an integrator, per unit of input and second.
        - `dead_time`, `lags`: the time until the output first answers, and the time constants, the longest first.
        - `lead`, `frequency`, `damping`: T of a zero's factor (T·s + 1), and ω in rad/s and ζ of an oscillating pair.
          Each is None if the model lacks it.
        - `intervals`: a dict of the 95% intervals of the model's numbers. Under feedback they are unbounded.
        - `rmse`, `explained`: the error of the simulated output, and the share of the variance that it accounts for.
        - `explained_without_input`: that share for the model's free motion from an unknown start, with no input.
        - `starts_at_rest`: False if the state at the first row and after each gap was fitted too.
        - `feedback`: whether an input was seen to follow an output, which biases the fit.
        - `operating_point`: an input and an output at which the plant rests.
        - `settings`: for `DelayedPlant-v2`. Its commands and outputs count from the operating point.
        - `warnings`, `summary`: the reasons to distrust the fit, and the text that `print` shows.

        If `input` is a list, the model and each of its numbers and intervals is a tuple with an entry for each input.
        If `output` is a list, these and the figures of the fit have an entry for each output, which comes first:
        `gain[output][input]`.

    Example:
        >>> from pathlib import Path
        >>> import baselines
        >>> rows = [f"{t},{50 * (t >= 5)},{55 - 35 * 0.9 ** max(t - 8.5, 0):.1f}" for t in range(60)]
        >>> _ = Path("rig.csv").write_text("\\n".join(["Time,Q1,T1", *rows]))
        >>> rig = baselines.identify("rig.csv", input="Q1", output="T1", model="lag")
        >>> round(rig.gain, 2), round(rig.lags[0], 1), round(rig.dead_time, 1)
        (0.7, 9.5, 3.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise values.refuse("path", path, "the path of a table")
    folder = None if out is None else folder_of(out)
    wanted = None if model is None else MODELS[values.choice("model", model, MODELS)]
    inputs, outputs = _listed("input", input), _listed("output", output)
    experiment = read_experiment(path, inputs, outputs, time, period, time_unit, rest_input)
    findings = conclude(experiment, wanted, at_rest=rest_input is not None)
    result = _result_of(findings, _shaped_like(input), _shaped_like(output))
    for each in result.warnings:
        warnings.warn(each, stacklevel=2)
    if folder is not None:
        ends = (", ".join(repr(each.name) for each in listed) for listed in (experiment.inputs, experiment.outputs))
        heading = [f"From {' to '.join(ends)} in {Path(path).name!r}", *str(result).splitlines(), *result.warnings, ""]
        files = {SETTINGS_FILE: rig_settings.as_toml(result.settings, heading)}
        hand_over(folder, files, overwrite, lambda stage: draw_fits(stage / PLOT_FILE, findings))
    return result


def _listed(name: str, columns: object) -> list[object]:
    listed = list(columns) if values.is_sequence(columns) else [columns]
    if not 0 < len(listed) <= _MOST_COLUMNS:
        raise values.refuse(name, columns, f"a column, or a list of up to {_MOST_COLUMNS}")
    return listed


def _shaped_like(columns: object) -> Callable[[list[Any]], Any]:
    return tuple if values.is_sequence(columns) else lambda entries: entries[0]


def _result_of(
    findings: Findings, by_input: Callable[[list[Any]], Any], by_output: Callable[[list[Any]], Any]
) -> Identification:
    outputs = findings.outputs

    def by_pair(value_of: Callable[[Effect], object]) -> Any:
        return by_output([by_input(list(map(value_of, finding.effects))) for finding in outputs])

    def number(name: str) -> Any:
        return by_pair(lambda effect: effect.numbers.get(name))

    def interval(name: str) -> Any:
        return by_pair(lambda effect: effect.intervals.get(name))

    names = [name for finding in outputs for effect in finding.effects for name in effect.intervals]
    rest_inputs, rest_outputs = rig_settings.operating_point(findings)
    settings = rig_settings.settings_for(findings)
    return Identification(
        model=by_pair(lambda effect: effect.model),
        lags=by_pair(lambda effect: effect.lags),
        formula=by_pair(lambda effect: effect.formula),
        **{name: number(name) for name in ("gain", "lead", "dead_time", "frequency", "damping")},
        intervals={name: interval(name) for name in names},
        rmse=by_output([each.fit.rmse for each in outputs]),
        explained=by_output([each.fit.explained for each in outputs]),
        explained_without_input=by_output([each.without_input for each in outputs]),
        starts_at_rest=by_output([not each.fit.restarts for each in outputs]),
        feedback=findings.feedback,
        operating_point=(by_input(rest_inputs), by_output(rest_outputs)),
        settings=settings,
        warnings=findings.warnings + ([] if findings.is_single else rig_settings.objections(settings)),
        summary=summary(findings),
    )
