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
    """A way of training of your own, which `compare`, `sweep` and the suite call for each task and training seed.

    Args:
        train: train(env_id, settings, seed) returns a policy for `baselines.make_vec_env(env_id, **settings)`. If it
            has a further parameter `report`, it may call report(steps, policy) as it learns. That scores the policy on
            validation episodes, adds the mean cost to the learning curve, and returns it. In somebody else's
            environment it is the mean return. A number in place of the policy is added as it is.

    Example:
        >>> def train(env_id, settings, seed):
        ...     return PPO("MlpPolicy", make_vec_env(env_id, 8, **settings), seed=seed).learn(100_000)
        >>> compare({"mine": Learner(train), "lqr": "lqr"}, vary={"system_delay": [0.1, 0.4]}, seeds=3)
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
