"""A user's way of training as a contender, which is trained for each task and seed."""

import inspect
import math
import numbers
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from baselines.comparison import stored_policies, stored_runs
from baselines.comparison.base import Job, Prepared, UsersObject
from baselines.comparison.leaks import played_of
from baselines.policies.inspection import is_privileged
from baselines.policies.players import Player, Terms, prepare
from baselines.scoring.evaluation import validation_mean
from baselines.scoring.results import read_curve
from baselines.storage.files import write_csv
from baselines.storage.progress import progress_bar
from baselines.tasks.access import Knowledge, practice_in
from baselines.tasks.task import Task
from delay_gym import InputError, values


class Learner:
    """A training function of your own, which `compare`, `sweep` and the suite call for each task and training seed.

    It also serves as a decorator. The function must use its `seed`: seeds whose policies play exactly alike count as
    one, with a warning. You also get a warning if the policy ends worse than doing nothing, or if the training played
    an episode that is reported on. If it learns from true states, parameters or gradients, set `privileged = True` on
    the function or on the `Learner`, so that tables mark it with `*`.

    If the function has a further parameter `report`, it may call `report(steps, policy)` as it learns. That scores the
    policy on 32 validation episodes, adds the mean cost to the learning curve, and returns it, so it also serves to
    pick a checkpoint. In an environment that is not ours, it is the mean return of 5 episodes. A number in place of the
    policy is added as it is. The comparison's report draws all curves, and its `learning.csv` holds them.

    Each training gets a folder under `runs/` in the comparison's output folder:

    - `training.json` has the label, the seed and the settings, and at the end the training's time and curve.
    - `curve.csv` is written at each `report`, so it outlives a kill.
    - `model.zip` and `vecnormalize.pkl` hold a model of Stable-Baselines3, for `load_agent`.
    - `policy.pkl` holds any policy that those two do not hold in full, if it can be pickled.

    A repeated comparison reuses a finished training, also for other episodes, if its saved policy still plays exactly
    as it did. Unfinished trainings begin again. Reuse unpickles these files, so continue only in a folder that you
    trust.

    Args:
        train: a function `train(env_id, settings, seed)` that returns a policy for the environments of
            `make_vec_env(env_id, **settings)`, or a pair of the policy and its wrapped environment. It may use
            `SubprocVecEnv` or `DifferentiableEnv`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> import baselines
        >>> @baselines.Learner
        ... def train(env_id, settings, seed):
        ...     envs = baselines.make_vec_env(env_id, n_envs=8, **settings)
        ...     return PPO("MlpPolicy", envs, n_steps=32, seed=seed).learn(256)  # far too few steps to learn
        >>> result = baselines.compare({"mine": train, "lqr": "lqr"}, episodes=3, duration=1)
        >>> sorted(row["policy"] for row in result.summary)
        ['lqr', 'mine']
    """

    def __init__(self, train: Callable[..., Any]) -> None:
        if not callable(train) or hasattr(train, "predict"):
            raise values.refuse("train", train, "a function of (env_id, settings, seed) that returns a policy")
        self.train = train

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Call `train`, so that `Learner` also serves as a decorator."""
        return self.train(*arguments, **named)


class UsersLearner(UsersObject):
    """A `Learner`, or in the suite its bare function."""

    kind = "trainer"
    is_trained_here = True

    @property
    def _train(self) -> Callable[..., Any]:
        return found.train if isinstance(found := self.find(), Learner) else found

    def check(self, task: Task) -> None:
        values.known_keys(f"{self.label} option", self.options, ["privileged"])
        values.flag(f"{self.label}.privileged", self.options.get("privileged", False))
        if not task.is_portable:
            raise InputError(f"{self.label} is trained from an environment's id: register env, and give its id")

    def prepare(self, job: Job) -> Prepared:
        practice = practice_in(job.task, job.access)

        def as_player(policy: Any) -> Player:
            terms = Terms(is_ranked=True, one_by_one=job.one_by_one, from_model=practice == "model")
            return prepare(policy, job.task, terms=terms)

        run = stored_runs.folder_of_users_run(self.fingerprint(replace(job, one_by_one=False)), job)
        if stored := stored_policies.read(run, as_player):
            player, record = stored
        else:
            stored_policies.begin(run, {"label": self.label, "seed": job.training_seed, **job.task.record})
            policy, record = self._trained(job, run)
            player = as_player(policy)
            stored_runs.note_inputs(run, job)
            stored_policies.write(run, policy, player, as_player, record)
        declaring = self.find(), self._train, getattr(self._train, "func", None)
        return Prepared(
            player,
            {},
            Knowledge(practice=practice),
            training_seconds=record["seconds"],
            privileged=self.options.get("privileged", False) or any(map(is_privileged, declaring)),
            leaked=record["leaked"],
            trained_at=datetime.fromisoformat(record["made"]) if stored else None,
            curve=read_curve(record["curve"]),
        )

    def _trained(self, job: Job, run: Path) -> tuple[Any, dict[str, Any]]:
        task = job.practice
        curve: list[tuple[int, float]] = []

        def report(steps: object, policy: Any) -> float:
            done = values.whole("report's steps", steps, 0, 10**15)
            is_number = isinstance(policy, numbers.Real) or getattr(policy, "ndim", None) == 0
            # What there is to say of the policy is said of the final one.
            with warnings.catch_warnings(action="ignore"):
                curve.append((done, float(policy) if is_number else _mean_or_worst(prepare(policy, task))))
            write_csv(run / "curve.csv", [{"timesteps": x, task.curve_measure: y} for x, y in curve])
            bar.update(max(done - bar.n, 0))
            return curve[-1][1]

        began = time.perf_counter()
        further = {"report": report} if _takes_report(self._train) else {}
        with (
            played_of(job.episodes) as leaked,
            progress_bar(f"training {self.label}", unit="steps", shown=job.show_progress and bool(further)) as bar,
        ):
            policy = self._train(*task.for_training(), job.training_seed, **further)
        if policy is None:
            raise InputError("train returned None: it must return the trained policy")
        return policy, {"seconds": time.perf_counter() - began, "leaked": len(leaked), "curve": curve}


def _mean_or_worst(player: Player) -> float:
    """Return the validation mean. A checkpoint that has gone to NaN must not end the training, and gets the worst."""
    try:
        return validation_mean(player)
    except InputError as error:
        if not str(error).startswith("action="):
            raise
        return math.inf if player.paid else -math.inf


def _takes_report(train: Callable[..., Any]) -> bool:
    """Return whether it has a parameter `report` that no default of its own gives another meaning."""
    try:
        parameter = inspect.signature(train).parameters.get("report")
    except (TypeError, ValueError):
        return False
    return parameter is not None and (parameter.default is None or parameter.default is parameter.empty)
