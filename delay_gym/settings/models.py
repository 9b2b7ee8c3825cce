"""What policies believe, and the truth on which the task is defined, as they follow from the settings."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from delay_gym import values
from delay_gym.plants.base import Plant
from delay_gym.plants.servo import Weights
from delay_gym.plants.tracking import tracking_for
from delay_gym.settings.computation import ComputationModel
from delay_gym.settings.constraints import Constraints
from delay_gym.settings.nominal import NominalModel, Uncertainty
from delay_gym.settings.timing import Timing, by_path
from delay_gym.values import low_high, midpoint

_USUAL_COMMAND_WEIGHT = 0.001


@dataclass(frozen=True, init=False)
class Modelled(Timing):
    @cached_property
    def nominal_model(self) -> NominalModel:
        """The model that a policy may know."""
        if self.model_plant is self.true_plant:
            return self.true_model
        trim = tuple(self.true_model.trim[:, 0].tolist())
        return replace(self._model_of(self.model_plant), stated_trim=trim)

    @cached_property
    def true_model(self) -> NominalModel:
        """The nominal model with the true plant, at the middle of its parameters' ranges. The task is defined on it."""
        return self._model_of(self.true_plant)

    @property
    def is_foreseeable(self) -> bool:
        """Whether the reference's present values fix its future, so that a preview adds nothing."""
        return getattr(self.reference, "kind", None) in ("sine", "constant", "figure_eight")

    @property
    def resolutions(self) -> tuple[float, ...]:
        return _each(self.measurement_resolution, self.plant.sensors(self.sensor))

    @property
    def is_measured_exactly(self) -> bool:
        """Whether policies see the true error of the whole state."""
        blurred = any(self.measurement_delays) or any(self.measurement_noise) or any(self.resolutions)
        return self.sensor == "states" and not blurred and self.model_plant is self.true_plant

    def model_warnings(self) -> list[str]:
        truth = self.true_model
        return [*self.nominal_model.sensors.cautions(), *truth.tracking.cautions(), *self._drawn_rest_warning()]

    def _drawn_rest_warning(self) -> list[str]:
        """Return a warning if a drawn parameter moves the plant's rest, since all episodes share one target."""
        truth = self.true_model
        plant = truth.plant
        if plant.own_target or not truth.spectrum.settles or plant.may_depend_on_time:
            return []
        for name, drawn in self.parameters.items():
            if not isinstance(drawn, tuple):
                continue
            with contextlib.suppress(values.InputError):
                ends = [tracking_for(plant.with_parameters({name: end}), truth.spectrum, False) for end in drawn]
                low, high = (each.linearisation.state for each in ends)
                if len(moved := np.flatnonzero(~np.isclose(low, high, atol=1e-6) & np.array(self.error_weights, bool))):
                    return [
                        f"the drawn parameter {name!r} moves the rest of the states {moved.tolist()}, but every "
                        "episode starts from, and is scored against, the rest at the middle of its range: give those "
                        "states error_weights of 0"
                    ]
        return []

    def _model_of(self, plant: Plant) -> NominalModel:
        rates = values.each_channel(self.nominal.get("actuator_rate", self.actuator_rate), plant.inputs)
        paths = by_path(plant, self._nominal_system_delays)
        delay = self.computation_time + min(paths)
        spectrum = self.reference.spectrum(self.duration)
        if self.disturbance.start is not None and getattr(self.reference, "kind", None) == "constant":
            # A load test begins in a steady state.
            spectrum = replace(spectrum, starts_steady=True)
        believed = self.nominal.get("system_delay")
        spread = _spread(self.system_delays)
        below = spread if believed is None else _spread(values.each_channel(believed, plant.inputs))
        longer = (below or spread) + sum(extra.usual_high - extra.mean for extra in self._extra_delays)
        by_outputs = self.scored_by == "outputs" and plant.is_linear
        parameters = {**({} if "plant" in self.nominal else self.parameters), **self.nominal.get("parameters", {})}
        return NominalModel(
            plant=plant,
            tracking=tracking_for(plant, spectrum, by_outputs, self._law_weights(plant, by_outputs)),
            spectrum=spectrum,
            by_outputs=by_outputs,
            period=self.period,
            delay=delay,
            path_delays=tuple(each - min(paths) for each in paths),
            computation_time=self.computation_time,
            system_delay=self._nominal_system_delays,
            sensor=self.sensor,
            measurement_delay=min(self.measurement_delays),
            sensor_delays=tuple(each - min(self.measurement_delays) for each in self.measurement_delays),
            oldest_measurement=self.oldest_measurement,
            actuator_rate=tuple(midpoint(rate) for rate in rates),
            gain=midpoint(self.nominal.get("gain", self.gain)),
            max_command=self.max_command,
            command_range=self.command_range,
            error_weights=self._error_weights_of(plant, by_outputs),
            command_weight=self.command_weight,
            measurement_noise=self.measurement_noise,
            resolutions=self.resolutions,
            constraints=Constraints(
                rate_limit=_each(self.rate_limit, plant.inputs),
                deadband=_each(self.deadband, plant.inputs),
                move_weight=_each(self.move_weight, plant.inputs),
                output_range=self.output_range,
                violation_weight=self.violation_weight,
            ),
            preview_steps=0 if self.is_foreseeable else self.preview_steps,
            computation=self.computation_delay if isinstance(self.computation_delay, ComputationModel) else None,
            usual_longest_delay=self.computation_time + max(paths) + longer,
            chunk=self.timed_chunk,
            legacy=plant.is_built_in,
            uncertainty=Uncertainty(
                delay=(delay - below, delay + below),
                rates=tuple(map(low_high, rates)),
                gain=low_high(self.nominal.get("gain", self.gain)),
                disturbance=self.disturbance,
                link=values.FrozenDict(self._random_link),
                parameters=values.FrozenDict(
                    {key: each for key, each in parameters.items() if isinstance(each, tuple)}
                ),
            ),
        )

    def _law_weights(self, plant: Plant, by_outputs: bool) -> Weights:
        """Return the weights of the plant's default law. They follow the cost, and are 1 with its defaults.

        Every state or output gets one, since an LQR leaves alone what costs nothing.
        """
        if plant.own_law:
            return None
        sizes = np.ones(plant.channels) if by_outputs else plant.state_sizes
        error = float(np.max(self._error_weights_of(plant, by_outputs) * sizes**2))
        if not error or not self.command_weight:
            return None
        weights = error / sizes**2 * _USUAL_COMMAND_WEIGHT / self.command_weight
        return None if (weights == 1).all() else tuple(weights.tolist())

    def _error_weights_of(self, plant: Plant, by_outputs: bool) -> tuple[float, ...]:
        """Return the error weights for this model. If its states are not the plant's, only tracked outputs count."""
        truth = self.plant
        if by_outputs == self.by_outputs and (by_outputs or np.array_equal(plant.output, truth.output)):
            return self.error_weights
        weights = np.array(self.error_weights)
        tracked = weights if self.by_outputs else weights @ np.linalg.pinv(truth.output) ** 2
        return tuple((tracked if by_outputs else tracked @ plant.output**2).tolist())


def _spread(delays: tuple[values.Drawn, ...]) -> float:
    return max(low_high(each)[1] - midpoint(each) for each in delays)


def _each(value: values.PerChannel, count: int) -> tuple[float, ...]:
    return tuple(map(midpoint, values.each_channel(value, count)))
