"""All that defines a training run, as stored in its run.json."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.learning import learners, presets
from baselines.learning.hyperparameters import Hyperparameters
from baselines.learning.trainee import Learner
from baselines.storage.files import library_versions, read_record, write_record
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask, TooSlowError
from baselines.tasks.task import Given
from delay_gym import InputError, Settings, values
from delay_gym.settings.parsers import OBSERVATIONS

RUN_FILE = "run.json"
SCORE_FILE = "score.json"


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    settings: Given
    hyperparameters: Mapping[str, Any]  # every field of `chosen`, by name
    seed: int

    @classmethod
    def of(
        cls,
        agent: str,
        task: PlantTask,
        seed: object,
        overrides: Mapping[str, object],
        generation: int = presets.GENERATION,
        tuned: bool = True,
    ) -> "Recipe":
        """Return the recipe for training this agent on the task.

        Unless `tuned` is false, the controller that an agent corrects or imitates is tuned here.
        """
        chosen = presets.choose(agent, overrides, generation)
        seed = values.whole("seed", seed, 0, seeds.MOST_TRAINING_SEED)
        algorithm, _, variant = agent.partition("-")
        task = PlantTask(task, {"observation": variant} if variant in OBSERVATIONS else {})
        if task.given.get("chunk") and not learners.find_learner(algorithm).takes_chunks:
            allowed = f"None for {algorithm!r}, which learns from the arrival of single commands. Train ppo or sac"
            raise values.refuse("chunk", task.given["chunk"], allowed)
        chosen = chosen.for_task(task, tuned)
        if "changes" not in overrides:
            chosen = chosen.for_sensors(task.settings())
        if tuned:
            # An agent that does not fit is refused before its teacher is tuned.
            chosen.adapter(cls(algorithm, task.given, chosen.to_dict(), seed).settings_in(task))
            chosen = chosen.with_teacher(task)
        return cls(algorithm, task.given, chosen.to_dict(), seed)

    @classmethod
    def read(cls, folder: Path) -> "Recipe":
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder} is not a run: it has no {RUN_FILE}")
        record = read_record(folder / RUN_FILE, ["algorithm", "settings", "hyperparameters", "seed"])
        algorithm = values.choice(f"{folder / RUN_FILE}: algorithm", record["algorithm"], learners.NAMES)
        # What an older run lacks has the first presets' value, which turns it off.
        chosen = presets.choose(algorithm, record["hyperparameters"], generation=1)
        return cls(algorithm, record["settings"], chosen.to_dict(), record["seed"])

    def write(self, folder: Path) -> None:
        first_seeds = {"training": seeds.training(self.seed), "validation": seeds.VALIDATION, "score": seeds.REPORTING}
        record = {
            "algorithm": self.algorithm,
            "settings": self.settings,
            "hyperparameters": self.chosen.stored(),
            "seed": self.seed,
            "episode_seeds": first_seeds,
            "all_settings": self.settings_in(self.task).compact(),
            "privileged": self.learner.privileged,
            "versions": library_versions(),
        }
        write_record(folder / RUN_FILE, record)

    @functools.cached_property
    def task(self) -> PlantTask:
        return PlantTask(settings=self.settings)

    @functools.cached_property
    def chosen(self) -> Hyperparameters:
        """The hyperparameters as the learner's own dataclass."""
        return self.learner.preset.with_options(self.hyperparameters)

    @property
    def learner(self) -> Learner:
        return learners.find_learner(self.algorithm)

    def operations(self, settings: Settings) -> int:
        network = self.chosen.operations(self.chosen.network_inputs(settings), math.prod(settings.action_shape))
        return self.chosen.adapter(settings).operations + network

    def settings_in(self, task: PlantTask, **changes: object) -> Settings:
        """Return the settings under which the agent plays the task.

        An agent pays C_η and its operations, and a residual agent its controller's scheme too.
        """

        def too_slow(width: int) -> bool:
            narrower = dataclasses.replace(self, hyperparameters={**self.hyperparameters, **at_width(width)})
            try:
                task.charged(narrower.operations, self.chosen.scheme(), **changes)
            except TooSlowError:
                return True
            return False

        at_width = self.chosen.at_width
        try:
            return task.charged(self.operations, self.chosen.scheme(), **changes)
        except TooSlowError as error:
            widest = bisect.bisect_left(range(1, self.chosen.width + 1), True, key=too_slow)
            sizes = ", ".join(f"{name}={value}" for name, value in at_width(widest).items())
            advice = f"{sizes} would fit" if widest else "No width of this network fits"
            raise TooSlowError(f"{error}. {advice}", error.most_operations) from None
