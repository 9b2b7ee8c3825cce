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
    """What `identify` returns. Times are in seconds.

    If `input` was a list, each attribute from `model` to `formula` is a tuple with an entry for each input, and so is
    each of the `intervals`. If `output` was a list, these and the next four have an entry for each output, which
    comes first: `gain[output][input]`.

    Attributes:
        model: "lag", "two-lags", "two-lags-zero", "oscillating", "integrator" or "integrator-lag". Among several
            inputs, "none" is for one whose effect is not seen.
        gain: the output's change per unit of input; for an integrator, per unit of input and second.
        lags: the time constants, the longest first. An oscillating pair has none.
        lead: the T of a zero's factor (T·s + 1), which is below 0 for an inverse response; otherwise None.
        dead_time: from a change of the input to the output's first answer.
        frequency, damping: ω in rad/s and ζ of an oscillating pair, 1/((s/ω)² + 2ζ·s/ω + 1); otherwise None.
        formula: the transfer function as text.
        intervals: the 95% interval of each of gain, lag, second_lag, lead, frequency, damping and dead_time that it
            has. Under feedback they are unbounded.
        rmse: of the simulated output.
        explained: the share of the output's variance that the simulated output accounts for.
        explained_without_input: the same for the model's free motion from an unknown start, with no input at all.
        starts_at_rest: False if the state at the first row and after each gap was fitted too.
        feedback: whether an input was seen to follow an output, which biases the fit.
        operating_point: an input and an output at which the plant rests.
        settings: for `DelayedPlant-v2`. Its commands and outputs count from the operating point.
        warnings: reasons to distrust the fit.
        summary: what `print` shows. Its first line says so if the unit of time was assumed.
    """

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

    Args:
        path: a table, such as a CSV file.
        input, output: their columns, by name or by index from 0, or a list of several. An input holds from each row
            to the next.
        time: the time's column, if its name does not show it. It holds numbers, mm:ss, or dates and times.
        time_unit: the unit of those numbers, if the file states none: "s", "ms", "us", "ns", "min", "h" or "d", or a
            multiple such as "10 ms". Otherwise seconds are assumed.
        period: the seconds between rows, in place of a time column.
        rest_input: the input at which the rig rested before the first row: one number, or one for each input.
        model: "lag", "two-lags", "two-lags-zero", "oscillating", "integrator" or "integrator-lag". By default the
            simplest that the data support, for each pair of an input and an output.
        out: a folder for settings.toml, which `delay-gym compare --config` takes, and the plot fit.png.
        overwrite: whether to replace other files of these names.

    Returns:
        An `Identification`, with `gain`, `lags`, `dead_time`, their `intervals`, and `settings` for `DelayedPlant-v2`.

    Example:
        rig = identify("rig.csv", input=["Q1", "Q2"], output="T1", rest_input=0)
        own_gain, cross_gain = rig.gain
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
