"""All that defines a training run, as stored in its run.json."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.learning import learners, presets
from baselines.learning.ground import TrainingGround
from baselines.learning.grounds import ground_for, plant
from baselines.learning.hyperparameters import Hyperparameters
from baselines.learning.trainee import Learner
from baselines.policies.players import reveals_truth
from baselines.storage.files import library_versions, read_record, write_record
from baselines.tasks import seeds
from baselines.tasks.access import Access, Knowledge, checked_access, model_in, practice_in, practice_task
from baselines.tasks.choosing import task_in
from baselines.tasks.gym_source import is_gym_env
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Given, Task
from delay_gym import InputError, Settings, values
from delay_gym.plants import BUILT_IN
from delay_gym.settings.parsers import OBSERVATIONS

RUN_FILE = "run.json"
SCORE_FILE = "score.json"
# Marks the runs that were made since the controllers' designs for users' plants were corrected.
_CORRECTED = "corrected_designs"


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    settings: Given
    hyperparameters: Mapping[str, Any]  # every field of `chosen`, by name
    seed: int
    env: str | None = None  # the id of somebody else's environment
    # "model" if it trains in the nominal model of its `settings`, and is scored in their truth.
    access: Access | None = None

    @classmethod
    def of(
        cls,
        agent: str,
        task: Task,
        seed: object,
        overrides: Mapping[str, object],
        generation: int = presets.GENERATION,
        tuned: bool = True,
        access: Access | None = None,
    ) -> "Recipe":
        """Return the recipe for training this agent on the task.

        Unless `tuned` is false, the controller that an agent corrects or imitates is tuned here.
        """
        chosen = presets.choose(agent, overrides, generation, task)
        seed = values.whole("seed", seed, 0, seeds.MOST_TRAINING_SEED)
        algorithm, _, variant = agent.partition("-")
        if task.given.get("chunk") and not learners.find_learner(algorithm).takes_chunks:
            allowed = f"None for {algorithm!r}, which learns from the arrival of single commands. Train ppo or sac"
            raise values.refuse("chunk", task.given["chunk"], allowed)
        observation = variant if variant in OBSERVATIONS else None
        practice = practice_task(task, checked_access(access, task))
        ground = ground_for(task).fitted(practice, chosen, observation, "changes" in overrides, tuned)
        if practice_in(task, access) == "model":
            stated = task.changed(**{"observation": observation} if observation else {})
            return cls(algorithm, stated.given, ground.chosen.to_dict(), seed, access="model")
        env = None if isinstance(task, PlantTask) else task.env_id
        return cls(algorithm, ground.task.given, ground.chosen.to_dict(), seed, env)

    @classmethod
    def read(cls, folder: Path) -> "Recipe":
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder} is not a run: it has no {RUN_FILE}")
        record = read_record(folder / RUN_FILE, ["algorithm", "settings", "hyperparameters", "seed"])
        algorithm = values.choice(f"{folder / RUN_FILE}: algorithm", record["algorithm"], learners.NAMES)
        # What an older run lacks has the first presets' value, which turns it off.
        chosen = presets.choose(algorithm, record["hyperparameters"], generation=1)
        residual = getattr(chosen, "residual", None)
        if residual and not record.get(_CORRECTED) and record["settings"].get("plant", BUILT_IN[0]) not in BUILT_IN:
            # It has learnt to correct the controller as that was designed then.
            options = {**(record["hyperparameters"].get("residual_options") or {}), "legacy": True}
            chosen = chosen.with_options({"residual_options": options})
        if (env := record.get("env")) is not None and not is_gym_env(env):
            raise InputError(f"{folder} was trained in {env}, which Gymnasium does not know here: register it first")
        if (access := record.get("access")) is not None:
            values.choice(f"{folder / RUN_FILE}: access", access, ["model"])
        return cls(algorithm, record["settings"], chosen.to_dict(), record["seed"], env, access)

    def write(self, folder: Path) -> None:
        first_seeds = {"training": seeds.training(self.seed), "validation": seeds.VALIDATION, "score": seeds.REPORTING}
        record = {
            "algorithm": self.algorithm,
            "settings": self.settings,
            "hyperparameters": self.chosen.stored(),
            "seed": self.seed,
            "episode_seeds": first_seeds,
            **self.scoring_ground.record,
            **({"access": self.access} if self.access else {}),
            "privileged": self.privileged,
            "versions": library_versions(),
            _CORRECTED: True,
        }
        write_record(folder / RUN_FILE, record)

    @functools.cached_property
    def task(self) -> Task:
        return task_in(self.env, self.settings)[0] if self.env else PlantTask(settings=self.settings)

    @functools.cached_property
    def ground(self) -> TrainingGround[Any]:
        """Where it trains."""
        return ground_for(self.task)(practice_task(self.task, self.access), self.chosen)

    @functools.cached_property
    def scoring_ground(self) -> TrainingGround[Any]:
        return ground_for(self.task)(self.task, self.chosen) if self.access else self.ground

    @property
    def privileged(self) -> bool:
        """Whether the agent learns from true values, or observes them."""
        settings = self.scoring_ground.settings
        return self.learner.privileged or (settings is not None and reveals_truth(settings))

    @property
    def knowledge(self) -> Knowledge:
        uses, practice = self.learner.uses, practice_in(self.task, self.access)
        model = "none"
        if getattr(self.chosen, "residual", None):
            model = model_in(self.task)
        elif "model" in uses and not self.env:
            model = "nominal" if practice == "model" else "true"
        return Knowledge(model, practice, "true states" in uses, "gradients" in uses)

    @functools.cached_property
    def chosen(self) -> Hyperparameters:
        """The hyperparameters as the learner's own dataclass."""
        return self.learner.preset.with_options(self.hyperparameters)

    @property
    def learner(self) -> Learner:
        return learners.find_learner(self.algorithm)

    def settings_in(self, task: PlantTask) -> Settings:
        """Return the settings under which the agent plays one of our own tasks, with the Δc that it pays."""
        return plant.charged(self.chosen, task)
