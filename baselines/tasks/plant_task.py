"""A task in our own environments, which have a model, and in which each policy pays for its own computation."""

import dataclasses
import importlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.design import Design, is_controller
from baselines.controllers.law import Options
from baselines.controllers.paper.predictive import DEFAULT_SCHEME, with_scheme
from baselines.controllers.tunable import Tunable
from baselines.storage.files import plain
from baselines.storage.fingerprints import Digest, digest
from baselines.tasks.copies import Original, seeded
from baselines.tasks.environments import refuse_wrappers, stack_of
from baselines.tasks.recorders import bare_env
from baselines.tasks.rollout import score
from baselines.tasks.seeds import VALIDATION
from baselines.tasks.task import Given, Task
from delay_gym import ComputationModel, InputError, Plant, Settings, values
from delay_gym.env import DelayEnv
from delay_gym.plants import BUILT_IN, find_plant
from delay_gym.settings import DECLARATIONS, NAMES
from delay_gym.settings.computation import KEYS
from delay_gym.settings.layout import spaces
from delay_gym.settings.references import UserSignal
from delay_gym.settings.scenarios import SCENARIOS
from delay_gym.settings.time import ROUNDING
from delay_gym.settings.traces import LatencyTrace

DEFAULT_ENV = "DelayedDoubleIntegrator-v0"


class TooSlowError(InputError):
    """A policy's computation does not fit the sample period."""

    def __init__(self, message: str, most_operations: int = 0) -> None:
        super().__init__(message)
        self.most_operations = most_operations


class PlantTask(Task):
    """An environment of ours (its id, an instance, a `Settings` or a task) with changes to its settings.

    A `computation_delay` in seconds holds for every policy. Otherwise it describes the hardware, on which a
    policy pays C_η, its operations, and its Runge-Kutta scheme if it has one.
    """

    # The settings name the plant.
    world = DEFAULT_ENV
    setting_names = NAMES
    policy_settings = ("observation",)
    plays_slowly = False
    curve_measure = "cost"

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
        source = self.given.get("plant", BUILT_IN[0])
        built_in = isinstance(source, str) and source in BUILT_IN
        settings = self.settings()
        if settings.by_outputs or (settings.scored_by == "outputs" and not built_in):
            return "DelayedPlant-v2" if settings.sensor == "outputs" else "DelayedPlant-v1"
        return f"Delayed{source.title().replace('_', '') if built_in else 'Plant'}-v0"

    @property
    def period(self) -> float:
        return self.settings().period

    @property
    def latency_log(self) -> LatencyTrace | None:
        # A scenario's own trace is no log of the user's.
        return self.settings().latency_trace if "latency_trace" in self.given else None

    def for_training(self) -> tuple[str, Given]:
        env_id = self.env_id
        # Only what JSON can hold is turned into that: a plant or a log in memory stays itself.
        given = {name: plain(value) if is_plain(value) else value for name, value in self.given.items()}
        # Any other id names its plant.
        return env_id, {name: value for name, value in given.items() if name != "plant" or "DelayedPlant" in env_id}

    def opened(self) -> DelayEnv:
        return bare_env(self.settings())

    def digest(self) -> Digest | None:
        settings = self.settings()
        sources = self.given.get("plant"), self.given.get("nominal", {}).get("plant")
        is_users = any(isinstance(source, Plant) or (isinstance(source, str) and ":" in source) for source in sources)
        has_code = is_users or isinstance(settings.reference, UserSignal)
        return digest([settings.plant, settings.reference, settings.nominal.get("plant")]) if has_code else None

    def settings(self, scheme: Options | None = None, operations: int = 0, **changes: object) -> Settings:
        """Return the settings of a policy with so many operations, and with this Runge-Kutta scheme if it has one."""
        if self.hardware is None:
            return Settings(**(self.given | changes))
        paid = self.hardware.control_time + operations * self.hardware.operation_time
        model = dataclasses.replace(self.hardware, control_time=paid)
        computation = paid if scheme is None else with_scheme(model, scheme)
        return Settings(**(self.given | {"computation_delay": computation} | changes))

    def charged(
        self, operations_in: Callable[[Settings], int], scheme: Options | None = None, **changes: Any
    ) -> Settings:
        """Return the settings of a policy that pays for its operations.

        A slower policy has more commands in flight, which may make it larger still, so the charge is iterated.
        """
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

    def settings_for(self, design: Design, **changes: object) -> Settings:
        """Return the settings under which a controller plays, with the Δc that it pays."""

        def operations_in(settings: Settings) -> int:
            with warnings.catch_warnings(action="ignore"):
                return design.build(settings).operations

        return self.charged(operations_in, design.options if design.kind.has_scheme else None, **changes)

    def as_design(self, controller: object, options: Options | None = None) -> Design:
        """Return the design of a controller, or of the one that a `Tunable` makes with these gains."""
        if not isinstance(controller, Tunable):
            # A subclass may change itself as it acts.
            return Design.of(Original(controller).copy() if isinstance(controller, Controller) else controller, options)
        if not is_controller(made := self.made_by(controller, options)):
            raise InputError(
                f"{controller.name} makes a {type(made).__name__}, whose law cannot be read: let it return a system of "
                "python-control or SciPy"
            )
        return Design.of(made)

    def design_of(self, controller: object, options: Options | None = None) -> Design:
        """Return the design with which a controller, however it is given, takes part in this task.

        An object that was made for this very task is made again for its own Δc. Any other keeps its beliefs.
        """
        design = self.as_design(controller, options)
        if (made := design.made) is None:
            return design
        charged = self.settings_for(design)
        if made.suits(charged):
            return design
        try:
            as_given = Settings(**self.given).nominal_model
        except InputError:
            as_given = None
        if made.stated in (charged.nominal_model, as_given) and can_be_made_again(made):
            return design.changed({})
        if made.stated.chunk != charged.timed_chunk:
            raise InputError(f"the controller was made for chunk={made.stated.chunk}, not {charged.timed_chunk}")
        if made.stated.period != charged.period:
            raise InputError(
                f"the controller was made for sample_period={made.stated.period:g}, not {charged.period:g}"
            )
        if made.observation_size != (size := spaces(charged)[0].shape[0]):
            raise InputError(
                f"the controller was made for observations of shape ({made.observation_size},), which does not fit "
                f"the ({size},) of these settings: make it for this environment"
            )
        return design


def is_plain(value: object) -> bool:
    """Return whether JSON can hold the value."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_plain, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str | float | int | None | np.ndarray | np.generic)


def can_be_made_again(controller: Controller) -> bool:
    """Return whether its class and options give the same controller, as seen on one episode.

    They do not if a subclass takes further arguments, or if the object was changed after it was made.
    """

    def cost_of(policy: Controller) -> float:
        with seeded(VALIDATION):
            return score(policy, controller.made_for, [VALIDATION]).cost[0]

    with warnings.catch_warnings(action="ignore"):
        own = cost_of(Original(controller).copy())
        try:
            return bool(own == cost_of(Design.of(controller).changed({}).build(controller.made_for)))
        except Exception:
            return False


def layered(lower: Mapping[str, object], upper: Mapping[str, object]) -> Given:
    """Return `upper` over `lower`. A scenario in `upper` also overrides the settings that it stands for."""
    scenario = upper.get("scenario")
    covered = {*SCENARIOS.get(scenario, {})} if isinstance(scenario, str) else set()
    if "max_command" in covered | upper.keys():
        covered.add("command_range")
    return {name: value for name, value in lower.items() if name not in covered} | dict(upper)


def is_clairvoyant(settings: Settings) -> bool:
    """Return whether the optimum knows something about an episode that no policy can know."""
    unseen = settings.draws_the_body or settings.disturbance or settings.nominal or not settings.is_measured_exactly
    return bool(unseen or not settings.is_foreseeable or not settings.fixed_link)


def _hardware(computation: ComputationModel | Mapping[str, object]) -> ComputationModel:
    if isinstance(computation, ComputationModel):
        return computation
    given = values.known_keys("computation_delay key", computation, KEYS)
    scheme: Given = DEFAULT_SCHEME | ({} if given.get("step_size") is None else {"steps": None})
    return ComputationModel(**(scheme | given))


def _given_by(env: object) -> Given:
    if isinstance(env, PlantTask):
        return env.given
    if isinstance(env, str):
        return _given_by_id(env)
    stack = stack_of(env)
    stack.refuse_cut()
    refuse_wrappers(stack)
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
