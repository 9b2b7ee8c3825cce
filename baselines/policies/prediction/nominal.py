"""The predictor in our own environments, which predict on the nominal model if `observation` is "predicted"."""

import warnings
from collections import deque
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from baselines.controllers.base import Controller
from baselines.policies import fitting
from baselines.policies.inspection import Profile
from baselines.policies.prediction.modelling import Prediction
from baselines.policies.prediction.timing import timed
from baselines.policies.wrapper_copies import is_ours, split_normaliser
from baselines.tasks.environments import stack_of
from baselines.tasks.gym_source import Env
from baselines.tasks.recorders import Step
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout, spaces

_UNDELAYED: dict[str, Any] = {
    **dict.fromkeys(("system_delay", "measurement_delay", "jitter", "computation_jitter", "loss"), 0.0),
    **dict.fromkeys(("latency_trace", "chunk")),
}
_FOR_OTHERS = (
    "left out in our own environments, where the prediction is exact on the nominal model and free. Give a wrong model "
    "as the setting nominal; the controller 'predictive' has a step_size, and pays for it"
)


def undelayed_settings(own: Profile, settings: Settings, knows_mode: bool) -> Settings:
    """Return the settings whose observation the policy is to get: those of its training, or these without delay."""
    how: Prediction = own.prediction
    for name in ("model", "step_size", "state_of", "time_per_step"):
        if given := getattr(how, name):
            raise values.refuse(name, given, _FOR_OTHERS)
    if ours := next(filter(is_ours, own.wrappers), None):
        raise InputError(f"the policy's {type(ours).__name__} allows for the delay itself: give it without a predictor")
    if trained := own.policy.made_for if isinstance(own.policy, Controller) else own.trained_on:
        _warn_of_training(trained, settings)
        return trained
    nominal = {name: each for name, each in settings.nominal.items() if name not in _UNDELAYED}
    given = settings.given() | _UNDELAYED | {"nominal": nominal, "sample_period": settings.period}
    seen = Settings(**given | {"computation_delay": min(settings.computation_time, settings.period)})
    if own.observation_space is None or split_normaliser(own.wrappers)[1]:
        return seen
    # Without a computation delay, it has seen no command in flight.
    at_once = Settings(**given | {"computation_delay": 0.0})
    is_shorter = spaces(at_once)[0].shape == own.observation_space.shape
    return fitting.fitted(own.observation_space, at_once if is_shorter else seen, sure=knows_mode)


def _warn_of_training(trained: Settings, settings: Settings) -> None:
    model = trained.nominal_model
    if not np.isclose(model.horizon, model.computation_time):
        warnings.warn(
            f"the policy was made for a delay of {model.horizon:g} s, and behind the predictor meets none",
            stacklevel=1,
        )
    expected = (*_UNDELAYED, "computation_delay", "observation")
    if changes := [each for each in fitting.changes_between(trained, settings) if each.split(":")[0] not in expected]:
        said = "; ".join(changes)
        warnings.warn(f"the agent runs under other settings than it was trained on: {said}", stacklevel=1)


class NominalPredictor(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Shows what an environment with the settings `seen` would, at the instant when the next action arrives."""

    def __init__(self, env: Env, seen: Settings) -> None:
        super().__init__(env)
        self._seen = seen
        self._settings = settings = stack_of(env).settings
        if settings.observation != "predicted":
            raise values.refuse("observation", settings.observation, '"predicted" in an environment to predict in')
        self._given = observation_layout(settings)
        self._wanted = wanted = observation_layout(seen)
        if seen.observation == "state" or wanted.keys() & {"plan", "parameters"}:
            raise InputError(
                "true values and a chunk's plan cannot be predicted: give a policy that observes 'measured' or "
                "'predicted', or 'augmented' without a chunk, and without reveal"
            )
        widths = [{part: each[part] for part in ("error", "reference")} for each in (self._given, wanted)]
        if widths[0] != widths[1] or seen.plant.inputs != settings.plant.inputs:
            raise InputError(f"the policy was made for another plant or sensor: {fitting.describe_observation(seen)}")
        self.observation_space = spaces(seen)[0]
        # A policy that was made with a computation delay looks that far ahead.
        self._continued = settings.nominal_model.continued(seen.nominal_model.delay)
        self._commands: deque[Any] = deque(maxlen=len(seen.nominal_model.ages_in_flight))

    def remade_around(self, env: Env) -> "NominalPredictor":
        return NominalPredictor(env, self._seen)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._commands.extend([self._settings.nominal_model.trim] * (self._commands.maxlen or 0))
        return self._at_arrival(observation), info

    def step(self, action: Any) -> Step:
        settings = self._settings
        model = settings.nominal_model
        sent = timed(action, self.action_space, settings.chunk, model.delay / model.period)
        observation, reward, terminated, truncated, info = self.env.step(sent)
        plan = np.clip(action, -1, 1).reshape(-1, model.plant.inputs, 1)
        self._commands.extendleft(model.command(plan[min(k, len(plan) - 1)]) for k in range(settings.every))
        return self._at_arrival(observation), reward, terminated, truncated, info

    def _at_arrival(self, observation: Any) -> Any:
        parts = {name: observation[at] for name, at in self._given.items()}
        model = self._settings.nominal_model
        error = parts["predicted_error"]
        reference = parts["reference_ahead"].astype(float)[:, None]
        if not (sensors := model.sensors).read_states:
            target = model.tracking.target(reference)
            error = sensors.difference(sensors(target + error[:, None]), sensors(target))
        parts |= {
            "error": error,
            "reference": reference,
            "reference_ahead": self._continued(reference),
            "commands": np.array(self._commands),
            "actuator": parts["predicted_actuator"],
        }
        return np.concatenate([parts[name].ravel() for name in self._wanted], dtype=np.float32)


def behind_nominal_predictor(own: Profile, seen: Settings, env: Env) -> Profile:
    """Return the profile with the predictor as its innermost wrapper. The settings of its training are dealt with."""
    wrappers = [*own.wrappers, NominalPredictor(env, seen)]
    return replace(own, wrappers=wrappers, under_wrappers=None, stated_settings=None, detached_model=None)
