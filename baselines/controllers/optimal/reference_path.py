"""The reference over a plan's horizon: as the preview shows it, and continued from there."""

import numpy as np

from baselines.controllers.planning import Outlook
from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Cubic, Tone
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


def straight_on(seconds: float, channels: int) -> Array:
    """Return the matrix that moves the reference's rows on along their tangent."""
    return feedforward.taylor(seconds, channels) * np.repeat([1.0, 1.0, 0.0, 0.0], channels)


class ReferencePath:
    """The reference at `offsets` seconds after an outlook. Further than `furthest` beyond what is known, it stays."""

    def __init__(self, nominal: NominalModel, offsets: Array, furthest: float) -> None:
        self._nominal = nominal
        self._offsets = offsets
        self._furthest = furthest
        self._filters: dict[float | None, tuple[Array, Array, Cubic | Tone | None]] = {}

    def __call__(self, outlook: Outlook, preview: Array) -> Array:
        """Return the reference by (row, offset, column). `preview` has the rows of each coming sample."""
        nominal = self._nominal
        shape = outlook.reference.shape
        lead = outlook.lead if outlook.lead < nominal.preview_steps * nominal.period else None
        if lead not in self._filters:
            self._filters[lead] = self._filter(lead)
        samples, between, onward = self._filters[lead]
        known = outlook.reference[None] if lead is None else preview.reshape(-1, *shape)
        beyond = onward(known[-1]) if onward else np.zeros((0, shape[1]))
        return np.concatenate([between @ known[samples.astype(int)], beyond.reshape(-1, *shape)]).transpose(1, 0, 2)

    def _filter(self, lead: float | None) -> tuple[Array, Array, Cubic | Tone | None]:
        """Return for the previewed offsets the sample before each and the step from it, and a filter for the rest."""
        nominal = self._nominal
        q, period = nominal.plant.channels, nominal.period
        shown = 0.0 if lead is None else nominal.preview_steps * period - lead
        within = self._offsets < shown + 1e-9 * period
        times = (lead or 0.0) + self._offsets[within]
        samples = np.maximum(np.floor(times / period + 1e-9), 1)
        between = np.reshape([feedforward.taylor(rest, q) for rest in times - samples * period], (-1, 4 * q, 4 * q))
        leads = self._offsets[~within] - shown
        if not len(leads):
            return samples - 1, between, None
        if nominal.spectrum.rough:
            return samples - 1, between, Cubic(np.vstack([straight_on(each, q) for each in leads]))
        return samples - 1, between, feedforward.continuation(nominal.spectrum, q, np.minimum(leads, self._furthest))
