"""The door to the arena: makes any policy a `Player` of any task."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from baselines.controllers.base import Controller
from baselines.controllers.design import Design, is_controller, is_own_class
from baselines.controllers.law import Options
from baselines.controllers.tunable import Tunable
from baselines.policies import fitting, wrapper_choice
from baselines.policies.batched_gym_loop import BatchedGymLoop
from baselines.policies.batched_loop import BatchedLoop
from baselines.policies.charging import charge
from baselines.policies.inspection import Profile, is_pair, is_path, profile_of
from baselines.policies.lost_statistics import check_statistics, has_statistics, warn_if_blank
from baselines.policies.plain_loop import PlainLoop
from baselines.policies.prediction.nominal import behind_nominal_predictor, undelayed_settings
from baselines.policies.prediction.policy import behind_predictor
from baselines.policies.wrapper_check import WrapperCheck, refuse_other_task
from baselines.policies.wrapper_copies import rebuilt, split_normaliser
from baselines.stability.instability import warn_if_unstable
from baselines.tasks.choosing import with_model
from baselines.tasks.environments import refuse_hidden, settings_of, stack_of
from baselines.tasks.gym_task import GymTask
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.recorders import bare_env
from baselines.tasks.rollout import Watcher, play, score_in_batches
from baselines.tasks.task import Task
from delay_gym import InputError, Settings, values

_UNFAIR = "and the other policies would play without it: give its effect as a setting, such as system_delay"
_UNASKED = (
    "and the model is attached to it: pass that environment as env to score it there, or save and load the model to "
    "score it without"
)


@dataclass(frozen=True)
class Terms:
    """The terms on which a user's policy is scored."""

    wrapped: object = None  # the environment that was given, if it has wrappers for the policies
    is_ranked: bool = False
    one_by_one: bool = False
    record: bool = False  # whether its trajectories are wanted
    from_model: bool = False  # whether it was trained in the task's nominal model on purpose


@dataclass(frozen=True)
class Player:
    """A policy that is ready for a task: what it is, what it observes and pays, and how it is played."""

    profile: Profile
    # The settings with its own Δc and kind of observation. None in somebody else's environment.
    paid: Settings | None
    operations: int | None = None
    # None for our own controllers and agents, which take batches by construction.
    loop: PlainLoop | None = None
    # Whether it is shown true values that no ordinary observation holds.
    sees_truth: bool = False
    record: bool = False
    # The seconds that its predictor adds to the computation delay, in somebody else's environment.
    prediction_delay: float = 0.0
    # Somebody else's environment as it observes that.
    task: GymTask | None = None
    # Whether it is one of our agents in somebody else's environment, under the settings of its training.
    as_trained: bool = False

    @property
    def settings(self) -> Settings:
        assert self.paid is not None
        return self.paid

    @property
    def controller(self) -> Controller | None:
        """The law, if it is one whose loop can be read."""
        return self.profile.policy if isinstance(self.profile.policy, Controller) else None

    @property
    def is_stochastic(self) -> bool:
        return self.loop is not None and self.loop.is_stochastic

    def uses_preview(self) -> bool | None:
        """Return whether it acts on a future that the reference's present values do not tell; None if it may."""
        if not self.settings.preview or self.settings.is_foreseeable:
            return False
        return self.controller.reads_reference_ahead() if self.controller and not self.loop else None

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Any:
        """Play the episodes, and return their `Scores`, or their `Totals` in somebody else's environment."""
        if self.loop:
            return self.loop.score(seeds, start)
        return score_in_batches(self.profile.policy, self.settings, seeds, start, self.record)

    def show(self, seed: int, watcher: Watcher) -> None:
        """Play one episode of our own environment to its end."""
        if self.loop:
            self.loop.show(seed, watcher)
            return
        for simulator in play(self.profile.policy, self.settings, [seed]):
            if watcher(simulator) or simulator.now.terminated[0]:
                break


def make_policy(name: Any, env: Any, **options: Any) -> Controller:
    """Return one of our controllers, as a policy with Stable-Baselines3's `predict`.

    The controller reads the stated settings once, with their ranges and distributions. From then on it sees only
    observations and its own commands. It does not change the environment's `computation_delay`, whereas `evaluate`
    charges each policy its own.

    Args:
        name: such as "lqr" or "mpc"; docs/reference/controllers.md lists the names and their options. Or a `Tunable`,
            or a system of python-control or SciPy from the error r − y to the command.
        env: a single or vector environment, or a `VecEnv`.
        **options: the controller's gains and other options.

    Returns:
        A controller whose `predict(observation, state, episode_start)` takes one observation or a batch, and returns
        (action, state). Pass `state` back in, since it holds the commands in flight. `state=None` starts afresh, and so
        do the rows flagged in `episode_start`. The controller also has its `name`, the `options` that were given, and
        `operations`, the multiply-adds of one decision.

    Example:
        >>> import gymnasium as gym
        >>> import baselines
        >>> env = gym.make("delay_gym:DelayedDoubleIntegrator-v0")
        >>> policy = baselines.make_policy("lqr", env, effort=2)
        >>> observation, info = env.reset(seed=0)
        >>> state = None
        >>> for _ in range(100):
        ...     action, state = policy.predict(observation, state)
        ...     observation, reward, terminated, truncated, info = env.step(action)
        >>> bool(abs(info["error"][0]) < 0.05)
        True
    """
    settings = settings_of(env)
    if isinstance(name, Tunable):
        if not is_controller(name := name.policy(env, options)):
            return name
        options = {}
    design = Design.of(name, options)
    controller = design.changed({}).build(settings)

    def charged(other: Design) -> Settings:
        return PlantTask(settings).settings_for(other) if settings.nominal_model.computation else settings

    warn_if_unstable(controller, settings, charged)
    return controller


def is_law(policy: object) -> bool:
    """Return whether it is a controller, in any form, or what can only be meant as a controller's name."""
    return is_controller(policy) or (isinstance(policy, str) and not is_path(policy))


def is_ours(policy: object) -> bool:
    """Return whether it is a controller or one of our agents, which are made for the bare environment."""
    return is_law(policy) or hasattr(policy.policy if isinstance(policy, Profile) else policy, "settings_in")


def refuse_unfair(wrapped: object) -> None:
    """Refuse an environment for a ranking if its wrappers change the task."""
    refuse_hidden((stack := stack_of(wrapped)).hidden)
    refuse_other_task(stack.settings, stack.layers, _UNFAIR)


def prepare(policy: Any, task: Task, options: Options | None = None, terms: Terms | None = None) -> Player:
    """Return the player for a policy in any form that `evaluate` takes, or for its `Profile`."""
    terms = terms or Terms()
    if isinstance(policy, Tunable):
        policy, options = task.made_by(policy, options), None
    if is_pair(policy) and is_law(policy[0]) and not isinstance(policy[0], Controller):
        raise InputError("a controller's name or a linear system cannot play behind wrappers: give it alone")
    if is_law(policy):
        who = policy if isinstance(policy, str) else type(policy).__name__
        return _of_law(policy, with_model(task, who), options, terms)
    if options:
        raise values.refuse("options", options, "left out unless the policy is a controller's name")
    own = profile_of(policy)
    if is_ours(own) and not (own.paired or own.prediction):
        settings = own.policy.settings_in(task)
        if isinstance(settings, GymTask):
            # Its statistics and its memory are inside it.
            player = _in_gym_task(replace(own, is_trusted=True, detached_model=None), settings, terms)
            return replace(player, as_trained=not own.policy.changes_in(task))
        return Player(own, settings, own.operations, sees_truth=reveals_truth(settings), record=terms.record)
    if isinstance(task, GymTask):
        return _in_gym_task(own, task, terms)
    return _in_plant_task(own, with_model(task, "the policy"), terms)


def _of_law(controller: object, task: PlantTask, options: Options | None, terms: Terms) -> Player:
    design = task.design_of(controller, options)
    settings = task.settings_for(design)
    built = design.build(settings)
    if not isinstance(controller, Controller):
        warn_if_unstable(built, settings, task.settings_for)
    if task.operation_time and not built.counts_operations:
        warnings.warn("operation_time is set, but a nonlinear system's operations cannot be counted", stacklevel=3)
    own = Profile(built)
    loop = None if is_own_class(type(built)) else BatchedLoop(own, settings, None, terms.one_by_one, terms.record)
    return Player(own, settings, built.operations, loop, record=terms.record)


def _in_plant_task(own: Profile, task: PlantTask, terms: Terms) -> Player:
    shared = None if terms.wrapped is None else stack_of(terms.wrapped)
    own = wrapper_choice.around_plant(own, shared, terms.is_ranked)
    if own.prediction:
        seen = undelayed_settings(own, task.settings(), knows_mode="observation" in task.given)
        _check_normalisers(own, own.wrappers, seen)
        task = task.changed(observation="predicted")
        own = behind_nominal_predictor(own, seen, task.opened())
    settings, operations = charge(own, task)
    layers = split_normaliser(own.wrappers)[1]
    if terms.is_ranked or not (own.paired or shared):
        refuse_other_task(settings, layers, _UNFAIR if terms.is_ranked else _UNASKED)
    sees_truth = reveals_truth(settings) or (terms.is_ranked and WrapperCheck(settings, layers).sees_truth())
    before = None if terms.from_model else own.stated_settings
    if before and (changes := "; ".join(fitting.changes_between(before, settings))):
        warnings.warn(f"the agent runs under other settings than it was trained on: {changes}", stacklevel=4)
    _check_normalisers(own, own.wrappers, settings)
    box = fitting.box_of_actions(own, settings, rebuilt(layers, bare_env(settings)) if layers else None)
    return Player(
        own, settings, operations, BatchedLoop(own, settings, box, terms.one_by_one, terms.record), sees_truth
    )


def _in_gym_task(own: Profile, task: GymTask, terms: Terms) -> Player:
    with task.source.opened() as world:
        stack = stack_of(world)
        own, task = wrapper_choice.around_delay(own, task, stack)
    _check_normalisers(own, own.wrappers + stack.layers, None)
    own, task, seconds = behind_predictor(own, task) if own.prediction else (own, task, 0.0)
    loop = BatchedGymLoop(own, task, terms.one_by_one, terms.record)
    with loop.opened() as env:
        fitting.refuse_other_spaces(own, env, "chunk" in task.given)
    return Player(own, None, loop=loop, prediction_delay=seconds, task=task)


def reveals_truth(settings: Settings) -> bool:
    """Return whether the observation holds true states or an episode's draws."""
    return settings.observation == "state" or settings.reveal


def _check_normalisers(own: Profile, layers: list[Any], settings: Settings | None) -> None:
    if own.training_steps != 0:
        warn_if_blank(layers)
    if own.detached_model is not None and not any(map(has_statistics, layers)):
        check_statistics(own.detached_model, settings)
