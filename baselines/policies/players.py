"""Makes any policy ready to play a task: what acts, under which Δc and observation, and behind which wrappers."""

import functools
import inspect
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from baselines.controllers import CONTROLLERS, find_controller, name_and_options
from baselines.controllers.base import Controller
from baselines.controllers.classic.discretisation import is_system
from baselines.controllers.law import Options
from baselines.policies.entrant import Entrant, Terms
from baselines.policies.equipment import is_pair
from baselines.policies.lost_statistics import check_learned
from baselines.policies.own_loop import OwnLoop
from baselines.policies.wrapped import Watcher
from baselines.stability.instability import warn_if_unstable
from baselines.tasks.environments import settings_of, stack_of
from baselines.tasks.rollout import Policy, Scores, play, score_in_batches
from baselines.tasks.task import Task
from delay_gym import InputError, Settings, values


@dataclass(frozen=True)
class Player:
    """Our own policies play in batches. A user's has an `OwnLoop`."""

    policy: Policy | OwnLoop
    settings: Settings
    operations: int | None = None
    source: object = None  # the object that the user gave
    # Whether its wrappers show it true values that no observation holds.
    sees_truth: bool = False

    @property
    def is_stochastic(self) -> bool:
        return isinstance(self.policy, OwnLoop) and self.policy.is_stochastic

    def uses_preview(self) -> bool | None:
        """Whether it acts on a future that the reference's present values do not tell; None if it only may."""
        if not self.settings.preview or self.settings.is_foreseeable:
            return False
        return self.policy.reads_reference_ahead() if isinstance(self.policy, Controller) else None

    def score(self, seeds: Sequence[int], start: ArrayLike | None = None) -> Scores:
        if isinstance(self.policy, OwnLoop):
            return self.policy.score(seeds, start)
        return score_in_batches(self.policy, self.settings, seeds, start)

    def show(self, seed: int, watcher: Watcher) -> None:
        """Plays one episode to its end."""
        if isinstance(self.policy, OwnLoop):
            self.policy.show(seed, watcher)
            return
        for simulator in play(self.policy, self.settings, [seed]):
            if watcher(simulator) or simulator.now.terminated[0]:
                break


def make_policy(name: Any, env: Any, **options: Any) -> Controller:
    """One of our controllers, as a policy with Stable-Baselines3's `predict`.

    Args:
        name: such as "lqr", "predictive" or "mpc". docs/controllers.md lists the names and their options. Or a
            system of python-control or SciPy, from the error r − y to the command.
        env: a single or vector environment, or a `VecEnv`. Only its nominal settings are read, and only once.
        options: the controller's gains and other options.

    Returns:
        A controller whose `predict(observation, state)` gives (action, state). Its memory is in `state`: pass that
        back in.
    """
    name, own = name_and_options(name, options)
    settings = settings_of(env)
    controller = find_controller(name)(settings, own)

    def charged(other: Options) -> Settings:
        return Task(settings).settings_for(name, other) if settings.nominal_model.computation else settings

    warn_if_unstable(controller, settings, charged)
    return controller


def is_ours(policy: object) -> bool:
    """Whether it is made for the bare environment."""
    is_controller = isinstance(policy, str | Controller) and not _is_path(policy)
    return is_controller or is_system(policy) or hasattr(policy, "settings_in")


def _is_path(policy: object) -> bool:
    if isinstance(policy, str):
        return policy not in CONTROLLERS and (policy.endswith(".zip") or os.path.exists(policy))
    return isinstance(policy, os.PathLike)


def refuse_unmade(policy: Any) -> None:
    if _is_path(policy):
        path = os.fspath(policy)
        raise InputError(f"policy={path!r} is a path: open it first, with baselines.load_agent({path!r})")
    # A class whose predict is a static or a class method can play as it is.
    if isinstance(policy, type) and inspect.isfunction(inspect.getattr_static(policy, "predict", None)):
        raise InputError(f"policy={policy.__name__} is a class: give an object of it")


def split_wrappers(env: object) -> tuple[object, object]:
    """What `Task` takes, and the environment itself if it has wrappers that matter."""
    if isinstance(env, str | Task) or not (stack := stack_of(env)).active:
        return env, None
    stack.refuse_cut()
    return stack.settings, env


def prepare(policy: Any, task: Task, options: Options | None = None, terms: Terms | None = None) -> Player:
    refuse_unmade(policy[0] if is_pair(policy) else policy)
    if is_pair(policy) and is_system(policy[0]):
        raise InputError("a linear system takes the error r − y, and cannot play behind wrappers: give it alone")
    if isinstance(policy, str) or is_system(policy):
        name, options = name_and_options(policy, options)
        charged = task.settings_for(name, options)
        controller = find_controller(name)(charged, options)
        warn_if_unstable(controller, charged, functools.partial(task.settings_for, name))
        return Player(controller, charged, operations=controller.operations)
    if options:
        raise values.refuse("options", options, "left out unless the policy is a controller's name")
    if isinstance(policy, Controller):
        return _prepare_controller(policy, task)
    if hasattr(policy, "settings_in"):
        return Player(policy, policy.settings_in(task), operations=getattr(policy, "operations", None), source=policy)
    entrant = Entrant(policy, task, terms or Terms())
    check_learned(policy, terms and terms.wrapped)
    return Player(entrant.loop(), entrant.settings, entrant.operations, entrant.source, entrant.sees_truth)


def _prepare_controller(controller: Controller, task: Task) -> Player:
    """One that was made for this very task is made again for its own Δc. Any other keeps its beliefs."""
    options = controller.full_options
    charged = task.settings_for(controller.name, options)
    try:
        as_given = Settings(**task.given).nominal_model
    except InputError:
        as_given = None
    if controller.stated in (charged.nominal_model, as_given):
        controller = type(controller)(charged, options)
    elif controller.stated.chunk != charged.timed_chunk:
        raise InputError(f"the controller was made for chunk={controller.stated.chunk}, not {charged.timed_chunk}")
    elif (period := controller.stated.period) != charged.period:
        raise InputError(f"the controller was made for sample_period={period:g}, not {charged.period:g}")
    return Player(controller, charged, operations=controller.operations)
