"""The ranges that a frame's axes show, at the plant's own scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delay_gym.rendering.moment import Moment
from delay_gym.settings import Settings
from delay_gym.settings.recorded import Recorded

Range = tuple[float, float]


@dataclass(frozen=True)
class Scale:
    outputs: Range
    commands: Range
    scene: float  # half the side of the square in which the plant is depicted

    @classmethod
    def of(cls, settings: Settings, episodes: Sequence[Sequence[Moment]]) -> "Scale":
        """Return the scale that shows these episodes.

        Those after the first may run away, and widen it at most threefold.
        """
        plant = settings.plant
        nominal = settings.nominal_model
        states = [np.array([[each.state[: plant.states], each.target] for each in moments]) for moments in episodes]
        size = nominal.spectrum.amplitude
        spectrum = nominal.spectrum
        levels = [*spectrum.level, *(spectrum.initial or [0.0])]
        ends = (min(levels), max(levels)) if spectrum.starts_steady else (min(levels) if any(levels) else -size, size)
        if isinstance(table := settings.reference, Recorded):
            ends = np.min(table.columns), np.max(table.columns)
        outputs = _range([each @ plant.output.T for each in states], *ends)
        issued = [np.array([entry for each in moments for entry in each.issued]) for moments in episodes]
        trim = nominal.trim.mean()
        commands = _range(
            issued,
            max(trim - 0.1 * nominal.reach.max(), (nominal.centre - nominal.reach).min()),
            trim + 0.1 * nominal.reach.max(),
        )
        corners = [np.abs(plant.outline(np.asarray(moments[-1].target))).max() for moments in episodes if plant.outline]
        return cls(
            outputs,
            commands,
            _round_up(1.1 * max([*map(abs, outputs), *corners])) if corners else max(map(abs, outputs)),
        )


def _range(values: list[np.ndarray], low: float, high: float) -> Range:
    """Return a range for these values with round ends, so that the scale seldom changes."""
    low, high = min(low, values[0].min()), max(high, values[0].max())
    room = high - low
    low, high = (
        max(min(low, *(each.min() for each in values)), low - room),
        min(max(high, *(each.max() for each in values)), high + room),
    )
    unit = _round_up((high - low or abs(high) or 1.0) / 6)
    return unit * math.floor(low / unit + 1e-9), unit * (math.floor(high / unit) + 1)


def _round_up(size: float) -> float:
    decade = 10.0 ** math.floor(math.log10(size))
    return next(step * decade for step in (1, 1.5, 2, 2.5, 5, 10, 15) if step * decade >= size)
