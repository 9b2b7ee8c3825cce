"""What a step of `DifferentiableEnv` returns, and the way back from its gradients to those of the `Adjoint`."""

import numpy as np

from baselines.learning.gradients.adjoint import Adjoint
from baselines.learning.gradients.tape import Period, Tape
from delay_gym import Settings, values
from delay_gym.settings.declarations import FIELDS
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.values import Array

# A setting that is added to the environment is refused until its derivative has been checked, and it is listed here.
_FOLLOWED = {
    *("plant", "parameters", "sensor", "scored_by", "reference", "duration", "sample_period", "nominal", "chunk"),
    *("system_delay", "computation_delay", "jitter", "loss", "computation_jitter", "latency_trace"),
    *("actuator_rate", "gain", "max_command", "command_range", "disturbance", "measurement_delay", "measurement_noise"),
    *("max_error", "error_weights", "command_weight", "reward", "observation", "reveal", "preview"),
    *("rate_limit", "deadband", "move_weight", "output_range", "violation_weight"),
    *("measurement_resolution", "preview_horizon"),
}


def refuse_without_derivative(settings: Settings) -> None:
    if settings.observation == "predicted":
        allowed = "measured, augmented or state, since DifferentiableEnv has no derivative of the predictor"
        raise values.refuse("observation", settings.observation, allowed)
    if settings.drawn_measurement_delay:
        allowed = "fixed, since DifferentiableEnv has no derivative of a reading whose age is drawn"
        raise values.refuse("measurement_delay", settings.compact()["measurement_delay"], allowed)
    if (
        settings.chunk
        and settings.chunk.blend
        and settings.true_model.constraints.limits_rate
        and not settings.fixed_link
    ):
        allowed = "0 under a rate_limit on a random link, since DifferentiableEnv has no derivative of that"
        raise values.refuse("chunk.blend", settings.chunk.blend, allowed)
    for name, value in settings.compact().items():
        if name not in _FOLLOWED and value != FIELDS[name].default:
            raise values.refuse(name, value, "left out, since DifferentiableEnv has no derivative of it")


def charged(settings: Settings, period: Period, number: int) -> tuple[Array, Array]:
    """Return what `evaluate` charges for the period of this number, from 1, and its slope by the period's own cost."""
    cost, slope = np.where(period.alive, period.cost, 0.0), period.alive.astype(float)
    if (failed := period.terminated).any() and (missed := settings.steps - number):
        slope[failed] += missed * (cost[failed] > settings.forfeit)
        cost[failed] += missed * np.maximum(cost[failed], settings.forfeit)
    return cost, slope


class Pullback:
    """One backward pass over some `decisions`, from the gradients by their observations and costs."""

    def __init__(self, tape: Tape, decisions: range) -> None:
        settings = tape.settings
        nominal = settings.nominal_model
        self._tape = tape
        self._adjoint = Adjoint(tape, decisions, strict=True)
        self._layout = observation_layout(settings)
        inputs, batch = settings.plant.inputs, len(tape.gain)
        ages = [*([age] * inputs for age in nominal.ages_in_flight), *nominal.ages_of_plan]
        self._ages = np.array(ages, np.int64).reshape(-1, inputs)
        # A terminated episode repeats its last observation, so the gradient by that waits for the period it is from.
        self._waiting = np.zeros((observation_size(self._layout), batch))
        # By the commands as the policy's side remembers them, which does not know what the link made of them.
        self._by_shown = np.zeros_like(self._adjoint.by_commands)
        self._by_estimate = np.zeros((inputs, batch))
        self._passes = None
        if nominal.constraints.has_deadband:
            self._passes = np.abs(np.concatenate([tape.sent[0][:1], *tape.sent]) - nominal.trim) >= nominal.deadband

    def back(self, decision: int, by_observation: Array, by_costs: Array) -> Array:
        """Return the gradient by a decision's action, given those by the next observation and its periods' costs.

        Call this for each decision, last first. The episodes are the last axis.
        """
        adjoint, settings = self._adjoint, self._tape.settings
        periods = adjoint.periods_of(decision)
        adjoint.charge(periods.start, by_costs)
        self._waiting += by_observation
        for period in reversed(periods):
            observed = (adjoint.played.alive if period == periods[-1] else adjoint.played.terminated)[period]
            if observed.any():
                self._observe(decision, period, np.where(observed, self._waiting, 0.0))
                self._waiting[:, observed] = 0.0
            # The actuator's estimate moves on only as a whole decision ends.
            if period == periods.start + settings.every - 1 and settings.observation == "augmented":
                kept, ages, weights = (each[: settings.plant.inputs] for each in settings.nominal_model.lag_update)
                self._show(decision, ages.T, weights.T[..., None] * self._by_estimate, felt=True)
                self._by_estimate *= kept[:, None]
        by_sent = adjoint.back(decision) + adjoint.unblended(self._by_shown, decision, as_arrived=False)
        return np.where(np.abs(self._tape.actions[decision]) <= 1, by_sent * settings.true_model.reach, 0.0)

    def _observe(self, decision: int, period: int, by_observation: Array) -> None:
        """Pass on the gradient by an observation. No action moves the parts that are left out here."""
        settings, layout = self._tape.settings, self._layout
        plant = settings.plant
        by_end = self._adjoint.by_ends[period]
        self._adjoint.read(period, by_observation[layout["error"]])
        if "true_error" in layout:
            by_end[: plant.states] += by_observation[layout["true_error"]]
        if "commands" in layout:
            by_commands = by_observation[layout["commands"].start : layout["actuator"].start]
            self._show(decision, self._ages, by_commands.reshape(*self._ages.shape, by_end.shape[1]))
            if settings.observation == "state":
                by_end[plant.states : plant.states + plant.paths] += by_observation[layout["actuator"]]
            else:
                self._by_estimate += by_observation[layout["actuator"]]

    def _show(self, decision: int, ages: np.ndarray, by_commands: Array, felt: bool = False) -> None:
        """Add the gradient by the commands of these ages, by (row, input), or by what a deadband leaves of them."""
        numbers = np.maximum((decision + 1) * len(self._tape.actions[0]) - ages, 0)
        if felt and self._passes is not None:
            by_commands = by_commands * self._passes[numbers, np.arange(ages.shape[1])]
        np.add.at(self._by_shown, (numbers, np.arange(ages.shape[1])), by_commands)
