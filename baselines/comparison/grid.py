"""The points of a sweep."""

import itertools
import math
import re
from collections.abc import Collection, Mapping

from baselines.storage.files import plain
from baselines.storage.written_values import parse_value
from baselines.tasks.task import Task
from delay_gym import InputError, limits, values
from delay_gym.settings.chunks import parse_chunk
from delay_gym.settings.delays import as_written
from delay_gym.settings.traces import LatencyTrace

Axes = dict[str, list[object]]
# Its points get the bare delays of the log, so only the task before the sweep knows the warnings about its file.
SCALED_LOG = "latency_trace.scale"


def parse_axes(vary: object, names: Collection[str]) -> Axes:
    """Read what a sweep varies, from a file's table or from flags of the form SETTING=VALUES."""
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    elif values.is_sequence(vary) and all(isinstance(text, str) and "=" in text for text in vary):
        pairs = [tuple(text.split("=", 1)) for text in vary]
    else:
        raise values.refuse("vary", vary, "written as SETTING=A,B,C or SETTING=START:STOP:STEP")
    axes: Axes = {}
    for written, listed in pairs:
        name = written.strip().replace("-", "_")
        values.choice("the varied setting", name.partition(".")[0], names)
        if name in axes:
            raise InputError(f"{name} is varied twice")
        axes[name] = _axis(name, listed)
    if (size := math.prod(map(len, axes.values()))) > limits.SWEEP_CELLS:
        raise InputError(f"vary gives {size:,} points; the limit of a sweep is {limits.SWEEP_CELLS:,} cells")
    return axes


def points(axes: Axes) -> list[dict[str, object]]:
    return [dict(zip(axes, chosen, strict=True)) for chosen in itertools.product(*axes.values())]


def point_key(varied: object) -> tuple[str, ...]:
    """Return a varied value, or a tuple of them, as texts that are equal for 0.2 and "200ms"."""
    numbers = map(_as_number, varied if isinstance(varied, tuple) else [varied])
    return tuple(f"{each:.12g}" if isinstance(each, float) else str(plain(each)) for each in numbers)


def task_at(base: Task, point: dict[str, object]) -> Task:
    given = base.given
    changes: dict[str, object] = {}
    for name, value in point.items():
        setting, _, key = name.partition(".")
        outer = changes.get(setting, given.get(setting))
        if name == SCALED_LOG and isinstance(outer, LatencyTrace):
            outer = outer.to_dict()
        if setting == "chunk" and not isinstance(outer, Mapping) and (chunk := parse_chunk(setting, outer)):
            outer = chunk.to_dict()
        changes[setting] = {**(outer if isinstance(outer, Mapping) else {}), key: value} if key else value
    # What the user fixed for the whole sweep holds in each scenario too.
    return base.changed(**changes).checked()


def _axis(name: str, listed: object) -> list[object]:
    if isinstance(listed, str) and listed.count(":") == 2 and not any(mark in listed for mark in ",{"):
        if (bare := re.sub(r" *steps?", "", listed)) != listed and "s" not in bare:
            return [f"{count:g} steps" for count in _axis(name, bare)]
        start, stop, step = (values.number(f"the range of {name}", part, time=True) for part in listed.split(":"))
        if step <= 0 or not 0 <= (stop - start) / step < limits.SWEEP_CELLS:
            allowed = f"START:STOP:STEP with STEP above 0, for 1 to {limits.SWEEP_CELLS:,} values"
            raise values.refuse(name, listed, allowed)
        return [float(f"{start + index * step:.12g}") for index in range(math.floor((stop - start) / step + 1e-9) + 1)]
    parsed = parse_value(listed) if isinstance(listed, str) else as_written(listed)
    entries = [_as_number(entry) for entry in (parsed if isinstance(parsed, list) else [parsed])]
    if not entries or len(entries) > limits.SWEEP_CELLS or len(set(map(repr, entries))) < len(entries):
        raise values.refuse(name, listed, f"a list of 1 to {limits.SWEEP_CELLS:,} different values")
    return plain(entries)


def _as_number(entry: object) -> object:
    """Return a time as its seconds, so that 200ms is plotted and stored as 0.2."""
    try:
        return values.number("", entry, time=True)
    except InputError:
        return entry
