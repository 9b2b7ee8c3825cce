"""The problem that several policies are set, each paying for its own computation."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from delay_gym import ComputationModel, InputError, Settings, values
from delay_gym.observation import spaces
from delay_gym.plants import find_plant
from delay_gym.scenarios import SCENARIOS
from delay_gym.settings import DEFAULTS, NAMES

DEFAULT_ENV = "DelayedDoubleIntegrator-v0"
DEFAULT_SCHEME = {"order": 4, "steps": 3, "step_size": None}
# Wrappers that change neither what a policy sees and does nor when an episode ends.
_PASSIVE = (
    "Monitor",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RenderCollection",
)


class Task:
    """An environment (its id, an instance, a `Settings` or a `Task`) with changes to its settings.

    A `computation_delay` in seconds holds for every policy. Otherwise it describes the hardware, on which a
    predictor pays for its scheme and any other policy pays C_η.
    """

    def __init__(self, env: Any = DEFAULT_ENV, settings: Mapping[str, Any] | None = None) -> None:
        self.given = layered(_given_by(env), values.known_keys("setting", settings or {}, NAMES))
        self.plant = find_plant(self.given.get("plant", DEFAULTS["plant"]))
        computation = self.given.get("computation_delay", self.plant.defaults.get("computation_delay", {}))
        self.hardware: ComputationModel | None = None
        if isinstance(computation, ComputationModel | Mapping):
            self.hardware = _hardware(computation)
        elif "computation_delay" not in self.given:
            self.hardware = _hardware({"control_time": computation})
        # Read back, so that files are read once and the values are plain.
        plain = self.settings().given()
        if self.hardware is not None:
            plain["computation_delay"] = dataclasses.asdict(self.hardware)
        self.given = {name: value for name, value in plain.items() if name in self.given}

    def settings(self, scheme: Mapping[str, Any] | None = None, **changes: Any) -> Settings:
        """The environment of a predictor with this scheme, or else of a policy that pays C_η."""
        charged: dict[str, Any] = {}
        if self.hardware is not None and scheme is None:
            charged["computation_delay"] = self.hardware.control_time
        elif self.hardware is not None and scheme is not None:
            charged["computation_delay"] = with_scheme(self.hardware, scheme)
        return Settings(**(self.given | charged | changes))

    def settings_for(self, controller: str, options: Mapping[str, Any], **changes: Any) -> Settings:
        return self.settings(options if controller == "predictive" else None, **changes)


def with_scheme(model: ComputationModel, options: Mapping[str, Any]) -> ComputationModel:
    scheme = {key: options[key] for key in DEFAULT_SCHEME if options.get(key) is not None}
    if "steps" in scheme or "step_size" in scheme:
        scheme = {"steps": None, "step_size": None} | scheme
    return dataclasses.replace(model, **scheme)


def layered(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    """`upper` over `lower`. A scenario in `upper` also overrides the settings that it stands for."""
    scenario = upper.get("scenario")
    covered = SCENARIOS.get(scenario, {}) if isinstance(scenario, str) else {}
    return {name: value for name, value in lower.items() if name not in covered} | dict(upper)


def settings_of(env: Any) -> Settings:
    """Of a single, vector or Stable-Baselines3 environment whose observations and actions are our own."""
    if isinstance(env, Settings):
        return env
    try:
        settings = env.get_attr("settings", [0])[0] if hasattr(env, "step_async") else env.unwrapped.settings
    except AttributeError:
        settings = None
    if not isinstance(settings, Settings):
        raise values.refuse("env", env, "an environment of delay_gym")
    outer = [
        getattr(env, f"single_{name}", None) or getattr(env, name) for name in ("observation_space", "action_space")
    ]
    if tuple(outer) != spaces(settings) or _normalises(env):
        raise InputError(f"env={env}: a wrapper changes the observations or actions; pass the environment without it")
    return settings


def is_clairvoyant(settings: Settings) -> bool:
    """Whether the optimum knows something about an episode that no policy can know."""
    drawn = any(isinstance(value, tuple) for value in (settings.gain, settings.disturbance.bias, *settings.rates))
    unseen = settings.disturbance.std or settings.disturbance.bias or settings.nominal
    blurred = settings.measurement_delay or np.any(settings.measurement_noise)
    foreseeable = getattr(settings.reference, "kind", None) in ("sine", "constant", "figure_eight")
    return bool(drawn or unseen or blurred or not foreseeable or not settings.fixed_link)


def _normalises(env: Any) -> bool:
    inner = vars(env).get("venv")
    return bool(vars(env).get("norm_obs")) or (inner is not None and _normalises(inner))


def _hardware(computation: ComputationModel | Mapping[str, Any]) -> ComputationModel:
    if isinstance(computation, ComputationModel):
        return computation
    fields = [field.name for field in dataclasses.fields(ComputationModel)]
    given = values.known_keys("computation_delay key", computation, fields)
    scheme: dict[str, Any] = DEFAULT_SCHEME | ({} if given.get("step_size") is None else {"steps": None})
    return ComputationModel(**(scheme | given))


def _given_by(env: Any) -> dict[str, Any]:
    if isinstance(env, Task):
        return env.given
    if isinstance(env, str):
        return _given_by_id(env)
    settings, layer = settings_of(env), env
    while isinstance(layer, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        if type(layer).__name__ not in _PASSIVE:
            raise InputError(
                f"env={env}: episodes are replayed from the settings, which would leave out the wrapper "
                f"{type(layer).__name__}; pass env.unwrapped, and do the wrapper's work in the policy"
            )
        layer = layer.env
    return settings.given()


def _given_by_id(name: str) -> dict[str, Any]:
    module, _, env_id = name.rpartition(":")
    if module:
        try:
            imported = importlib.import_module(module)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"env={name!r}: cannot import {module!r}: {error}") from error
        if env_id not in gymnasium.registry and hasattr(imported, env_id):
            return {"plant": name}
    ours = [key for key, spec in gymnasium.registry.items() if str(spec.entry_point).startswith("delay_gym.")]
    if env_id not in gymnasium.registry:
        allowed = f'"module:object" for a plant, or one of {", ".join(ours)}{values.suggestion(env_id, ours)}'
        raise values.refuse("env", name, allowed)
    spec = gymnasium.registry[env_id]
    if env_id in ours and not spec.max_episode_steps and not spec.additional_wrappers:
        return {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return _given_by(gymnasium.make(env_id))
