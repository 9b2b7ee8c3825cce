"""The problem that several policies are set, each paying for its own computation."""

import dataclasses
import importlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium

from baselines.controllers import find_controller
from baselines.controllers.law import Options
from baselines.controllers.paper.predictive import DEFAULT_SCHEME, with_scheme
from baselines.tasks.environments import stack_of
from delay_gym import ComputationModel, InputError, Settings, values
from delay_gym.plants import BUILT_IN, find_plant
from delay_gym.settings import DECLARATIONS, NAMES
from delay_gym.settings.computation import KEYS
from delay_gym.settings.scenarios import SCENARIOS
from delay_gym.settings.time import ROUNDING

DEFAULT_ENV = "DelayedDoubleIntegrator-v0"
# Settings as users write them.
Given = dict[str, Any]


class TooSlowError(InputError):
    """A policy's computation does not fit the sample period."""

    def __init__(self, message: str, most_operations: int = 0) -> None:
        super().__init__(message)
        self.most_operations = most_operations


class Task:
    """An environment (its id, an instance, a `Settings` or a `Task`) with changes to its settings.

    A `computation_delay` in seconds holds for every policy. Otherwise it describes the hardware, on which a
    policy pays C_η, its operations, and its Runge-Kutta scheme if it has one.
    """

    def __init__(self, env: object = DEFAULT_ENV, settings: Mapping[str, object] | None = None) -> None:
        self.given = layered(_given_by(env), values.known_keys("setting", settings or {}, NAMES))
        self.plant = find_plant(self.given.get("plant", DECLARATIONS["plant"].default))
        computation = self.given.get("computation_delay", self.plant.defaults.get("computation_delay", {}))
        self.hardware: ComputationModel | None = None
        if isinstance(computation, ComputationModel | Mapping):
            self.hardware = _hardware(computation)
        elif "computation_delay" not in self.given:
            self.hardware = _hardware({"control_time": computation})
        # Read back, so that files are read once and the values are plain.
        plain = self.settings().given()
        if self.hardware is not None:
            plain["computation_delay"] = self.hardware.to_dict()
        self.given = {name: value for name, value in plain.items() if name in self.given}

    @property
    def operation_time(self) -> float:
        return self.hardware.operation_time if self.hardware else 0.0

    @property
    def env_id(self) -> str:
        """The id that gives these episodes."""
        source = self.given.get("plant", BUILT_IN[0])
        built_in = isinstance(source, str) and source in BUILT_IN
        settings = self.settings()
        if settings.by_outputs or (settings.scored_by == "outputs" and not built_in):
            return "DelayedPlant-v2" if settings.sensor == "outputs" else "DelayedPlant-v1"
        return f"Delayed{source.title().replace('_', '') if built_in else 'Plant'}-v0"

    def settings(self, scheme: Options | None = None, operations: int = 0, **changes: object) -> Settings:
        """The environment of a policy with so many operations, and with this Runge-Kutta scheme if it has one."""
        if self.hardware is None:
            return Settings(**(self.given | changes))
        paid = self.hardware.control_time + operations * self.hardware.operation_time
        model = dataclasses.replace(self.hardware, control_time=paid)
        computation = paid if scheme is None else with_scheme(model, scheme)
        return Settings(**(self.given | {"computation_delay": computation} | changes))

    def charged(
        self, operations_in: Callable[[Settings], int], scheme: Options | None = None, **changes: Any
    ) -> Settings:
        """A slower policy has more commands in flight, which may make it larger still, so the charge is iterated."""
        settings = self.settings(scheme, **changes)
        paid = 0
        spare = settings.thinking_limit * (1 + ROUNDING) - settings.computation_time
        room, advice = f"sample_period={settings.period:g}", "sample_period='asap'"
        if settings.chunk:
            room, advice = f"chunk.every={settings.every} times {room}", "every='asap'"
        while self.operation_time and (operations := operations_in(settings)) > paid:
            if operations * self.operation_time > spare:
                most = math.floor(spare / self.operation_time)
                raise TooSlowError(
                    f"{operations:,} operations at operation_time={self.operation_time:g} s do not fit {room}: "
                    f"at most {most:,} would; or give {advice}",
                    most,
                )
            paid = operations
            settings = self.settings(scheme, paid, **changes)
        # With "asap" it is the other way round: a longer period has fewer in flight.
        while paid and (fewer := operations_in(settings)) < paid:
            if operations_in(cheaper := self.settings(scheme, fewer, **changes)) > fewer:
                break
            settings, paid = cheaper, fewer
        return settings

    def settings_for(self, controller: str, options: Options, **changes: object) -> Settings:
        kind = find_controller(controller)

        def operations_in(settings: Settings) -> int:
            with warnings.catch_warnings(action="ignore"):
                return kind(settings, options).operations

        return self.charged(operations_in, options if kind.has_scheme else None, **changes)


def layered(lower: Mapping[str, object], upper: Mapping[str, object]) -> Given:
    """`upper` over `lower`. A scenario in `upper` also overrides the settings that it stands for."""
    scenario = upper.get("scenario")
    covered = {*SCENARIOS.get(scenario, {})} if isinstance(scenario, str) else set()
    if "max_command" in covered | upper.keys():
        covered.add("command_range")
    return {name: value for name, value in lower.items() if name not in covered} | dict(upper)


def is_clairvoyant(settings: Settings) -> bool:
    """Whether the optimum knows something about an episode that no policy can know."""
    unseen = settings.draws_the_body or settings.disturbance or settings.nominal or not settings.is_measured_exactly
    return bool(unseen or not settings.is_foreseeable or not settings.fixed_link)


def _hardware(computation: ComputationModel | Mapping[str, object]) -> ComputationModel:
    if isinstance(computation, ComputationModel):
        return computation
    given = values.known_keys("computation_delay key", computation, KEYS)
    scheme: Given = DEFAULT_SCHEME | ({} if given.get("step_size") is None else {"steps": None})
    return ComputationModel(**(scheme | given))


def _given_by(env: object) -> Given:
    if isinstance(env, Task):
        return env.given
    if isinstance(env, str):
        return _given_by_id(env)
    stack = stack_of(env)
    stack.refuse_cut()
    if stack.active:
        raise InputError(
            f"env={env}: episodes are replayed from the settings, which would leave out the wrapper {stack.active[0]}; "
            "pass the environment without it. Only an agent of your own is scored behind wrappers"
        )
    return stack.settings.given()


def _given_by_id(name: str) -> Given:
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
        allowed = (
            f'"module:object" for a plant, or one of {", ".join(ours)}, or another id that Gymnasium knows'
            f"{values.suggestion(env_id, gymnasium.registry)}"
        )
        raise values.refuse("env", name, allowed)
    spec = gymnasium.registry[env_id]
    if env_id in ours and not spec.max_episode_steps and not spec.additional_wrappers:
        return {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return _given_by(gymnasium.make(env_id))
