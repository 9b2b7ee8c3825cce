"""The `latency_trace` setting: measured delays, replayed one per command."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.latency_logs import read_delays
from delay_gym.values import InputError


@dataclass(frozen=True)
class LatencyTrace:
    """Delays in seconds, inf for a lost command. An episode begins at entry `start`, or at a drawn one."""

    delays: tuple[float, ...] = field(repr=False)
    start: int | None

    @cached_property
    def _delivered(self) -> values.Array:
        return np.array([delay for delay in self.delays if delay < math.inf])

    @cached_property
    def mean(self) -> float:
        return float(self._delivered.mean())

    @cached_property
    def high(self) -> float:
        return float(self._delivered.max())

    @cached_property
    def usual_high(self) -> float:
        return max(self.mean, float(np.quantile(self._delivered, 0.99)))

    def to_dict(self) -> dict[str, Any]:
        """The delays themselves, so that stored settings do not depend on the file."""
        return {"delays": [delay if delay < math.inf else None for delay in self.delays], "start": self.start}


def parse_trace(value: Any) -> LatencyTrace:
    if isinstance(value, str | os.PathLike):
        value = {"path": value}
    elif values.is_sequence(value):
        value = {"delays": value}
    if not isinstance(value, Mapping) or ("path" in value) == ("delays" in value):
        raise values.refuse("latency_trace", value, "a file's path, or a dict with either 'path' or 'delays'")
    source = ["path", "column", "unit"] if "path" in value else ["delays"]
    given = values.known_keys("latency_trace key", value, [*source, "scale", "start"])
    if "path" in given:
        if not isinstance(given["path"], str | os.PathLike):
            raise values.refuse("latency_trace.path", given["path"], "a file's path")
        unit = given.get("unit") and values.choice("latency_trace.unit", given["unit"], ["s", "ms", "us", "ns"])
        delays = read_delays(given["path"], given.get("column"), unit)
    elif values.is_sequence(given["delays"]):
        delays = [
            math.inf if each is None else values.seconds("latency_trace.delays", each) for each in given["delays"]
        ]
    else:
        raise values.refuse("latency_trace.delays", given["delays"], "a list of seconds, with None for a loss")
    if all(math.isinf(delay) for delay in delays):
        raise InputError(f"latency_trace: {given.get('path', 'the list')} holds no delay of a probe that came back")
    scale = values.number("latency_trace.scale", given.get("scale", 1), positive=True)
    start = given.get("start")
    if start is not None:
        start = values.whole("latency_trace.start", start, 0, len(delays) - 1)
    return LatencyTrace(tuple(scale * delay for delay in delays), start)
