"""A linear plant, or another's linearisation, with what a linear design needs to know of the reference."""

import math
import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.sample import Sample
from delay_gym import InputError, Settings
from delay_gym.estimation import noise
from delay_gym.estimation.update import kalman_gain
from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Complex, Cubic, Response, Tone
from delay_gym.plants.linearisation import place
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LinearisedWarning(UserWarning):
    """A result holds only near a nonlinear plant's equilibrium, or only for the loop without its limits."""


def lacks_linear_model(tracking: Tracking) -> str | None:
    reason = tracking.why_no_linear_model()
    return reason and f"a linear plant, or one that can be linearised, but {reason}"


def warn_of_linearisation(who: str, tracking: Tracking) -> None:
    if not tracking.plant.is_linear:
        where = place(tracking.linearisation.state, tracking.linearisation.input)
        warnings.warn(f"{who} works on the plant's linearisation {where}", LinearisedWarning, stacklevel=4)


def warn_of_analysis(nominal: NominalModel) -> None:
    """Warn of all that a linear analysis of the loop leaves out, beside the range of the commands."""
    warn_of_linearisation("the analysis", nominal.tracking)
    if left_out := nominal.beyond_linear:
        warnings.warn(
            f"the analysis is that of the loop without its {left_out}, with which a stable loop can still oscillate "
            "or diverge: check with evaluate",
            LinearisedWarning,
            stacklevel=4,
        )


def resting_command(nominal: NominalModel) -> Array:
    """Return what holds the plant at rest before any step. A controller that sees only the error adds to this."""
    spectrum = nominal.spectrum
    if nominal.stated_trim is not None and spectrum.starts_steady:
        return nominal.trim
    if nominal.plant.is_linear and (spectrum.frequencies or not any(spectrum.initial or spectrum.level)):
        return nominal.trim
    try:
        return nominal.tracking.initial_input[:, None] / nominal.gain
    except InputError:
        return nominal.trim


class LinearDesign(Controller):
    """A controller that is designed on the `LinearModel`."""

    inverts_deadband = True
    meanings: ClassVar = {
        "effort": "a factor on the cost's weight of the command. More is gentler",
        "damping": "a factor on the cost's weights of the untracked states",
        "smoothing": "with a `rate_limit`, the cost of a move at that limit, in multiples of the cost of a usual error",
    }

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return lacks_linear_model(tracking)


class FilterBank(LinearDesign):
    """A law with a Kalman filter of its own for each thing that the link may be doing."""

    waits = True

    def __init__(self, settings: Settings, *arguments: Any, **keywords: Any) -> None:
        if settings.drawn_measurement_delay:
            warnings.warn(
                f"{self.name!r} follows the delay of the commands only, and takes the drawn measurement_delay at its "
                f"mean, {settings.measurement_delays[0]:g} s",
                stacklevel=2,
            )
        super().__init__(settings, *arguments, **keywords)

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        if tracking.plant.paths > tracking.plant.inputs:
            return "a plant in which each input has one dead time; use lqg, mpc or smith"
        return super().unmet_need(tracking)

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return any(nominal.sensor_delays)


class OnOutputs(Controller):
    """A law that needs only the tracked outputs."""

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        return nominal.sensor == "outputs" and nominal.sensors.of_tracked is None

    def output_error(self, sample: Sample) -> Array:
        """y − r."""
        if self.nominal.sensor == "states" or self.estimator:
            return self.nominal.plant.output @ sample.error
        return sample.error[self.nominal.sensors.of_tracked]


def output_delays(nominal: NominalModel) -> list[float]:
    """Return how much older than the newest measurement each tracked output is, to a law `OnOutputs`."""
    own = nominal.sensors.of_tracked if nominal.sensor == "outputs" else None
    return [nominal.sensor_delays[k] for k in own] if own else [0.0] * nominal.plant.channels


class LinearModel:
    """States count from `origin`, and `force` is what acts at eta = 0. `lead` is how far the reference is continued."""

    def __init__(self, nominal: NominalModel, lead: float = 0.0) -> None:
        self.nominal = nominal
        self._lead = lead
        self.is_exact = nominal.plant.is_linear
        at = nominal.tracking.linearisation
        self.system = at.system
        self.servo = nominal.tracking.servo
        self.origin = at.state[:, None]
        self.force = 0.0 - at.input[:, None]
        self.rest = np.zeros((4 * self.system.channels, 1))
        self.rest[: self.system.channels, 0] = at.level
        self._responses: dict[float, Complex] = {}

    def state(self, measured: Array) -> Array:
        return self.nominal.plant.difference(measured, self.origin)

    def first_guess(self, readings: Array, target: Array) -> tuple[Array, Array]:
        """Return the state and its covariance after an episode's first readings, which count from the origin's."""
        nominal = self.nominal
        sensors = nominal.sensors
        variance = noise.sensor_variance(nominal)
        if nominal.sensor == "states":
            return readings, np.diag(variance)
        error_root = noise.start_error_root(nominal)
        gain, covariance = kalman_gain(error_root @ error_root.T, sensors.matrix, variance)
        x = self.state(target)
        return x + gain @ sensors.difference(readings, sensors.matrix @ x), covariance

    @cached_property
    def target_offset(self) -> Array:
        return self.nominal.tracking.target(self.rest) - self.origin

    @cached_property
    def steady_command(self) -> Array:
        """The matrix from a target to the command that holds it. It is 0 for a reference that never settles."""
        system = self.system
        holding = self.servo.series[system.states :, : system.channels] @ system.output / self.nominal.gain
        return holding * self.nominal.spectrum.settles

    @cached_property
    def target_series(self) -> Array:
        return self._target_change(np.eye(len(self.rest)))

    def target_response(self, omega: float) -> Complex:
        if omega not in self._responses:
            jets = np.kron((1j * omega) ** np.arange(4)[:, None], np.eye(self.system.channels))
            self._responses[omega] = self._target_change(jets.real) + 1j * self._target_change(jets.imag)
        return self._responses[omega]

    def _target_change(self, jets: Array) -> Array:
        size = 1.0 if self.is_exact else 1e-5
        target = self.nominal.tracking.target
        return (target(self.rest + size * jets) - target(self.rest - size * jets)) / (2 * size)

    @cached_property
    def _tone(self) -> Tone | None:
        if not self.nominal.spectrum.is_drawn_tone:
            return None
        low, high = min(self.nominal.spectrum.frequencies), max(self.nominal.spectrum.frequencies)
        terms = 12 + math.ceil(2 * math.log(high / max(low, 1e-3 * high)) + (high - low) * self._lead)
        return Tone(low, high, np.zeros((min(terms, 128), 0, 0)))

    def features(self, reference: Array, plain: bool = False) -> Array:
        """Rows on which any feed-forward is a matrix: 1, the reference, and unless `plain` what a sine needs."""
        change = reference - self.rest
        q = self.system.channels
        rows = [np.ones((1, change.shape[1])), change]
        if self._tone is not None and not plain:
            basis = self._tone.basis(change)
            rows += [*(np.tile(basis, (1, 2, 1)) * change[: 2 * q])]
        return np.vstack(rows)

    def feedforward(self, response: Response, series: Array, constant: Array, tolerance: float = 0.0) -> Array:
        """Return a filter's matrix on `features`. Its Taylor `series` is kept if it misses by less than `tolerance`."""
        spectrum = self.nominal.spectrum
        tone = self._tone
        spare = np.zeros((len(series), 0 if tone is None else len(tone.series) * 2 * self.system.channels))
        if not spectrum.frequencies or (tolerance and feedforward.miss(response, series, spectrum) < tolerance):
            return np.hstack([constant, series, spare])
        if tone is None:
            fitted = feedforward.follower(response, series, spectrum)
            assert isinstance(fitted, Cubic)
            return np.hstack([constant, fitted.matrix])
        terms = feedforward.tone(response, tone.low, tone.high, len(tone.series)).series
        return np.hstack([constant, 0 * series, *terms])
